"""The affinity watershed of Zlateski and Seung (2015), with its four thresholds."""

import numpy as np

from napari_emseg.core.disjoint import find_root
from napari_emseg.core.kernels import kernel


def affinity_watershed(
    affinities: np.ndarray, *, low: float, high: float, edge: float, size: int
) -> np.ndarray:
    """Basins of steepest ascent on the affinity graph, with the small ones merged.

    Args:
        affinities: (3, z, y, x) float32, each to the previous voxel along z, y and x.
        low: T_l. Weaker edges are cut; a voxel left without edges gets id 0.
        high: T_h. Voxels joined by an edge this strong always share a basin.
        edge: T_e. A small basin may join a neighbour over an edge at least this strong.
        size: T_s. A basin of fewer voxels is small. One that stays small gets id 0.

    Returns:
        (z, y, x) uint32 with dense ids.
    """
    shape = affinities.shape[1:]
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    links = _steepest_links(affinities, np.float32(low), np.float32(high))
    _divide_plateaus(links, strides)
    basins = _find_basins(links, strides).reshape(shape)
    pairs, strengths = _contacts(basins, affinities, np.float32(edge))
    sizes = np.bincount(basins.ravel())
    return _merge_small(pairs[np.argsort(-strengths, kind="stable")], sizes, size)[basins]


# A voxel's links are six bits: bit `axis` points to the previous voxel, `3 + axis` to the next.
@kernel(inline="always")
def _neighbour(voxel: int, direction: int, strides: np.ndarray) -> int:
    return voxel - strides[direction] if direction < 3 else voxel + strides[direction - 3]


@kernel(inline="always")
def _back(direction: int) -> int:
    return 1 << (direction + 3) % 6


@kernel()
def _steepest_links(affinities: np.ndarray, low: float, high: float) -> np.ndarray:
    depth, height, width = affinities.shape[1:]
    links, around = np.zeros((depth, height, width), np.uint8), np.empty(6, np.float32)
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                around[0] = affinities[0, z, y, x] if z > 0 else -1
                around[1] = affinities[1, z, y, x] if y > 0 else -1
                around[2] = affinities[2, z, y, x] if x > 0 else -1
                around[3] = affinities[0, z + 1, y, x] if z + 1 < depth else -1
                around[4] = affinities[1, z, y + 1, x] if y + 1 < height else -1
                around[5] = affinities[2, z, y, x + 1] if x + 1 < width else -1
                needed = max(min(around.max(), high), low)
                for direction in range(6):
                    if around[direction] >= needed:
                        links[z, y, x] |= 1 << direction
    return links.ravel()


@kernel()
def _divide_plateaus(links: np.ndarray, strides: np.ndarray) -> None:
    """Leave each voxel of a plateau that has an exit with one link, towards the nearest exit."""
    queue, queued = np.empty(len(links), np.int32), np.zeros(len(links), np.bool_)
    end = 0
    for voxel in range(len(links)):
        for direction in range(6):
            if links[voxel] >> direction & 1 and not queued[voxel]:
                if links[_neighbour(voxel, direction, strides)] & _back(direction):
                    continue
                queue[end], queued[voxel] = voxel, True
                end += 1
    at = 0
    while at < end:
        voxel, way_out = queue[at], 0
        for direction in range(6):
            if links[voxel] >> direction & 1:
                other = _neighbour(voxel, direction, strides)
                if not links[other] & _back(direction):
                    way_out = 1 << direction
                elif not queued[other]:
                    queue[end], queued[other] = other, True
                    end += 1
        links[voxel] = way_out
        at += 1


@kernel()
def _find_basins(links: np.ndarray, strides: np.ndarray) -> np.ndarray:
    parent = np.arange(len(links), dtype=np.int32)
    for voxel in range(len(links)):
        for direction in range(6):
            if links[voxel] >> direction & 1:
                a, b = (
                    find_root(parent, voxel),
                    find_root(parent, _neighbour(voxel, direction, strides)),
                )
                parent[max(a, b)] = min(a, b)
    basins, count = np.zeros(len(links), np.uint32), 0
    for voxel in range(len(links)):
        if links[voxel]:
            root = find_root(parent, voxel)
            count += root == voxel
            basins[voxel] = count if root == voxel else basins[root]
    return basins


def _contacts(
    basins: np.ndarray, affinities: np.ndarray, weakest: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    """Every voxel edge between two basins that is at least `weakest`: its basins and affinity."""
    pairs, strengths = [], []
    for axis in range(3):
        ids, values = np.moveaxis(basins, axis, 0), np.moveaxis(affinities[axis], axis, 0)[1:]
        before, after = ids[:-1], ids[1:]
        between = (before != after) & (before > 0) & (after > 0) & (values >= weakest)
        pairs.append(np.stack([before[between], after[between]], axis=1))
        strengths.append(values[between])
    return np.concatenate(pairs), np.concatenate(strengths)


@kernel()
def _merge_small(pairs: np.ndarray, sizes: np.ndarray, smallest: int) -> np.ndarray:
    """Single linkage along `pairs`, wherever one side is small. Returns basin to fragment id."""
    parent = np.arange(len(sizes))
    for i in range(len(pairs)):
        a, b = find_root(parent, np.int64(pairs[i, 0])), find_root(parent, np.int64(pairs[i, 1]))
        if a != b and min(sizes[a], sizes[b]) < smallest:
            parent[max(a, b)] = min(a, b)
            sizes[min(a, b)] += sizes[max(a, b)]
    table, count = np.zeros(len(sizes), np.uint32), 0
    for basin in range(1, len(sizes)):
        root = find_root(parent, basin)
        if root == basin and sizes[basin] >= smallest:
            count += 1
            table[basin] = count
        else:
            table[basin] = table[root]
    return table
