"""One chunk's work in agglomeration by levels (Lu, Zlateski and Seung 2021, Algorithm 2).

A chunk merges what it can decide, and freezes the rest: the fragments that reach beyond it, and
each region whose turn to merge comes with a frozen one. That goes up to a chunk twice the size.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.greedy import Rule, merge_chunk
from napari_emseg.core.progress import Progress
from napari_emseg.graph.parts import BRIEF, HeldPart, Part, add_rows
from napari_emseg.graph.region_graph import (
    RegionGraph,
    distinct,
    pair_keys,
    pairs_of_keys,
    places_among,
)
from napari_emseg.graph.statistics import ROW

_NO_PAIRS = np.zeros((0, 2), np.int64)


class Merges(NamedTuple):
    """As in `MergeHistory`, with the ids of the whole graph."""

    kept: np.ndarray
    absorbed: np.ndarray
    scores: np.ndarray


def merge_within(
    parts: Sequence[Part],
    reaches_out: Callable[[np.ndarray], np.ndarray],
    rule: Rule,
    progress: Progress,
) -> tuple[Merges, HeldPart]:
    """The merges of the chunk that `parts` make up, and the part that it passes up.

    Args:
        reaches_out: Tells for some ids whether they have voxels, contacts or constraints outside.
    """
    ids, ranks, graph = _summed(parts, rule, _NO_PAIRS, _NO_PAIRS)
    frozen = reaches_out(ids)
    # A fragment that is only seen from across the border has no statistics to be judged by.
    frozen[graph.edges[(graph.region_statistics[graph.edges, 0] == 0).any(axis=1)]] = True
    history, rows, ends = merge_chunk(graph, *rule, progress, frozen)
    # A mean above the threshold stays so. A learned score may fall when the frozen side has grown.
    undecided = frozen[ends].sum(axis=1) >= (2 if rule.forest is None else 1)
    rows, ends, passed = rows[undecided], ends[undecided], frozen
    passed[ends] = True
    statistics = graph.region_statistics[passed], graph.edge_statistics[rows]
    merges = Merges(ids[history.kept], ids[history.absorbed], history.scores)
    return merges, HeldPart(ids[passed], ids[ends], ranks[rows], *statistics)


def merge_the_rest(
    parts: Sequence[Part], together: np.ndarray, apart: np.ndarray, rule: Rule, progress: Progress
) -> Merges:
    """The merges of the last chunk, which has no border, and which the constraints waited for."""
    named, places = np.unique(together, return_inverse=True)
    group = groups_of(len(named), places.reshape(-1, 2))
    joins = np.column_stack([named[np.unique(group, return_index=True)[1]][group], named])
    joins = joins[np.not_equal(*joins.T)]
    ids, _, graph = _summed(parts, rule, joins, apart)
    history, *_ = merge_chunk(graph, *rule, progress, np.zeros(len(ids), bool))
    return Merges(
        np.r_[joins[:, 0].astype(ids.dtype), ids[history.kept]],
        np.r_[joins[:, 1].astype(ids.dtype), ids[history.absorbed]],
        np.pad(history.scores, (len(joins), 0)),
    )


def _summed(
    parts: Sequence[Part], rule: Rule, joins: np.ndarray, apart: np.ndarray
) -> tuple[np.ndarray, np.ndarray, RegionGraph]:
    """A chunk's ids, its edges' ranks, and its graph, whose edges are in the order of those.

    Args:
        joins: Pairs of ids, of which the second is a part of the first from the start.
    """
    outlines = [part.outline() for part in parts]
    ids = distinct(np.concatenate([outline.ids for outline in outlines]))
    node = np.arange(len(ids), dtype=np.int32)
    node[np.searchsorted(ids, joins[:, 1])] = np.searchsorted(ids, joins[:, 0])

    def nodes_of(some: np.ndarray) -> np.ndarray:
        return node[np.searchsorted(ids, some)]

    own_keys = [pair_keys(nodes_of(outline.edges)) for outline in outlines]
    keys = distinct(np.concatenate([*own_keys, pair_keys(nodes_of(apart))]))
    keys = keys[np.not_equal(*pairs_of_keys(keys).T)]
    places = [places_among(keys, own) for own in own_keys]
    ranks = np.full(len(keys) + 1, np.iinfo(np.int64).max)  # the last is for edges within a region
    for outline, own in zip(outlines, places, strict=True):
        np.minimum.at(ranks, own, outline.ranks)
    order = np.argsort(ranks[:-1], kind="stable")
    row = np.full(len(keys) + 1, -1)
    row[order] = np.arange(len(order))
    width = BRIEF if rule.forest is None else ROW
    regions, rows = np.zeros((len(ids), width)), np.zeros((len(keys), width))
    for part, outline, own in zip(parts, outlines, places, strict=True):
        own_regions, own_rows = part.statistics(width)
        add_rows(regions, nodes_of(outline.ids), own_regions)
        add_rows(rows, row[own], own_rows)
    graph = RegionGraph(pairs_of_keys(keys[order]), rows, regions, apart=nodes_of(apart))
    return ids, ranks[order], graph
