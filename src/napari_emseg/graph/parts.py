"""A graph in parts that add up, so that nobody need hold the statistics of all of it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.graph.region_graph import (
    RegionGraph,
    distinct,
    pair_keys,
    pairs_of_keys,
    places_among,
)

BRIEF = 2
"""The first columns of a row: an area or a volume, and the sum of its boundary values."""


class Outline(NamedTuple):
    """What a part's rows are of.

    Attributes:
        ids: Its regions, by their ids in the whole graph.
        edges: Pairs of those.
        ranks: For each edge, the least `pair_keys` among the fragments' edges that it sums.
    """

    ids: np.ndarray
    edges: np.ndarray
    ranks: np.ndarray


class Part(Protocol):
    """Some of a graph, which may lie in files."""

    def outline(self) -> Outline:
        """It is small, beside the statistics."""

    def statistics(self, width: int) -> Sequence[np.ndarray]:
        """The first columns of the regions' rows, and of the edges'."""


class HeldPart(NamedTuple):
    """A part in memory."""

    ids: np.ndarray
    edges: np.ndarray
    ranks: np.ndarray
    region_statistics: np.ndarray
    edge_statistics: np.ndarray

    def outline(self) -> Outline:
        """As in `Part`."""
        return Outline(self.ids, self.edges, self.ranks)

    def statistics(self, width: int) -> Sequence[np.ndarray]:
        """As in `Part`."""
        return self.region_statistics[:, :width], self.edge_statistics[:, :width]


def summed_graph(parts: Sequence[Part], node_count: int, width: int) -> RegionGraph:
    """The graph of a volume. Only one part is in memory at a time."""
    keys = distinct(np.concatenate([pair_keys(part.outline().edges) for part in parts]))
    regions, rows = np.zeros((node_count, width)), np.zeros((len(keys), width))
    for part in parts:
        (ids, edges, _), (own_regions, own_rows) = part.outline(), part.statistics(width)
        add_rows(regions, ids, own_regions)
        add_rows(rows, places_among(keys, pair_keys(edges)), own_rows)
    return RegionGraph(pairs_of_keys(keys), rows, regions)


def add_rows(sums: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """Add each of `rows` to `sums` at its place, unless that is -1."""
    places = places.astype(np.int64, copy=False)
    if rows.shape != (len(places), sums.shape[1]) or places.max(initial=-1) >= len(sums):
        raise ValueError("a part's statistics do not fit its graph")
    _add(sums, places, np.require(rows, np.float64, ["C", "W", "E"]))


@kernel()
def _add(sums: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    for row, place in enumerate(places):
        if place >= 0:
            for column in range(rows.shape[1]):
                sums[place, column] += rows[row, column]
