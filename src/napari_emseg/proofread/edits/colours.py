"""The colours of a project's neurons: chosen, or automatic so that those that touch differ.

A project stores the automatic ones that it starts with, and each edit those that it changes. So
they are the same whenever it is opened, and undo brings them back.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.measure import colouring
from napari_emseg.proofread.edits.columns import RECOLOURING, table
from napari_emseg.proofread.edits.edit import Annotation, Edit
from napari_emseg.proofread.state import State


class ColourTable(NamedTuple):
    """For each of `ids`, its row of 256 in `palette`. Chosen colours take rows that are spare."""

    ids: np.ndarray
    rows: np.ndarray
    palette: np.ndarray

    @classmethod
    def of(cls, state: State) -> "ColourTable":
        """Where more colours were chosen than rows are spare, the rest get the nearest."""
        rows, palette = state.colour.rows.copy(), colouring.palette().copy()
        if chosen := [body for body, said in state.annotations.items() if said.colour]:
            rgb = rgb_of(chosen, rows, state.annotations)
            wanted, which = np.unique(rgb, axis=0, return_inverse=True)
            spare = np.flatnonzero(np.bincount(rows, minlength=len(palette))[1:] == 0) + 1
            spare = spare[::-1][: len(wanted)]
            palette[spare] = wanted[: len(spare)]
            rows[chosen] = 1 + np.abs(wanted[:, None] - palette[1:]).sum(axis=2).argmin(1)[which]
        return cls(state.ids.rows.copy(), rows, palette)


def rgb_of(
    bodies: Sequence[int], automatic: np.ndarray, annotations: Mapping[int, Annotation]
) -> np.ndarray:
    """(n, 3): the colour that was chosen for each of `bodies`, or else its automatic one."""
    rgb = colouring.palette()[automatic[np.array(bodies, np.int64)]]
    for row, body in enumerate(bodies):
        if body in annotations and (code := annotations[body].colour):
            rgb[row] = np.frombuffer(bytes.fromhex(code[1:]), np.uint8) / 255
    return rgb


def lacks_colours(edit: Edit) -> bool:
    """Whether it changes which neurons touch, and does not say how their colours follow.

    Such are those of formats 1 to 3, and those that carry work over or combine copies. They all
    come before any other edit, and `colour_afresh` stands in for them.
    """
    return bool(len(edit.moves) or edit.patches) and not edit.has_colours


def with_colours(state: State, edit: Edit) -> Edit:
    """`edit`, colouring its new neurons, and the smaller of two alike that it brings together."""
    if not lacks_colours(edit):
        return edit
    body, added = state.body_after(edit), len(edit.new_ids)
    before = np.concatenate([state.colour.rows, np.zeros(added, np.uint8)])
    sizes = np.concatenate([state.network.body_size, np.ones(added, np.int64)])
    grown = edit.area_changes["contact"][edit.area_changes["gain"] > 0]

    def touching(fragments: np.ndarray) -> np.ndarray:
        contacts = state.contacts_of(fragments[fragments < len(state.body.rows)])
        contacts = np.concatenate([contacts[state.area.rows[contacts] > 0], grown])
        pairs = body[np.concatenate([state.ends.rows[contacts], edit.new_contacts["ends"]])]
        # The two sides of a split must differ even if they do not touch.
        parted = edit.moves[: bool(added)]
        return np.concatenate([pairs, np.column_stack([parted["before"], parted["after"]])])

    rows, after = colouring.clashing(before, touching(edit.moves["fragment"]), sizes), before.copy()
    if len(rows):
        needy = np.zeros(len(before), bool)
        needy[rows] = True
        colouring.recolour(after, rows, touching(np.flatnonzero(needy[body])))
    changes = table(RECOLOURING, len(rows), body=rows, before=before[rows], after=after[rows])
    return edit.replace(recolourings=changes, has_colours=True)


def colour_afresh(state: State) -> None:
    """Give the neurons their starting colours, as far as those still keep them apart."""
    colours, first = state.colour.rows, state.first_colours
    colours[: len(first)], colours[len(first) :] = first, 0
    pairs = state.body.rows[state.ends.rows[state.area.rows > 0]]
    colouring.recolour(colours, colouring.clashing(colours, pairs, state.network.body_size), pairs)
