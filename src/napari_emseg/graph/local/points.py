"""Where two regions meet most convincingly: the decision point of their edge."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.blocks import Block, corner_of, whole
from napari_emseg.core.kernels import kernel
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.region_graph import pair_keys

_PULL_PER_NM = 0.2  # in steps of the uint8 boundary map
_SLABS = 4


class FragmentVolumes(NamedTuple):
    """Dense uint32 fragments, a uint8 boundary map and a standardised image, on one grid."""

    fragments: np.ndarray
    membranes: np.ndarray
    image: np.ndarray
    voxel_size: VoxelSize


def decision_points(volumes: FragmentVolumes, table: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each pair of touching regions, the two voxels of one face between them, (n, 2, 3).

    It is the face with the weakest membrane, with a pull towards the middle of the contact.

    Args:
        table: Each fragment's region.
        pairs: Distinct pairs of regions, in the order of a graph's edges.
    """
    if not len(pairs):
        return np.zeros((0, 2, 3), np.int64)
    sums = contact_sums(volumes, table, pairs)
    best = best_faces(volumes, table, pairs, sums[:, :3] / sums[:, 3:])[:, 1:].astype(np.int64)
    return np.stack([best[:, :3], best[:, :3] - np.eye(3, dtype=np.int64)[best[:, 3]]], axis=1)


def contact_sums(
    volumes: FragmentVolumes, table: np.ndarray, pairs: np.ndarray, block: Block | None = None
) -> np.ndarray:
    """(n, 4): the sums of z, y, x and 1 over each pair's faces.

    Args:
        block: Where the volumes lie in a larger one. Only faces in its core count.
    """
    return _scanned(volumes, table, pairs, np.zeros((len(pairs), 3)), block)[..., :4].sum(axis=0)


def best_faces(
    volumes: FragmentVolumes,
    table: np.ndarray,
    pairs: np.ndarray,
    middles: np.ndarray,
    block: Block | None = None,
) -> np.ndarray:
    """(n, 5): the cost, z, y, x and axis of each pair's best face; of equals, the first."""
    found = _scanned(volumes, table, pairs, middles, block)
    return found[found[..., 4].argmin(axis=0), np.arange(len(pairs)), 4:]


def _scanned(
    volumes: FragmentVolumes,
    table: np.ndarray,
    pairs: np.ndarray,
    middles: np.ndarray,
    block: Block | None,
) -> np.ndarray:
    block = block or Block(*[whole(volumes.fragments.shape)] * 2)
    start, corner = corner_of(block.core_in_outer), corner_of(block.outer)
    cuts = np.linspace(start[0], len(volumes.fragments), _SLABS + 1).astype(int)
    arrays = volumes.fragments, volumes.membranes, table.astype(np.uint32), pair_keys(pairs)
    sides = np.array(volumes.voxel_size, float) * _PULL_PER_NM

    def scan(slab: int) -> np.ndarray:
        found, first = np.zeros((len(pairs), 9)), np.array([cuts[slab], *start[1:]])
        found[:, 4] = np.inf
        _scan(*arrays, first, cuts[slab + 1], corner, middles, sides, found)
        return found

    return np.array(in_threads(scan, range(_SLABS)))


@kernel(allocates=False)
def _scan(
    fragments: np.ndarray,
    membranes: np.ndarray,
    table: np.ndarray,
    keys: np.ndarray,
    first: np.ndarray,
    last: int,
    corner: np.ndarray,
    middles: np.ndarray,
    sides: np.ndarray,
    found: np.ndarray,
) -> None:
    """A row of `found` gets the sums of z, y, x and 1, then the best cost, voxel and axis."""
    known, row = np.int64(-1), 0
    for z in range(first[0], last):
        for y in range(first[1], fragments.shape[1]):
            for axis in range(3):
                pz, py, dx = z - (axis == 0), y - (axis == 1), int(axis == 2)
                for x in range(max(dx, first[2]), fragments.shape[2] if min(pz, py) >= 0 else 0):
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
                    away, place = 0.0, (z + corner[0], y + corner[1], x + corner[2])
                    for k, at in enumerate(place):
                        found[row, k] += at
                        away += ((at - middles[row, k]) * sides[k]) ** 2
                    found[row, 3] += 1
                    cost = max(membranes[z, y, x], membranes[pz, py, x - dx]) + np.sqrt(away)
                    if cost < found[row, 4]:
                        found[row, 4], found[row, 8] = cost, axis
                        found[row, 5], found[row, 6], found[row, 7] = place
