"""Laying all copies' cuts and strokes over each other, to get fragments that all can name."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from napari_emseg.core.blocks import Box, bounding_box, corner_of, shape_of, shared_part
from napari_emseg.core.progress import Progress, reported
from napari_emseg.proofread.combining.copies import TABLES, Copies
from napari_emseg.proofread.edits.edit import Edit, Patch
from napari_emseg.proofread.edits.voxel_edits import with_patches
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage.chunks import Place

UNKNOWN = -1
_STROKES = ("paint", "erase", "")  # the last is one that an earlier combination has kept


class Overlay(NamedTuple):
    """The combined fragments.

    Attributes:
        state: The starting state with `edits` applied. Its bodies mean nothing yet.
        edits: One for each new fragment or erased piece, under the key of its stroke if it has one.
        fragments: (copies, fragments): each one's fragment in each copy; 0 if erased there, and
            `UNKNOWN` where it was painted without that copy's knowledge.
        strokes: For each painted fragment, by copy, the key of the stroke, or of the mark as done,
            by which that copy lays claim to it.
    """

    state: State
    edits: list[Edit]
    fragments: np.ndarray
    strokes: dict[int, dict[int, str]]


def overlay_of(copies: Copies, state: State, progress: Progress) -> Overlay:
    """Apply the copies' changes of voxels to `state`, which is what they all started from."""
    keys = ["", *sorted(copies.edits, key=lambda key: (copies.edits[key].time, key))]
    count, edits, strokes = len(copies), [], dict[int, dict[int, str]]()
    fragments = [np.tile(np.arange(len(state.body.rows)), (count, 1))]
    pieces = _pieces(copies, state, keys, progress)
    state.ids.push(np.zeros(1))  # a body for the new fragments, until theirs are known
    for row in reported(sorted(pieces), "Laying the strokes and cuts together", progress):
        own, by = np.array(row[1 : 1 + count]), row[1 + count :]
        claims = {index: keys[stroke] for index, stroke in enumerate(by) if stroke}
        key = keys[min(stroke for stroke in by if stroke > 0)] if claims else TABLES
        for index in (index for index in claims if by[index] < 0):
            claims[index] = copies.done[index][copies[index].state.body.rows[own[index]]]
        body = len(state.ids.rows) - 1 if (own > 0).any() else 0
        if body:
            strokes |= {len(state.body.rows): claims} if claims else {}
            fragments.append(own[:, None])
        blank = Edit(action="", neurons=(), key=key)
        edits.append(with_patches(state, blank, [(*_joined(pieces[row]), body)], not claims))
        state.apply(edits[-1])
    state.regroup()
    return Overlay(state, edits, np.hstack(fragments), strokes)


def _pieces(
    copies: Copies, state: State, keys: list[str], progress: Progress
) -> dict[tuple[int, ...], list[Patch]]:
    """The changed voxels, by (starting fragment, fragment in each copy, claim of each copy)."""
    number = {key: at for at, key in enumerate(keys)}
    knows = np.array([[copy.knows(key) for key in keys] for copy in copies])
    locked = [copies.locked(index) for index in range(len(copies))]
    painted: dict[Place, list[tuple[int, int, Patch]]] = defaultdict(list)
    for index, copy in enumerate(copies):
        for edit in copy.applied:
            is_stroke = edit.action in _STROKES and edit.key != TABLES
            for patch in edit.patches:
                for place in state.fragments.places(patch.box):
                    painted[place] += [(index, number[edit.key], patch)] if is_stroke else []
    pieces = defaultdict(list)
    for place in reported(sorted(painted), "Comparing the strokes and cuts", progress):
        box = state.fragments.box_of(place)
        start = state.fragments.read(box)
        own = np.array([copy.state.fragments.read(box) for copy in copies], np.int64)
        by = np.zeros(own.shape, np.int32)
        for index, stroke, patch in painted[place]:
            in_box, in_patch = shared_part(box, patch.box)
            by[index][in_box][patch.mask()[in_patch]] = stroke
        changed = ((own != start) | (by > 0)).any(axis=0)
        own, by = own[:, changed], by[:, changed]
        done = [locked[at][copy.state.body.rows[own[at]]] for at, copy in enumerate(copies)]
        rows = _claims(start[changed], own, by, knows, np.array(done))
        kinds, kind = np.unique(rows, axis=1, return_inverse=True)
        volume = np.full(changed.shape, -1, np.int32)
        volume[changed] = kind.ravel()
        for at, row in enumerate(map(tuple, kinds.T.tolist())):
            if any(row[1 + len(copies) :]) or {*row[1 : 1 + len(copies)]} - {row[0], UNKNOWN}:
                tight = bounding_box(mask := volume == at)
                pieces[row].append(Patch.of(corner_of(box) + corner_of(tight), mask[tight], 0))
    return pieces


def _claims(
    start: np.ndarray, own: np.ndarray, by: np.ndarray, knows: np.ndarray, done: np.ndarray
) -> np.ndarray:
    """A column of `_pieces`' key for each voxel. A claim is a stroke's number, or -1 for done."""
    counts = np.array([(mine > 0) & ~(knows[:, mine] & (by != mine)).any(axis=0) for mine in by])
    painted, claims = counts.any(axis=0), by * counts
    unheard = np.array([(counts & ~known[by]).any(axis=0) for known in knows])
    claims[done & unheard & ~counts] = -1
    speaks = np.where(painted, claims != 0, by == 0)
    return np.vstack([start * ~painted, np.where(speaks, own, UNKNOWN), claims])


def _joined(patches: list[Patch]) -> tuple[Box, np.ndarray]:
    sides = zip(*(patch.box for patch in patches), strict=True)
    box = tuple(slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in sides)
    mask = np.zeros(shape_of(box), bool)
    for patch in patches:
        mask[shared_part(box, patch.box)[0]] |= patch.mask()
    return box, mask
