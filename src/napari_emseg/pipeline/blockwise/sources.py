"""What `checked_inputs` does, for volumes that are never in memory."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from napari_emseg.boundaries import given
from napari_emseg.boundaries.given import BOUNDARIES, MITOCHONDRIA, Convention
from napari_emseg.core.arrays import RAW, as_volume, checked_ids, lazy_stack, require_same_shape
from napari_emseg.core.blocks import Box
from napari_emseg.core.intensity import Standardised, sample_stride, standardise
from napari_emseg.core.lazy import LazyArray
from napari_emseg.pipeline.blockwise.restoring import restored, section_chunks, slab_depth
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.staging import joined_sample, sample_within, stage
from napari_emseg.pipeline.blockwise.work import Work
from napari_emseg.pipeline.inputs import FRAGMENTS, membranes_are_bright, no_objects
from napari_emseg.pipeline.options import MapOptions, RunOptions
from napari_emseg.restoration.options import RestoreOptions


class GivenMap(NamedTuple):
    """A (channel, z, y, x) boundary map, and how to read it."""

    values: Any
    convention: Convention

    def affinities(self, box: Box) -> np.ndarray:
        """Those of a box. The edges that lead out of it are not valid."""
        return self.convention.affinities(self.values[(slice(None), *box)])


@dataclass(frozen=True, eq=False)
class Sources:
    """The volumes of a run, unread: first the user's, and then those in the work folder."""

    image: Any
    boundaries: Any = None
    fragments: Any = None
    mitochondria: Any = None

    @classmethod
    def checked(cls, raw: Any, boundaries: Any, fragments: Any, mitochondria: Any) -> Self:
        """The user's, as far as their shapes and types tell."""
        image = lazy_stack(as_volume(raw, RAW).data, RAW)

        def matching(source: Any, name: str) -> Any:
            if source is None:
                return None
            data = lazy_stack(as_volume(source, name).data, name)
            require_same_shape(data.shape, name, image.shape, RAW)
            return data

        if boundaries is not None:
            boundaries = as_volume(boundaries, BOUNDARIES).data
            if len(boundaries.shape) == 3 and image.shape[0] > 1:
                boundaries = matching(boundaries, BOUNDARIES)
            elif tuple(boundaries.shape[1:]) != tuple(image.shape):
                boundaries = given.as_channels(boundaries, tuple(image.shape))
        return cls(
            image, boundaries, matching(fragments, FRAGMENTS), matching(mitochondria, MITOCHONDRIA)
        )

    def described(self) -> dict[str, Any]:
        """For a run's manifest."""
        names = (RAW, BOUNDARIES, FRAGMENTS, MITOCHONDRIA)
        volumes = (self.image, self.boundaries, self.fragments, self.mitochondria)
        return {
            name: None if data is None else [list(data.shape), np.dtype(data.dtype).name]
            for name, data in zip(names, volumes, strict=True)
        }

    def staged(self, work: Work, chunks: Sequence[int], options: Mapping[str, Any]) -> Self:
        """A standardised image with dark membranes, a `GivenMap`, ids, and uint8 mitochondria."""
        result = self
        if self.fragments is not None:
            staged = stage(work, self.fragments, FRAGMENTS, chunks, _has_ids)
            if not any(staged.found):
                raise no_objects(FRAGMENTS)
            result = dataclasses.replace(result, fragments=staged.array)
        if self.mitochondria is not None:
            mitochondria = _mitochondria(work, self.mitochondria, chunks)
            result = dataclasses.replace(result, mitochondria=mitochondria)
        image, greys = _image(work, self.image, chunks, options)
        if self.boundaries is not None:
            boundaries = _boundaries(work, self.boundaries, chunks, greys, MapOptions.pick(options))
            result = dataclasses.replace(result, boundaries=boundaries)
        return dataclasses.replace(result, image=image)


def _image(
    work: Work, raw: Any, chunks: Sequence[int], options: Mapping[str, Any]
) -> tuple[Standardised, np.ndarray]:
    """The image, and its sample."""

    def standardised(
        data: Any, name: str, chunks: Sequence[int]
    ) -> tuple[Standardised, np.ndarray]:
        survey = partial(sample_within, sample_stride(data.shape))
        staged = stage(work, data, name, chunks, survey)
        sample = joined_sample(*staged)
        return Standardised(staged.array, sample), sample

    restoration, name = RestoreOptions.pick(options), RAW
    if restoration.restore == "yes":
        image, depth = (
            standardised(raw, RAW, section_chunks(raw))[0],
            slab_depth(raw.shape, Scale()),
        )
        raw, name = restored(work, image, image.dtype, restoration, depth)[0], "the restored volume"
    image, sample = standardised(raw, name, chunks)
    image.inverted = membranes_are_bright(image, RunOptions.pick(options).membranes, work.progress)
    return image, standardise(sample) * (-1 if image.inverted else 1)


def _boundaries(
    work: Work, data: Any, chunks: Sequence[int], greys: np.ndarray, options: MapOptions
) -> GivenMap:
    sides = (*data.shape[:-3], *chunks)
    survey = partial(_survey_map, sample_stride(data.shape[-3:]))
    array, boxes, found = stage(work, data, BOUNDARIES, sides, survey)
    parts, extremes = zip(*found, strict=True)
    sample = joined_sample(array, boxes, parts).reshape(-1, *greys.shape)
    stated = options.map_membranes, options.map_channel
    convention = Convention.guess(sample, _overall(extremes), greys, *stated, work.progress)
    return GivenMap(array if array.ndim == 4 else _OneChannel(array), convention)


def _mitochondria(work: Work, data: Any, chunks: Sequence[int]) -> LazyArray:
    array, _, found = stage(work, data, MITOCHONDRIA, chunks, _survey_mitochondria)
    extremes, flat = zip(*found, strict=True)
    return _Bytes(
        array, given.full_mitochondrion(array.dtype, _overall(extremes), np.sum(flat, axis=0))
    )


def _overall(extremes: Sequence[np.ndarray]) -> np.ndarray:
    return np.column_stack([np.min(extremes, axis=0)[:, 0], np.max(extremes, axis=0)[:, 1]])


def _has_ids(values: np.ndarray, box: Box) -> bool:
    return bool(checked_ids(values, FRAGMENTS).any())


def _survey_map(stride: int, values: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    return sample_within(stride, values, box), given.extremes_of(values)


def _survey_mitochondria(values: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    return given.extremes_of(values), given.flatness(values)


class _OneChannel(LazyArray):
    def __init__(self, volume: LazyArray) -> None:
        super().__init__((1, *volume.shape), volume.dtype)
        self._volume = volume

    def read(self, box: Box) -> np.ndarray:
        return self._volume.read(box[1:])[None]


class _Bytes(LazyArray):
    def __init__(self, values: LazyArray, full: int) -> None:
        super().__init__(values.shape, np.uint8)
        self._values, self._full = values, full

    def read(self, box: Box) -> np.ndarray:
        return given.mitochondrion_bytes(self._values.read(box), self._full)
