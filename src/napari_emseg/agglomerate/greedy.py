"""Greedy agglomeration: Algorithms 1 (standard) and 2 (delayed) of Parag et al. (2015)."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.edge_tables import (
    Heap,
    Pairs,
    discard,
    empty_heap,
    empty_pairs,
    enter,
    put,
    take,
)
from napari_emseg.agglomerate.history import MergeHistory, SetAside
from napari_emseg.agglomerate.scores import combined_score
from napari_emseg.core.forest import NO_FOREST, Forest, forest_vote
from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.features import FEATURES, describe_regions, edge_features
from napari_emseg.graph.region_graph import RegionGraph, pair_keys
from napari_emseg.graph.statistics import BOUNDARY, mean, summarise

STAGE = "Merging fragments"
_MERGES_PER_REPORT = 400
_ORDERED, _NEVER = -1.0, 2.0  # the keys of edges that the user has accepted, and forbidden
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
    """Each keeps its place in the queue, and is scored when it comes up. It then merges unless its
    score rose. Those whose place is beyond the threshold wait for the next round."""


class Rule(NamedTuple):
    """The arguments of `merge_greedily` that say how to merge."""

    forest: Forest | None
    policy: Policy
    threshold: float


_UNMERGED = np.iinfo(np.int32).max


class _Regions(NamedTuple):
    """The graph as merging changes it. Half-edge h is side `h % 2` of edge `h // 2`."""

    ends: np.ndarray
    first_half: np.ndarray
    next_half: np.ndarray
    pairs: Pairs
    gone: np.ndarray
    rescore_at: np.ndarray  # the size from which a merge scores all of a region's edges again
    frozen: np.ndarray  # as in `merge_chunk`; for a whole graph, it is empty


class _Scorer(NamedTuple):
    """All that the score of an edge depends on."""

    edge_statistics: np.ndarray
    region_statistics: np.ndarray
    summaries: np.ndarray
    forbidden: np.ndarray
    features: np.ndarray  # scratch
    forest: Forest


class _Run(NamedTuple):
    """The merges so far. Each makes a new version of its kept region, so that an edge can tell
    whether its score is out of date without the merge having to visit it."""

    made: np.ndarray  # one number: how many
    steps: np.ndarray  # kept, absorbed
    scores: np.ndarray
    exact: np.ndarray  # the highest key found within the threshold, and the lowest beyond it
    version: np.ndarray  # of each region: at first its id, and later the node count plus a step
    merged_at: np.ndarray  # of each version: the count of merges that ended it
    queued_for: np.ndarray  # of each edge: its regions' versions when it last entered the queue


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
    return GreedyRun(graph, Rule(forest, policy, threshold), oracle=oracle).finish(progress)


def is_compiled() -> bool:
    """Whether merging can begin at once. Its loop is the last of its kernels to be compiled."""
    return _advance.is_compiled()


def merge_chunk(
    graph: RegionGraph,
    forest: Forest | None,
    policy: Policy,
    threshold: float,
    progress: Progress,
    frozen: np.ndarray,
) -> tuple[MergeHistory, np.ndarray, np.ndarray]:
    """`merge_greedily` on a part of a graph, whose statistics are summed in place.

    Each pair in `graph.apart` must have an edge, if need be with no area.

    With no forest, a row of statistics needs only its first two columns. Of two contacts that
    become one, the first then lives on, so that ties do not depend on the order of merges.

    Args:
        frozen: Whether each region may not merge. When an edge of one comes up, its other region
            is frozen too, here in this array.

    Returns:
        The history, the rows of the edges that are left, and their ends.
    """
    run = GreedyRun(graph, Rule(forest, policy, threshold), frozen=frozen)
    return run.finish(progress), *run.edges_left()


class GreedyRun:
    """A run that can stop before any merge, and go on from there.

    Args:
        frozen: As in `merge_chunk`, and then the graph's statistics are summed in place.

    Attributes:
        round: The present one, counted from 1.
    """

    def __init__(
        self,
        graph: RegionGraph,
        rule: Rule,
        *,
        oracle: MergeOracle = _NO_TEACHER,
        frozen: np.ndarray | None = None,
    ) -> None:
        self.rule, self._oracle, self._by_size = rule, oracle, graph.ids_by_size()
        regions, scorer = _started(graph, rule.forest, frozen)
        if rule.forest is None and len(oracle.neurons):  # it notes features that no score needs
            scorer = scorer._replace(summaries=describe_regions(graph.region_statistics))
        nodes, edges = graph.node_count, len(regions.ends)
        self._regions, self._scorer, self._first_ends = regions, scorer, regions.ends.copy()
        self._heap, self._returns = empty_heap(edges), list[SetAside]()
        self._run = _Run(
            np.zeros(1, np.int64),
            np.zeros((2, nodes), np.int64),
            np.zeros(nodes),
            np.array([-np.inf, np.inf]),
            np.arange(nodes, dtype=np.int32),
            np.full(2 * nodes, _UNMERGED, np.int32),
            np.zeros((edges, 2), np.int32),
        )
        self._before = np.zeros(0)  # if someone watches, each edge's key when it was set aside
        self.round, self._round_start, self.finished = 1, 0, False
        _queue_all(regions, scorer, self._heap, self._run, np.arange(edges))

    @property
    def steps(self) -> int:
        """How many merges have been made."""
        return int(self._run.made[0])

    def go_to(self, steps: int) -> None:
        """Make so many merges in all, if it can. The next one then heads the queue."""
        state = self._regions, self._scorer, self._heap, self._run, self._oracle, self._before
        _, policy, threshold = self.rule
        self.finished = False
        while _advance(*state, int(policy), float(threshold), steps):
            if policy == Policy.STANDARD or self.steps == self._round_start:
                self.finished = True
                return
            self._start_round(*_waiting_edges(self._regions, self._run, self._round_start))

    def finish(self, progress: Progress) -> MergeHistory:
        """Make all merges that are left. Each report's preview is the history so far."""
        while True:
            self.go_to(self.steps + _MERGES_PER_REPORT)
            done = 1.0 if self.finished else self.steps / len(self._by_size)
            progress(Report(STAGE, done, preview=(history := self.history())))
            if self.finished:
                return history

    def history(self) -> MergeHistory:
        """The merges so far."""
        run, steps = self._run, self.steps
        kept, absorbed = run.steps[:, :steps]
        set_aside = SetAside.joined(self._returns if self.finished else [])
        return MergeHistory(
            self._by_size,
            kept,
            absorbed,
            run.scores[:steps],
            set_aside.counts(steps),
            -np.inf if self.rule.policy == Policy.STANDARD else float(run.exact[0]),
            float(run.exact[1]) if self.finished else -np.inf,
            set_aside=set_aside,
        )

    def edges_left(self) -> tuple[np.ndarray, np.ndarray]:
        """Their rows, and their present ends."""
        left = np.flatnonzero(~self._regions.gone)
        return left, self._regions.ends[left]

    def _start_round(self, waiting: np.ndarray, since: np.ndarray) -> None:
        _queue_all(self._regions, self._scorer, self._heap, self._run, waiting)
        back = self._heap.key[waiting] <= self.rule.threshold
        until = np.full(back.sum(), self.steps)
        self._returns.append(SetAside(self._first_ends[waiting[back]], since[back], until))
        self.round, self._round_start = self.round + 1, self.steps


