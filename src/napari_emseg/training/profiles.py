"""From cells that are outlined in a few sections to a model."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import label

from napari_emseg.boundaries.labels import UNKNOWN, labelled_sections, outlined
from napari_emseg.boundaries.method import Example, TrainingSetup
from napari_emseg.boundaries.resample import VoxelRange, resample_image, shape_for_model
from napari_emseg.core.blocks import Box, grown
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify, silent
from napari_emseg.core.volume import Volume, VoxelSize, describe, thick_sections
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.run import Run
from napari_emseg.training.comparison import (
    bundled_for,
    neurons_by,
    rival_for,
    tell_worse_than_in_use,
    worse_than_bundled,
)
from napari_emseg.training.options import TrainOptions

_CONTEXT_NM, _FEWEST_CONTEXT_SECTIONS, _MARGIN_NM = 200, 3, 300
_HELD_OUT_SHARE = 0.2
_FEWEST_CELLS, _FEWEST_TO_COMPARE = 3, 15
_SMALLEST_CELL = 9
_LEAST_DIFFERENCE = 0.02


class Outlines(NamedTuple):
    """One section's cells with ids from 1, its number, and which ids are held out."""

    z: int
    cells: np.ndarray
    held_out: np.ndarray


def around_profiles(job: Job, labels: np.ndarray, size: VoxelSize) -> tuple[Job, np.ndarray]:
    """The checked `job` and the labels, near the labels alone. The rest is never read."""
    sections, reach = labelled_sections(labels), _reach(size)
    near = np.unique(np.clip(sections[:, None] + np.arange(-reach, reach + 1), 0, len(labels) - 1))
    y, x = _window(labels[sections].any(axis=0), size)
    raw, mask = (
        None if stack is None else np.stack([stack[z, y, x] for z in near.tolist()])
        for stack in (job.raw.data, job.mask)
    )
    return dataclasses.replace(job, raw=Volume(raw, job.raw.voxel_size), mask=mask), labels[
        :, y, x
    ][near]


def from_profiles(
    run: Run,
    labels: np.ndarray,
    start: ModelContents,
    setup: TrainingSetup,
    options: TrainOptions,
    progress: Progress,
    in_use: ModelContents | None = None,
) -> ModelContents:
    """`start`, with its network fine-tuned. Profiles teach nothing of merging, so that stays."""
    from napari_emseg.boundaries.convnet.predictor import Convnet  # slow to import

    sections = _outlines(labels)
    count = sum(len(section.held_out) - 1 for section in sections)
    if count < _FEWEST_CELLS:
        raise InputError(f"only {count} cells are outlined", "outline a few dozen")
    slabs = list(_slabs(run, sections, start.working_size(run.voxel_size)))
    network = Convnet.learn_profiles(slabs, setup, progress)
    model = dataclasses.replace(
        options.kept_by(start),
        voxel_size=run.voxel_size,
        voxel_range=start.voxel_range or VoxelRange(start.voxel_size, start.voxel_size),
        boundaries=StoredPredictor("convnet", *network.state()),
        learnt={},
    )
    card = (
        f"Fine-tuned with seed {setup.seed} on {count:,} cells, outlined in {len(sections):,} "
        f"sections of {describe(run.voxel_size)} nm.\n"
        "The edge classifier and the thresholds are those of the model that it started from.\n"
    )
    return dataclasses.replace(
        model, card=card + _compared(model, in_use, run, sections, options, progress)
    )


def _reach(size: VoxelSize) -> int:
    least = _FEWEST_CONTEXT_SECTIONS
    return least if thick_sections(size) else max(math.ceil(_CONTEXT_NM / size[0]), least)


def _window(mask: np.ndarray, size: VoxelSize) -> Box:
    tight = ndimage.find_objects(mask.astype(np.uint8))[0]
    return grown(tight, math.ceil(_MARGIN_NM / size[1]), mask.shape)


def _outlines(labels: np.ndarray) -> list[Outlines]:
    """The cells at one side of each section are held out, as neighbours share their membranes."""
    sections = []
    for z in labelled_sections(labels).tolist():
        cells = label(labels[z], connectivity=1)
        large = np.bincount(cells.ravel()) >= _SMALLEST_CELL
        large[0] = False
        cells = (np.cumsum(large) * large).astype(np.uint32)[cells]
        if count := int(cells.max()):
            columns = np.array(ndimage.center_of_mass(cells > 0, cells, range(1, count + 1)))[:, 1]
            held_out = columns > np.quantile(columns, 1 - _HELD_OUT_SHARE)
            sections.append(Outlines(z, cells, np.r_[False, held_out]))
    if sum(len(section.held_out) - 1 for section in sections) >= _FEWEST_TO_COMPARE:
        return sections
    return [section._replace(held_out=np.zeros_like(section.held_out)) for section in sections]


