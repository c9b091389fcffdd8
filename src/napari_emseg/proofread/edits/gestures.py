"""From what the user does to an `Edit`. Nothing here changes the state."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_emseg.core.blocks import Box, corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message
from napari_emseg.proofread.edits.columns import DECISION, MOVE, table
from napari_emseg.proofread.edits.cuts import NeuronGraph, cut_fragment, find_leak, is_speck
from napari_emseg.proofread.edits.edit import (
    DONE,
    Annotation,
    AnnotationChange,
    Edit,
)
from napari_emseg.proofread.edits.voxel_edits import with_patches
from napari_emseg.proofread.state import State
from napari_emseg.proofread.voxels import checked_voxel, checked_voxels, fragments_at, voxel_within


def require_unlocked(state: State, bodies: ArrayLike) -> None:
    """Raise `InputError` if any of these is marked done."""
    for body in np.ravel(bodies).tolist():
        if state.annotations.get(body, Annotation()).status == DONE:
            raise InputError(
                f"neuron {state.ids.rows[body]} is marked done, and so locked",
                "mark it to do first",
            )


def decision(state: State, a: ArrayLike, b: ArrayLike, *, same: bool) -> Edit:
    """The user's word that two voxels do, or do not, lie in one neuron. It moves nothing."""
    voxels = np.concatenate([checked_voxel(state, a), checked_voxel(state, b)])
    fragments = fragments_at(state, voxels)
    return Edit(
        action="confirm same" if same else "confirm different",
        neurons=_ids(state, state.body.rows[fragments]),
        voxel=tuple(voxels[0].tolist()),
        decisions=table(DECISION, same=same, voxels=voxels, fragments=fragments),
    )


def merge(state: State, a: ArrayLike, b: ArrayLike) -> Edit | None:
    """Join two neurons under the larger one's id. None if they are one already."""
    edit = decision(state, a, b, same=True)
    bodies = state.body.rows[edit.decisions["fragments"][0]].tolist()
    kept, absorbed = sorted(bodies, key=lambda body: -state.network.body_size[body])
    if kept == absorbed:
        return None
    require_unlocked(state, bodies)
    mine, theirs = (state.annotations.get(body, Annotation()) for body in (kept, absorbed))
    both = mine.joined(theirs)
    changes = AnnotationChange(kept, mine, both), AnnotationChange(absorbed, theirs, Annotation())
    return edit.replace(
        action="merge",
        neurons=_ids(state, [kept, absorbed]),
        moves=_moves(state.members(absorbed), absorbed, kept),
        annotations=changes if theirs != Annotation() else (),
    )


def detach(state: State, voxel: ArrayLike) -> Edit:
    """Make the fragment under `voxel` a neuron of its own."""
    voxels = checked_voxel(state, voxel)
    (fragment,) = fragments_at(state, voxels)
    body = state.body.rows[fragment]
    require_unlocked(state, body)
    others = np.setdiff1d(state.members(body), fragment)
    if not len(others):
        raise InputError(f"neuron {state.ids.rows[body]} is one fragment", "split it with seeds")
    largest = int(others[state.size.rows[others].argmax()])
    edit = decision(state, voxels, voxel_within(state, largest), same=False)
    return parted(state, edit.replace(action="detach"), body, np.array([fragment]))


def split(state: State, first: ArrayLike, second: ArrayLike) -> Edit:
    """Part one neuron between two sets of seeds."""
    groups = [np.unique(checked_voxels(state, seeds), axis=0) for seeds in (first, second)]
    seeds, sides = np.concatenate(groups), np.repeat([1, 2], [len(group) for group in groups])
    if len(np.unique(seeds, axis=0)) < len(seeds):
        raise InputError("one voxel has seeds of both colours", "move one of them")
    fragments = fragments_at(state, seeds)
    body, *others = np.unique(state.body.rows[fragments]).tolist()
    if others:
        raise InputError("the seeds lie in different neurons", "place them all in the one to split")
    require_unlocked(state, body)
    edit = Edit(action="split", neurons=(), voxel=tuple(seeds[0].tolist()))
    pieces: list[tuple[Box, np.ndarray, int]] = []

    def cut_out(fragment: int, box: Box, mask: np.ndarray) -> int:
        within, piece = np.flatnonzero(fragments == fragment), len(state.body.rows) + len(pieces)
        fragments[within[mask[tuple((seeds[within] - corner_of(box)).T)]]] = piece
        pieces.append((box, mask, body))
        return piece

    for shared in np.intersect1d(fragments[sides == 1], fragments[sides == 2]):
        within = fragments == shared
        cut_out(shared, *cut_fragment(state, shared, seeds[within], sides[within]))
    if pieces:
        edit = with_patches(state, edit, pieces, inherit=True)
    graph = NeuronGraph.of(state, edit, body)
    partition = graph.agglomerated(fragments, sides)
    if not pieces and (leak := find_leak(state, graph, partition, seeds)):
        piece = cut_out(leak.fragment, leak.box, leak.mask)
        edit = with_patches(state, edit, pieces, inherit=True)
        graph = NeuronGraph.of(state, edit, body)
        held = np.r_[fragments, piece, leak.fragment], np.r_[sides, leak.side, 3 - leak.side]
        partition = graph.agglomerated(*held)
    # Every seed is tied to the first of its colour, and those two are kept apart.
    heads = np.where(sides == 1, 0, len(groups[0]))
    heads[len(groups[0])] = 0
    pairs = np.column_stack([heads, np.arange(len(seeds))])[1:]
    same = np.equal(*sides[pairs].T)
    rows = table(DECISION, len(pairs), same=same, voxels=seeds[pairs], fragments=fragments[pairs])
    edit = edit.replace(decisions=rows)
    return parted(state, edit, body, graph.smaller(partition))


