"""Which edges are boundaries, and the static weight of each in training."""

import numpy as np
from scipy import ndimage

from napari_emseg.boundaries.labels import UNKNOWN
from napari_emseg.core.kernels import kernel

# The 3 x 3 x 3 neighbourhood as 27 bits, in raster order.
_PLACES = np.indices((3, 3, 3)).reshape(3, -1)
_AWAY = np.abs(_PLACES - 1).sum(axis=0)


def _bits(chosen: np.ndarray) -> int:
    return sum(1 << int(place) for place in np.flatnonzero(chosen))


_FACES, _NEAR, _AROUND = _bits(_AWAY == 1), _bits((_AWAY == 1) | (_AWAY == 2)), _bits(_AWAY > 0)
_NOT_FIRST, _NOT_LAST = (tuple(_bits(axis != end) for axis in _PLACES) for end in (0, 2))
_SECTION = _bits(_PLACES[0] == 1)


def joined_edges(labels: np.ndarray) -> np.ndarray:
    """(3, z, y, x): whether a voxel and the previous one along each axis lie in one neuron."""
    return np.stack([(labels == _previous(labels, axis)) & (labels > 0) for axis in range(3)])


def parted(labels: np.ndarray, in_plane: bool) -> np.ndarray:
    """`labels` with a membrane of one voxel, and so of two faces, wherever two neurons touch.

    The larger neuron gives up the voxel, which spares thin ones and favours no direction.
    """
    sizes = np.bincount(np.maximum(labels, 0).ravel())
    ranks = np.where(labels > 0, np.argsort(np.argsort(sizes)).astype(np.int32)[labels], len(sizes))
    neighbours = ndimage.generate_binary_structure(3, 1)
    neighbours[[0, 2]] &= not in_plane
    touches_smaller = ndimage.minimum_filter(ranks, footprint=neighbours, mode="nearest") < ranks
    return np.where(touches_smaller & (labels > 0), 0, labels)


def edge_weights(labels: np.ndarray, margin: int, in_plane: bool) -> np.ndarray:
    """(z, y, x, 3) float32: positive within a neuron, negative on a boundary, 0 where ignored.

    An edge within a neuron counts only if one of its voxels survives `cores`. Both kinds have
    the same weight in all, and the mean weight of those that count is 1.
    """
    core, signs = cores(labels, margin, in_plane), np.zeros((*labels.shape, 3), np.float32)
    for axis in range(3):
        before = _previous(labels, axis)
        known = (labels != UNKNOWN) & (before != UNKNOWN)
        signs[..., axis] = (labels == before) & (core | _previous(core, axis))
        signs[..., axis] -= (labels != before) & known
        np.moveaxis(signs[..., axis], axis, 0)[0] = 0
    inner, outer = (max(int(np.count_nonzero(kind)), 1) for kind in (signs > 0, signs < 0))
    signs *= np.where(
        signs > 0, *np.float32((inner + outer) / 2) / np.array([inner, outer], np.float32)
    )
    return signs


def cores(labels: np.ndarray, margin: int, in_plane: bool) -> np.ndarray:
    """What is left of the neurons when boundaries grow by up to `margin` voxels, but never so as
    to cut a neuron, remove it, or open or close a hole in it. `in_plane`, sections stand alone.
    """
    left = np.pad(np.maximum(labels, 0), 1, "edge")
    for _ in range(margin):
        _peel(left, left.copy(), _SECTION if in_plane else _AROUND)
    return left[1:-1, 1:-1, 1:-1] > 0


def _previous(volume: np.ndarray, axis: int) -> np.ndarray:
    return volume.take(np.maximum(np.arange(volume.shape[axis]) - 1, 0), axis)


@kernel()
def _peel(left: np.ndarray, before: np.ndarray, seen: int) -> None:
    for z in range(1, left.shape[0] - 1):
        for y in range(1, left.shape[1] - 1):
            for x in range(1, left.shape[2] - 1):
                own = left[z, y, x]
                if own and ~_neighbours(before, z, y, x) & _FACES & seen:
                    same = _neighbours(left, z, y, x) & seen & _AROUND
                    # The tip of a thread stays, or one pass could eat the whole thread.
                    if same & (same - 1) and _is_simple(same, ~same & seen & _AROUND):
                        left[z, y, x] = 0


@kernel(inline="always")
def _neighbours(labels: np.ndarray, z: int, y: int, x: int) -> np.int64:
    same = np.int64(0)
    for place in range(27):
        other = labels[z + place // 9 - 1, y + place // 3 % 3 - 1, x + place % 3 - 1]
        same |= np.int64(other == labels[z, y, x]) << place
    return same


@kernel()
def _is_simple(same: int, other: int) -> bool:
    """Whether the neuron, joined by faces, and the rest, joined anyhow, are each one piece."""
    faces = same & _FACES
    if not faces or not other:
        return False
    return not faces & ~_flood(faces, same & _NEAR, False) and _flood(other, other, True) == other


@kernel(inline="always")
def _flood(seeds: int, allowed: int, diagonally: bool) -> int:
    """What the lowest bit of `seeds` is connected to."""
    reached, before = seeds & -seeds, 0
    while reached != before:
        before = reached
        for axis, step in enumerate((9, 3, 1)):
            source = reached if diagonally else before
            reached |= (source & _NOT_LAST[axis]) << step | (source & _NOT_FIRST[axis]) >> step
        reached &= allowed
    return reached
