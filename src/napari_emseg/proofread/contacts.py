"""Where fragments meet, and how likely each such contact is to part two neurons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import types
from numba.typed import Dict
from numpy.typing import ArrayLike

from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.graph.region_graph import pair_keys, places_among

GAP = 6
"""Fragments meet across this many voxels of 0, which other tools leave in membranes and breaks."""

HALO = GAP + 1
_MOST_SURE_BY_SHAPE = 0.05
_CONTACTS_AT_ONCE = 2**18


class Contacts(NamedTuple):
    """Pairs of fragments, the smaller id first, with their area and a voxel near its middle."""

    ends: np.ndarray
    area: np.ndarray
    point: np.ndarray

    @property
    def keys(self) -> np.ndarray:
        """One int64 for each pair."""
        return pair_keys(self.ends)


def face_weights(voxel_size: Sequence[float]) -> np.ndarray:
    """The areas of a voxel's faces, as whole multiples of the smallest so that undo is exact."""
    return np.rint(np.minimum(max(voxel_size) / np.array(voxel_size), 100)).astype(np.int64)


def find_contacts(
    fragments: np.ndarray, corner: ArrayLike, skip: ArrayLike, voxel_size: Sequence[float]
) -> Contacts:
    """The contacts in a box that starts at `corner`.

    A contact belongs to its later voxel. The first `skip` voxels of each axis are halo, whose
    own contacts are left to the neighbouring box.
    """
    weights = face_weights(voxel_size)
    keys, sums, point = _scan(np.ascontiguousarray(fragments), np.array(skip, np.int64), weights)
    ends = np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1)
    return Contacts(*(a.astype(np.int32) for a in (ends, sums[:, 0], point + np.array(corner))))


def joined(parts: Sequence[Contacts]) -> Contacts:
    """The contacts of several boxes, sorted. Each keeps the point of its largest part."""
    ends, area, point = (np.concatenate(column) for column in zip(*parts, strict=True))
    keys = pair_keys(ends)
    order = np.lexsort((-area, keys))
    first = np.flatnonzero(np.diff(keys[order], prepend=-1))
    total = np.add.reduceat(area[order], first) if len(first) else area
    return Contacts(ends[order[first]], total.astype(np.int32), point[order[first]])


@kernel()
def _scan(
    fragments: np.ndarray, skip: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = Dict.empty(types.int64, types.int64)
    faces, count = np.empty((1024, 5), np.int32), 0
    last_keys, last_rows = np.full(3, -1), np.zeros(3, np.int64)
    for z in range(skip[0], fragments.shape[0]):
        for y in range(skip[1], fragments.shape[1]):
            if count + 3 * fragments.shape[2] > len(faces):
                faces = np.concatenate(
                    (faces, np.empty((count + 3 * fragments.shape[2], 5), np.int32))
                )
            count = _scan_row(fragments, z, y, skip[2], rows, last_keys, last_rows, faces, count)
    sums = np.zeros((len(rows), 4), np.int64)
    for face in range(count):
        row, weight = faces[face, 0], weights[faces[face, 1]]
        sums[row, 0] += weight
        for axis in range(3):
            sums[row, 1 + axis] += weight * faces[face, 2 + axis]
    point, nearest = np.zeros((len(rows), 3), np.int64), np.full(len(rows), np.inf)
    for face in range(count):
        row, distance = faces[face, 0], 0.0
        for axis in range(3):
            distance += (faces[face, 2 + axis] - sums[row, 1 + axis] / sums[row, 0]) ** 2
        if distance < nearest[row]:
            nearest[row] = distance
            for axis in range(3):
                point[row, axis] = faces[face, 2 + axis]
    keys = np.empty(len(rows), np.int64)
    for key, index in rows.items():
        keys[index] = key
    return keys, sums, point


@kernel()
def _scan_row(
    fragments: np.ndarray,
    z: int,
    y: int,
    first: int,
    rows: Dict,
    last_keys: np.ndarray,
    last_rows: np.ndarray,
    faces: np.ndarray,
    count: int,
) -> int:
    """Append (row, axis, z, y, x) to `faces` for each contact of one line of voxels."""
    for axis in range(3):
        dz, dy, dx = int(axis == 0), int(axis == 1), int(axis == 2)
        if z < dz or y < dy:
            continue
        line, before = fragments[z, y], fragments[z - dz, y - dy]
        for x in range(max(first, dx), len(line)):
            here, other = line[x], before[x - dx]
            if here == other or here == 0:
                continue
            step, room = 1, z * dz + y * dy + x * dx
            while other == 0 and step < min(HALO, room):
                step += 1
                other = fragments[z - step * dz, y - step * dy, x - step * dx]
            if other == 0 or other == here:
                continue
            key = np.int64(min(here, other)) << 32 | np.int64(max(here, other))
            if key != last_keys[axis]:
                last_keys[axis], last_rows[axis] = key, rows.setdefault(key, len(rows))
            faces[count, 0], faces[count, 1] = last_rows[axis], axis
            faces[count, 2], faces[count, 3], faces[count, 4] = z, y, x
            count += 1
    return count


@kernel()
def measure_fragments(
    fragments: np.ndarray, corner: np.ndarray, sizes: np.ndarray, boxes: np.ndarray
) -> None:
    """Add a block's voxels to `sizes`, and grow the (start, end) `boxes` to hold them."""
    depth, height, width = fragments.shape
    for z in range(depth):
        for y in range(height):
            start = 0
            for x in range(1, width + 1):
                if x < width and fragments[z, y, x] == fragments[z, y, start]:
                    continue
                node = fragments[z, y, start]
                sizes[node] += x - start
                for axis, (low, high) in enumerate(((z, z + 1), (y, y + 1), (start, x))):
                    boxes[node, axis] = min(boxes[node, axis], corner[axis] + low)
                    boxes[node, 3 + axis] = max(boxes[node, 3 + axis], corner[axis] + high)
                start = x


def empty_boxes(count: int) -> np.ndarray:
    """Boxes that hold nothing yet."""
    return np.tile(np.repeat(np.array([2**31 - 1, 0], np.int32), 3), (count, 1))


class Evidence(NamedTuple):
    """A uint8 boundary map, and boundary probabilities for some pairs of fragments, sorted by key.

    Attributes:
        probabilities: Between two neurons, that of the whole of both.
        own_probabilities: That of the two fragments alone.
    """

    membranes: Array
    keys: np.ndarray
    probabilities: np.ndarray
    own_probabilities: np.ndarray


def boundary_probabilities_of(
    contacts: Contacts, sizes: np.ndarray, voxel_size: Sequence[float], evidence: Evidence | None
) -> np.ndarray:
    """Each contact's, in two rows as in `Evidence`. Without that, they go by its width."""
    both, face = (
        np.empty((2, len(contacts.ends)), np.float32),
        np.prod(voxel_size) / max(voxel_size),
    )
    for first in range(0, len(contacts.ends), _CONTACTS_AT_ONCE):
        some = slice(first, first + _CONTACTS_AT_ONCE)
        ends, area, own = contacts.ends[some], contacts.area[some], both[:, some]
        smaller = sizes[ends].min(axis=1) * np.prod(voxel_size)
        own[:] = 1 - _MOST_SURE_BY_SHAPE * np.minimum(area * face / smaller ** (2 / 3), 1)
        if evidence is not None:
            rows = places_among(evidence.keys, pair_keys(ends))
            known = rows >= 0
            own[:, known] = (
                evidence.probabilities[rows[known]],
                evidence.own_probabilities[rows[known]],
            )
    return both
