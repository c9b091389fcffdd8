"""Training examples: the descriptors before and after a merge, in states of the expert policy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from napari_emseg.agglomerate.celis.changes import components_after
from napari_emseg.agglomerate.celis.descriptors import WORDS, network_inputs
from napari_emseg.agglomerate.celis.expert import Bodies, oracle
from napari_emseg.agglomerate.celis.global_energy import Term
from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.examples import LabelledGraph, correct_merges, true_neurons

CENTRES = 6  # of each type, for each merge in a sample
_STAKE_POWER = 0.6  # a few large neurons would otherwise be all that a small volume teaches
# Shares of the merges after which a state is kept.
_ORACLE, _BY_MEMBRANE = (0, 0.03, 0.1, 0.3), (0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.93)
_AT_RANDOM = (0.6, 0.75, 0.85, 0.93)


class ExpertState(NamedTuple):
    """For each action: whether it is `taken`, and if not, what it would add to the VI, and
    how many `contacts` join the same two bodies.
    """

    taken: np.ndarray
    errors: np.ndarray
    contacts: np.ndarray


def expert_states(case: LabelledGraph, rng: np.random.Generator) -> list[ExpertState]:
    """Along the oracle's merges, and along the correct ones: by their membranes, and at random.

    The oracle makes the largest merges first, so by itself it would teach that two large bodies
    never belong together. The order of membranes would teach that no faint one is ever left late.
    """
    graph, neuron = case.graph, true_neurons(case.graph, case.overlap)
    tables = [
        history.table(int(share * len(history)))
        for history, shares in (
            (oracle(graph, case.overlap), _ORACLE),
            (correct_merges(graph, neuron), _BY_MEMBRANE),
        )
        for share in shares
    ]
    a, b = neuron[graph.edges.T]
    within = (a == b) & (a != 0)
    contacts = 1 + graph.edge_means()[within], graph.edges[within].T
    tree = csgraph.minimum_spanning_tree(coo_array(contacts, shape=(graph.node_count,) * 2))
    links = np.column_stack(tree.nonzero())
    for share in _AT_RANDOM:
        tables.append(groups_of(graph.node_count, links[rng.random(len(links)) < share]))
    return [_state(case, table) for table in tables]


def _state(case: LabelledGraph, table: np.ndarray) -> ExpertState:
    """Errors are in bits times voxels."""
    graph = case.graph
    bodies, merged = Bodies(case.overlap.merged(table), graph.node_count), graph.contracted(table)
    # The last entry serves the edges within a body, whose row is -1.
    errors = np.array([*(bodies.change(a, b) for a, b in merged.edges.tolist()), 0])
    rows = merged.rows_of(table[graph.edges])
    return ExpertState(
        rows < 0, errors[rows] * case.overlap.voxels.sum(), np.bincount(rows + 1)[rows + 1]
    )


class DescriptorSamples(NamedTuple):
    """Some centres of one type at which each merge changes the descriptor.

    Attributes:
        bits: (merge, centre, 2, word): before and after.
        centres: (merge, centre): rows of `levels` and `hidden`.
        cells: (merge,): how many cells all such centres together stand for.
    """

    bits: np.ndarray
    centres: np.ndarray
    cells: np.ndarray
    levels: np.ndarray
    hidden: np.ndarray

    def inputs(self, merges: np.ndarray) -> np.ndarray:
        """The rows of `network_inputs`: by merge, by centre, and then before and after."""
        bits, centres = self.bits[merges].reshape(-1, WORDS), self.centres[merges].repeat(2)
        return network_inputs(bits, centres, self.levels, self.hidden)


class MergeExamples(NamedTuple):
    """Merges, as each type sees them. True merges have negative `weights`.

    Attributes:
        local_weights: (type, merge): the weight of all the centres that a merge changes. In each
            type, true and false merges have equal weight, or it would only learn to count its bits.
    """

    samples: list[DescriptorSamples]
    weights: np.ndarray
    local_weights: np.ndarray


def priority_sample(
    weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted indices of up to `size` weighted items, and new weights that leave every sum
    unbiased (Duffield, Lund and Thorup, 2007).
    """
    priorities, extra = weights / (1 - rng.random(len(weights))), len(weights) - size
    cut = np.partition(priorities, extra - 1)[extra - 1] if extra > 0 else 0.0
    chosen = np.flatnonzero(priorities > cut)
    return chosen, np.maximum(weights[chosen], cut)


def examples_in(
    terms: Sequence[Term], states: Sequence[ExpertState], size: int, rng: np.random.Generator
) -> MergeExamples:
    """Two priority samples of the open actions by their error: of the true, and of the false.

    Both have the same weight in all, and the mean weight is 1.
    """
    views = [[_View(term, state.taken) for state in states] for term in terms]
    errors = np.array([state.errors for state in states])
    visible = np.any([[view.counts for view in own] for own in views], axis=0)
    # One contact is enough to merge two bodies, so those of a true merge share its stake.
    shared = np.where(errors < 0, [state.contacts for state in states], 1)
    stakes, weights = np.abs(errors) ** _STAKE_POWER * visible / shared, np.zeros(errors.shape)
    for sign in (-1, 1):
        chosen, found = priority_sample((stakes * (sign * errors > 0)).ravel(), size // 2, rng)
        weights.flat[chosen] = sign * found / (found.sum() or 1)
    actions, weights = [np.flatnonzero(row) for row in weights], weights[weights != 0]
    samples = []
    for term, own in zip(terms, views, strict=True):
        parts = [view.samples(some, rng) for view, some in zip(own, actions, strict=True)]
        bits, centres, counts = map(np.concatenate, zip(*parts, strict=True))
        samples.append(
            DescriptorSamples(bits, centres, counts * term.worth, term.field.levels, term.hidden)
        )
    local = np.array([own.cells for own in samples]) * np.abs(weights)
    for kind in (weights < 0, weights > 0):
        local[:, kind] /= np.maximum(local[:, kind].sum(axis=1, keepdims=True), 1e-30)
    return MergeExamples(samples, weights * len(weights) / 2, local * len(weights) / 2)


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

    def samples(
        self, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bits and centres of `DescriptorSamples`, and how many centres each action changes."""
        term, counts = self._term, self.counts[actions]
        shares = (np.arange(CENTRES) + rng.random((len(actions), 1))) / CENTRES
        rows, seen = np.zeros(shares.shape, np.int64), counts > 0
        first = self._ends[term.field.action_starts[actions]]
        at = (first[:, None] + (shares * counts[:, None]).astype(np.int64))[seen]
        slots = np.searchsorted(self._ends, at, side="right") - 1
        rows[seen] = self._by_slot[self._firsts[slots] + at - self._ends[slots]]
        bits = self._bits[np.stack([self._before[rows], rows], axis=2)]
        return bits, self._centres[rows], counts
