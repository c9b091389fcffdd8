"""Cutting a volume into blocks with halos, and running kernels over them on every core."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

Box = tuple[slice, ...]
T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Block:
    """A `core` that tiles the volume, inside an `outer` box that adds the halo."""

    core: Box
    outer: Box

    @property
    def core_in_outer(self) -> Box:
        """Where the core lies in an array that was cut out by `outer`."""
        return tuple(
            slice(core.start - outer.start, core.stop - outer.start)
            for core, outer in zip(self.core, self.outer, strict=True)
        )


def blocks(shape: Sequence[int], core: Sequence[int], halo: Sequence[int]) -> list[Block]:
    """Tile `shape` in raster order. Halos stop at the volume's faces."""
    spans = [
        [
            (slice(at, min(at + step, n)), slice(max(at - margin, 0), min(at + step + margin, n)))
            for at in range(0, n, step)
        ]
        for n, step, margin in zip(shape, core, halo, strict=True)
    ]
    return [Block(*zip(*axes, strict=True)) for axes in itertools.product(*spans)]


def blocks_within(
    shape: Sequence[int], voxels: int, halo: Sequence[int], grid: Sequence[int]
) -> list[Block]:
    """Few, even blocks of at most `voxels` each, halo included, that start on `grid`.

    No core is cut smaller than `grid`, so a very small `voxels` is exceeded.
    """
    counts = [1] * len(shape)
    while True:
        core = [-(-n // (k * g)) * g for n, k, g in zip(shape, counts, grid, strict=True)]
        outer = [
            min(n, c + h * min(k - 1, 2))
            for n, c, h, k in zip(shape, core, halo, counts, strict=True)
        ]
        divisible = [axis for axis in range(len(shape)) if core[axis] > grid[axis]]
        if math.prod(outer) <= voxels or not divisible:
            return blocks(shape, core, halo)
        counts[max(divisible, key=lambda axis: core[axis] / max(halo[axis], 1))] += 1


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order on every core. Only functions that release the GIL gain from it."""
    pool = ThreadPoolExecutor(core_count())
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