def speck_in(state: State, edit: Edit) -> Message | None:
    """A warning, if a split would take only a speck off a far larger neuron."""
    leaving, changes = edit.moves["fragment"], edit.size_changes
    count = state.size.rows[leaving[leaving < len(state.size.rows)]].sum()
    count += changes["gain"][np.isin(changes["fragment"], leaving)].sum()
    whole = state.network.body_size[edit.moves["before"][0]]
    if not is_speck(count, whole):
        return None
    return Message(
        f"the split takes only {count:,} of the {whole:,} voxels off neuron {edit.neurons[0]}",
        "if it should be more, undo it, and place more seeds in that part",
    )


def parted(state: State, edit: Edit, body: int, leaving: np.ndarray) -> Edit:
    """`edit`, with the fragments `leaving` moved from `body` to a new neuron."""
    require_unlocked(state, body)
    new_id = unused_ids(state, 1).item()
    return edit.replace(
        neurons=(*_ids(state, [body]), new_id),
        new_ids=np.array([new_id], np.uint64),
        moves=_moves(leaving, body, len(state.ids.rows)),
    )


def paint(
    state: State, box: Box, mask: np.ndarray, body: int | None, within: int | None = None
) -> Edit | None:
    """Give the voxels of `mask` to `body`: 0 erases, and None is a new neuron.

    Neurons that are done are painted around, as are all but the body `within`, if that is given.
    Returns None if nothing would change.
    """
    edit = Edit(action="paint" if body != 0 else "erase", neurons=())
    if body is None:
        new_id, body = unused_ids(state, 1).item(), len(state.ids.rows)
        edit = edit.replace(neurons=(new_id,), new_ids=np.array([new_id], np.uint64))
    else:
        require_unlocked(state, body)
        edit = edit.replace(neurons=_ids(state, [body]) if body else ())
    under = state.body.rows[state.fragments.read(box)]
    mask = mask & (under != body) & ~state.locked()[under]
    if within is not None:
        require_unlocked(state, within)
        mask &= under == within
    if not mask.any():
        return None
    voxel = corner_of(box) + np.unravel_index(mask.argmax(), mask.shape)
    return with_patches(
        state, edit.replace(voxel=tuple(voxel.tolist())), [(box, mask, body)], False
    )


def erase(state: State, body: int) -> Edit:
    """Rub out a whole neuron."""
    require_unlocked(state, body)
    box = state.box_of(state.members(body))
    edit = paint(state, box, state.body.rows[state.fragments.read(box)] == body, 0)
    assert edit is not None
    return edit


def true_end(state: State, voxel: ArrayLike) -> Edit:
    """The user's word that a neuron really ends here."""
    voxels = checked_voxel(state, voxel)
    neurons = _ids(state, state.body.rows[fragments_at(state, voxels)])
    return Edit(
        action="mark true end", neurons=neurons, voxel=tuple(voxels[0].tolist()), true_ends=voxels
    )


def _moves(fragments: np.ndarray, before: int, after: int) -> np.ndarray:
    return table(MOVE, len(fragments), fragment=fragments, before=before, after=after)


def _ids(state: State, bodies: Sequence[int] | np.ndarray) -> tuple[int, ...]:
    return tuple(dict.fromkeys(state.ids.rows[bodies].tolist()))


def unused_ids(state: State, count: int) -> np.ndarray:
    """Ids for new neurons."""
    ids = state.ids.rows
    if (largest := ids.max()) < 2**64 - count - 1:
        return largest + np.arange(1, count + 1, dtype=np.uint64)
    return np.setdiff1d(np.arange(len(ids) + count, dtype=np.uint64), ids)[:count]


def overruled_by(state: State, edit: Edit) -> np.ndarray:
    """The standing decisions that `edit` would end. The latest is last."""
    decisions = state.standing_decisions()
    fragments = decisions["fragments"].copy()
    for patch in edit.patches:
        fragments[tuple(patch.covered(decisions["voxels"]).T)] = patch.fragment
    first, second = state.body_after(edit)[fragments.T]
    return decisions[(first == second) != decisions["same"]]
