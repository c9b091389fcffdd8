"""A binary min-heap of edges whose keys can change. Equal keys go by edge number."""

from typing import NamedTuple

import numpy as np
from numba import njit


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


@njit(nogil=True, cache=True)
def put(heap: Heap, edge: int, key: float) -> None:
    """Insert `edge`, or change its key."""
    if heap.position[edge] < 0:
        heap.position[edge] = heap.size[0]
        heap.size[0] += 1
    heap.key[edge] = key
    _settle(heap, edge, heap.position[edge])


@njit(nogil=True, cache=True)
def discard(heap: Heap, edge: int) -> None:
    """Remove `edge` if it is there. Its key stays readable."""
    at = heap.position[edge]
    if at < 0:
        return
    heap.position[edge] = -1
    heap.size[0] -= 1
    if at < heap.size[0]:
        _settle(heap, heap.order[heap.size[0]], at)


@njit(nogil=True, cache=True)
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
