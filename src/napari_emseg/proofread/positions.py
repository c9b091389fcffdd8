"""Keeping track of the fragments at many voxels, as strokes and cuts change them."""

from collections.abc import Sequence

import numpy as np

from napari_emseg.measure.solid import ROW, SECTION, STRIDES, ranges
from napari_emseg.proofread.edits.edit import Patch
from napari_emseg.proofread.storage.chunks import ChunkedVolume


def fragments_under(
    patches: Sequence[Patch],
    tables: Sequence[tuple[np.ndarray, np.ndarray]],
    lifted_from: ChunkedVolume | None = None,
) -> list[np.ndarray]:
    """The fragments of each table, once the patches are laid on in turn, or `lifted_from` a volume.

    Args:
        tables: Each is (n, m, 3) voxels and their (n, m) fragments. Those that change are copied
            first, since a worker may be reading them.
    """
    corners, shapes = np.array([patch[:2] for patch in patches]).transpose(1, 0, 2)
    low, high = corners.min(axis=0), (corners + shapes).max(axis=0)
    near = [_within(voxels, low, high) for voxels, _ in tables]
    voxels = np.concatenate([table[0][at] for table, at in zip(tables, near, strict=True)])
    found = _last_cover(patches, voxels)
    if lifted_from is not None:
        found[found >= 0] = lifted_from.at(voxels[found >= 0])
    renewed, cuts = [], np.cumsum([len(rows) for rows, _ in near])[:-1]
    for (_, fragments), at, new in zip(tables, near, np.split(found, cuts), strict=True):
        if (covered := new >= 0).any():
            fragments = fragments.copy()
            fragments[at[0][covered], at[1][covered]] = new[covered]
        renewed.append(fragments)
    return renewed


def _within(voxels: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of those in a box."""
    inside = np.ones(voxels.shape[:2], bool)
    for axis in range(3):
        inside &= (voxels[..., axis] >= low[axis]) & (voxels[..., axis] < high[axis])
    rows, columns = np.nonzero(inside)
    return rows, columns


def _last_cover(patches: Sequence[Patch], voxels: np.ndarray) -> np.ndarray:
    """For each of (n, 3) voxels, the fragment of the last patch that covers it, or -1."""
    keys, found = voxels @ STRIDES, np.full(len(voxels), -1)
    order = np.argsort(keys)
    keys = keys[order]
    for patch in patches if len(keys) else ():
        (z, y, _), (depth, height, _) = patch.corner, patch.shape
        rows = np.arange(z, z + depth) * SECTION + y * ROW
        first, last = keys.searchsorted(rows), keys.searchsorted(rows + height * ROW)
        near = order[ranges(first, last - first)]
        found[near[patch.covered(voxels[near, None])[:, 0]]] = patch.fragment
    return found
