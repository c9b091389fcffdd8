"""Boundaries and classes. A block is read with all that the model can see around it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_emseg.boundaries.classes import mitochondrion_channels
from napari_emseg.boundaries.method import PREDICTING, Prediction
from napari_emseg.core.affinities import boundary_bytes, cut_outside
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Block, Box, grown, relative
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.damage import Damage
from napari_emseg.pipeline.executor import (
    Arrays,
    StepVolume,
)
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries, predict_classes, taught_classes
from napari_emseg.pipeline.run import Run

_PAINTED, _WEIGHING = "the painted class", "Finding mitochondria"
_AFFINITIES = StepVolume("affinities", np.float32, 3, as_bytes=True)
_MEMBRANES, _MITOCHONDRIA = StepVolume("membranes", np.uint8), StepVolume("mitochondria", np.uint8)


def with_boundaries(run: Run, model: ModelContents, options: ChainOptions) -> Run:
    """With the given affinities or the model's, their membranes, and any mitochondria it finds."""
    outputs, painted = [_AFFINITIES, _MEMBRANES], run.affinities is None and model.classes
    if painted and mitochondrion_channels(taught_classes(model)):
        outputs.append(_MITOCHONDRIA)
    task = _Tasks(run, model, options).maps
    affinities, membranes, *found = run.executor.volumes(task, run.blocks, outputs, PREDICTING)[0]
    if found and run.mitochondria is None:
        run = run.replace(mitochondria=found[0], mitochondria_from=_PAINTED)
    return run.replace(affinities=affinities, membranes=membranes)


def painted_shares(run: Run, count: int) -> np.ndarray | None:
    """For each of `count` fragment ids, its mean probability of being a painted mitochondrion."""
    if run.mitochondria_from != _PAINTED:
        return None
    sums, task = np.zeros((2, count)), partial(_mitochondria_in, run)
    for ids, found in run.executor.run_unless_done("shares", task, run.blocks, _WEIGHING):
        sums[:, ids] += found
    return sums[0] / np.maximum(255 * sums[1], 1)


def _mitochondria_in(run: Run, block: Block) -> Arrays:
    ids, fragments = numbered(run.volume("fragments")[block.core])
    sums = np.zeros((2, len(ids)))
    for section, values in zip(fragments, run.volume("mitochondria")[block.core], strict=True):
        sums += [np.bincount(section.ravel(), w, len(ids)) for w in (values.ravel(), None)]
    return ids, sums


def predicted(run: Run, model: ModelContents, options: ChainOptions) -> Array:
    """What `predict` gives: the probabilities of a model's classes, or else its affinities."""
    tasks = _Tasks(run, model, options)
    task, output = tasks.affinities, _AFFINITIES
    if model.classes:
        task, output = tasks.classes, StepVolume("classes", np.float32, len(model.classes))
    return run.executor.volumes(task, run.blocks, [output], PREDICTING)[0][0]


@dataclass(frozen=True, eq=False)
class _Tasks:
    run: Run
    model: ModelContents
    options: ChainOptions

    def maps(self, block: Block) -> Arrays:
        found, (z, y, x) = self._around(block.core)
        maps = found.affinities, boundary_bytes(found.affinities), found.mitochondria
        return [values[..., z, y, x] for values in maps if values is not None]

    def affinities(self, block: Block) -> Arrays:
        found, (z, y, x) = self._around(block.core)
        return [found.affinities[..., z, y, x]]

    def classes(self, block: Block) -> Arrays:
        found = predict_classes(self.run, self.model, self.options, task_progress(), block.core)
        return [found if self.run.tissue is None else found * self.run.tissue[block.core]]

    def _around(self, core: Box) -> tuple[Prediction, Box]:
        box = grown(core, 1, self.run.image.shape)  # for the edges that leave the core
        run, progress = self.run, task_progress()
        if run.damage is not None and run.damage.has_slips:
            progress = partial(_report_in_place, run.damage, progress)
        found = predict_boundaries(run, self.model, self.options, progress, box)
        if run.tissue is not None:
            cut_outside(found.affinities, run.tissue[box])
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
