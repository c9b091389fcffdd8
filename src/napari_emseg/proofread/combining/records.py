"""A merged version as a journal: the tables, then a record of each of the copies' edits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.combining.version import (
    DIFFERENT,
    SAME,
    SYNAPSE,
    TABLES,
    Fact,
    Version,
)
from napari_emseg.proofread.edits.edit import Edit, Note
from napari_emseg.proofread.edits.voxel_edits import with_patches
from napari_emseg.proofread.state import State
from napari_emseg.proofread.synapses import is_among

_BLANK = Edit(action="", neurons=(), key=TABLES)


def table_edits(
    state: State, result: Version, copies: Sequence[Version], overlay: Overlay
) -> Iterator[Edit]:
    """The edits that make the neurons and their notes. Each must be applied before the next."""
    first, old = state.first_fragments, state.ids.rows
    new = np.setdiff1d(result.ids, old)
    every = np.concatenate([old, new])
    order = np.argsort(every)

    def body_of(ids: np.ndarray | np.uint64) -> np.ndarray:
        return order[np.searchsorted(every[order], ids)]

    body = body_of(result.ids)
    stays, fragments = body[:first].copy(), defaultdict[tuple, list[int]](list)
    for piece in range(first, len(body)):
        start, keys = int(overlay.start[piece]), result.strokes.get(piece)
        # A stroke, or a side of a cut, is one fragment again unless some copy divides it.
        own = [
            int(copy.fragments[piece]) if copy.strokes.get(piece) == keys else start * (not keys)
            for copy in copies
            if copy.fragments is not None
        ]
        if not keys and {*own} == {start}:
            stays[start] = stays[start] or body[piece] * (start > 0)
            if stays[start] == body[piece]:
                continue
        key = " ".join(sorted(keys or [TABLES]))
        fragments[key != TABLES, key, int(body[piece]), start * (not keys), *own].append(piece)
    moves = np.column_stack([np.arange(first), state.body.rows, stays]).astype(np.int64)
    yield _BLANK.but(new_bodies=new[:, None], moves=moves[(stays != moves[:, 1]) & (stays > 0)])
    for (painted, key, owner, *_), pieces in sorted(fragments.items()):
        box = overlay.state.box_of(np.array(pieces))
        mask = np.isin(overlay.state.fragments.read(box), pieces)
        yield with_patches(state, _BLANK.but(key=key), [(box, mask, owner)], not painted)
    for fact, neuron in sorted(result.owners.items()):
        before = state.notes.get(at := int(body_of(np.uint64(neuron))), Note())
        after = before._replace(**{fact.kind: fact.value})
        yield _BLANK.but(key=fact.key, notes=((at, before, after),))


def records(state: State, result: Version, edits: Sequence[Edit]) -> Iterator[tuple[Edit, bool]]:
    """Each edit as what it still says, and whether it is in force. `state` has the tables."""
    said, synapses = defaultdict[str, list[Fact]](list), np.zeros((0, 6), np.int64)
    for fact in result.facts:
        said[fact.key].append(fact)
    for edit in edits:
        record = Edit(action=edit.action, neurons=edit.neurons, voxel=edit.voxel, key=edit.key)
        record = record.but(author=edit.author, time=edit.time)
        if edit.key in result.in_force:
            facts = sorted(said[edit.key])
            decisions = [f for f in facts if f.kind in (SAME, DIFFERENT)]
            same = np.array([fact.kind == SAME for fact in decisions], np.int64)
            added = _located(state, [fact.value for fact in facts if fact.kind == SYNAPSE])
            fragments = edit.answers[:, 3:]
            record = record.but(
                decisions=np.c_[same, _located(state, [fact.value for fact in decisions])],
                # A copy's own fragments and contacts have other numbers here.
                answers=np.c_[edit.answers[:, :3], fragments * (fragments < state.first_fragments)],
                settled=edit.settled[edit.settled[:, 0] < state.first_contacts],
                true_ends=edit.true_ends,
            )
            if len(added):  # one that another edit has added too takes the place of that
                again = added[is_among(added[:, :6], synapses)]
                record = record.but(new_synapses=added, old_synapses=again)
                synapses = np.vstack([synapses, added[:, :6]])
        yield record, edit.key in result.in_force


def _located(state: State, pairs: Sequence[tuple]) -> np.ndarray:
    """(n, 8): two voxels, and the fragments there."""
    voxels = np.array(pairs, np.int64).reshape(-1, 3)
    return np.c_[voxels.reshape(-1, 6), state.fragments.at(voxels).reshape(-1, 2)]
