"""Greedy minimisation of the global energy, which keeps every action's change up to date."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.celis.changes import RULES, Rows, changed, components_after
from napari_emseg.agglomerate.celis.field import Regions
from napari_emseg.agglomerate.celis.global_energy import UNIT, GlobalEnergy, Term
from napari_emseg.agglomerate.celis.history import EnergyHistory, score_of
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.kernels import kernel
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.region_graph import RegionGraph

_STAGE = "Weighing every merge"
STAGE = "Lowering the energy"
_REPORT_SECONDS = 0.15
_NOT_TAKEN = 2**31 - 1


class _Sums(NamedTuple):
    """One term's energies.

    Attributes:
        now: At each centre.
        gains: What a leader's merge would add at a centre, at `offsets[slot] + centre`.
        summed, passed: For each slot, the sum of those, and the sum that its action last got.
    """

    now: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    summed: np.ndarray
    passed: np.ndarray


class MergeQueue:
    """`changes` and `total` are whole multiples of 1 / `UNIT`.

    Attributes:
        survivors: For each of `RULES` in turn, the candidate descriptors that it has left so far.
        last_changes: For each action, its last change that was not 0.
    """

    def __init__(self, global_energy: GlobalEnergy, taken: np.ndarray, progress: Progress) -> None:
        self.changes, self.last_changes = np.zeros((2, len(taken)), np.int64)
        self.total, self.survivors = 0, np.zeros(len(RULES), np.int64)
        self._barred = np.zeros(len(taken), bool)
        self._winners = np.full(2 << max(len(taken) - 1, 1).bit_length(), -1, np.int64)
        self._touched: list[np.ndarray] = []
        self._states = [
            (term, components_after(term.field.regions, taken), _blank_sums(term))
            for term in global_energy.terms
        ]
        for index, (term, components, sums) in enumerate(self._states):
            for regions, rows in term.described(components, None, self.survivors):
                progress(
                    Report(
                        _STAGE, (index + regions[0] / term.field.region_count) / len(self._states)
                    )
                )
                self._enter(term, components.leader, sums, regions, rows)
        self._settle()

    @property
    def energy(self) -> float:
        """The global energy."""
        return self.total / UNIT

    def best(self) -> int | None:
        """The action of the lowest change. One that changes nothing has no case to be taken."""
        return None if self._winners[1] < 0 else int(self._winners[1])

    def bar(self, action: int) -> None:
        """Never offer `action` again."""
        self._barred[action] = True
        _rank(self._winners, self.changes, self._barred, np.array([action]))

    def take(self, action: int) -> None:
        """Merge it in each region where it lies, and weigh again what that affects."""
        for term, components, sums in self._states:
            slots = term.field.slots_of(action)
            slots = slots[components.leader[slots] >= 0]
            if len(slots):
                regions = term.field.slot_regions[slots]
                rows = changed(term.field.regions, components, regions, slots, True, self.survivors)
                self._enter(term, components.leader, sums, regions, rows)
        self._settle()

    def _enter(
        self, term: Term, leader: np.ndarray, sums: _Sums, regions: np.ndarray, rows: Rows
    ) -> None:
        self.total += term.worth * _store(sums, rows, term.energies(rows))
        self._touched.append(
            _add_up(term.field.regions, leader, sums, regions, term.worth, self.changes)
        )

    def _settle(self) -> None:
        if self._touched:
            touched, self._touched = np.concatenate(self._touched), []
            _rank(self._winners, self.changes, self._barred, touched)
            touched = touched[self.changes[touched] != 0]
            self.last_changes[touched] = self.changes[touched]


def _blank_sums(term: Term) -> _Sums:
    starts, regions = term.field.regions.centre_starts, term.field.slot_regions
    sizes = np.diff(starts)[regions]
    require_bytes(8 * sizes.sum(), "celis on so many fragments", "use larger ones")
    return _Sums(
        np.zeros(starts[-1], np.int32),
        np.zeros(sizes.sum(), np.int32),
        sizes.cumsum() - sizes - starts[regions],
        *np.zeros((2, len(regions)), np.int64),
    )


@kernel()
def _store(sums: _Sums, rows: Rows, energies: np.ndarray) -> int:
    """Returns the change in the sum of the centres' energies."""
    change = 0
    for centre, slot, energy in zip(rows.centres, rows.slots, energies):  # noqa: B905
        if slot < 0:
            change += energy - sums.now[centre]
            sums.now[centre] = energy
        else:
            at, gain = sums.offsets[slot] + centre, energy - sums.now[centre]
            sums.summed[slot] += gain - sums.gains[at]
            sums.gains[at] = gain
    return change


@kernel()
def _add_up(
    regions: Regions,
    leader: np.ndarray,
    sums: _Sums,
    chosen: np.ndarray,
    worth: int,
    changes: np.ndarray,
) -> np.ndarray:
    """Pass the gains in the `chosen` regions on to `changes`, and return the actions affected."""
    starts, totals = regions.slot_starts, sums.passed
    touched, count = np.empty((starts[chosen + 1] - starts[chosen]).sum(), np.int64), 0
    for region in chosen:
        for slot in range(starts[region], starts[region + 1]):
            total = sums.summed[leader[slot]] if leader[slot] >= 0 else 0
            if total != totals[slot]:
                changes[regions.actions[slot]] += worth * (total - totals[slot])
                totals[slot], touched[count] = total, regions.actions[slot]
                count += 1
    return touched[:count]


@kernel()
def _rank(
    winners: np.ndarray, changes: np.ndarray, barred: np.ndarray, actions: np.ndarray
) -> None:
    """Replay the matches of `actions` in a knockout tournament, whose winner is at index 1."""
    for action in actions:
        at = len(winners) // 2 + action
        winners[at] = -1 if barred[action] or changes[action] == 0 else action
        while at > 1:
            at //= 2
            a, b = winners[2 * at], winners[2 * at + 1]
            winners[at] = a if b < 0 or (a >= 0 and changes[a] <= changes[b]) else b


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
