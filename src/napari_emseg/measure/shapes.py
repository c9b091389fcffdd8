"""A neuron's surface, from a lazy mask. Points are (z, y, x) lengths."""

from typing import NamedTuple

import numpy as np
from bioimage_cpp import mesh

from napari_emseg.core.blocks import Box, blocks, corner_of, moved, shape_of
from napari_emseg.core.lazy import Array
from napari_emseg.core.pooling import pooled, step_within

_MOST_VOXELS = 64_000_000
_BLOCK = (32, 256, 256)


class Mesh(NamedTuple):
    """A closed surface. Seen from outside in x, y, z, each face runs anticlockwise."""

    points: np.ndarray
    faces: np.ndarray


def normals_of(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """A float32 unit normal at each point, to which its faces add by their areas."""
    a, b, c = points[faces.T]
    across = np.repeat(np.cross(b - a, c - a), 3, axis=0).T
    normals = np.column_stack([np.bincount(faces.ravel(), part, len(points)) for part in across])
    lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    return (normals / lengths).astype(np.float32)


def mesh_of(mask: Array, box: Box, voxel_size: np.ndarray, most: int = _MOST_VOXELS) -> Mesh:
    """Marching cubes over the part of `mask` in `box`, coarsened to at most `most` voxels."""
    solid, origin, spacing = _gathered(mask, box, voxel_size, most)
    # Lewiner's tests are all ties on a mask, and then it makes some faces twice.
    points, faces, _, _ = mesh.marching_cubes(solid, 0.5, method="lorensen")
    return Mesh(origin + points * spacing, faces)


def _gathered(
    mask: Array, box: Box, voxel_size: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mask with an empty rim, where its first voxel lies, and its spacing.

    A coarse voxel is full if any of its own is, so that thin branches do not break.
    """
    shape, corner = shape_of(box), corner_of(box)
    step = step_within(shape, voxel_size.tolist(), most)
    solid = np.zeros(-(-np.array(shape) // step) + 2, bool)
    for block in blocks(shape, (-(-np.array(_BLOCK) // step) * step).tolist(), (0, 0, 0)):
        start = corner_of(block.core)
        part = pooled(mask[moved(block.core, corner)], step)
        solid[tuple(map(slice, start // step + 1, start // step + 1 + part.shape))] = part
    return solid, (corner - (step + 1) / 2) * voxel_size, step * voxel_size
