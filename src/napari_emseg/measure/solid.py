"""An object's voxels as runs along x, so that work on it does not grow with its bounding box."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_emseg.core.blocks import Box, corner_of
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array

BITS = 21
ROW, SECTION = 1 << BITS, 1 << 2 * BITS
STRIDES = np.array([SECTION, ROW, 1])
"""A voxel's key is its (z, y, x) times these. A step past a face meets no voxel's key."""


def voxels_of(keys: np.ndarray) -> np.ndarray:
    """(n, 3), from n keys."""
    return np.column_stack([keys >> 2 * BITS, (keys >> BITS) & (ROW - 1), keys & (ROW - 1)])


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """So many numbers from each start on, all in one array."""
    return np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())


def parts_of(boxes: np.ndarray, chunk: Sequence[int]) -> list[Box]:
    """In each chunk that some of (n, 6) boxes reach, one box that holds their parts there."""
    parts: dict[tuple[int, ...], list[list[int]]] = {}
    for box in boxes.tolist():
        spans = (range(box[i] // chunk[i], -(-box[3 + i] // chunk[i])) for i in range(3))
        for place in itertools.product(*spans):
            parts.setdefault(place, []).append(box)
    return [
        tuple(
            slice(max(min(sides[i]), at * n), min(max(sides[3 + i]), (at + 1) * n))
            for i, (at, n) in enumerate(zip(place, chunk, strict=True))
        )
        for place, within in parts.items()
        for sides in [list(zip(*within, strict=True))]
    ]


class LabelRuns(NamedTuple):
    """The runs of every label in a box. They take far less room than its voxels.

    Attributes:
        firsts: For each of the ascending `ids`, the row of its first run; and then their count.
        starts: The key of each run's first voxel.
    """

    ids: np.ndarray
    firsts: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, corner: np.ndarray) -> "LabelRuns":
        """Those of (z, y, x) labels, or of a mask, whose first voxel lies at `corner`."""
        flat, (_, height, width) = labels.ravel(), labels.shape
        changes = np.empty(len(flat), bool)
        np.not_equal(flat[1:], flat[:-1], out=changes[1:])
        changes[::width] = True
        at = np.flatnonzero(changes)
        values, lengths = flat[at], np.diff(at, append=len(flat)).astype(np.int32)
        order = np.flatnonzero(values)
        order = order[np.argsort(values[order], kind="stable")]
        at, values = at[order], values[order]
        rows = at // width
        starts = corner @ STRIDES + at + rows * (ROW - width)
        starts += rows // height * (SECTION - height * ROW)
        firsts = np.flatnonzero(np.diff(values, prepend=values.dtype.type(0)))
        return cls(values[firsts], np.append(firsts, len(at)), starts, lengths[order])

    def among(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The starts and lengths of those whose label is one of these ascending ids."""
        own = np.flatnonzero(ids.take(np.searchsorted(ids, self.ids), mode="clip") == self.ids)
        rows = ranges(self.firsts[own], self.firsts[own + 1] - self.firsts[own])
        return self.starts[rows], self.lengths[rows]


