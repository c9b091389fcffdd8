"""Boundaries and classes by blocks. Each is read with all that its model can see around it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.boundaries.classes import mitochondrion_channels
from napari_emseg.boundaries.method import PREDICTING, Prediction
from napari_emseg.core.affinities import boundary_bytes
from napari_emseg.core.blocks import Box, grown, relative
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.blockwise.arrays import WorkArray
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.sources import GivenMap
from napari_emseg.pipeline.blockwise.spreading import task_progress
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.inputs import Inputs
from napari_emseg.pipeline.prediction import predict_boundaries, predict_classes, taught_classes


class Maps(NamedTuple):
    """As uint8: the affinities, their boundary map, and any mitochondria that the model finds."""

    affinities: WorkArray
    membranes: WorkArray
    mitochondria: WorkArray | None


@dataclass(frozen=True, eq=False)
class _Finder:
    inputs: Inputs
    model: ModelContents
    options: Mapping[str, Any]
    given: GivenMap | None

    def boundaries(self, maps: Maps, core: Box) -> Arrays:
        box = grown(core, 1, self.inputs.image.shape)  # for the edges that leave the core
        if self.given is None:
            found = predict_boundaries(self.inputs, self.model, self.options, task_progress(), box)
        else:
            found = Prediction(self.given.affinities(box), complete=True)
        within = relative(core, box)
        maps.membranes[core] = boundary_bytes(found.affinities)[within]
        for axis, edges in enumerate(found.affinities):
            maps.affinities[(axis, *core)] = np.rint(255 * edges[within]).astype(np.uint8)
        if maps.mitochondria is not None and found.mitochondria is not None:
            maps.mitochondria[core] = found.mitochondria[within]
        return []

    def classes(self, output: WorkArray, core: Box) -> Arrays:
        found = predict_classes(self.inputs, self.model, self.options, task_progress(), core)
        output[(slice(None), *core)] = found
        return []


def boundary_maps(run: Run) -> Maps:
    """What `predict_boundaries` gives."""
    finder, mitochondria = _finder(run), None
    painted = finder.given is None and run.model.classes
    if painted and mitochondrion_channels(taught_classes(run.model)):
        mitochondria = run.array("mitochondria", np.uint8)
    maps = Maps(
        run.array("affinities", np.uint8, 3), run.array("membranes", np.uint8), mitochondria
    )
    cores = [block.core for block in run.blocks]
    run.work.once("boundaries", partial(finder.boundaries, maps), cores, PREDICTING)
    return maps


def class_maps(run: Run) -> WorkArray:
    """What `predict_classes` gives."""
    output = run.array("classes", np.float32, len(run.model.classes))
    cores = [block.core for block in run.blocks]
    run.work.once("classes", partial(_finder(run).classes, output), cores, PREDICTING)
    return output


def _finder(run: Run) -> _Finder:
    inputs = Inputs(run.sources.image, run.voxel_size)
    return _Finder(inputs, run.bare_model, run.options, run.sources.boundaries)
