"""Affinities, the one form in which boundary evidence passes between steps.

They are (3, z, y, x) float32. Channel `axis` says how surely a voxel and the previous one along
that axis lie in one cell, from 0 to 1 in steps of 1/255.
"""

import numpy as np


def settle(affinities: np.ndarray) -> np.ndarray:
    """Bring `affinities` to their standard form, in place.

    A first voxel has no previous one, and programs fill that place in different ways; it
    becomes a copy of the next. Snapping makes 8-bit and float copies of one map equal.
    """
    for axis in (2, 1, 0):
        edges = np.moveaxis(affinities[axis], axis, 0)
        edges[0] = edges[1] if len(edges) > 1 else np.take(affinities[2], 0, axis)
    affinities *= 255
    affinities += 0.499  # a shade under a half, so that float noise cannot decide a tie
    np.floor(affinities, out=affinities)
    affinities /= 255
    return affinities


def affinities_from_map(boundaries: np.ndarray) -> np.ndarray:
    """Two voxels are as connected as the more membrane-like of them allows."""
    inside = 1 - boundaries
    affinities = np.repeat(inside[None], 3, axis=0)
    for axis in range(3):
        edges, voxels = np.moveaxis(affinities[axis], axis, 0), np.moveaxis(inside, axis, 0)
        np.minimum(voxels[1:], voxels[:-1], out=edges[1:])
    return affinities


def cut_outside(affinities: np.ndarray, tissue: np.ndarray) -> None:
    """Set every edge with an end outside the (z, y, x) `tissue` to 0, in place."""
    affinities *= tissue
    for axis in range(3):
        np.moveaxis(affinities[axis], axis, 0)[1:] *= np.moveaxis(tissue, axis, 0)[:-1]


def boundary_map(affinities: np.ndarray, *, in_plane: bool = False) -> np.ndarray:
    """(z, y, x), high on membranes: 1 minus the mean over a voxel's 6 (or 4 in-plane) edges."""
    axes = (1, 2) if in_plane else (0, 1, 2)
    total = np.zeros(affinities.shape[1:], np.float32)
    for axis in axes:
        edges, sums = np.moveaxis(affinities[axis], axis, 0), np.moveaxis(total, axis, 0)
        sums += edges
        sums[:-1] += edges[1:]
        sums[-1] += edges[-1]
    total *= -1 / (2 * len(axes))
    total += 1
    return total


def boundary_bytes(affinities: np.ndarray) -> np.ndarray:
    """`boundary_map` as uint8, which is small enough to keep beside a result."""
    values = boundary_map(affinities)
    values *= 255
    return np.rint(values, out=values).astype(np.uint8)