@dataclass(frozen=True, eq=False)
class Solid:
    """Runs in the order of their keys, none of which touch.

    Attributes:
        starts, stops: The key of each run's first voxel, and that after its last.
        shape: That of the volume.
    """

    starts: np.ndarray
    stops: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, mask: Array, boxes: Iterable[Box]) -> "Solid":
        """The voxels of a (z, y, x) mask, of which only `boxes` are read, one at a time."""
        found = (LabelRuns.of(np.asarray(mask[box], bool), corner_of(box)) for box in boxes)
        return cls.of_runs([(runs.starts, runs.lengths) for runs in found], mask.shape)

    @classmethod
    def of_runs(
        cls, parts: Sequence[tuple[np.ndarray, np.ndarray]], shape: tuple[int, ...]
    ) -> "Solid":
        """From the starts and lengths of each part."""
        starts, lengths = map(np.concatenate, zip(*parts, strict=True))
        return cls.united(starts, starts + lengths, shape)

    @classmethod
    def united(cls, starts: np.ndarray, stops: np.ndarray, shape: tuple[int, ...]) -> "Solid":
        """From runs in any order, which may overlap."""
        starts, stops = np.sort(starts), np.sort(stops)
        apart = np.ones(len(starts) + 1, bool)
        apart[1:-1] = starts[1:] > stops[:-1]
        return cls(starts[apart[:-1]], stops[apart[1:]], shape)

    @property
    def voxels(self) -> int:
        """How many it has."""
        return int((self.stops - self.starts).sum())

    @property
    def extent(self) -> np.ndarray:
        """The sides of the smallest box around it."""
        masks = STRIDES * (ROW - 1)
        sides = [((self.stops - 1) & m).max() - (self.starts & m).min() for m in masks]
        return sides // STRIDES + 1

    def holds(self, points: np.ndarray) -> np.ndarray:
        """For each of (n, 3) points, in voxels, whether it lies inside."""
        keys = np.rint(points).astype(np.int64) @ STRIDES
        run = np.searchsorted(self.starts, keys, "right") - 1
        return (run >= 0) & (keys < self.stops[run])

    def overlaps(self, other: "Solid", shift: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each run that meets one of `other` once it is moved by `shift`, that, and how far."""
        return _overlaps(self.starts + shift, self.stops + shift, other.starts, other.stops)

    def pieces(self) -> np.ndarray:
        """For each run, the number of its piece. Voxels hang together by their faces."""
        pairs = np.hstack([self.overlaps(self, shift)[:2] for shift in (ROW, SECTION)])
        return _pieces(len(self.starts), pairs)

    def bridged(self, widest: Iterable[int]) -> "Solid":
        """With the gaps between pieces filled, if along some axis they are at most `widest`."""
        piece = self.pieces()
        if not piece.any():
            return self
        *across, along = widest
        near = (self.starts[1:] - self.stops[:-1] <= along) & (piece[1:] != piece[:-1])
        starts, stops = [self.starts, self.stops[:-1][near]], [self.stops, self.starts[1:][near]]
        for stride, most in zip((SECTION, ROW), across, strict=True):
            for steps in range(2, most + 2):
                a, b, shared = self.overlaps(self, steps * stride)
                a, b, shared = (column[piece[a] != piece[b]] for column in (a, b, shared))
                first = np.maximum(self.starts[a], self.starts[b] - steps * stride)
                between = first + stride * np.arange(1, steps)[:, None]
                starts.append(between.ravel())
                stops.append((between + shared).ravel())
        return Solid.united(np.concatenate(starts), np.concatenate(stops), self.shape)

    def filled(self) -> "Solid":
        """Without the cavities that it encloses on all sides."""
        in_row = self.stops[:-1] >> BITS == self.starts[1:] >> BITS
        if not in_row.any():
            return self
        gaps = Solid(self.stops[:-1][in_row], self.starts[1:][in_row], self.shape)
        hull, covered = self._with_gaps_closed(in_row), np.zeros(len(gaps.starts))
        for shift in (ROW, -ROW, SECTION, -SECTION):
            gap, _, shared = gaps.overlaps(hull, shift)
            covered += np.bincount(gap, shared, len(covered))
        piece = gaps.pieces()
        in_row[in_row] = ~np.isin(piece, piece[covered < 4 * (gaps.stops - gaps.starts)])
        return self._with_gaps_closed(in_row)

    def _with_gaps_closed(self, closed: np.ndarray) -> "Solid":
        starts, stops = self.starts[np.append(True, ~closed)], self.stops[np.append(~closed, True)]
        return replace(self, starts=starts, stops=stops)

    def pooled(self, step: np.ndarray) -> "Solid":
        """On a grid of cells of `step` voxels. A cell is full if any of its voxels is."""
        starts, lasts = (voxels_of(at) // step @ STRIDES for at in (self.starts, self.stops - 1))
        return Solid.united(starts, lasts + 1, tuple(-(-np.array(self.shape) // step)))

    def depths(self, points: np.ndarray, size: np.ndarray, most: np.ndarray) -> np.ndarray:
        """From (n, 3) points, in voxels, to the volume's nearest voxel outside, up to `most`."""
        return _depths(self.starts, self.stops, np.array(self.shape), points, size, most)

    def nearest(self, point: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The point inside that is nearest to this one. Both are in voxels."""
        return _nearest(self.starts, self.stops, point, size)


@kernel()
def _overlaps(
    starts: np.ndarray, stops: np.ndarray, other_starts: np.ndarray, other_stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    found = np.empty((3, len(starts) + len(other_starts)), np.int64)
    a = b = count = 0
    while a < len(starts) and b < len(other_starts):
        shared = min(stops[a], other_stops[b]) - max(starts[a], other_starts[b])
        if shared > 0:
            found[0, count], found[1, count], found[2, count] = a, b, shared
            count += 1
        if stops[a] < other_stops[b]:
            a += 1
        else:
            b += 1
    return found[0, :count], found[1, :count], found[2, :count]


@kernel()
def _pieces(count: int, pairs: np.ndarray) -> np.ndarray:
    parent, piece, found = np.arange(count), np.empty(count, np.int64), 0
    for pair in range(pairs.shape[1]):
        a, b = find_root(parent, pairs[0, pair]), find_root(parent, pairs[1, pair])
        parent[max(a, b)] = min(a, b)
    for run in range(count):
        root = find_root(parent, run)
        piece[run] = found if root == run else piece[root]
        found += root == run
    return piece


@kernel()
def _first_after(stops: np.ndarray, key: int) -> int:
    """The first run that ends after `key`, or else the last. numba compiles NumPy's slowly."""
    low, high = 0, len(stops) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if stops[middle] <= key else (low, middle)
    return low


@kernel()
def _depths(
    starts: np.ndarray,
    stops: np.ndarray,
    shape: np.ndarray,
    points: np.ndarray,
    size: np.ndarray,
    most: np.ndarray,
) -> np.ndarray:
    depths = np.empty(len(points))
    for index in range(len(points)):
        pz, py, px = points[index, 0], points[index, 1], points[index, 2]
        best, turn, x = most[index], 0, round(px)
        while (turn // 2 - 1) * size[0] < best:  # the nearest sections first, as `best` shrinks
            z = round(pz) + (turn + 1) // 2 * (1 - turn % 2 * 2)
            turn += 1
            if not 0 <= z < shape[0]:
                continue
            low = max(int(py - best / size[1]), 0)
            run = _first_after(stops, z * SECTION + low * ROW + x)
            for y in range(low, min(int(py + best / size[1]) + 1, shape[1])):
                row = z * SECTION + y * ROW
                while run < len(stops) - 1 and stops[run] <= row + x:
                    run += 1
                dx = px - x
                if starts[run] <= row + x < stops[run]:
                    first, after = starts[run] - row, stops[run] - row
                    dx = px - first + 1 if first > 0 else np.inf
                    dx = min(dx, after - px) if after < shape[2] else dx
                away = ((z - pz) * size[0]) ** 2 + ((y - py) * size[1]) ** 2 + (dx * size[2]) ** 2
                if away < best * best:
                    best = away**0.5
        depths[index] = best
    return depths


@kernel()
def _nearest(
    starts: np.ndarray, stops: np.ndarray, point: np.ndarray, size: np.ndarray
) -> np.ndarray:
    pz, py, px = point[0], point[1], point[2]
    found, best, reach, half = np.empty(3), np.inf, size[0], 0.45
    while True:
        for z in range(int(pz - reach / size[0]), int(pz + reach / size[0]) + 2):
            run = _first_after(stops, z * SECTION + int(py - reach / size[1]) * ROW)
            last = z * SECTION + (int(py + reach / size[1]) + 2) * ROW
            while run < len(starts) and starts[run] < last:
                key = starts[run]
                rz, ry, rx = key >> 2 * BITS, (key >> BITS) & (ROW - 1), key & (ROW - 1)
                nz, ny = min(max(pz, rz - half), rz + half), min(max(py, ry - half), ry + half)
                nx = min(max(px, rx - half), rx + stops[run] - key - 1 + half)
                away = ((nz - pz) * size[0]) ** 2 + ((ny - py) * size[1]) ** 2
                away += ((nx - px) * size[2]) ** 2
                if away < best:
                    best, found[0], found[1], found[2] = away, nz, ny, nx
                run += 1
        if best <= reach * reach:
            return found
        reach *= 2
