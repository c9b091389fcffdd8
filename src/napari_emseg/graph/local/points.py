"""Where two regions meet most convincingly: the decision point of their edge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from napari_emseg.core.blocks import in_threads
from napari_emseg.graph.region_graph import pair_keys

_PULL_PER_NM = 0.2  # in steps of the uint8 boundary map
_SLABS = 4


class Scene(NamedTuple):
    """Dense uint32 fragments, a uint8 boundary map and a standardised image, on one grid."""

    fragments: np.ndarray
    membranes: np.ndarray
    image: np.ndarray
    voxel_size: Sequence[float]


def decision_points(scene: Scene, table: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each pair of touching regions, the two voxels of one face between them, (n, 2, 3).

    It is the face with the weakest membrane, with a pull towards the middle of the contact.

    Args:
        table: Each fragment's region.
        pairs: Distinct pairs of regions, in the order of a graph's edges.
    """
    if not len(pairs):
        return np.zeros((0, 2, 3), np.int64)
    shape, keys = scene.fragments.shape, pair_keys(pairs)
    cuts = np.linspace(0, shape[0], _SLABS + 1).astype(int)
    regions, middles = table.astype(np.uint32), np.zeros((len(keys), 3))
    sides = np.array(scene.voxel_size, float) * _PULL_PER_NM

    def scan(slab: int) -> np.ndarray:
        found = np.zeros((len(keys), 9))
        found[:, 4] = np.inf
        volumes = scene.fragments, scene.membranes
        _scan(*volumes, regions, keys, cuts[slab], cuts[slab + 1], middles, sides, found)
        return found

    sums = np.sum(in_threads(scan, range(_SLABS)), axis=0)
    middles[:] = sums[:, :3] / sums[:, 3:4]
    found = np.array(in_threads(scan, range(_SLABS)))
    best = found[found[..., 4].argmin(axis=0), np.arange(len(keys)), 5:].astype(np.int64)
    return np.stack([best[:, :3], best[:, :3] - np.eye(3, dtype=np.int64)[best[:, 3]]], axis=1)


@njit(nogil=True, cache=True)
def _scan(
    fragments: np.ndarray,
    membranes: np.ndarray,
    table: np.ndarray,
    keys: np.ndarray,
    first: int,
    last: int,
    middles: np.ndarray,
    sides: np.ndarray,
    found: np.ndarray,
) -> None:
    """A row of `found` gets the sums of z, y, x and 1, then the best cost, voxel and axis."""
    known, row = np.int64(-1), 0
    for z in range(first, last):
        for y in range(fragments.shape[1]):
            for axis in range(3):
                pz, py, dx = z - (axis == 0), y - (axis == 1), int(axis == 2)
                for x in range(dx, fragments.shape[2] if min(pz, py) >= 0 else 0):
                    if fragments[z, y, x] == fragments[pz, py, x - dx]:
                        continue
                    a, b = table[fragments[z, y, x]], table[fragments[pz, py, x - dx]]
                    if a == b:
                        continue
                    key = np.int64(min(a, b)) << 32 | np.int64(max(a, b))
                    if key != known:
                        known, row, span = key, 0, len(keys)
                        while span > 1:
                            row += span // 2 * (keys[row + span // 2] <= key)
                            span -= span // 2
                    if keys[row] != key:
                        continue
                    away = 0.0
                    for k, at in enumerate((z, y, x)):
                        found[row, k] += at
                        away += ((at - middles[row, k]) * sides[k]) ** 2
                    found[row, 3] += 1
                    cost = max(membranes[z, y, x], membranes[pz, py, x - dx]) + np.sqrt(away)
                    if cost < found[row, 4]:
                        found[row, 4], found[row, 8] = cost, axis
                        found[row, 5], found[row, 6], found[row, 7] = z, y, x
