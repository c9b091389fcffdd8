"""Boundaries and classes. A block is read with all that the model can see around it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.boundaries.classes import mitochondrion_channels
from napari_emseg.boundaries.method import PREDICTING, Prediction
from napari_emseg.core.affinities import boundary_bytes, cut_outside
from napari_emseg.core.blocks import Box, grown, relative
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.blockwise.run import Output, Run
from napari_emseg.pipeline.blockwise.spreading import task_progress
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.damage import Damage
from napari_emseg.pipeline.inputs import Inputs
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries, predict_classes, taught_classes

_AFFINITIES = Output("affinities", np.float32, 3, as_bytes=True)
_MEMBRANES, _MITOCHONDRIA = Output("membranes", np.uint8), Output("mitochondria", np.uint8)


class Maps(NamedTuple):
    """The affinities, and as uint8 their boundary map and any mitochondria that the model finds."""

    affinities: Array
    membranes: Array
    mitochondria: Array | None = None

    @classmethod
    def of(cls, affinities: np.ndarray) -> Self:
        """Those of affinities in memory."""
        return cls(affinities, boundary_bytes(affinities))


def boundary_maps(run: Run, model: ModelContents, options: ChainOptions) -> Maps:
    """From the given affinities, or else from the model's."""
    outputs, painted = [_AFFINITIES, _MEMBRANES], run.inputs.affinities is None and model.classes
    if painted and mitochondrion_channels(taught_classes(model)):
        outputs.append(_MITOCHONDRIA)
    return Maps(*run.volumes(_Tasks(run.inputs, model, options).maps, outputs, PREDICTING))


def predicted(run: Run, model: ModelContents, options: ChainOptions) -> Array:
    """What `predict` gives: the probabilities of a model's classes, or else its affinities."""
    tasks = _Tasks(run.inputs, model, options)
    if model.classes:
        classes = Output("classes", np.float32, len(model.classes))
        return run.volumes(tasks.classes, [classes], PREDICTING)[0]
    return run.volumes(tasks.affinities, [_AFFINITIES], PREDICTING)[0]


@dataclass(frozen=True, eq=False)
class _Tasks:
    inputs: Inputs
    model: ModelContents
    options: ChainOptions

    def maps(self, core: Box) -> Arrays:
        found, (z, y, x) = self._around(core)
        maps = found.affinities, boundary_bytes(found.affinities), found.mitochondria
        return [values[..., z, y, x] for values in maps if values is not None]

    def affinities(self, core: Box) -> Arrays:
        found, (z, y, x) = self._around(core)
        return [found.affinities[..., z, y, x]]

    def classes(self, core: Box) -> Arrays:
        found = predict_classes(self.inputs, self.model, self.options, task_progress(), core)
        return [found if self.inputs.tissue is None else found * self.inputs.tissue[core]]

    def _around(self, core: Box) -> tuple[Prediction, Box]:
        box = grown(core, 1, self.inputs.image.shape)  # for the edges that leave the core
        inputs, progress = self.inputs, task_progress()
        if inputs.damage is not None and inputs.damage.has_slips:
            progress = partial(_report_in_place, inputs.damage, progress)
        found = predict_boundaries(inputs, self.model, self.options, progress, box)
        if inputs.tissue is not None:
            cut_outside(found.affinities, inputs.tissue[box])
        return found, relative(core, box)


def _report_in_place(damage: Damage, progress: Progress, report: Report) -> None:
    """A preview must lie over the raw volume, and moving it is worth the time only once."""
    found, preview = report.preview, None
    if isinstance(found, Prediction) and found.complete:
        organelles = (
            None if found.mitochondria is None else damage.in_place(found.mitochondria)[...]
        )
        preview = Prediction(damage.in_place(found.affinities)[...], True, organelles)
    progress(replace(report, preview=preview))
