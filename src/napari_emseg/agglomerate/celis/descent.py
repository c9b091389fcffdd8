"""Greedy minimisation: of the shape energy alone, or of its sum with the edge classifier's term."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from napari_emseg.agglomerate.celis.global_energy import UNIT, GlobalEnergy
from napari_emseg.agglomerate.celis.history import EnergyHistory, Offers, score_of
from napari_emseg.agglomerate.celis.odds import ClassifierTerm, NeuronPairs
from napari_emseg.agglomerate.celis.queue import MergeQueue
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.scores import log_odds
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.region_graph import RegionGraph

STAGE = "Lowering the energy"
_REPORT_SECONDS = 0.15
_NOT_TAKEN = 2**31 - 1
_FEWEST_OFFERS = 16


class Descent:
    """It can be left between any two actions, and taken up again.

    Args:
        start: Merges to make first. All contacts within their neurons count as dissolved.
    """

    def __init__(
        self,
        global_energy: GlobalEnergy,
        graph: RegionGraph,
        start: MergeHistory,
        progress: Progress,
    ) -> None:
        self._ends, self._by_size = graph.edges.tolist(), graph.ids_by_size()
        self._parent = np.arange(graph.node_count)
        self._rivals: dict[int, set[int]] = defaultdict(set)
        for a, b in graph.apart.tolist():
            self._rivals[a].add(b)
            self._rivals[b].add(a)
        self._merges: list[tuple[int, int, float]] = []
        self._highest = 0.0
        for kept, absorbed in zip(start.kept.tolist(), start.absorbed.tolist(), strict=True):
            self._join(find_root(self._parent, kept), find_root(self._parent, absorbed))
        taken = np.equal(*start.table(len(start))[graph.edges.T])
        self._taken_at = np.where(taken, len(start), _NOT_TAKEN)
        self.queue = MergeQueue(global_energy, taken, progress)
        self._energies = [(math.nan, math.nan)] * len(start) + [(self.queue.energy,) * 2]
        self._classified = 0.0
        self._offered, self._offers = np.full(len(taken), np.inf, np.float32), [Offers()]
        self._noted = -1

    def __len__(self) -> int:
        return len(self._merges)

    def next_action(self) -> tuple[int, float]:
        """The best action that the constraints allow, and its score; infinite if there is none."""
        self._note_offers()
        while (best := self._best()) is not None:
            a, b = (find_root(self._parent, end) for end in self._ends[best[0]])
            if b not in self._rivals.get(a, ()):
                return best
            self._bar(best[0])
        return -1, math.inf

    def step(self, threshold: float) -> bool:
        """Take the next action, unless it scores over `threshold`."""
        action, score = self.next_action()
        if score > threshold:
            return False
        # A lower threshold would have stopped at any action since the last merge.
        self._highest = max(self._highest, score)
        a, b = (find_root(self._parent, end) for end in self._ends[action])
        self._take(action, a, b)
        if a != b:
            self._join(a, b)
            self._energies.append((self.queue.energy + self._classified, self.queue.energy))
        return True

    def run(
        self, threshold: float, progress: Progress, enough: Callable[[], bool] = lambda: False
    ) -> bool:
        """Step until it is `enough`, or until the threshold, which returns True."""
        due = 0.0
        while not enough():
            if (now := time.monotonic()) >= due:
                progress(Report(STAGE, len(self) / len(self._parent), preview=self.record()))
                due = now + max(_REPORT_SECONDS, 20 * (time.monotonic() - now))
            if not self.step(threshold):
                return True
        return False

    def record(self) -> EnergyHistory:
        """The merges so far. They are exact for the thresholds that would have stopped by now."""
        kept, absorbed, scores = np.array(self._merges).reshape(-1, 3).T
        following, (energies, by_shape) = self.next_action()[1], np.array(self._energies).T
        self._offers = [Offers(*map(np.concatenate, zip(*self._offers, strict=True)))]
        return EnergyHistory(
            by_size=self._by_size,
            kept=kept.astype(np.int64),
            absorbed=absorbed.astype(np.int64),
            scores=scores,
            delayed=np.zeros(len(self), np.int64),
            exact_from=0.0,
            exact_below=max(following, self._highest, scores.max(initial=0)),
            energies=energies,
            shape_energies=by_shape,
            offers=self._offers[0],
            taken_at=self._taken_at.copy(),
            changes=self.queue.last_changes / UNIT,
        )

    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        """What each action would add, or infinity if it is not offered; and the part of shape."""
        changes = self.queue.changes / UNIT
        return np.where(changes == 0, np.inf, changes), changes

    def _best(self) -> tuple[int, float] | None:
        action = self.queue.best()
        return None if action is None else (action, score_of(self.queue.changes[action] / UNIT))

    def _bar(self, action: int) -> None:
        self.queue.bar(action)

    def _take(self, action: int, a: int, b: int) -> None:
        self._dissolve([action])

    def _dissolve(self, actions: Sequence[int]) -> None:
        self.queue.take(actions)
        self._taken_at[actions] = len(self) + 1

    def _note_offers(self) -> None:
        if self._noted == len(self):
            return
        (totals, by_shape), self._noted = self._changes(), len(self)
        offered = totals < 0
        if np.count_nonzero(offered) < _FEWEST_OFFERS:
            offered[np.argsort(totals, kind="stable")[:_FEWEST_OFFERS]] = True
        now = np.where(offered, totals, np.inf).astype(np.float32)
        new, self._offered = np.flatnonzero(now != self._offered).astype(np.int32), now
        steps = np.full_like(new, len(self))
        self._offers.append(Offers(steps, new, now[new], by_shape[new].astype(np.float32)))

    def _join(self, kept: int, absorbed: int) -> None:
        self._parent[absorbed] = kept
        self._merges.append((kept, absorbed, self._highest))
        self._highest = 0.0
        for rival in self._rivals.pop(absorbed, ()):
            self._rivals[rival].add(kept)
            self._rivals[kept].add(rival)


class JointDescent(Descent):
    """Each merge joins two whole neurons, and adds the classifier's term to the energy."""

    def __init__(
        self,
        global_energy: GlobalEnergy,
        graph: RegionGraph,
        start: MergeHistory,
        progress: Progress,
        forest: Forest,
        term: ClassifierTerm,
    ) -> None:
        super().__init__(global_energy, graph, start, progress)
        roots = np.array([find_root(self._parent, node) for node in range(graph.node_count)])
        self._pairs, self._term = NeuronPairs(graph, forest, roots), term
        self._barred = np.zeros(len(graph.edges), bool)
        self._weigh()

    def _weigh(self) -> None:
        pairs = self._pairs
        self._by_shape = np.bincount(pairs.first, self.queue.shares, len(pairs.first)) / UNIT
        self._by_classifier = self._term.change(pairs.odds)
        offered = pairs.open & ~self._barred
        self._totals = np.where(offered, self._by_shape + self._by_classifier, np.inf)

    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._totals, self._by_shape

    def _best(self) -> tuple[int, float] | None:
        if self._totals.min(initial=np.inf) == np.inf:
            return None
        action = int(self._totals.argmin())
        odds = log_odds(self._term.level) + self._totals[action] / self._term.weight
        return action, float(special.expit(odds))

    def _bar(self, action: int) -> None:
        self._barred[action], self._totals[action] = True, np.inf

    def _take(self, action: int, a: int, b: int) -> None:
        self._classified += self._by_classifier[action]
        self._dissolve(np.flatnonzero(self._pairs.first == action).tolist())
        self._pairs.join(a, b)
        self._weigh()
