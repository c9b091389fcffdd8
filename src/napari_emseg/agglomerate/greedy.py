"""Greedy agglomeration: Algorithms 1 (standard) and 2 (delayed) of Parag et al. (2015)."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numba import njit

from napari_emseg.agglomerate.heap import Heap, discard, empty_heap, put
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.pairs import Pairs, empty_pairs, enter, take
from napari_emseg.agglomerate.scores import combined_score
from napari_emseg.core.forest import NO_FOREST, Forest, forest_vote
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.features import FEATURES, describe_regions, edge_features
from napari_emseg.graph.region_graph import RegionGraph, pair_keys
from napari_emseg.graph.statistics import BOUNDARY, mean, summarise

STAGE = "Merging fragments"
_MERGES_PER_REPORT = 400
_NEVER = 2.0
# Scoring all edges of a large body after each crumb that it takes would cost quadratic time. Past
# so many, they wait until it has grown by this factor, or until they are next in line.
_MANY_EDGES, _GROWTH = 256, 1.25


class Policy(IntEnum):
    """What happens to the edges of a region that a merge has changed."""

    STANDARD = 0
    """They are scored again, and compete at once."""
    DELAYED = 1
    """They are scored again, and wait for the next round unless their score rose."""
    DELAYED_LAZILY = 2
    """As `DELAYED`, but each is scored only when it next comes up as a candidate."""


# An edge's flag. ACTIVE and STALE edges are in the heap; a STALE one's key is out of date.
_ACTIVE, _STALE, _DELAYED, _GONE = np.arange(4, dtype=np.uint8)
# Places in `_Run.counts`.
_STEPS, _WAITING, _DELAYED_NOW = range(3)


class _Regions(NamedTuple):
    """The graph as merging changes it. Half-edge h is side `h % 2` of edge `h // 2`."""

    ends: np.ndarray
    first_half: np.ndarray
    next_half: np.ndarray
    pairs: Pairs
    rescore_at: np.ndarray  # the size from which a merge scores all of a region's edges again


class _Scorer(NamedTuple):
    """All that the score of an edge depends on."""

    edge_statistics: np.ndarray
    region_statistics: np.ndarray
    summaries: np.ndarray
    forbidden: np.ndarray
    features: np.ndarray  # scratch
    forest: Forest


class _Run(NamedTuple):
    flags: np.ndarray
    waiting: np.ndarray  # edges to score and activate when the next round starts
    is_waiting: np.ndarray
    counts: np.ndarray
    exact: np.ndarray  # the highest key found within the threshold, and the lowest beyond it
    steps: np.ndarray  # kept, absorbed, edges delayed
    scores: np.ndarray


class MergeOracle(NamedTuple):
    """Vetoes every merge that is not known to be right, and notes the merges proposed.

    Attributes:
        neurons: Each fragment's true neuron, or 0.
        proposals: Room for rows of features, each followed by whether its boundary is real.
        filled: One number: the rows filled so far.
    """

    neurons: np.ndarray
    proposals: np.ndarray
    filled: np.ndarray

    @classmethod
    def of(cls, neurons: np.ndarray, room: int) -> "MergeOracle":
        """One that has noted nothing yet."""
        proposals = np.zeros((room, FEATURES + 1), np.float32)
        return cls(neurons.astype(np.int64), proposals, np.zeros(1, np.int64))


_NO_TEACHER = MergeOracle.of(np.zeros(0), 0)


def merge_greedily(
    graph: RegionGraph,
    forest: Forest | None,
    policy: Policy,
    threshold: float,
    progress: Progress,
    oracle: MergeOracle = _NO_TEACHER,
) -> MergeHistory:
    """Dissolve the weakest boundary, again and again, until none scores `threshold` or less.

    An edge's score is that of `edge_scores`.
    Each report's preview is the history so far. `graph` is left as it was.
    """
    # Regions that must stay apart get an edge that no threshold reaches, and that merges inherit.
    pairs = np.unique(np.sort(graph.apart, axis=1), axis=0)
    ends = np.concatenate([graph.edges, pairs[~np.isin(pair_keys(pairs), pair_keys(graph.edges))]])
    nodes, edges = graph.node_count, len(ends)
    table = empty_pairs(ends.astype(np.int64))
    regions = _Regions(
        table.ends, np.full(nodes, -1), np.full(2 * edges, -1), table, np.zeros(nodes)
    )
    _link_edges(regions)
    scorer = _Scorer(
        np.pad(graph.edge_statistics, [(0, edges - len(graph.edges)), (0, 0)]),
        graph.region_statistics.copy(),
        describe_regions(graph.region_statistics),
        np.isin(pair_keys(ends), pair_keys(pairs)),
        np.zeros(FEATURES, np.float32),
        NO_FOREST if forest is None else forest,
    )
    # Every edge starts out waiting, so the first round scores them all.
    run = _Run(
        np.full(edges, _STALE, np.uint8),
        np.arange(edges, dtype=np.int64),
        np.ones(edges, np.bool_),
        np.array([0, edges, 0]),
        np.array([-np.inf, np.inf]),
        np.zeros((3, nodes), np.int64),
        np.zeros(nodes),
    )
    by_size = graph.ids_by_size()
    heap, finished = empty_heap(edges), False
    while not finished:
        finished = _advance(regions, scorer, heap, run, oracle, int(policy), float(threshold))
        steps = run.counts[_STEPS]
        kept, absorbed, delayed = run.steps[:, :steps]
        exact_from = -np.inf if policy == Policy.STANDARD else float(run.exact[0])
        exact_below = float(run.exact[1]) if finished else -np.inf
        history = MergeHistory(
            by_size, kept, absorbed, run.scores[:steps], delayed, exact_from, exact_below
        )
        progress(Report(STAGE, 1.0 if finished else steps / nodes, preview=history))
    return history


@njit(nogil=True, cache=True)
def _link_edges(regions: _Regions) -> None:
    for half in range(len(regions.next_half)):
        node = regions.ends[half // 2, half % 2]
        regions.next_half[half], regions.first_half[node] = regions.first_half[node], half
        if half % 2:
            enter(regions.pairs, half // 2)


@njit(nogil=True, cache=True)
def _advance(
    regions: _Regions,
    scorer: _Scorer,
    heap: Heap,
    run: _Run,
    oracle: MergeOracle,
    policy: int,
    threshold: float,
) -> bool:
    """Make some merges. Returns whether agglomeration has finished."""
    stop = run.counts[_STEPS] + _MERGES_PER_REPORT
    while run.counts[_STEPS] < stop:
        edge = heap.order[0] if heap.size[0] else -1
        key = heap.key[edge] if edge >= 0 else np.inf
        if key > threshold:
            run.exact[1] = min(run.exact[1], key)
            if run.counts[_WAITING] == 0:
                return True
            _start_round(regions, scorer, heap, run)
            continue
        run.exact[0] = max(run.exact[0], key)
        if run.flags[edge] == _STALE:
            _reconsider(heap, run, edge, _score(regions, scorer, edge))
            continue
        kept, absorbed = regions.ends[edge, 0], regions.ends[edge, 1]
        if regions.rescore_at[kept] or regions.rescore_at[absorbed]:
            score = _score(regions, scorer, edge)
            if score != key:
                put(heap, edge, score)
                continue
        if len(oracle.neurons) and not _approves(oracle, scorer, edge, kept, absorbed):
            put(heap, edge, _NEVER)  # until a merge changes one of its regions
            continue
        sizes = scorer.region_statistics[:, 0]
        if (sizes[absorbed], kept) > (sizes[kept], absorbed):
            kept, absorbed = absorbed, kept
        _remove(heap, run, edge)
        take(regions.pairs, kept, absorbed)
        handed_over = _join(regions, scorer, heap, run, kept, absorbed)
        # A mean changes only where two contacts became one.
        few = len(scorer.forest.roots) == 0 or sizes[kept] < regions.rescore_at[kept]
        if few and policy == Policy.STANDARD.value:
            _rescore_first(regions, scorer, heap, kept, handed_over)
        else:
            degree = _update_edges(regions, scorer, heap, run, kept, policy)
            hub = (
                degree > _MANY_EDGES and policy == Policy.STANDARD.value and not len(oracle.neurons)
            )
            regions.rescore_at[kept] = hub * _GROWTH * sizes[kept]
        step = run.counts[_STEPS]
        run.steps[0, step], run.steps[1, step] = kept, absorbed
        run.steps[2, step], run.scores[step] = run.counts[_DELAYED_NOW], key
        run.counts[_STEPS] += 1
    return False


@njit(nogil=True, cache=True)
def _approves(oracle: MergeOracle, scorer: _Scorer, edge: int, a: int, b: int) -> bool:
    first, second = oracle.neurons[a], oracle.neurons[b]
    if first and second and oracle.filled[0] < len(oracle.proposals):
        row, (edges, nodes, summaries) = oracle.proposals[oracle.filled[0]], scorer[:3]
        edge_features(edges, edge, nodes, summaries, a, b, row)
        row[FEATURES] = first != second
        oracle.filled[0] += 1
    return first == second != 0


@njit(nogil=True, cache=True)
def _score(regions: _Regions, scorer: _Scorer, edge: int) -> float:
    edges, nodes, summaries, forbidden, features, forest = scorer
    if forbidden[edge]:
        return _NEVER
    if len(forest.roots) == 0:
        return min(mean(edges, edge, BOUNDARY), 1.0)
    a, b = regions.ends[edge, 0], regions.ends[edge, 1]
    edge_features(edges, edge, nodes, summaries, a, b, features)
    return combined_score(forest_vote(forest, features), edges, edge)


@njit(nogil=True, cache=True)
def _set_flag(run: _Run, edge: int, flag: int) -> None:
    run.counts[_DELAYED_NOW] += int(flag == _DELAYED) - int(run.flags[edge] == _DELAYED)
    run.flags[edge] = flag
    if flag in (_STALE, _DELAYED) and not run.is_waiting[edge]:
        run.is_waiting[edge] = True
        run.waiting[run.counts[_WAITING]] = edge
        run.counts[_WAITING] += 1


@njit(nogil=True, cache=True)
def _remove(heap: Heap, run: _Run, edge: int) -> None:
    discard(heap, edge)
    _set_flag(run, edge, _GONE)


@njit(nogil=True, cache=True)
def _reconsider(heap: Heap, run: _Run, edge: int, score: float) -> None:
    """Give `edge` its new score, and set it aside if that is no higher than its last."""
    if score <= heap.key[edge]:
        discard(heap, edge)
        heap.key[edge] = score
        _set_flag(run, edge, _DELAYED)
    else:
        put(heap, edge, score)
        _set_flag(run, edge, _ACTIVE)


@njit(nogil=True, cache=True)
def _start_round(regions: _Regions, scorer: _Scorer, heap: Heap, run: _Run) -> None:
    for edge in run.waiting[: run.counts[_WAITING]]:
        run.is_waiting[edge] = False
        if run.flags[edge] in (_STALE, _DELAYED):
            put(heap, edge, _score(regions, scorer, edge))
            _set_flag(run, edge, _ACTIVE)
    run.counts[_WAITING] = 0


@njit(nogil=True, cache=True)
def _join(
    regions: _Regions, scorer: _Scorer, heap: Heap, run: _Run, kept: int, absorbed: int
) -> int:
    """Hand the absorbed region's statistics and edges to the kept one, and count those edges."""
    ends, first_half, next_half, pairs, _ = regions
    edges, nodes = scorer.edge_statistics, scorer.region_statistics
    for column in range(nodes.shape[1]):
        nodes[kept, column] += nodes[absorbed, column]
    summarise(nodes, kept, scorer.summaries[kept])
    half, count = first_half[absorbed], 0
    while half >= 0:
        edge, following = half // 2, next_half[half]
        if run.flags[edge] != _GONE:
            neighbour = ends[edge, 1 - half % 2]
            take(pairs, absorbed, neighbour)
            twin = take(pairs, kept, neighbour)
            if twin >= 0:
                # The absorbed side's edge lives on: the paper compares against its score.
                for column in range(edges.shape[1]):
                    edges[edge, column] += edges[twin, column]
                if scorer.forbidden[twin]:
                    scorer.forbidden[edge] = True
                    if run.flags[edge] != _DELAYED:
                        put(heap, edge, _NEVER)
                _remove(heap, run, twin)
            ends[edge, half % 2] = kept
            enter(pairs, edge)
            next_half[half], first_half[kept] = first_half[kept], half
            count += 1
        half = following
    return count


@njit(nogil=True, cache=True)
def _rescore_first(regions: _Regions, scorer: _Scorer, heap: Heap, kept: int, count: int) -> None:
    half = regions.first_half[kept]
    for _ in range(count):
        put(heap, half // 2, _score(regions, scorer, half // 2))
        half = regions.next_half[half]


@njit(nogil=True, cache=True)
def _update_edges(
    regions: _Regions, scorer: _Scorer, heap: Heap, run: _Run, kept: int, policy: int
) -> int:
    """Apply the policy to each edge of the merged region, unlink the gone, and count the rest."""
    first_half, next_half, degree = regions.first_half, regions.next_half, 0
    half, first_half[kept] = first_half[kept], -1
    while half >= 0:
        edge, following = half // 2, next_half[half]
        if run.flags[edge] != _GONE:
            next_half[half], first_half[kept] = first_half[kept], half
            degree += 1
            if policy == Policy.DELAYED_LAZILY.value:
                if run.flags[edge] == _ACTIVE:
                    _set_flag(run, edge, _STALE)
            elif policy == Policy.DELAYED.value:
                _reconsider(heap, run, edge, _score(regions, scorer, edge))
            else:
                put(heap, edge, _score(regions, scorer, edge))
        half = following
    return degree
