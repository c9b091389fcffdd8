"""Parting a neuron between its fragments, by a minimum cut."""

import numpy as np
from scipy import sparse

from napari_emseg.proofread.edit import Edit
from napari_emseg.proofread.state import State

_MOST_CAPACITY = 2**30  # SciPy's solver counts in 32 bits


def smaller_side(
    state: State, edit: Edit, body: int, fragments: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The minimum cut between the seeds' fragments, in the graph as `edit` leaves it."""
    added = len(state.body.rows) + np.arange(len(edit.new_fragments))
    members = np.concatenate([state.members(body), added])
    contacts = state.contacts_of(members[: len(members) - len(added)])
    area = state.area.rows[contacts].astype(np.int64)
    changed = np.isin(edit.area_changes[:, 0], contacts)
    area[np.searchsorted(contacts, edit.area_changes[changed, 0])] += edit.area_changes[changed, 1]
    ends = np.concatenate([state.ends.rows[contacts], edit.new_contacts[:, :2]])
    area = np.concatenate([area, edit.new_contacts[:, 2]])
    doubt = np.concatenate([state.doubt.rows[contacts], edit.new_doubts[:, 0]]).clip(0.01, 0.99)
    inner = np.isin(ends, members).all(axis=1) & (area > 0)
    # Odds, squared: a wide contact that looks like membrane is cheaper than a narrow, sure one.
    strength = (np.sqrt(area) * ((1 - doubt) / doubt) ** 2)[inner]
    capacity = np.ceil(strength * (_MOST_CAPACITY / 2 / max(strength.sum(), 1e-9)))
    # The seeds of each colour become one node: 0 and 1.
    node = np.arange(len(members)) + 2
    node[np.searchsorted(members, fragments)] = sides - 1
    a, b = node[np.searchsorted(members, ends[inner].T)].astype(np.int32)
    graph = sparse.csr_array((capacity.astype(np.int32), (a, b)), shape=(len(members) + 2,) * 2)
    graph = graph + graph.T
    spare = (graph - sparse.csgraph.maximum_flow(graph, 0, 1).flow) > 0
    first = np.isin(node, sparse.csgraph.breadth_first_order(spare, 0, return_predecessors=False))
    # Parts that touch neither colour stay with the larger side, which keeps the id.
    reached = sparse.csgraph.breadth_first_order(graph > 0, 1, return_predecessors=False)
    second = np.isin(node, reached) & ~first
    sizes = np.concatenate([state.size.rows, np.zeros(len(added), np.int64)])
    np.add.at(sizes, *edit.size_changes.T)
    return min(members[second], members[first], key=lambda side: sizes[side].sum())
