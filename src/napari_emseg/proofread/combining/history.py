"""The combined project's journal: the tables, then every copy's edits, then what is left to ask."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from napari_emseg.proofread.combining.copies import TABLES, Copies, Decision, Entry
from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.combining.parts import Dispute
from napari_emseg.proofread.edits.edit import Conflict, Edit, Note
from napari_emseg.proofread.edits.voxel_edits import DRAWN_DOUBT
from napari_emseg.proofread.state import State
from napari_emseg.proofread.synapses import Synapses, is_among
from napari_emseg.proofread.voxels import voxel_within


def table_edits(overlay: Overlay, ids: np.ndarray) -> tuple[list[Edit], np.ndarray]:
    """The edits that give each fragment the neuron with its id, and each fragment's body then."""
    state = overlay.state
    first, old = state.first_fragments, state.ids.rows[:-1]
    new = np.setdiff1d(ids, old)
    every = np.concatenate([old, new])
    order = np.argsort(every)
    body = order[np.searchsorted(every[order], ids)]
    moves = np.column_stack([np.arange(first), state.body.rows[:first], body[:first]])
    moves = moves[(moves[:, 1] != moves[:, 2]) & (moves[:, 2] > 0)].astype(np.int64)
    edits, fragment = (
        [Edit(action="", neurons=(), key=TABLES, new_bodies=new[:, None], moves=moves)],
        first,
    )
    for edit in overlay.edits:
        added, doubts = edit.new_fragments.copy(), edit.new_doubts
        added[:, 0], fragment = body[fragment : fragment + len(added)], fragment + len(added)
        if edit.key != TABLES:
            doubts = DRAWN_DOUBT * np.not_equal(*body[edit.new_contacts[:, :2]].T)[:, None]
        edits.append(edit.but(new_fragments=added, new_doubts=doubts.astype(np.float32)))
    return edits, body


def records(
    copies: Copies,
    state: State,
    body: np.ndarray,
    ids: np.ndarray,
    entries: dict[int, list[Entry]],
    last: Edit,
) -> Iterator[tuple[Edit, bool]]:
    """Each edit of the copies, then `last`, as what it still says; and whether it is in force.

    Args:
        body: For each fragment.
        ids, entries: For each body.
    """
    decided, noted = defaultdict[str, dict[Decision, None]](dict), defaultdict(list)
    for copy in copies:
        for decision in copy.decisions:
            if copies.still_held(decision.key, decision):
                decided[decision.key][decision] = None
    for owner, found in entries.items():
        for entry in found:
            noted[entry.key].append((owner, entry))
    notes, synapses = defaultdict[int, Note](Note), Synapses()
    lists = ([*copy.edits.values()] for copy in copies)
    edits = {edit.key: edit for edit in heapq.merge(*lists, key=lambda e: (e.time, e.key))}
    for key in (key for key in noted if key not in edits):
        owner, entry = noted[key][0]
        action = f"mark {entry.value}" if entry.field == "status" else "note"
        edits[key] = last.but(key=key, action=action, neurons=(int(ids[owner]),))
    for key, edit in {**edits, last.key: last}.items():
        record = Edit(action=edit.action, neurons=edit.neurons, voxel=edit.voxel, key=key)
        record = record.but(author=edit.author, time=edit.time)
        in_force = copies.still_held(key, key)
        if in_force:
            changes = []
            for owner, entry in noted[key]:
                before = notes[owner]
                notes[owner] = before._replace(**{entry.field: entry.value})
                changes.append((owner, before, notes[owner]))
            added, removed = _synapse_changes(state, synapses, edit)
            fragments = edit.answers[:, 3:]
            record = record.but(
                notes=tuple(changes),
                decisions=_decision_rows(state, body, [*decided[key]]),
                # A copy's own fragments and contacts have other numbers here.
                answers=np.c_[edit.answers[:, :3], fragments * (fragments < state.first_fragments)],
                settled=edit.settled[edit.settled[:, 0] < state.first_contacts],
                true_ends=edit.true_ends,
                new_synapses=added,
                old_synapses=removed,
                conflicts=last.conflicts if edit is last else (),
            )
        yield record, in_force


def _synapse_changes(state: State, synapses: Synapses, edit: Edit) -> tuple[np.ndarray, np.ndarray]:
    sites = edit.new_synapses[:, :6]
    sites = sites[~is_among(sites, synapses.sites)] if len(sites) else sites
    added = np.hstack([sites, state.fragments.at(sites.reshape(-1, 3)).reshape(-1, 2)])
    removed = edit.old_synapses
    removed = synapses.rows[synapses.among(removed[:, :6])] if len(removed) else removed
    synapses.change(added, removed)
    return added, removed


def _decision_rows(state: State, body: np.ndarray, decisions: Sequence[Decision]) -> np.ndarray:
    """Those that hold in the result."""
    rows = []
    for _, same, (a, b) in decisions:
        fragments = [state.fragments[a], state.fragments[b]]
        if all(fragments) and np.equal(*body[fragments]) == same:
            rows.append([same, *a, *b, *fragments])
    return np.array(rows, np.int64).reshape(-1, 9)


def conflicts_of(
    copies: Copies, state: State, neuron: np.ndarray, disputes: Sequence[Dispute], key: str
) -> tuple[Conflict, ...]:
    """One for each pair of neurons in dispute, with those still open from earlier combinations."""
    found = [
        conflict
        for conflict in sorted({conflict for copy in copies for conflict in copy.conflicts})
        if copies.still_held(conflict.origin, conflict)
    ]
    for index, (fragments, remark, points, group, erased) in enumerate(disputes):
        if np.not_equal(*neuron[list(fragments)]):
            if points is None or tuple(state.fragments[voxel] for voxel in points) != fragments:
                points = voxel_within(state, fragments[0]), voxel_within(state, fragments[1])
            remark = remark[0].upper() + remark[1:] if remark.startswith("one copy") else remark
            found.append(Conflict(points, remark, f"{key} {group or index}", key, erased))
    by_pair: dict[frozenset[int], Conflict] = {}
    for conflict in found:
        pair = frozenset(int(neuron[state.fragments[voxel]]) for voxel in conflict.points)
        if len(pair - {0}) == 2:
            by_pair.setdefault(pair, conflict)
    return tuple(by_pair.values())
