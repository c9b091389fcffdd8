"""Greedy minimisation of the global energy."""

import math
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from napari_emseg.agglomerate.celis.global_energy import UNIT, GlobalEnergy
from napari_emseg.agglomerate.celis.history import EnergyHistory, score_of
from napari_emseg.agglomerate.celis.merge_queue import MergeQueue
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.region_graph import RegionGraph

STAGE = "Lowering the energy"
_REPORT_SECONDS = 0.15
_NOT_TAKEN = 2**31 - 1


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
        self._energies = [math.nan] * len(start) + [self.queue.energy]

    def __len__(self) -> int:
        return len(self._merges)

    def next_action(self) -> tuple[int, float]:
        """The best action that the constraints allow, and its score; infinite if there is none."""
        while (action := self.queue.best()) is not None:
            a, b = (find_root(self._parent, end) for end in self._ends[action])
            if b not in self._rivals.get(a, ()):
                return action, score_of(self.queue.changes[action] / UNIT)
            self.queue.bar(action)
        return -1, math.inf

    def step(self, threshold: float) -> bool:
        """Take the next action, unless it scores over `threshold`."""
        action, score = self.next_action()
        if score > threshold:
            return False
        self.queue.take(action)
        # A lower threshold would have stopped at any action since the last merge.
        self._highest = max(self._highest, score)
        a, b = (find_root(self._parent, end) for end in self._ends[action])
        self._taken_at[action] = len(self) + 1
        if a != b:
            self._join(a, b)
            self._energies.append(self.queue.energy)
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
        return EnergyHistory(
            by_size=self._by_size,
            kept=kept.astype(np.int64),
            absorbed=absorbed.astype(np.int64),
            scores=scores,
            delayed=np.zeros(len(self), np.int64),
            exact_from=0.0,
            exact_below=max(self.next_action()[1], self._highest, scores.max(initial=0)),
            energies=np.array(self._energies),
            taken_at=self._taken_at.copy(),
            changes=self.queue.last_changes / UNIT,
        )

    def _join(self, kept: int, absorbed: int) -> None:
        self._parent[absorbed] = kept
        self._merges.append((kept, absorbed, self._highest))
        self._highest = 0.0
        for rival in self._rivals.pop(absorbed, ()):
            self._rivals[rival].add(kept)
            self._rivals[kept].add(rival)
