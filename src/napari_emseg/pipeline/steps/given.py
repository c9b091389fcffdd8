"""Reading the fragments and maps that a user gives, in whatever convention they have."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_emseg.boundaries import given
from napari_emseg.boundaries.given import BOUNDARIES, MITOCHONDRIA, Convention
from napari_emseg.core.arrays import (
    RAW,
    as_volume,
    checked_ids,
    dense_ids,
    load_labels,
    require_same_shape,
)
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.intensity import sample_stride
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.pipeline.blockwise.staging import joined_sample, sample_within, stage
from napari_emseg.pipeline.blockwise.work import Work
from napari_emseg.pipeline.options import MapOptions
from napari_emseg.pipeline.sources import FRAGMENTS


def given_fragments(work: Work, data: Array) -> Array:
    """Their ids. By blocks they are made dense later, as the blocks are joined."""
    if work.in_memory:
        return matching_ids(data, FRAGMENTS, data.shape)
    staged = stage(work, data, FRAGMENTS, _has_ids)
    if not any(staged.found):
        raise _no_objects(FRAGMENTS)
    return staged.array


def given_affinities(work: Work, data: Array, greys: np.ndarray, options: MapOptions) -> Array:
    """Those of a map. `greys` is the image's sample, against which its convention is guessed."""
    survey = partial(_survey_map, sample_stride(data.shape[-3:]))
    array, boxes, found = stage(work, data, BOUNDARIES, survey)
    samples, extremes = zip(*found, strict=True)
    sample = joined_sample(array, boxes, samples).reshape(-1, *greys.shape)
    stated = options.map_membranes, options.map_channel
    convention = Convention.guess(sample, _overall(extremes), greys, *stated, work.progress)
    return work.held(_Affinities(array, convention))


def given_mitochondria(work: Work, data: Array) -> Array:
    """uint8 probabilities from a map of them, from a mask, or from an id for each."""
    array, _, found = stage(work, data, MITOCHONDRIA, _survey_mitochondria)
    extremes, flat = zip(*found, strict=True)
    full = given.full_mitochondrion(array.dtype, _overall(extremes), np.sum(flat, axis=0))
    return work.held(_Bytes(array, full))


def matching_ids(source: object, name: str, shape: Sequence[int]) -> np.ndarray:
    """A label volume of the raw volume's `shape`, with dense uint32 ids."""
    labels = load_labels(as_volume(source, name).data, name)
    require_same_shape(labels.shape, name, shape, RAW)
    if not labels.any():
        raise _no_objects(name)
    return dense_ids(labels)


def _no_objects(name: str) -> InputError:
    return InputError(f"{name} is 0 everywhere; give a volume with an id for each object")


def _overall(extremes: Sequence[np.ndarray]) -> np.ndarray:
    return np.column_stack([np.min(extremes, axis=0)[:, 0], np.max(extremes, axis=0)[:, 1]])


def _has_ids(values: np.ndarray, box: Box) -> bool:
    return bool(checked_ids(values, FRAGMENTS).any())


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
