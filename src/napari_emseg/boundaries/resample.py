"""Taking a volume to the voxel size that a model knows, and its affinities back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.core.blocks import Box, grown, shape_of, whole
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import VoxelSize, describe

NEAR_ENOUGH = 1.15
_TOO_FAR = 6.0


class VoxelRange(NamedTuple):
    """The voxel sizes that a network knows, where that is more than one."""

    finest: VoxelSize
    coarsest: VoxelSize

    def nearest(self, size: Sequence[float]) -> VoxelSize:
        """The size within the range that is nearest to `size`."""
        return tuple(np.clip(size, self.finest, self.coarsest).tolist())


def shape_for_model(
    shape: Sequence[int], voxel_size: Sequence[float], trained: Sequence[float], progress: Progress
) -> tuple[int, ...]:
    """The shape at which the model should see a volume, with a notice if that is not its own."""
    zooms = [
        size / known if n > 1 else 1.0
        for n, size, known in zip(shape, voxel_size, trained, strict=True)
    ]
    misfits = [max(zoom, 1 / zoom) for zoom in zooms]
    difference = f"voxels are {describe(voxel_size)} nm and the model needs {describe(trained)} nm"
    if max(misfits) > _TOO_FAR:
        notify(
            progress,
            f"{difference}, too far apart to resample",
            ("check ", Setting("voxel_size"), ", or train a model"),
        )
        return tuple(shape)
    if max(misfits) > NEAR_ENOUGH:
        notify(
            progress, f"{difference}, so it looks at a resampled copy, and your stack is unchanged"
        )
    return tuple(
        max(round(n * zoom), 1) if misfit > NEAR_ENOUGH else n
        for n, zoom, misfit in zip(shape, zooms, misfits, strict=True)
    )


def resample_image(image: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`Regridding.image` of a whole volume."""
    return Regridding(image.shape, shape, whole(shape)).image(image)


class Resampled(LazyArray):
    """`resample_image` for just the part that is read."""

    def __init__(self, image: Any, shape: Sequence[int]) -> None:
        super().__init__(shape, np.float32)
        self._image = image

    def read(self, box: Box) -> np.ndarray:
        regridding = Regridding(self._image.shape, self.shape, box)
        return regridding.image(self._image[regridding.needed])


class Regridding(NamedTuple):
    """How to get a `box` of a volume of shape `new` from the same volume in shape `old`."""

    old: Sequence[int]
    new: Sequence[int]
    box: Box

    @property
    def needed(self) -> Box:
        """The part of the old volume that the methods take."""
        steps = np.divide(self.old, self.new)
        covered = tuple(
            slice(math.floor(side.start * step), math.ceil(side.stop * step))
            for side, step in zip(self.box, steps, strict=True)
        )
        return grown(covered, [0 if s == 1 else math.ceil(2 * s) + 2 for s in steps], self.old)

    def image(self, part: np.ndarray) -> np.ndarray:
        """Linear resampling, smoothed first along each axis that shrinks."""
        for axis, step, starts in self._axes():
            if step > 1:
                part = ndimage.gaussian_filter1d(part, (step - 1) / 2, axis)
            part = _interpolate(part, axis, starts + (step - 1) / 2)
        return np.ascontiguousarray(part)

    def affinities(self, part: np.ndarray) -> np.ndarray:
        """A long edge is as weak as the weakest short one along it."""
        result = np.empty((3, *shape_of(self.box)), np.float32)
        for channel, values in enumerate(part):
            for axis, step, starts in self._axes():
                shift = (step - 1) / 2
                if axis == channel:
                    span = max(round(step), 1)
                    values = ndimage.minimum_filter1d(values, span, axis, mode="nearest")
                    # Edge i lies between voxels i - 1 and i; an even window is half a voxel early.
                    shift = 0.5 if span % 2 == 0 else 0
                values = _interpolate(values, axis, starts + shift)
            result[channel] = values
        return result

    def _axes(self) -> Iterator[tuple[int, float, np.ndarray]]:
        """Each axis that changes, most shrunk first; its step; where its new voxels start."""
        for axis in np.argsort(np.divide(self.new, self.old)).tolist():
            side, step = self.box[axis], self.old[axis] / self.new[axis]
            if step != 1:
                yield axis, step, np.arange(side.start, side.stop) * step - self.needed[axis].start


def _interpolate(array: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    last = array.shape[axis] - 1
    places = np.clip(places, 0, last)
    below = places.astype(int)
    share = np.expand_dims((places - below).astype(np.float32), [a for a in range(3) if a != axis])
    result = array.take(below, axis) * (1 - share)
    result += array.take(np.minimum(below + 1, last), axis) * share
    return result
