"""Reading the fragments and maps that a user gives, in whatever convention they have."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_emseg.boundaries import given
from napari_emseg.boundaries.given import BOUNDARIES, MITOCHONDRIA, Convention, Stated
from napari_emseg.core.arrays import (
    as_volume,
    checked_ids,
    dense_ids,
    load_labels,
)
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.intensity import joined_sample, sample_stride, sample_within
from napari_emseg.core.label_habits import (
    outside_notice,
    sampled_pairs,
    section_ids,
    without_outside,
)
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.placement import Extent, Padded, laid_over, lined_up, part_of
from napari_emseg.core.progress import Progress, notify
from napari_emseg.fragments.foreign import Mended, have_lines
from napari_emseg.pipeline.damage import Damage
from napari_emseg.pipeline.executor import (
    BlockExecutor,
)
from napari_emseg.pipeline.job import FRAGMENTS
from napari_emseg.pipeline.options import MapOptions


def given_fragments(executor: BlockExecutor, data: Array) -> tuple[Array, bool]:
    """Their ids, and whether there are lines of 0 between them."""
    array, _, found = executor.staged(data, FRAGMENTS, _survey_ids)
    labelled, outside = np.sum(found, axis=0)
    if not labelled:
        raise _no_objects(FRAGMENTS)
    covered = part_of(array, data.box) if isinstance(data, Padded) else array
    samples = list(sampled_pairs(covered, FRAGMENTS))
    by_section, lines = section_ids(samples).reused, have_lines(samples)
    if outside:
        notify(executor.progress, outside_notice(FRAGMENTS, outside))
    if by_section:
        notify(executor.progress, f"the ids of {FRAGMENTS} start again in each section, so each "
               "section's are taken for fragments of their own")  # fmt: skip
    if lines:
        notify(executor.progress, f"{FRAGMENTS} has lines of 0 between its fragments, so those on "
               "either side count as touching, and the lines stay 0")  # fmt: skip
    ids = Mended(array, FRAGMENTS, by_section) if outside or by_section else array
    return executor.held_ids(ids), lines


def given_affinities(
    executor: BlockExecutor,
    data: Array,
    greys: np.ndarray,
    options: MapOptions,
    tissue: np.ndarray | None = None,
    damage: Damage | None = None,
) -> Array:
    """Those of a map. Its convention is guessed against the image's sample, `greys`, where that
    shows `tissue`.
    """
    survey = partial(_survey_map, sample_stride(data.shape[-3:]))
    array, boxes, found = executor.staged(data, BOUNDARIES, survey)
    samples, extremes = zip(*found, strict=True)
    sample = joined_sample(array, boxes, samples).reshape(-1, *greys.shape)
    if tissue is None or not tissue.any():
        sample, greys = sample.reshape(len(sample), -1), greys.ravel()
    else:
        sample, greys = sample[:, tissue], greys[tissue]
    stated = Stated(options.map_membranes, options.map_channel, options.map_top)
    convention = Convention.guess(sample, _overall(extremes), greys, stated, executor.progress)
    if damage is not None:
        array = damage.mended(array, blend=True)
    return executor.held(_Affinities(array, convention))


def given_mitochondria(executor: BlockExecutor, data: Array) -> Array:
    """uint8 probabilities from a map of them, from a mask, or from an id for each."""
    array, _, found = executor.staged(data, MITOCHONDRIA, _survey_mitochondria)
    extremes, flat = zip(*found, strict=True)
    full = given.full_mitochondrion(array.dtype, _overall(extremes), np.sum(flat, axis=0))
    return executor.held(_Bytes(array, full))


def matching_ids(source: object, name: str, raw: Extent, progress: Progress) -> np.ndarray:
    """True labels in the voxels of `raw`, with dense uint32 ids and 0 where they say nothing."""
    labels = load_labels(as_volume(source, name).data, name)
    shared = lined_up(Extent(source, labels.shape, name), raw, progress)
    labels, outside = without_outside(laid_over(labels, shared, raw.shape)[...])
    if not labels.any():
        raise _no_objects(name)
    if outside:
        notify(progress, outside_notice(name, outside))
    return dense_ids(labels)


def _no_objects(name: str) -> InputError:
    return InputError(f"{name} is 0 everywhere", "give a volume with an id for each object")


def _overall(extremes: Sequence[np.ndarray]) -> np.ndarray:
    return np.column_stack([np.min(extremes, axis=0)[:, 0], np.max(extremes, axis=0)[:, 1]])


def _survey_ids(values: np.ndarray, box: Box) -> tuple[bool, int]:
    ids, outside = without_outside(checked_ids(values, FRAGMENTS))
    return bool(ids.any()), outside


def _survey_map(stride: int, values: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    return sample_within(stride, values, box), given.extremes_of(values)


def _survey_mitochondria(values: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    return given.extremes_of(values), given.flatness(values)


class _Affinities(LazyArray):
    """The edges that lead out of a box that is read are not valid."""

    def __init__(self, values: Array, convention: Convention) -> None:
        super().__init__((3, *values.shape[-3:]), np.float32)
        self._values, self._convention = values, convention

    def read(self, box: Box) -> np.ndarray:
        values = self._values[(..., *box[1:])]
        return self._convention.affinities(values if values.ndim == 4 else values[None])[box[0]]


class _Bytes(LazyArray):
    def __init__(self, values: Array, full: int) -> None:
        super().__init__(values.shape, np.uint8)
        self._values, self._full = values, full

    def read(self, box: Box) -> np.ndarray:
        return given.mitochondrion_bytes(self._values[box], self._full)
