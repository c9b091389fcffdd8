"""The area over which each two objects touch."""

from functools import partial

import numpy as np

from napari_emseg.core.blocks import Block, blocks, corner_of, relative
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress
from napari_emseg.core.threads import in_threads_reporting

_WIDEST_CLEFT_NM = 40.0
_PATCH_VOXELS, _PATCH_SECTIONS = 12, 4
_BLOCK = (32, 256, 256)


def contact_areas(
    labels: Array, size: np.ndarray, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2) ids below 2**31, the smaller first, and their areas. They touch across thin 0s.

    Counting voxels' faces would give up to 73% too much. But in a patch so small that the contact
    is flat there, the faces across each axis are a projection of it, and those add as a vector.
    """
    side = max(_PATCH_VOXELS * size.min(), _PATCH_SECTIONS * size.max())
    patch, reach = np.rint(side / size).astype(int), (_WIDEST_CLEFT_NM // size).astype(int) + 1
    found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    parts = blocks(labels.shape, (-(-np.array(_BLOCK) // patch) * patch).tolist(), reach.tolist())
    measure = partial(_in_block, labels, size, patch, reach)
    in_threads_reporting(
        lambda n: found.update({n: measure(parts[n])}), range(len(parts)), "Measuring", progress
    )
    keys, areas = map(np.concatenate, zip(*map(found.__getitem__, sorted(found)), strict=True))
    keys, pair = np.unique(keys, return_inverse=True)
    return np.column_stack(np.divmod(keys, 1 << 32)), np.bincount(pair, areas, len(keys))


def _in_block(
    labels: Array, size: np.ndarray, patch: np.ndarray, reach: np.ndarray, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """A contact belongs to the block of its later voxel."""
    ids, core = np.asarray(labels[block.outer]), relative(block.core, block.outer)
    keys, patches, axes = [], [], []
    for axis in range(3):
        starts = (np.diff(ids, axis=axis, prepend=ids.take([0], axis)) != 0) & (ids != 0)
        within = np.argwhere(starts[core])
        voxels = within + corner_of(core)
        own, other = ids[tuple(voxels.T)].astype(np.int64), np.zeros(len(voxels), np.int64)
        for _ in range(reach[axis]):
            voxels[:, axis] -= 1
            unmet = (other == 0) & (voxels[:, axis] >= 0)
            other[unmet] = ids[tuple(voxels[unmet].T)]
        met = (other != 0) & (other != own)
        keys.append((np.minimum(own, other) << 32 | np.maximum(own, other))[met])
        patches.append(np.ravel_multi_index(tuple((within[met] // patch).T), _BLOCK))
        axes.append(np.full(met.sum(), axis))
    pairs, pair = np.unique(np.concatenate(keys), return_inverse=True)
    cells, cell = np.unique(pair << 32 | np.concatenate(patches), return_inverse=True)
    faces = np.bincount(3 * cell + np.concatenate(axes), minlength=3 * len(cells)).reshape(-1, 3)
    areas = np.linalg.norm(faces * size.prod() / size, axis=1)
    return pairs, np.bincount(cells >> 32, areas, len(pairs))
