"""Boxes of voxels, and cutting a volume into blocks with halos."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Block:
    """A `core` that tiles the volume, inside an `outer` box that adds the halo."""

    core: Box
    outer: Box

    @property
    def core_in_outer(self) -> Box:
        """Where the core lies in an array that was cut out by `outer`."""
        return relative(self.core, self.outer)


def blocks(
    shape: Sequence[int], core: Sequence[int], halo: Sequence[int], corner: ArrayLike | None = None
) -> list[Block]:
    """Tile `shape` in raster order. Halos stop at the volume's faces.

    Args:
        corner: Where it lies in a larger volume, whose tiling it then has a part of.
    """
    starts = [0] * len(shape) if corner is None else np.mod(corner, core).tolist()
    spans = [
        [
            [slice(max(at - by, 0), min(at + step + by, n)) for by in (0, margin)]
            for at in range(-start, n, step)
        ]
        for n, step, margin, start in zip(shape, core, halo, starts, strict=True)
    ]
    return [Block(*zip(*axes, strict=True)) for axes in itertools.product(*spans)]


def blocks_within(
    shape: Sequence[int], voxels: int, halo: Sequence[int], grid: Sequence[int]
) -> list[Block]:
    """Few, even blocks of at most `voxels` each, halo included, that start on `grid`."""
    return blocks(shape, core_within(shape, voxels, halo, grid), halo)


def core_within(
    shape: Sequence[int], voxels: float, halo: Sequence[int], grid: Sequence[int]
) -> list[int]:
    """Their sides. None is cut smaller than `grid`, so a very small `voxels` is exceeded."""
    counts = [1] * len(shape)
    while True:
        core = [-(-n // (k * g)) * g for n, k, g in zip(shape, counts, grid, strict=True)]
        outer = [
            min(n, c + h * min(k - 1, 2))
            for n, c, h, k in zip(shape, core, halo, counts, strict=True)
        ]
        divisible = [axis for axis in range(len(shape)) if core[axis] > grid[axis]]
        if math.prod(outer) <= voxels or not divisible:
            return core
        counts[max(divisible, key=lambda axis: core[axis] / max(halo[axis], 1))] += 1


def shape_of(box: Box) -> tuple[int, ...]:
    """A box's sides."""
    return tuple(side.stop - side.start for side in box)


def corner_of(box: Box) -> np.ndarray:
    """A box's first voxel."""
    return np.array([side.start for side in box])


def middle_box(shape: Sequence[int], sides: ArrayLike) -> Box:
    """The box of these `sides`, or of less if the volume is smaller, around its centre."""
    kept = np.minimum(sides, shape).astype(int).tolist()
    return tuple(slice((n - s) // 2, (n + s) // 2) for n, s in zip(shape, kept, strict=True))


def grown(box: Box, margin: int | Sequence[int], shape: Sequence[int]) -> Box:
    """`box` with a margin, as far as `shape` allows."""
    margins = np.broadcast_to(margin, len(box)).tolist()
    return tuple(
        slice(max(side.start - by, 0), min(side.stop + by, n))
        for side, by, n in zip(box, margins, shape, strict=True)
    )


def bounding_box(mask: np.ndarray) -> Box:
    """The smallest box around a (z, y, x) mask that is not empty."""
    rows, plane = mask.max(axis=2), mask.max(axis=0)
    spans = map(np.flatnonzero, (rows.max(axis=1), rows.max(axis=0), plane.max(axis=0)))
    return tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)


def shared_part(first: Box, second: Box) -> tuple[Box, Box]:
    """Where two boxes overlap, within an array cut out by the first, and by the second."""
    in_first, in_second = [], []
    for a, b in zip(first, second, strict=True):
        low = max(a.start, b.start)
        high = max(min(a.stop, b.stop), low)
        in_first.append(slice(low - a.start, high - a.start))
        in_second.append(slice(low - b.start, high - b.start))
    return tuple(in_first), tuple(in_second)


def after_neighbours(box: Box) -> Box:
    """`box` with the voxels just before it, which its first voxels have their edges to."""
    return tuple(slice(max(side.start - 1, 0), side.stop) for side in box)


def whole(shape: Sequence[int]) -> Box:
    """The box of every voxel."""
    return tuple(slice(0, n) for n in shape)


def box_at(voxel: Iterable[int]) -> Box:
    """The box of one voxel."""
    return tuple(slice(at, at + 1) for at in voxel)


def moved(box: Box, by: Iterable[int]) -> Box:
    """`box`, shifted along each axis."""
    return tuple(
        slice(side.start + int(n), side.stop + int(n)) for side, n in zip(box, by, strict=True)
    )


def relative(box: Box, outer: Box) -> Box:
    """Where `box` lies in an array that was cut out by `outer`."""
    return moved(box, (-side.start for side in outer))


def covering(box: Box, cell: Sequence[int]) -> Box:
    """The cells, of a grid with these sides, that `box` touches."""
    return tuple(
        slice(side.start // n, -(-side.stop // n)) for side, n in zip(box, cell, strict=True)
    )


def scaled(cells: Box, cell: Sequence[int]) -> Box:
    """The voxels of a box of cells."""
    return tuple(slice(side.start * n, side.stop * n) for side, n in zip(cells, cell, strict=True))
