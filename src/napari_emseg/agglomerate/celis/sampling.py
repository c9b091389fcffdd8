"""Training examples: the descriptors before and after a merge, in states of the expert policy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.celis.changes import components_after
from napari_emseg.agglomerate.celis.expert import Bodies, oracle
from napari_emseg.agglomerate.celis.global_energy import Term
from napari_emseg.agglomerate.examples import LabelledGraph, correct_merges, true_neurons

CENTRES = 6  # of each type, for each merge in a sample
_STAKE_POWER = 0.6  # a few large neurons would otherwise be all that a small volume teaches
_CAUTION = 8  # a false merge has many chances to be made, and is never undone
# Shares of the merges after which a state is kept.
_ORACLE, _BY_MEMBRANE = (0, 0.03, 0.1, 0.3), (0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.93)


class State(NamedTuple):
    """For each action: whether it is `taken`, and if not, what it would add to the VI, and
    how many `contacts` join the same two bodies.
    """

    taken: np.ndarray
    errors: np.ndarray
    contacts: np.ndarray


def expert_states(case: LabelledGraph) -> list[State]:
    """Along the oracle's merges, and along the correct ones in the order of their membranes.

    The oracle makes the largest merges first, so by itself it would teach that two large bodies
    never belong together. Errors are in bits times voxels.
    """
    graph, states = case.graph, []
    by_membrane = correct_merges(graph, true_neurons(graph, case.overlap))
    for history, shares in ((oracle(graph, case.overlap), _ORACLE), (by_membrane, _BY_MEMBRANE)):
        for table in (history.table(int(share * len(history))) for share in shares):
            bodies = Bodies(case.overlap.merged(table), graph.node_count)
            merged = graph.contracted(table)
            # The last entry serves the edges within a body, whose row is -1.
            errors = np.array([*(bodies.change(a, b) for a, b in merged.edges.tolist()), 0])
            rows = merged.rows_of(table[graph.edges])
            contacts = np.bincount(rows + 1)[rows + 1]
            states.append(State(rows < 0, errors[rows] * case.overlap.voxels.sum(), contacts))
    return states


class DescriptorSamples(NamedTuple):
    """Some centres of one type at which each merge changes the descriptor.

    Attributes:
        bits: (merge, centre, 2, word): before and after.
        levels, hidden: (merge, centre, ...), as `network_inputs` takes them.
        cells: (merge,): how many cells all such centres together stand for.
    """

    bits: np.ndarray
    levels: np.ndarray
    hidden: np.ndarray
    cells: np.ndarray


class Examples(NamedTuple):
    """Merges, as each type sees them. True merges have negative `weights`."""

    samples: list[DescriptorSamples]
    weights: np.ndarray


class PrioritySample:
    """`size` of a stream of weighted items, whose new weights leave every sum unbiased
    (Duffield, Lund and Thorup, 2007).
    """

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._size, self._rng, self._cut = size, rng, 0.0
        self._parts: list[Sequence[np.ndarray]] = []
        self._count = 0

    def offer(
        self, weights: np.ndarray, read: Callable[[np.ndarray], Sequence[np.ndarray]]
    ) -> None:
        """`read` gives the columns of the items at some indices. Most are never read."""
        priorities = weights / (1 - self._rng.random(len(weights)))
        some = self._highest(priorities)
        self._parts.append((*read(some), weights[some], priorities[some]))
        self._count += len(some)
        if self._count > 2 * self._size:
            self._trim()

    def columns(self) -> list[np.ndarray]:
        """Those of the sample, and last its weights."""
        self._trim()
        *columns, weights, _ = self._parts[0]
        return [*columns, np.maximum(weights, self._cut)]

    def _highest(self, priorities: np.ndarray) -> np.ndarray:
        if (extra := len(priorities) - self._size) > 0:
            self._cut = max(self._cut, np.partition(priorities, extra - 1)[extra - 1])
        return np.flatnonzero(priorities > self._cut)

    def _trim(self) -> None:
        some = self._highest(np.concatenate([part[-1] for part in self._parts]))
        self._parts = [[np.concatenate(column)[some] for column in zip(*self._parts, strict=True)]]
        self._count = len(some)


class Collector:
    """Two priority samples of merges by their error: of the true ones, and of the false."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._samples, self._rng = [PrioritySample(size // 2, rng) for _ in range(2)], rng

    def add(self, terms: Sequence[Term], state: State) -> None:
        """Offer every action that is open in `state`."""
        views = [_View(term, state.taken) for term in terms]
        stakes = np.abs(state.errors) ** _STAKE_POWER * np.any(
            [v.counts > 0 for v in views], axis=0
        )

        def read(actions: np.ndarray) -> list[np.ndarray]:
            return [column for view in views for column in view.samples(actions, self._rng)]

        # One contact is enough to merge two bodies, so those of a true merge share its stake.
        true, false = self._samples
        true.offer(stakes * (state.errors < 0) / state.contacts, read)
        false.offer(stakes * (state.errors > 0), read)

    def examples(self) -> Examples:
        """False merges weigh `_CAUTION` times as much in all as true ones. The mean weight is 1."""
        true, false = (sample.columns() for sample in self._samples)
        true[-1] /= -true[-1].sum() or 1
        false[-1] *= _CAUTION / (false[-1].sum() or 1)
        *columns, weights = map(np.concatenate, zip(true, false, strict=True))
        width = len(DescriptorSamples._fields)
        samples = [
            DescriptorSamples(*columns[first : first + width])
            for first in range(0, len(columns), width)
        ]
        return Examples(samples, weights * len(weights) / (1 + _CAUTION))


class _View:
    """Every descriptor of one term in one state, and the `counts` that each action changes."""

    def __init__(self, term: Term, taken: np.ndarray) -> None:
        components, self._term = components_after(term.field.regions, taken), term
        parts = [rows for _, rows in term.described(components)]
        self._bits, self._centres, slots = map(np.concatenate, zip(*parts, strict=True))
        self._before = np.maximum.accumulate(np.arange(len(slots)) * (slots < 0))
        # The rows of an action are those of its slots' leaders, laid end to end.
        self._by_slot = np.argsort(slots, kind="stable")
        starts = np.searchsorted(slots[self._by_slot], np.arange(len(components.leader) + 1))
        leaders = components.leader[term.field.slots_by_action]
        self._firsts = starts[leaders]
        self._ends = np.r_[0, np.cumsum((starts[leaders + 1] - self._firsts) * (leaders >= 0))]
        self.counts = np.diff(self._ends[term.field.action_starts])

    def samples(self, actions: np.ndarray, rng: np.random.Generator) -> DescriptorSamples:
        term, counts = self._term, self.counts[actions]
        shares = (np.arange(CENTRES) + rng.random((len(actions), 1))) / CENTRES
        rows, seen = np.zeros(shares.shape, np.int64), counts > 0
        first = self._ends[term.field.action_starts[actions]]
        at = (first[:, None] + (shares * counts[:, None]).astype(np.int64))[seen]
        slots = np.searchsorted(self._ends, at, side="right") - 1
        rows[seen] = self._by_slot[self._firsts[slots] + at - self._ends[slots]]
        bits = self._bits[np.stack([self._before[rows], rows], axis=2)]
        centres = self._centres[rows]
        return DescriptorSamples(
            bits, term.field.levels[centres], term.hidden[centres], counts * term.worth
        )
