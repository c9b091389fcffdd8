"""The contacts between neurons, cut into patches.

A patch is the part of one pair's contact within one cube of about 120 nm. Contacts across sections
count like those within them, and so do neurons with a thin gap between their labels.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from bioimage_cpp import distance

from napari_emseg.core.arrays import numbered
from napari_emseg.core.kernels import kernel
from napari_emseg.core.threads import core_count, in_threads
from napari_emseg.detection.synapses.texture import Grid

PATCH_NM, GAP_NM = 120.0, 50.0
_DEEPEST_NM, _SITE_NM = 250.0, 48.0


@dataclass(frozen=True, eq=False)
class Patches:
    """Patches of contact. A direction 0 or 1 says which side is taken to be presynaptic.

    Attributes:
        neurons: (n, 2) ids.
        sites: (n, 2, 3): a voxel well inside each.
        places: (n, 3): a point on the patch, in nm from the first voxel.
        areas: In nm².
        values: (n, 2, feature) for each side, or a detector's (n, 2) logits for each direction.
    """

    neurons: np.ndarray
    sites: np.ndarray
    places: np.ndarray
    areas: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.areas)

    def __getitem__(self, which: Any) -> Self:
        return type(self)(*(column[which] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Those of several blocks, in an order that does not depend on the blocks."""
        whole = cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
        return whole[np.lexsort((*whole.places.T[::-1], *whole.neurons.T[::-1]))]


def patch_sides(grid: Grid) -> np.ndarray:
    """In cells. Blocks must start on multiples of these."""
    return np.maximum(np.rint(np.divide(PATCH_NM, grid.size)), 1).astype(np.int64)


def without_gaps(labels: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Each 0 near a neuron takes its label: from its own section if it can, and the nearest."""
    reach = np.maximum(GAP_NM // size, 1).astype(int)
    offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    lengths = np.linalg.norm(offsets * size, axis=1)
    order = np.lexsort((lengths, offsets[:, 0] != 0))
    return _without_gaps(labels, offsets[order[lengths[order] <= max(GAP_NM, *size[1:])]])


@kernel()
def _without_gaps(labels: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    filled, (depth, height, width) = labels.copy(), labels.shape
    for z, y, x in np.ndindex(depth, height, width):
        if labels[z, y, x] == 0:
            for i in range(len(offsets)):
                u, v, w = z + offsets[i, 0], y + offsets[i, 1], x + offsets[i, 2]
                if 0 <= u < depth and 0 <= v < height and 0 <= w < width and labels[u, v, w]:
                    filled[z, y, x] = labels[u, v, w]
                    break
    return filled


def depths_in(labels: np.ndarray, size: np.ndarray) -> np.ndarray:
    """How many nm each cell of a section lies from the outermost cells of its neuron."""
    inner = np.ones(labels.shape, bool)
    for ids, mask in ((labels, inner), (labels.T, inner.T)):
        same = ids[1:] == ids[:-1]
        mask[1:] &= same
        mask[:-1] &= same
    if inner.all():
        return np.full(labels.shape, _DEEPEST_NM, np.uint8)
    found = distance.distance_transform(inner, tuple(size.tolist()))
    return np.minimum(found, _DEEPEST_NM).astype(np.uint8)


def faces_in(labels: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first cell, the axis and the patch of each face between two neurons; each patch's two."""
    cells, axes, ends = [], [], []
    for axis in range(3):
        before, after = (labels[(slice(None),) * axis + (s,)] for s in (np.s_[:-1], np.s_[1:]))
        meet = (before != after) & (before > 0) & (after > 0)
        cells.append(np.argwhere(meet).astype(np.int32))
        axes.append(np.full(len(cells[-1]), axis, np.int8))
        ends.append(np.stack([before[meet], after[meet]]).astype(np.int64))
    first, (a, b) = np.concatenate(cells), np.concatenate(ends, axis=1)
    counts, top = -(-np.array(labels.shape) // sides), int(labels.max()) + 1
    cubes = np.ravel_multi_index(tuple((first // sides).T), tuple(counts))
    keys = (np.minimum(a, b) * top + np.maximum(a, b)).astype(np.uint64)
    pairs, pair = numbered(keys)
    keys, patch = numbered(pair * counts.prod() + cubes)
    both = pairs[keys[1:] // counts.prod()].astype(np.int64)
    return first, np.concatenate(axes), patch - 1, np.column_stack(np.divmod(both, top))


def sites_near(
    labels: np.ndarray, depths: np.ndarray, size: np.ndarray, cells: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """For each side, a near cell that lies so deep that another tracing would agree on it.

    The two are in one section where that costs little, so that one picture shows both.
    """
    parts = zip(*(np.array_split(rows, core_count()) for rows in (cells, pairs)), strict=True)
    return np.concatenate(in_threads(lambda part: _sites(labels, depths, size, *part), parts))


@kernel()
def _sites(
    labels: np.ndarray, depths: np.ndarray, size: np.ndarray, cells: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    sites, (depth, height, width) = np.zeros((len(pairs), 2, 3), np.int64), labels.shape
    reach = (np.maximum(GAP_NM / size, 1) + 1 + _SITE_NM / 2 / size).astype(np.int64)
    gains, best = np.empty((2, 2 * reach[0] + 1)), np.zeros((2, 2 * reach[0] + 1, 3), np.int64)
    for at in range(len(pairs)):
        z, y, x = cells[at, 0], cells[at, 1], cells[at, 2]
        gains[:] = -np.inf
        for u in range(max(z - reach[0], 0), min(z + reach[0] + 1, depth)):
            k = u - z + reach[0]
            for v in range(max(y - reach[1], 0), min(y + reach[1] + 1, height)):
                for w in range(max(x - reach[2], 0), min(x + reach[2] + 1, width)):
                    label = labels[u, v, w]
                    side, gain = int(label == pairs[at, 1]), min(depths[u, v, w], _SITE_NM)
                    if label == pairs[at, side] and gain > gains[side, k]:
                        away = ((u - z) * size[0]) ** 2 + ((v - y) * size[1]) ** 2
                        gain -= 0.4 * np.sqrt(away + ((w - x) * size[2]) ** 2)
                        if gain > gains[side, k]:
                            gains[side, k] = gain
                            best[side, k, 0], best[side, k, 1], best[side, k, 2] = u, v, w
        most, first, second = -np.inf, 0, 0
        for i, j in np.ndindex(gains.shape[1], gains.shape[1]):
            gain = gains[0, i] + gains[1, j] - _SITE_NM * 0.7 * (i != j)
            if gain > most:
                most, first, second = gain, i, j
        for k in range(3):
            sites[at, 0, k], sites[at, 1, k] = best[0, first, k], best[1, second, k]
    return sites
