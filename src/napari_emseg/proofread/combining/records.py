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
    SynapseValue,
    Version,
)
from napari_emseg.proofread.edits import columns
from napari_emseg.proofread.edits.columns import DECISION, MOVE, table
from napari_emseg.proofread.edits.edit import Annotation, AnnotationChange, Edit
from napari_emseg.proofread.edits.voxel_edits import with_patches
from napari_emseg.proofread.objects import relocated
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
    moves = table(MOVE, first, fragment=np.arange(first), before=state.body.rows, after=stays)
    yield _BLANK.replace(new_ids=new, moves=moves[(stays != moves["before"]) & (stays > 0)])
    for (painted, key, owner, *_), pieces in sorted(fragments.items()):
        box = overlay.state.box_of(np.array(pieces))
        mask = np.isin(overlay.state.fragments.read(box), pieces)
        yield with_patches(state, _BLANK.replace(key=key), [(box, mask, owner)], not painted)
    for fact, neuron in sorted(result.owners.items()):
        before = state.annotations.get(at := int(body_of(np.uint64(neuron))), Annotation())
        after = before._replace(**{fact.kind: fact.value})
        yield _BLANK.replace(key=fact.key, annotations=(AnnotationChange(at, before, after),))


def records(state: State, result: Version, edits: Sequence[Edit]) -> Iterator[tuple[Edit, bool]]:
    """Each edit as what it still says, and whether it is in force. `state` has the tables."""
    said, synapses = defaultdict[str, list[Fact]](list), np.zeros((0, 2, 3), np.int64)
    for fact in result.facts:
        said[fact.key].append(fact)
    for edit in edits:
        record = Edit(action=edit.action, neurons=edit.neurons, voxel=edit.voxel, key=edit.key)
        record = record.replace(author=edit.author, time=edit.time)
        if edit.key in result.in_force:
            facts = sorted(said[edit.key])
            decisions = [f for f in facts if f.kind in (SAME, DIFFERENT)]
            same = [fact.kind == SAME for fact in decisions]
            voxels, under = _located(state, [fact.value for fact in decisions])
            added = _synapses(state, [f.value for f in facts if f.kind == SYNAPSE])
            # A copy's own fragments and contacts have other numbers here.
            answers = edit.answers.copy()
            answers["fragments"] *= answers["fragments"] < state.first_fragments
            record = record.replace(
                decisions=table(DECISION, len(same), same=same, voxels=voxels, fragments=under),
                answers=answers,
                settled=edit.settled[edit.settled < state.first_contacts],
                true_ends=edit.true_ends,
                object_class=edit.object_class,
                objects=relocated(edit.objects, state.fragments),
                object_runs=edit.object_runs,
            )
            if len(added):  # one that another edit has added too takes the place of that
                again = added[is_among(added["sites"], synapses)]
                record = record.replace(new_synapses=added, old_synapses=again)
                synapses = np.concatenate([synapses, added["sites"]])
        yield record, edit.key in result.in_force


def _synapses(state: State, values: Sequence[SynapseValue]) -> np.ndarray:
    sites, fragments = _located(state, [value.sites for value in values])
    said = {name: [getattr(one, name) for one in values] for name in SynapseValue._fields[1:]}
    return table(columns.SYNAPSE, len(values), sites=sites, fragments=fragments, **said)


def _located(state: State, pairs: Sequence[tuple]) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, 3) voxels, and the (n, 2) fragments there."""
    voxels = np.array(pairs, np.int64).reshape(-1, 3)
    return voxels.reshape(-1, 2, 3), state.fragments.at(voxels).reshape(-1, 2)