def _slab(run: Run, z: int, window: Box) -> tuple[np.ndarray, int]:
    """The image around section `z`, and that section's place in it."""
    reach = _reach(run.voxel_size)
    first = max(z - reach, 0)
    return np.ascontiguousarray(run.image[(slice(first, z + reach + 1), *window)]), z - first


def _slabs(run: Run, sections: list[Outlines], working: VoxelSize) -> Iterator[Example]:
    """Each section's cells with the image around them, on the network's grid."""
    for z, cells, held_out in sections:
        cells = cells * ~held_out[cells]
        window = _window(cells > 0, run.voxel_size)
        image, at = _slab(run, z, window)
        shape = shape_for_model(image.shape, run.voxel_size, working, silent)
        steps = np.divide(image.shape, shape)
        rows, columns = (((np.arange(shape[a]) + 0.5) * steps[a]).astype(int) for a in (1, 2))
        labels = np.full(shape, UNKNOWN, np.int32)
        labels[int((at + 0.5) / steps[0])] = outlined(cells[window][np.ix_(rows, columns)])
        yield Example(resample_image(image, shape), labels)


def _compared(
    model: ModelContents,
    in_use: ModelContents | None,
    run: Run,
    sections: list[Outlines],
    options: TrainOptions,
    progress: Progress,
) -> str:
    """How well the held-out cells are found, as a line for the card and as a notice."""
    models = [model, bundled_for(run, options.run)]
    rival = rival_for(run, in_use, options.run)
    if rival and in_use is not contents_of(None):
        models.append(rival)
    overlaps: list[list[float]] = [[] for _ in models]
    for z, cells, held_out in sections:
        if held_out.any():
            cells = cells * held_out[cells]
            window = _window(cells > 0, run.voxel_size)
            image, at = _slab(run, z, window)
            for one, found in zip(models, overlaps, strict=True):
                neurons = neurons_by(one, Run(image, run.voxel_size), options.run, progress)
                found += best_overlaps(neurons[at], cells[window])
    if not overlaps[0]:
        notify(
            progress,
            "too few cells are outlined to hold any out, so the new model may be worse than the "
            "bundled one",
            "outline a few dozen",
        )
        return ""
    own, bundled, last = (np.mean(overlaps[index]) for index in (0, 1, -1))
    if rival and own < last and _differ_clearly(overlaps[0], overlaps[-1]):
        tell_worse_than_in_use(f"an overlap of {own:.0%}", f"{last:.0%}", progress)
    line = (
        f"the new model's cells overlap {len(overlaps[0]):,} held-out ones by {own:.0%}, "
        f"and the bundled model's by {bundled:.0%}"
    )
    clear = _differ_clearly(*overlaps[:2])
    line += ", which so few cells cannot tell apart" * (not clear)
    if clear and own < bundled:
        worse_than_bundled(f"an overlap of {own:.0%}", f"{bundled:.0%}").tell(progress)
    else:
        notify(progress, line)
    return f"{line.capitalize()}.\n"


def _differ_clearly(own: list[float], other: list[float]) -> bool:
    """One or two cells can carry the whole difference."""
    gains = np.subtract(own, other)
    return abs(gains.mean()) > max(2 * gains.std() / math.sqrt(len(gains)), _LEAST_DIFFERENCE)


def best_overlaps(neurons: np.ndarray, cells: np.ndarray) -> list[float]:
    """For each of a section's `cells`, its intersection over union with the best profile found.

    Unlike VI, this sees a merge with a cell that nobody outlined.
    """
    found, inside = label(neurons, connectivity=1), cells > 0
    pairs, shared = np.unique([cells[inside], found[inside]], axis=1, return_counts=True)
    areas = np.bincount(cells.ravel())[pairs[0]] + np.bincount(found.ravel())[pairs[1]]
    return list(ndimage.maximum(shared / (areas - shared), pairs[0], np.unique(pairs[0])))
