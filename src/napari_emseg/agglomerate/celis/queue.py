"""What each action would add to the shape energy, kept up to date as merges are made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.celis.changes import RULES, DescriptorRows, changed, components_after
from napari_emseg.agglomerate.celis.field import Regions
from napari_emseg.agglomerate.celis.global_energy import UNIT, GlobalEnergy, Term
from napari_emseg.core.kernels import kernel
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.progress import Progress, Report

_STAGE = "Weighing every merge"


class _Sums(NamedTuple):
    """One term's energies.

    Attributes:
        now: At each centre.
        gains: What a leader's merge would add at a centre, at `offsets[slot] + centre`.
        summed, passed: For each slot, the sum of those, and the sum that its action last got.
        shared: For each slot, the share that its action last got.
    """

    now: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    summed: np.ndarray
    passed: np.ndarray
    shared: np.ndarray


class MergeQueue:
    """`changes` and `total` are whole multiples of 1 / `UNIT`.

    Attributes:
        survivors: For each of `RULES` in turn, the candidate descriptors that it has left so far.
        last_changes: For each action, its last change that was not 0.
        shares: The changes, but of the actions that join the same two components in a region,
            only one counts there. So those between two neurons add up to the change of all.
    """

    def __init__(self, global_energy: GlobalEnergy, taken: np.ndarray, progress: Progress) -> None:
        self.changes, self.last_changes, self.shares = np.zeros((3, len(taken)), np.int64)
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

    def take(self, actions: Sequence[int]) -> None:
        """Merge them in each region where they lie, and weigh again what that affects."""
        for term, components, sums in self._states:
            slots = np.concatenate([term.field.slots_of(action) for action in actions])
            while len(slots := slots[components.leader[slots] >= 0]):
                regions, firsts = np.unique(term.field.slot_regions[slots], return_index=True)
                merged = regions, slots[firsts]
                rows = changed(term.field.regions, components, *merged, True, self.survivors)
                self._enter(term, components.leader, sums, regions, rows)
        self._settle()

    def _enter(
        self, term: Term, leader: np.ndarray, sums: _Sums, regions: np.ndarray, rows: DescriptorRows
    ) -> None:
        self.total += term.worth * _store(sums, rows, term.energies(rows))
        self._touched.append(
            _add_up(
                term.field.regions, leader, sums, regions, term.worth, self.changes, self.shares
            )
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
        *np.zeros((3, len(regions)), np.int64),
    )


@kernel()
def _store(sums: _Sums, rows: DescriptorRows, energies: np.ndarray) -> int:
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
    shares: np.ndarray,
) -> np.ndarray:
    """Pass the gains in the `chosen` regions on to `changes`, and return the actions affected."""
    starts, totals = regions.slot_starts, sums.passed
    touched, count = np.empty((starts[chosen + 1] - starts[chosen]).sum(), np.int64), 0
    for region in chosen:
        for slot in range(starts[region], starts[region + 1]):
            total = sums.summed[leader[slot]] if leader[slot] >= 0 else 0
            share = total if leader[slot] == slot else 0
            shares[regions.actions[slot]] += worth * (share - sums.shared[slot])
            sums.shared[slot] = share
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
