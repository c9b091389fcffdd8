"""What a bank of voxel features offers, and the form that its features take."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array

UNIT = 2048
"""Features are int16, with this many steps to one deviation of the image.

That halves what a cache holds, and doubles what one vector instruction compares.
"""


class Bank(Protocol):
    """Features of a standardised image, which is mirrored beyond its faces."""

    @property
    def count(self) -> int:
        """How many features a voxel has."""

    @property
    def block(self) -> tuple[int, ...]:
        """The shape of the boxes in which a whole volume is best worked through."""

    def __call__(self, image: Array, box: Box) -> np.ndarray:
        """(`count`, z, y, x) int16 for `box`. Only the box and a halo are read."""


def read_mirrored(image: Array, box: Box, halo: Sequence[int]) -> np.ndarray:
    """`box` with a `halo`, as float32. Beyond its faces, the image is mirrored."""
    places = []
    for side, margin, size in zip(box, halo, image.shape, strict=True):
        folded = np.arange(side.start - margin, side.stop + margin) % (2 * size)
        places.append(np.minimum(folded, 2 * size - 1 - folded))
    part = np.asarray(image[tuple(slice(int(at.min()), int(at.max()) + 1) for at in places)])
    for axis in (2, 1, 0):
        if np.any(np.diff(places[axis]) != 1):
            part = part.take(places[axis] - places[axis].min(), axis)
    return np.ascontiguousarray(part, np.float32)


@kernel(inline="always")
def fixed(value: float) -> np.int16:
    """A feature's value in fixed point."""
    scaled = np.float32(value) * np.float32(UNIT)
    return np.int16(min(max(scaled, np.float32(-32767)), np.float32(32767)))


@kernel(fastmath=True)
def store(values: np.ndarray, feature: np.ndarray) -> None:
    """Write contiguous `values` into one `feature` of the same size."""
    source, target = values.reshape(-1), feature.reshape(-1)
    for i in range(len(source)):
        target[i] = fixed(source[i])
