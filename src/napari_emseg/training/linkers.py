"""The section linkers in a model: training the tracker, and tuning their thresholds."""

import dataclasses
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.curves import best_threshold, error_curve
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.methods import LINKERS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.linking.stack import Stack
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import tracker_of
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.chain import fragments_and_graph
from napari_emseg.pipeline.inputs import Inputs
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.steps.boundaries import boundary_maps
from napari_emseg.pipeline.steps.merging import stack_of
from napari_emseg.training.options import TrainOptions

_STAGE = "Tuning the section linkers"


class Labelled(NamedTuple):
    """Inputs with affinities, and their true neurons."""

    inputs: Inputs
    truth: np.ndarray

    def stack(self, model: ModelContents, options: ChainOptions, progress: Progress) -> Stack:
        """Its fragments, section by section."""
        run = Run.whole(self.inputs, progress)
        maps = boundary_maps(run, model, options)
        found = fragments_and_graph(run, maps, model.fragments, by_section=True)
        return stack_of(found, model, options)


def with_linkers(
    model: ModelContents,
    seen: Labelled,
    unseen: Labelled,
    options: TrainOptions,
    progress: Progress,
) -> ModelContents:
    """`model` with thresholds tuned on `unseen`; for 3c, after fine-tuning on `seen`."""
    quietly, steps = (
        as_part(progress, _STAGE, 0, 10**6, notices=False),
        options.tracker.tracker_steps,
    )
    if model.method == "3c" and steps:
        from napari_emseg.linking.cross.training import (  # needs torch
            tracker_examples,
            train_tracker,
        )

        examples = tracker_examples(seen.stack(model, options, quietly), seen.truth)
        seed, device = options.training.seed, options.run.device
        tracker = train_tracker(examples, tracker_of(model), steps, seed, device, progress)
        model = dataclasses.replace(model, tracker=tracker)
    stack = unseen.stack(model, options, quietly)
    case = LabelledGraph(
        stack.graph, Overlap.of(stack.fragments, unseen.truth, counted_voxels(unseen.truth))
    )
    thresholds, rows = {}, ""
    for index, method in enumerate(LINKERS):
        part = as_part(progress, _STAGE, index, len(LINKERS), notices=False)
        curve = error_curve(
            case, None, model.agglomeration(AgglomerationOptions(method=method)), part, stack
        )
        curves = [np.sum(list(curve), axis=1)] if len(case.overlap.voxels) else []
        thresholds[method], error = best_threshold(curves, stack.graph.node_count, method)
        rows += f"| {method} | {thresholds[method]:.2f} | {error:.3f} |\n"
    # A threshold that the user gave is in the model already.
    return dataclasses.replace(
        model, thresholds=thresholds | dict(model.thresholds), card=model.card + rows
    )
