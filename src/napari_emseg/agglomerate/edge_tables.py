"""The two tables of the greedy loop: a heap of edges, and the edge between two regions.

Keys in the heap can change, and equal ones go by edge number. An edge is found in constant time.
"""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.kernels import kernel


class Heap(NamedTuple):
    """`order[:size[0]]` is the heap. `position` is each edge's place in it, or -1."""

    key: np.ndarray
    order: np.ndarray
    position: np.ndarray
    size: np.ndarray


def empty_heap(edge_count: int) -> Heap:
    """A heap with room for every edge."""
    order, position = np.zeros(edge_count, np.int64), np.full(edge_count, -1, np.int64)
    return Heap(np.zeros(edge_count), order, position, np.zeros(1, np.int64))


@kernel()
def put(heap: Heap, edge: int, key: float) -> None:
    """Insert `edge`, or change its key."""
    if heap.position[edge] < 0:
        heap.position[edge] = heap.size[0]
        heap.size[0] += 1
    heap.key[edge] = key
    _settle(heap, edge, heap.position[edge])


@kernel()
def discard(heap: Heap, edge: int) -> None:
    """Remove `edge` if it is there. Its key stays readable."""
    at = heap.position[edge]
    if at < 0:
        return
    heap.position[edge] = -1
    heap.size[0] -= 1
    if at < heap.size[0]:
        _settle(heap, heap.order[heap.size[0]], at)


@kernel()
def _settle(heap: Heap, edge: int, at: int) -> None:
    """Move `edge` up or down from the free place `at` to where it belongs."""
    key, order, position, size = heap
    mine = (key[edge], edge)
    while at > 0 and mine < (key[order[(at - 1) // 2]], order[(at - 1) // 2]):
        order[at] = order[(at - 1) // 2]
        position[order[at]] = at
        at = (at - 1) // 2
    while 2 * at + 1 < size[0]:
        child = 2 * at + 1
        if child + 1 < size[0]:
            first, second = order[child], order[child + 1]
            child += (key[second], second) < (key[first], first)
        if mine < (key[order[child]], order[child]):
            break
        order[at] = order[child]
        position[order[at]] = at
        at = child
    order[at], position[edge] = edge, at


class Pairs(NamedTuple):
    """A hash table of the rows of `ends`, chained through `following`. -1 ends a chain."""

    ends: np.ndarray
    first: np.ndarray
    following: np.ndarray


def empty_pairs(ends: np.ndarray) -> Pairs:
    """A table with room for every row of `ends`."""
    return Pairs(ends, np.full(2 << len(ends).bit_length(), -1), np.full(len(ends), -1))


@kernel(inline="always")
def _bucket(pairs: Pairs, a: int, b: int) -> int:
    return ((min(a, b) << 32 | max(a, b)) * 0x2545F4914F6CDD1D >> 31) & (len(pairs.first) - 1)


@kernel()
def enter(pairs: Pairs, edge: int) -> None:
    """Add an edge, under its present ends."""
    bucket = _bucket(pairs, pairs.ends[edge, 0], pairs.ends[edge, 1])
    pairs.following[edge], pairs.first[bucket] = pairs.first[bucket], edge


@kernel()
def take(pairs: Pairs, a: int, b: int) -> int:
    """Remove the edge between two regions and return it, or -1 if there is none."""
    bucket, before = _bucket(pairs, a, b), -1
    edge = pairs.first[bucket]
    while edge >= 0:
        c, d = pairs.ends[edge, 0], pairs.ends[edge, 1]
        if (c == a and d == b) or (c == b and d == a):
            if before < 0:
                pairs.first[bucket] = pairs.following[edge]
            else:
                pairs.following[before] = pairs.following[edge]
            break
        before, edge = edge, pairs.following[edge]
    return edge
