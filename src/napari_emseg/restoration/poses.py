"""Where each section lies, and volumes whose sections are moved accordingly.

A pose is (y, x, degrees). The tissue at `p` from the middle of the aligned stack is at
`turned(degrees) @ (p + (y, x))` from the middle of the section as it was imaged.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_emseg.core.blocks import Box, corner_of, moved, shape_of, shared_part, whole
from napari_emseg.core.lazy import Array, LazyArray

_BEYOND_EDGE = 0.75
"""More than rounding moves a turned pixel, so that none is lost on the way there and back."""


def turned(degrees: ArrayLike) -> np.ndarray:
    """The matrix, or matrices, that turn (y, x)."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)


def sources_of(poses: np.ndarray, plane: Sequence[int]) -> np.ndarray:
    """(section, 3, 3): the matrices that take an aligned (y, x, 1) to where it was imaged."""
    middle, turns = (np.array(plane) - 1) / 2, turned(poses[:, 2])
    matrices = np.tile(np.eye(3), (len(poses), 1, 1))
    matrices[:, :2, :2] = turns
    matrices[:, :2, 2] = (turns @ (poses[:, :2] - middle)[..., None])[..., 0] + middle
    return matrices


def widened(sources: np.ndarray, plane: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """The same for a frame that holds every section whole, and the sides of that."""
    corners = np.linalg.inv(sources)[:, :2] @ _corners(whole(plane))
    first, last = np.rint(corners.min(axis=(0, 2))), np.rint(corners.max(axis=(0, 2)))
    start = np.eye(3)
    start[:2, 2] = first
    return sources @ start, (last - first + 1).astype(int).tolist()


class Moved(LazyArray):
    """A volume, perhaps with channels, whose sections are moved onto a `plane` of zeros.

    Args:
        sources: See `sources_of`.
        blend: Whether to interpolate, cubically. Otherwise the nearest pixel is taken, as ids must.
    """

    def __init__(
        self, data: Array, sources: np.ndarray, plane: Sequence[int], *, blend: bool = False
    ) -> None:
        super().__init__((*data.shape[:-2], *plane), data.dtype)
        self._data, self._sources, self._blend = data, sources, blend

    def read(self, box: Box) -> np.ndarray:
        result, (*lead, sections, rows, columns) = np.zeros(shape_of(box), self.dtype), box
        matrices, plane = self._sources[sections], (rows, columns)
        if not result.size:
            return result
        # One read for many sections, as stored chunks hold many.
        reached = matrices[:, :2] @ _corners(plane)
        first, last = np.floor(reached.min(axis=(0, 2))) - 2, np.ceil(reached.max(axis=(0, 2))) + 3
        wanted = tuple(map(slice, first.astype(int).tolist(), last.astype(int).tolist()))
        needed = shared_part(whole(self._data.shape[-2:]), wanted)[0]
        if 0 in shape_of(needed):
            return result
        part = np.asarray(self._data[(*lead, sections, *needed)])
        for z, matrix in enumerate(matrices):
            self._move(part[..., z, :, :], needed, matrix, result[..., z, :, :], plane)
        return result

    def _move(
        self, part: np.ndarray, held: Box, matrix: np.ndarray, result: np.ndarray, box: Box
    ) -> None:
        shift = np.rint(matrix[:2, 2])
        if np.allclose(matrix[:2], np.column_stack([np.eye(2), shift]), 0, 1e-9):
            to, source = shared_part(moved(box, shift), held)
            result[..., to[0], to[1]] = part[..., source[0], source[1]]
            return
        y, x = np.ogrid[box]
        places = np.stack([a * y + b * x + c for a, b, c in matrix[:2]])
        last = np.reshape(self._data.shape[-2:], (2, 1, 1)) - 1
        inside = np.all((places > -_BEYOND_EDGE) & (places < last + _BEYOND_EDGE), axis=0)
        corner = corner_of(held)[:, None, None]
        if self._blend:
            result[:] = _interpolated(part, matrix, corner_of(box), corner.ravel(), inside.shape)
        else:
            nearest = (np.rint(places).astype(np.intp) - corner).T.clip(
                0, shape_of(held) - np.array(1)
            )
            result[:] = part[(..., *nearest.T)]
        result[..., ~inside] = 0


def _interpolated(
    part: np.ndarray,
    matrix: np.ndarray,
    start: np.ndarray,
    corner: np.ndarray,
    shape: Sequence[int],
) -> np.ndarray:
    from skimage.transform import warp  # it is slow to load, and seldom needed

    local, result = matrix.copy(), np.empty((*part.shape[:-2], *shape))
    local[:2, 2] += matrix[:2, :2] @ start - corner
    by_columns = local[[1, 0, 2]][:, [1, 0, 2]]
    for at in np.ndindex(part.shape[:-2]):
        values = part[at].astype(float)
        result[at] = warp(values, by_columns, output_shape=shape, order=3, mode="edge", clip=False)
    if part.dtype.kind == "f":
        return result
    return np.rint(result).clip(np.iinfo(part.dtype).min, np.iinfo(part.dtype).max)


def _corners(box: Box) -> np.ndarray:
    ends = ((side.start, side.stop - 1) for side in box)
    return np.array(list(itertools.product(*ends, [1]))).T
