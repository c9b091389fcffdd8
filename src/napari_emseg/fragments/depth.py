"""The exact Euclidean distance transform, quick where no voxel is far from the outside.

It tries every offset that could still be nearer, on whole rows at once. In neuropil that is a few
dozen, and several times as fast as the lower envelopes that bioimage-cpp computes voxel by voxel.
"""

from collections.abc import Sequence

import numpy as np
from bioimage_cpp import distance

from napari_emseg.core.kernels import kernel
from napari_emseg.core.threads import core_count, in_threads

_MOST_OFFSETS = 160


class _TooDeepError(Exception):
    """Envelopes are quicker here."""


def depth_within(inside: np.ndarray, voxel_size: Sequence[float]) -> np.ndarray:
    """The float32 distance from each voxel of a 2D or 3D mask to the nearest that is not in it."""
    try:
        return _by_offsets(inside, voxel_size)
    except _TooDeepError:
        return distance.distance_transform(inside, voxel_size, number_of_threads=core_count())


def _by_offsets(inside: np.ndarray, voxel_size: Sequence[float]) -> np.ndarray:
    sizes, squares = np.array(voxel_size, np.float32), np.empty_like(inside, np.float32, "C")

    def within_section(z: tuple[int, ...]) -> None:
        along_x = np.empty(inside.shape[-2:], np.float32)
        _along_rows(np.ascontiguousarray(inside[z]), sizes[-1], along_x)
        _across_rows(along_x, sizes[-2], squares[z])

    def across_sections(ys: np.ndarray) -> None:
        plane, result = np.empty((2, len(squares), inside.shape[-1]), np.float32)
        for y in ys:
            plane[...] = squares[:, y]
            _across_rows(plane, sizes[0], result)
            np.sqrt(result, out=squares[:, y])

    if inside.ndim == 2:
        within_section(())
        return np.sqrt(squares, out=squares)
    in_threads(within_section, np.ndindex(len(inside)))
    in_threads(across_sections, np.array_split(np.arange(inside.shape[1]), core_count()))
    return squares


@kernel(allocates=False)
def _along_rows(inside: np.ndarray, size: float, squares: np.ndarray) -> None:
    height, width = inside.shape
    for y in range(height):
        before = after = -1e9
        for x in range(width):
            before = before if inside[y, x] else x
            squares[y, x] = x - before
        for back in range(width):
            at = np.uintp(width - 1 - back)
            after = after if inside[y, at] else back
            nearest = min(squares[y, at], np.float32(back - after)) * size
            squares[y, at] = nearest * nearest


@kernel(allocates=False)
def _across_rows(squares: np.ndarray, size: float, result: np.ndarray) -> None:
    height, width = squares.shape
    for y in range(height):
        for x in range(width):
            result[y, x] = squares[y, x]
        for away in range(1, height):
            before, after = np.uintp(max(y - away, 0)), np.uintp(min(y + away, height - 1))
            step, open_ = np.float32(away * size) * np.float32(away * size), False
            for x in range(width):
                best = min(result[y, x], min(squares[before, x], squares[after, x]) + step)
                result[y, x] = best
                open_ |= best > step
            if not open_:
                break
            if away > _MOST_OFFSETS:
                raise _TooDeepError