class Standing(IntEnum):
    """Where an edge stands before a merge."""

    BEYOND = 0
    """Its score is above the threshold."""
    ACTIVE = 1
    RETURNED = 2
    """It is active again, after it has waited."""
    WAITING = 3
    """It is within the threshold, but may not come up in this round."""
    FORBIDDEN = 4
    ACCEPTED = 5


class Edges(NamedTuple):
    """Edges between the present regions, and what a run holds of each.

    Attributes:
        keys: What the queue goes by. Under the lazy rule it may be an earlier score.
        before: For one that waits or has waited, its key when it was set aside. Otherwise NaN.
    """

    ends: np.ndarray
    standings: np.ndarray
    keys: np.ndarray
    scores: np.ndarray
    before: np.ndarray


class WatchedRun(GreedyRun):
    """A run whose queues can be read, and whose next merge the user can decide."""

    def __init__(self, graph: RegionGraph, rule: Rule) -> None:
        super().__init__(graph, rule)
        self._before = np.full(len(self._first_ends), np.nan)

    def edges(self, rows: np.ndarray) -> Edges:
        """Those of these rows, which have not been dissolved."""
        heap, run, threshold = self._heap, self._run, self.rule.threshold
        keys, before, queued = heap.key[rows], self._before[rows], heap.position[rows] >= 0
        scores = keys.copy()
        if self.rule.policy == Policy.DELAYED_LAZILY:
            stale = run.merged_at[run.queued_for[rows]].min(axis=1) != _UNMERGED
            scores[stale] = _scores(self._regions, self._scorer, rows[stale])
            queued = keys <= threshold
            before[~queued] = keys[~queued]
        cases = {
            Standing.FORBIDDEN: self._scorer.forbidden[rows],
            Standing.ACCEPTED: keys == _ORDERED,
            Standing.WAITING: ~queued & (scores <= threshold),
            Standing.BEYOND: keys > threshold,
            Standing.RETURNED: ~np.isnan(before),
        }
        standings = np.select([*cases.values()], [*cases], Standing.ACTIVE)
        before[~np.isin(standings, (Standing.WAITING, Standing.RETURNED))] = np.nan
        if (decided := standings >= Standing.FORBIDDEN).any():
            unbound = self._scorer._replace(forbidden=np.zeros_like(self._scorer.forbidden))
            touching = decided & (self._scorer.edge_statistics[rows, 0] > 0)
            scores[touching] = _scores(self._regions, unbound, rows[touching])
        return Edges(self._regions.ends[rows], standings, keys, scores, before)

    def changed_by_last_merge(self) -> np.ndarray:
        """The rows of the merged region's edges."""
        return _edges_of_all(self._regions, self._run.steps[0, self.steps - 1 : self.steps].copy())

    def decide(self, a: int, b: int, same: bool) -> None:
        """Put the edge between two fragments' regions at the head of the queue, or forbid it."""
        history, (rows, ends) = self.history(), self.edges_left()
        table = history.table(len(history))
        for edge in rows[pair_keys(table[ends]) == pair_keys(table[np.array([[a, b]])])].tolist():
            self._scorer.forbidden[edge] = not same
            put(self._heap, edge, _ORDERED if same else _NEVER)

    def _start_round(self, waiting: np.ndarray, since: np.ndarray) -> None:
        lazy = self.rule.policy == Policy.DELAYED_LAZILY
        before = (self._heap.key if lazy else self._before)[waiting]
        self._before[:] = np.nan
        super()._start_round(waiting, since)
        back = self._heap.key[waiting] <= self.rule.threshold
        self._before[waiting[back]] = before[back]


