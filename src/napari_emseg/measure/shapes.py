"""A neuron's surface, by marching cubes along its runs. Points are (z, y, x) lengths.

A cube is named by the key of its last corner. Bit `dx + 2 * dy + 4 * dz` of its code says whether
the voxel so many steps back from there is inside. It owns the three edges at that last corner.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from bioimage_cpp import mesh

from napari_emseg.core.kernels import kernel
from napari_emseg.core.pooling import step_within
from napari_emseg.measure.solid import BITS, ROW, SECTION, Solid

_MOST_VOXELS = 64_000_000
_BACK = np.array([0, ROW, SECTION, SECTION + ROW])
"""How far back each of a cube's four rows of corners lies."""
_NEVER = 2**63 - 1 - 2 * SECTION  # a key beyond all, to which `_BACK` can still be added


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


def mesh_of(solid: Solid, voxel_size: np.ndarray, most: int = _MOST_VOXELS) -> Mesh:
    """It is coarsened until its box has at most `most` voxels.

    A coarse voxel is full if any of its own is, so that thin branches do not break.
    """
    if not len(solid.starts):
        return Mesh(np.zeros((0, 3)), np.zeros((0, 3), np.int64))
    step = step_within(solid.extent.tolist(), voxel_size.tolist(), most)
    if step.max() > 1:
        solid = solid.pooled(step)
    ends = np.append(np.column_stack([solid.starts, solid.stops]), _NEVER)
    count = _cubes(ends, np.empty(0, np.int64), np.empty(0, np.uint8))
    keys, codes = np.empty(count, np.int64), np.empty(count, np.uint8)
    _cubes(ends, keys, codes)
    points, faces = _surface(keys, codes, *_triangles(), step * voxel_size)
    return Mesh(points + (step - 1) / 2 * voxel_size, faces)


@cache
def _triangles() -> tuple[np.ndarray, np.ndarray]:
    """For each code, how many it has, and each corner's edge: its owner's row, dx, and its axis."""
    counts, corners = np.zeros(256, np.int64), np.zeros((256, 15, 3), np.int64)
    for code in range(1, 255):
        cube = (code >> np.arange(8) & 1).reshape(2, 2, 2)[::-1, ::-1, ::-1].astype(bool)
        # Lewiner's tests are all ties on a mask, and then it makes some faces twice.
        points, faces, _, _ = mesh.marching_cubes(cube, 0.5, method="lorensen")
        back = 1 - points[faces.ravel()]
        dz, dy, dx = back.astype(int).T
        counts[code] = len(faces)
        corners[code, : faces.size] = np.column_stack([dy + 2 * dz, dx, (back % 1).argmax(axis=1)])
    return counts, corners


@kernel()
def _cubes(ends: np.ndarray, keys: np.ndarray, codes: np.ndarray) -> int:
    """Count those that the surface crosses, and list as many as fit. `ends` are the runs'."""
    passed, count, key, before = np.zeros(4, np.int64), 0, ends[0], 0
    while key < _NEVER:
        now, following = 0, _NEVER
        for row in range(4):
            passed[row] += ends[passed[row]] + _BACK[row] == key
            now |= (passed[row] & 1) << 2 * row
            following = min(following, ends[passed[row]] + _BACK[row])
        # Until the next end, all cubes but the first are alike.
        for at in range(key, key + 1 if now == 0 or now == 0b01010101 else following):
            if count < len(keys):
                keys[count], codes[count] = at, now | before << 1
            count, before = count + 1, now
        key = following
    return count


@kernel()
def _surface(
    keys: np.ndarray, codes: np.ndarray, counts: np.ndarray, corners: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    most = 0
    for code in codes:
        most += counts[code]
    points, faces = np.empty((most, 3)), np.empty(3 * most, np.int64)
    numbers, near = np.empty((len(keys), 3), np.int32), np.zeros(4, np.int64)
    made = used = 0
    for cube in range(len(keys)):
        key, code = keys[cube], codes[cube]
        for axis in range(3):
            if (code ^ code >> (4 >> axis)) & 1:
                for other in range(3):
                    voxel = key >> (2 - other) * BITS & ROW - 1
                    points[made, other] = (voxel - 0.5 * (other == axis)) * size[other]
                numbers[cube, axis] = made
                made += 1
        for row in range(4):  # the first cube that is not before the one straight back in that row
            while keys[near[row]] < key - _BACK[row]:
                near[row] += 1
        for corner in range(3 * counts[code]):
            row, dx = corners[code, corner, 0], corners[code, corner, 1]
            faces[used] = numbers[near[row] - dx, corners[code, corner, 2]]
            used += 1
    return points[:made], faces.reshape(most, 3)
