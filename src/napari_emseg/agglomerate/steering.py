"""Going through a finished run again: its queues at any step, and the user's say in what follows.

A history holds only merges, so that a run which nobody watches pays for nothing else. The queues
come from making those merges once more, with the same kernel.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.greedy import Edges, Policy, Standing, WatchedRun
from napari_emseg.agglomerate.history import MergeHistory, SetAside
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.policies import rule_of
from napari_emseg.agglomerate.run import after_ordered, agglomerate, ordered_table
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.errors import InputError
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, reported
from napari_emseg.graph.region_graph import RegionGraph, pair_keys, places_among

_IN_THE_QUEUE = (Standing.ACTIVE, Standing.RETURNED, Standing.ACCEPTED)


class Decision(NamedTuple):
    """After `step` merges, the regions of two touching fragments merge next, or never."""

    step: int
    a: int
    b: int
    same: bool


class _Leg(NamedTuple):
    """From merge `start` on, a history is that of a run on `graph`."""

    start: int
    graph: RegionGraph


@dataclass(frozen=True, eq=False, kw_only=True)
class SteeredHistory(MergeHistory):
    """One in which the user has had a say. It holds for one threshold."""

    legs: tuple[_Leg, ...]
    decisions: tuple[Decision, ...]


class Queues(NamedTuple):
    """A run after `steps` merges. The arrays of indices point into `edges`.

    Attributes:
        round: It is 0 where the method keeps no queue.
        table: Each fragment's region, by which `edges` names its ends.
        active: In the order in which they will come up.
        waiting: By their present scores.
        next: The edge that is dissolved next, or -1.
    """

    steps: int
    round: int
    threshold: float
    table: np.ndarray
    edges: Edges
    active: np.ndarray
    waiting: np.ndarray
    next: int

    def find(self, fragments: np.ndarray) -> np.ndarray:
        """The edge between the regions of each pair of fragments, or -1."""
        keys = pair_keys(self.edges.ends)
        order = np.argsort(keys)
        return np.r_[order, -1][places_among(keys[order], pair_keys(self.table[fragments]))]


class _Cursor:
    """A greedy run on one leg, which only goes forward. Its steps count the ordered merges too."""

    def __init__(self, leg: _Leg, start: Callable[[RegionGraph], WatchedRun]) -> None:
        self.leg, self.table = leg, ordered_table(leg.graph)
        self.ordered, self.reached = _merges_in(self.table), -1
        self.run = start(leg.graph.contracted(self.table) if len(leg.graph.together) else leg.graph)

    def go_to(self, steps: int, decisions: Sequence[Decision]) -> None:
        for step, a, b, same in decisions:
            if self.reached < step <= steps:
                self.run.go_to(step - self.ordered)
                self.run.decide(self.table[a], self.table[b], same)
        self.run.go_to(steps - self.ordered)
        self.reached = steps


class Replay:
    """`history` up to `options.threshold`, for which it must be exact. It serves one thread.

    Going forward costs the merges between, and going back costs all from the start.
    """

    def __init__(
        self,
        graph: RegionGraph,
        forest: Forest | None,
        options: AgglomerationOptions,
        history: MergeHistory,
    ) -> None:
        assert options.threshold is not None
        self._forest, self._options, self._history = forest, options, history
        self._method, self._threshold = METHODS[str(options.method)], options.threshold
        self._graph, self.last = graph, history.steps_at(options.threshold)
        self._legs: tuple[_Leg, ...] = (_Leg(0, graph),)
        self._decisions: tuple[Decision, ...] = ()
        if isinstance(history, SteeredHistory):
            self._legs, self._decisions = history.legs, history.decisions
        self._cursor: _Cursor | None = None
        self._latest: Queues | None = None

    def queues(self, steps: int) -> Queues:
        """The state in which the method chooses the merge after so many."""
        if self._latest is not None and self._latest.steps == steps:
            return self._latest
        history, table = self._history, self._history.table(steps)
        run = self._run_at(steps)
        edges = self._edges_of_no_queue(table, steps) if run is None else _all_edges(run)
        edges = edges._replace(ends=table[edges.ends])
        active = np.flatnonzero(np.isin(edges.standings, _IN_THE_QUEUE))
        waiting = np.flatnonzero(edges.standings == Standing.WAITING)
        found = Queues(
            steps,
            run.round if run else 0,
            self._threshold,
            table,
            edges,
            active[np.argsort(edges.keys[active], kind="stable")],
            waiting[np.argsort(edges.scores[waiting], kind="stable")],
            -1,
        )
        if steps < self.last:
            pair = np.array([[history.kept[steps], history.absorbed[steps]]])
            found = found._replace(next=int(found.find(pair)[0]))
        self._latest = found
        return found

    def next_delay(self, steps: int, progress: Progress) -> tuple[int, np.ndarray] | None:
        """The first later step at which an edge is set aside or comes back, and two fragments.

        Of several edges at that step, these lie across the one whose score has fallen most.
        """
        known: WatchedRun | None = None
        round_number, waiting = 0, np.zeros(0, np.int64)
        for step in reported(range(steps, self.last + 1), "Looking for a delay", progress):
            if (run := self._run_at(step)) is None or run.rule.policy == Policy.STANDARD:
                continue
            anew = run is not known or run.round != round_number
            rows = run.edges_left()[0] if anew else run.changed_by_last_merge()
            edges, waited = run.edges(rows), np.isin(rows, waiting)
            waits = edges.standings == Standing.WAITING
            news = (waits & ~waited) | ((edges.standings == Standing.RETURNED) & (waited | anew))
            if run is known and news.any():
                fall = np.where(news, edges.before - edges.scores, -np.inf)
                return step, edges.ends[fall.argmax()]
            known, round_number = run, run.round
            waiting = np.r_[np.setdiff1d(waiting, rows), rows[waits]]
        return None

    def steered(
        self, decision: Decision, progress: Progress, prepared: object = None
    ) -> SteeredHistory:
        """The merges before `decision` as they were, and the rest as the method then makes them.

        Decisions that were taken at later steps hold from this one on.
        """
        graph, history = self._legs[0].graph, self._history
        step = max(decision.step, _merges_in(ordered_table(graph)))
        done = np.c_[history.kept, history.absorbed][:step]
        decisions = _in_order([decision._replace(step=step), *self._decisions], done, graph)
        pairs = np.array([(one.a, one.b) for one in decisions], np.int64)
        same = np.array([one.same for one in decisions])
        bound = dataclasses.replace(
            graph,
            together=np.r_[graph.together, done, pairs[same]],
            apart=np.r_[graph.apart, pairs[~same]],
        )
        if np.equal(*groups_of(graph.node_count, bound.together)[bound.apart.T]).any():
            raise InputError("that contradicts one of your decisions", "undo that one first")
        legs = self._legs
        if self._method.rule:  # its queues carry on as they stand
            cursor = _Cursor(legs[0], self._started)
            cursor.go_to(decisions[-1].step, decisions)
            new = after_ordered(history.by_size, cursor.table, cursor.run.finish(progress))
        else:
            rest = agglomerate(bound, self._forest, self._options, progress, prepared)
            new = _spliced(history, step, rest, rest.steps_at(self._threshold))
            legs = (*(leg for leg in legs if leg.start < step or leg is legs[0]), _Leg(step, bound))
        return SteeredHistory(
            new.by_size,
            new.kept,
            new.absorbed,
            new.scores,
            new.delayed,
            self._threshold,
            math.nextafter(self._threshold, 2),
            set_aside=new.set_aside,
            legs=legs,
            decisions=decisions,
        )

    def _run_at(self, steps: int) -> WatchedRun | None:
        """The greedy run that chooses the next merge, if one does."""
        if not (self._method.rule or self._method.first_phase):
            return None
        leg, cursor = [leg for leg in self._legs if leg.start <= steps][-1], self._cursor
        if cursor is None or leg is not cursor.leg or steps < cursor.reached:
            cursor = self._cursor = _Cursor(leg, self._started)
        cursor.go_to(steps, self._decisions if self._method.rule else ())  # or the leg obeys them
        run = cursor.run
        over = run.finished and steps < self.last
        return None if over or cursor.ordered + run.steps != steps else run

    def _started(self, graph: RegionGraph) -> WatchedRun:
        if self._method.rule:
            return WatchedRun(graph, rule_of(self._forest, self._options))
        phase = resolve_name(self._method.first_phase)
        return WatchedRun(*phase(graph, self._forest, self._options))

    def _edges_of_no_queue(self, table: np.ndarray, steps: int) -> Edges:
        regions, aside = self._graph.contracted(table), self._history.set_aside
        scores = edge_scores(regions, self._forest if self._method.learned else None)
        standings = np.full(len(scores) + 1, Standing.BEYOND)  # the last takes what is no edge
        standings[regions.rows_of(table[aside.pairs[aside.waiting(steps)]])] = Standing.WAITING
        standings[regions.rows_of(regions.apart)] = Standing.FORBIDDEN
        return Edges(regions.edges, standings[:-1], scores, scores, np.full(len(scores), np.nan))


def _all_edges(run: WatchedRun) -> Edges:
    return run.edges(run.edges_left()[0])


def _merges_in(table: np.ndarray) -> int:
    return int(np.count_nonzero(table != np.arange(len(table))))


def _in_order(
    decisions: Sequence[Decision], done: np.ndarray, graph: RegionGraph
) -> tuple[Decision, ...]:
    """Those not yet in force after the merges `done` move there: forbidding ones, then the rest."""
    step = len(done)
    ordered = sorted((one for one in decisions if one.step < step), key=lambda one: one.step)
    coming = [one for one in decisions if one.step >= step]
    ordered += [one._replace(step=step) for one in coming if not one.same]
    for one in (one for one in coming if one.same):
        # One that others have made needless takes no step, but is still in force.
        ordered.append(one._replace(step=len(done)))
        if np.not_equal(*groups_of(graph.node_count, done)[[one.a, one.b]]):
            done = np.r_[done, [[one.a, one.b]]]
    return tuple(ordered)


def _spliced(first: MergeHistory, step: int, second: MergeHistory, last: int) -> MergeHistory:
    """So many merges of `first`, and then those of `second` that these have not made already."""
    pairs = np.r_[
        np.c_[first.kept, first.absorbed][:step], np.c_[second.kept, second.absorbed][:last]
    ]
    parent, merges = np.arange(len(first.by_size)), []
    for row, pair in enumerate(pairs.tolist()):
        kept, absorbed = (find_root(parent, end) for end in pair)
        if kept != absorbed:
            parent[absorbed] = kept
            merges.append((kept, absorbed, row))
    kept_ids, absorbed_ids, rows = np.array(merges, np.int64).reshape(-1, 3).T
    ends, since, until = (column[first.set_aside.since < step] for column in first.set_aside)
    aside = SetAside.joined([SetAside(ends, since, np.minimum(until, step)), second.set_aside])
    scores = np.r_[first.scores[:step], second.scores[:last]][rows]
    return MergeHistory(
        first.by_size,
        kept_ids,
        absorbed_ids,
        scores,
        aside.counts(len(rows)),
        0,
        0,
        set_aside=aside,
    )
