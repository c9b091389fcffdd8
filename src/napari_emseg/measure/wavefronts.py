"""Slicing a solid across its branches, by a wave that runs through it from one end."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.measure.solid import BITS, ROW, STRIDES, Solid, ranges, voxels_of

_CELL_NM, _CELL_VOXELS, _MOST_CELLS = 20.0, 8, 1_500_000
_AROUND = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
_LEVEL = 64
"""The wave's distance from one front to the next, in whole numbers. No step is longer."""


class Fronts(NamedTuple):
    """The connected pieces of each slice. They and their links are the wave's Reeb graph.

    Attributes:
        sums: (n, 7, 4): the count of each one's voxels and the sums of their z, y and x; then the
            same for those on each of the volume's six faces.
        spreads: The radius of a disc whose voxels scatter as much.
        links: (m, 3): two fronts that touch, and at how many places.
        cells: A cell of each, at which another wave can start.
        spacing: The thickness of a slice.
    """

    sums: np.ndarray
    spreads: np.ndarray
    links: np.ndarray
    cells: np.ndarray
    spacing: float


def fronts_of(solid: Solid, size: np.ndarray, start: int = -1) -> Fronts:
    """The wave runs over cells of a few voxels, but every voxel counts towards a front's place.

    Args:
        start: The cell at which it starts. By default, and in other pieces, that is an end.
    """
    volume = size.prod()
    side = min(_CELL_NM, np.cbrt(_CELL_VOXELS * volume))
    side = max(side, np.cbrt(solid.voxels * volume / _MOST_CELLS))
    step = np.maximum(np.rint(side / size), 1).astype(np.int64)
    cells, spacing = solid.pooled(step), float(np.linalg.norm(step * size))
    keys = ranges(cells.starts, cells.stops - cells.starts)
    costs = np.rint(np.linalg.norm(_AROUND * step * size, axis=1) / spacing * _LEVEL)
    neighbours = _neighbours(keys, _AROUND @ STRIDES)
    sources = np.append(np.full(int(start >= 0), start), _ends(neighbours))
    distances = _distances(neighbours, costs.astype(np.int64), sources)
    front, links = _sliced(neighbours, distances // _LEVEL)
    first_cells = np.searchsorted(keys, voxels_of(solid.starts) // step @ STRIDES)
    sums, squares = np.zeros((front.max() + 1, 7, 4)), np.zeros((front.max() + 1, 3))
    shape = np.array(solid.shape)
    _add_up(solid.starts, solid.stops, first_cells, front, step[2], shape, sums, squares)
    counts = sums[:, 0, :1]
    variances = np.maximum(squares / counts - (sums[:, 0, 1:] / counts) ** 2, 0) @ size**2
    some_cell = np.empty(len(sums), int)
    some_cell[front] = np.arange(len(front))
    return Fronts(sums, np.sqrt(2 * variances), links.reshape(-1, 3), some_cell, spacing)


@kernel()
def _neighbours(keys: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """For each cell, that at each shift, or -1."""
    table, at = np.empty((len(keys), len(shifts)), np.int32), np.zeros(len(shifts), np.int64)
    for cell in range(len(keys)):
        for way in range(len(shifts)):
            wanted, other = keys[cell] + shifts[way], at[way]
            while other < len(keys) - 1 and keys[other] < wanted:
                other += 1
            table[cell, way], at[way] = other if keys[other] == wanted else -1, other
    return table


@kernel()
def _ends(neighbours: np.ndarray) -> np.ndarray:
    """In each piece, the cell that a flood reaches last."""
    count, pieces = len(neighbours), 0
    queue, reached = np.empty(count + 1, np.int64), np.zeros(count, np.bool_)
    for seed in range(count):
        if reached[seed]:
            continue
        queue[pieces], reached[seed], head, tail = seed, True, pieces, pieces + 1
        while head < tail:
            for way in range(neighbours.shape[1]):
                other = neighbours[queue[head], way]
                if other >= 0 and not reached[other]:
                    queue[tail], reached[other] = other, True
                    tail += 1
            head += 1
        queue[pieces] = queue[tail - 1]  # the queue's start keeps the results
        pieces += 1
    return queue[:pieces]


@kernel()
def _distances(neighbours: np.ndarray, costs: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """By Dijkstra's algorithm. An entry of the heap is a distance and a cell in one number."""
    distances = np.full(len(neighbours), 1 << 40, np.int64)
    for source in sources:
        if distances[source] < 1 << 40:
            continue
        distances[source], heap = 0, [source]
        while len(heap):
            entry = heapq.heappop(heap)
            here, cell = entry >> 32, entry & 0xFFFFFFFF
            if here == distances[cell]:
                for way in range(len(costs)):
                    other, there = neighbours[cell, way], here + costs[way]
                    if other >= 0 and there < distances[other]:
                        distances[other] = there
                        heapq.heappush(heap, (there << 32) + other)
    return distances


@kernel()
def _sliced(neighbours: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's front, and the links between fronts in a flat array."""
    count, fronts, links = len(levels), 0, [0 for _ in range(0)]
    front, queue = np.full(count, -1, np.int64), np.empty(count, np.int64)
    last_link = np.full(count, -1, np.int64)
    for seed in range(count):
        if front[seed] >= 0:
            continue
        queue[0], front[seed], head, tail, first_link = seed, fronts, 0, 1, len(links)
        while head < tail:
            for way in range(neighbours.shape[1]):
                other = neighbours[queue[head], way]
                if other < 0 or front[other] == fronts:
                    continue
                if front[other] >= 0:
                    if last_link[front[other]] < first_link:
                        last_link[front[other]] = len(links)
                        for value in (fronts, front[other], 0):
                            links.append(value)
                    links[last_link[front[other]] + 2] += 1
                elif levels[other] == levels[seed]:
                    queue[tail], front[other] = other, fronts
                    tail += 1
            head += 1
        fronts += 1
    return front, np.array(links)


@kernel()
def _add_up(
    starts: np.ndarray,
    stops: np.ndarray,
    first_cells: np.ndarray,
    front: np.ndarray,
    step: int,
    shape: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    voxel = np.empty(3, np.int64)
    for run in range(len(starts)):
        key, cell = starts[run], first_cells[run]
        voxel[0], voxel[1], first = key >> 2 * BITS, (key >> BITS) & (ROW - 1), key & (ROW - 1)
        left = step - first % step
        for x in range(first, first + stops[run] - key):
            if not left:
                cell, left = cell + 1, step
            voxel[2], own, left = x, front[cell], left - 1
            sums[own, 0, 0] += 1
            for axis in range(3):
                at = voxel[axis]
                sums[own, 0, 1 + axis] += at
                squares[own, axis] += at * at
                if (at == 0) != (at == shape[axis] - 1):  # a single section has no such faces
                    face = 1 + 2 * axis + (at > 0)
                    sums[own, face, 0] += 1
                    for other in range(3):
                        sums[own, face, 1 + other] += voxel[other]