def _started(
    graph: RegionGraph, forest: Forest | None, frozen: np.ndarray | None
) -> tuple[_Regions, _Scorer]:
    in_place, frozen = frozen is not None, np.zeros(0, bool) if frozen is None else frozen
    # Regions that must stay apart get an edge that no threshold reaches, and that merges inherit.
    pairs = np.unique(np.sort(graph.apart, axis=1), axis=0)
    ends = np.concatenate([graph.edges, pairs[~np.isin(pair_keys(pairs), pair_keys(graph.edges))]])
    nodes, edges, rows = graph.node_count, len(ends), graph.edge_statistics
    assert edges == len(rows) or not in_place
    table = empty_pairs(ends.astype(np.int64))
    halves, gone = np.full(2 * edges, -1), np.zeros(edges, np.bool_)
    regions = _Regions(table.ends, np.full(nodes, -1), halves, table, gone, np.zeros(nodes), frozen)
    _link_edges(regions)
    return regions, _Scorer(
        rows if in_place else np.pad(rows, [(0, edges - len(rows)), (0, 0)]),
        graph.region_statistics if in_place else graph.region_statistics.copy(),
        describe_regions(graph.region_statistics[: 0 if forest is None else nodes]),
        np.isin(pair_keys(ends), pair_keys(pairs)),
        np.zeros(FEATURES, np.float32),
        NO_FOREST if forest is None else forest,
    )


