"""Coarser copies of a volume: by the mean for an image, and by the commonest id for labels."""

import itertools
from collections.abc import Sequence

import numpy as np

_COARSEST_SIDE = 64


def halvings(
    shape: Sequence[int], voxel_size: Sequence[float], count: int | None = None
) -> list[tuple[int, ...]]:
    """For each level after the first, a 1 or 2 for z, y and x. Thick sections are halved last.

    There are `count` of them, or enough to bring a section to the size of a thumbnail.
    """
    sides, size = np.array(shape[-3:]), np.array(voxel_size, float)
    steps: list[tuple[int, ...]] = []
    while sides[1:].max() > _COARSEST_SIDE if count is None else len(steps) < count:
        finest = size[sides > 1].min(initial=np.inf)
        step = np.where((sides > 1) & (size < 1.5 * finest), 2, 1)
        sides, size = -(-sides // step), size * step
        steps.append(tuple(step.tolist()))
    return steps


def growth_of(steps: Sequence[Sequence[int]]) -> float:
    """The voxels of all levels, for each voxel of the first."""
    return float(1 + sum(1 / np.cumprod([np.prod(step) for step in steps])))


def halved(part: np.ndarray, step: Sequence[int], labels: bool) -> np.ndarray:
    """`part`, coarser by `step` along its last three axes. An odd last voxel stands alone.

    Not by tensorstore, which aborts a forked process whose parent has used it, as in a `Pool`.
    """
    spare = [(0, -n % by) for n, by in zip(part.shape[-3:], step, strict=True)]
    if np.any(spare):
        part = np.pad(part, [(0, 0)] * (part.ndim - 3) + spare, mode="edge")
    corners = [
        part[..., z :: step[0], y :: step[1], x :: step[2]]
        for z, y, x in itertools.product(*map(range, step))
    ]
    return _commonest(corners) if labels else _mean(corners)


def _mean(corners: list[np.ndarray]) -> np.ndarray:
    dtype = corners[0].dtype
    total = np.zeros(corners[0].shape, np.result_type(dtype, np.float32))
    for corner in corners:
        total += corner / total.dtype.type(len(corners))
    return (total if dtype.kind == "f" else np.rint(total)).astype(dtype)


def _commonest(corners: list[np.ndarray]) -> np.ndarray:
    """A tie goes to an object rather than to 0, so that thin ones last longer."""
    corners = [np.ascontiguousarray(corner) for corner in corners]
    best, most = corners[0].copy(), np.zeros(corners[0].shape, np.uint8)
    for index, corner in enumerate(corners):
        votes = np.zeros_like(most)
        for other in corners[index:]:
            votes += corner == other
        votes = 2 * votes + (corner != 0)
        np.copyto(best, corner, where=votes > most)
        np.maximum(most, votes, out=most)
    return best
