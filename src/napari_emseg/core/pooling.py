"""Coarsening a volume by whole steps, and back."""

import math
from collections.abc import Sequence

import numpy as np


def step_within(shape: Sequence[int], voxel_size: Sequence[float], most: int) -> np.ndarray:
    """The step along each axis, finest first, that leaves about `most` voxels or fewer."""
    step = np.ones(3, int)
    while math.prod(shape) / step.prod() > most:
        step[np.argmin(np.where(step < shape, step * voxel_size, np.inf))] += 1
    return step


def pooled(volume: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The maximum over each `step` box."""
    for axis, n in enumerate(step):
        source = np.moveaxis(volume, axis, 0)
        result = source[::n].copy(order="K")
        for shift in range(1, n):
            later = source[shift::n]
            np.maximum(result[: len(later)], later, out=result[: len(later)])
        volume = np.moveaxis(result, 0, axis)
    return volume


def spread(coarse: np.ndarray, step: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Each value repeated over its `step` box, cut to `shape`."""
    for axis in (2, 1, 0):
        coarse = coarse.repeat(step[axis], axis)
    return np.ascontiguousarray(coarse[tuple(map(slice, shape))])