@kernel(allocates=False)
def _link_edges(regions: _Regions) -> None:
    for half in range(len(regions.next_half)):
        node = regions.ends[half // 2, half % 2]
        regions.next_half[half], regions.first_half[node] = regions.first_half[node], half
        if half % 2:
            enter(regions.pairs, half // 2)


@kernel(allocates=False)
def _advance(
    regions: _Regions,
    scorer: _Scorer,
    heap: Heap,
    run: _Run,
    oracle: MergeOracle,
    before: np.ndarray,
    policy: int,
    threshold: float,
    stop: int,
) -> bool:
    """Merge until `stop` merges are made, or else say that none is left within the threshold."""
    while True:
        edge = heap.order[0] if heap.size[0] else -1
        score = key = heap.key[edge] if edge >= 0 else np.inf
        if key > threshold:
            run.exact[1] = min(run.exact[1], key)
            return True
        run.exact[0] = max(run.exact[0], key)
        kept, absorbed = regions.ends[edge, 0], regions.ends[edge, 1]
        lazy, hub = policy == Policy.DELAYED_LAZILY.value, regions.rescore_at
        if key == _ORDERED:
            score = 0.0
        elif hub[kept] or hub[absorbed] or (lazy and _changed_at(run, edge) != _UNMERGED):
            score = _score(regions, scorer, edge)
            if score > key or (score < key and not lazy):
                _queue(regions, heap, run, edge, score)
                continue
        if run.made[0] >= stop:
            return False
        if len(regions.frozen) and (regions.frozen[kept] or regions.frozen[absorbed]):
            regions.frozen[kept] = regions.frozen[absorbed] = True
            discard(heap, edge)
            continue
        if len(oracle.neurons) and not _approves(oracle, scorer, edge, kept, absorbed):
            put(heap, edge, _NEVER)  # until a merge changes one of its regions
            continue
        sizes = scorer.region_statistics[:, 0]
        if (sizes[absorbed], kept) > (sizes[kept], absorbed):
            kept, absorbed = absorbed, kept
        step = run.made[0]
        run.steps[0, step], run.steps[1, step], run.scores[step] = kept, absorbed, score
        run.merged_at[run.version[kept]] = run.merged_at[run.version[absorbed]] = step + 1
        run.version[kept], run.made[0] = len(run.version) + step, step + 1
        _remove(regions, heap, edge)
        take(regions.pairs, kept, absorbed)
        handed_over = _join(regions, scorer, heap, kept, absorbed)
        if lazy:
            continue
        standard = policy == Policy.STANDARD.value
        # A mean changes only where two contacts became one.
        few = standard and (len(scorer.forest.roots) == 0 or sizes[kept] < hub[kept])
        count = handed_over if few else _unlink_gone(regions, kept)
        half = regions.first_half[kept]
        for _ in range(count):
            other, half = half // 2, regions.next_half[half]
            score = _score(regions, scorer, other)
            if standard or score > heap.key[other]:
                _queue(regions, heap, run, other, score)
            else:
                if len(before) and heap.position[other] >= 0:
                    before[other] = heap.key[other]
                discard(heap, other)
                heap.key[other] = score
        if standard and not few and not len(oracle.neurons):
            hub[kept] = (count > _MANY_EDGES) * _GROWTH * sizes[kept]


@kernel()
def _approves(oracle: MergeOracle, scorer: _Scorer, edge: int, a: int, b: int) -> bool:
    first, second = oracle.neurons[a], oracle.neurons[b]
    if first and second and oracle.filled[0] < len(oracle.proposals):
        row, (edges, nodes, summaries) = oracle.proposals[oracle.filled[0]], scorer[:3]
        edge_features(edges, edge, nodes, summaries, a, b, row)
        row[FEATURES] = first != second
        oracle.filled[0] += 1
    return first == second != 0


@kernel()
def _score(regions: _Regions, scorer: _Scorer, edge: int) -> float:
    edges, nodes, summaries, forbidden, features, forest = scorer
    a, b, frozen = regions.ends[edge, 0], regions.ends[edge, 1], regions.frozen
    if forbidden[edge] or (len(frozen) and frozen[a] and frozen[b]):
        return _NEVER
    if len(forest.roots) == 0:
        return min(mean(edges, edge, BOUNDARY), 1.0)
    edge_features(edges, edge, nodes, summaries, a, b, features)
    return combined_score(forest_vote(forest, features), edges, edge)


@kernel()
def _scores(regions: _Regions, scorer: _Scorer, edges: np.ndarray) -> np.ndarray:
    return np.array([_score(regions, scorer, edge) for edge in edges], np.float64)


@kernel()
def _queue(regions: _Regions, heap: Heap, run: _Run, edge: int, score: float) -> None:
    put(heap, edge, score)
    for side in range(2):
        run.queued_for[edge, side] = run.version[regions.ends[edge, side]]


@kernel(allocates=False)
def _queue_all(
    regions: _Regions, scorer: _Scorer, heap: Heap, run: _Run, edges: np.ndarray
) -> None:
    for edge in edges:
        _queue(regions, heap, run, edge, _score(regions, scorer, edge))


@kernel(inline="always")
def _changed_at(run: _Run, edge: int) -> int:
    """The count of merges at which one of its regions first changed, since it was queued."""
    return min(run.merged_at[run.queued_for[edge, 0]], run.merged_at[run.queued_for[edge, 1]])


def _waiting_edges(regions: _Regions, run: _Run, round_start: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges that this round's merges have changed since they were queued, and when."""
    kept, absorbed = run.steps[:, round_start : run.made[0]]
    edges = np.unique(_edges_of_all(regions, np.setdiff1d(kept, absorbed)))
    since = run.merged_at[run.queued_for[edges]].min(axis=1)
    return edges[since != _UNMERGED], since[since != _UNMERGED]


@kernel()
def _remove(regions: _Regions, heap: Heap, edge: int) -> None:
    discard(heap, edge)
    regions.gone[edge] = True


@kernel()
def _join(regions: _Regions, scorer: _Scorer, heap: Heap, kept: int, absorbed: int) -> int:
    """Hand the absorbed region's statistics and edges to the kept one, and count those edges."""
    ends, first_half, next_half, pairs, gone, _, frozen = regions
    edges, nodes = scorer.edge_statistics, scorer.region_statistics
    for column in range(nodes.shape[1]):
        nodes[kept, column] += nodes[absorbed, column]
    learned = len(scorer.forest.roots) > 0
    if len(scorer.summaries):
        summarise(nodes, kept, scorer.summaries[kept])
    half, count = first_half[absorbed], 0
    while half >= 0:
        edge, following = half // 2, next_half[half]
        if not gone[edge]:
            neighbour = ends[edge, 1 - half % 2]
            take(pairs, absorbed, neighbour)
            twin = take(pairs, kept, neighbour)
            if twin >= 0:
                # The absorbed side's edge lives on: the paper compares against its score.
                first = twin < edge and len(frozen) > 0 and not learned
                lives, ended = (twin, edge) if first else (edge, twin)
                for column in range(edges.shape[1]):
                    edges[lives, column] += edges[ended, column]
                scorer.forbidden[lives] |= scorer.forbidden[ended]
                if first or scorer.forbidden[ended]:
                    put(heap, lives, _score(regions, scorer, lives))
                _remove(regions, heap, ended)
                if first:
                    enter(pairs, twin)
                    half = following
                    continue
            ends[edge, half % 2] = kept
            enter(pairs, edge)
            next_half[half], first_half[kept] = first_half[kept], half
            count += 1
        half = following
    return count


@kernel()
def _unlink_gone(regions: _Regions, node: int) -> int:
    """Leave in a region's list only the edges that are not gone, and count those."""
    first_half, next_half, count = regions.first_half, regions.next_half, 0
    half, first_half[node] = first_half[node], -1
    while half >= 0:
        following = next_half[half]
        if not regions.gone[half // 2]:
            next_half[half], first_half[node] = first_half[node], half
            count += 1
        half = following
    return count


@kernel()
def _edges_of_all(regions: _Regions, nodes: np.ndarray) -> np.ndarray:
    edges = []
    for node in nodes:
        _unlink_gone(regions, node)
        half = regions.first_half[node]
        while half >= 0:
            edges.append(half // 2)
            half = regions.next_half[half]
    return np.array(edges, np.int64)
