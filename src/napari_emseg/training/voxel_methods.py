"""The merge methods that look at voxels: teaching the chosen one, and tuning thresholds."""

import dataclasses
from functools import cache
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.curves import best_threshold, error_curve
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.methods import LINKERS, METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.voxel_method import Lesson, Scene
from napari_emseg.core.affinities import boundary_bytes
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.core.volume import thick_sections
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import contents_of, voxel_method
from napari_emseg.pipeline.chain import fragments_and_graph
from napari_emseg.pipeline.run import Run
from napari_emseg.training.options import TrainOptions

_STAGE = "Tuning thresholds"


class Labelled(NamedTuple):
    """A run in memory, and its true neurons."""

    run: Run
    truth: np.ndarray

    def scene(
        self, options: FragmentOptions, progress: Progress, *, by_section: bool = False
    ) -> Scene:
        """Its fragments and their graph. The run must have affinities."""
        membranes = boundary_bytes(self.run.volume("affinities")[...])
        run = self.run.watched_by(progress).replace(membranes=membranes)
        run, measured = fragments_and_graph(run, options, by_section=by_section)
        return run.scene(measured.graph)

    def case(self, options: FragmentOptions, progress: Progress) -> LabelledGraph:
        """The same, with how the fragments overlap the truth."""
        scene = self.scene(options, progress)
        return LabelledGraph.of(scene.graph, scene.volumes, self.truth)


def with_voxel_methods(
    model: ModelContents,
    seen: Labelled,
    unseen: Labelled,
    options: TrainOptions,
    progress: Progress,
) -> ModelContents:
    """`model`, after its own method has learnt from `seen`, with thresholds tuned on `unseen`.

    The section linkers are tuned whenever they might be of use.
    """
    linking = model.method in LINKERS or thick_sections(seen.run.voxel_size)
    names = [name for name in METHODS if name == model.method or (linking and name in LINKERS)]
    quietly = as_part(progress, _STAGE, 0, 10**6, notices=False)

    @cache
    def labelled(held_out: bool, by_section: bool) -> tuple[Scene, np.ndarray]:
        part = unseen if held_out else seen
        return part.scene(model.fragments, quietly, by_section=by_section), part.truth

    for index, name in enumerate(names):
        if (method := voxel_method(model, name, options, options.run.device)) is None:
            continue
        scene, truth = trial = labelled(True, METHODS[name].by_section)
        if name == model.method and METHODS[name].stored_as:
            own = model if model.network else contents_of(None)
            assert own.network is not None
            how = own.network, own.voxel_range, options.training.seed
            lesson = Lesson(labelled(False, METHODS[name].by_section), trial, *how)
            learnt, method = method.learn(lesson, progress)
            if learnt is not None:
                model = dataclasses.replace(model, learnt={**model.learnt, name: learnt})
        case, curves = LabelledGraph.of(scene.graph, scene.volumes, truth), []
        if len(case.overlap.voxels):
            part = as_part(progress, _STAGE, index, len(names), notices=False)
            chosen = AgglomerationOptions(method=name, updates=options.merging.updates)
            prepared, merging = method.prepare(scene, part), model.agglomeration(chosen)
            curves = [np.sum(list(error_curve(case, model.forest, merging, part, prepared)), 1)]
        threshold, error = best_threshold(curves, scene.graph.node_count, name)
        model = dataclasses.replace(
            model,
            thresholds={name: threshold, **model.thresholds},  # the user's own is there already
            card=f"{model.card}| {name} | {threshold:.2f} | {error:.3f} |\n",
        )
    return model
