"""Finding the edge between two regions in constant time, however many neighbours they have."""

from typing import NamedTuple

import numpy as np
from numba import njit


class Pairs(NamedTuple):
    """A hash table of the rows of `ends`, chained through `following`. -1 ends a chain."""

    ends: np.ndarray
    first: np.ndarray
    following: np.ndarray


def empty_pairs(ends: np.ndarray) -> Pairs:
    """A table with room for every row of `ends`."""
    return Pairs(ends, np.full(2 << len(ends).bit_length(), -1), np.full(len(ends), -1))


@njit(nogil=True, cache=True, inline="always")
def _bucket(pairs: Pairs, a: int, b: int) -> int:
    return ((min(a, b) << 32 | max(a, b)) * 0x2545F4914F6CDD1D >> 31) & (len(pairs.first) - 1)


@njit(nogil=True, cache=True)
def enter(pairs: Pairs, edge: int) -> None:
    """Add an edge, under its present ends."""
    bucket = _bucket(pairs, pairs.ends[edge, 0], pairs.ends[edge, 1])
    pairs.following[edge], pairs.first[bucket] = pairs.first[bucket], edge


@njit(nogil=True, cache=True)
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
