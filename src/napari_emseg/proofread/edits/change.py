"""What an edit did, in the user's terms: the value that listeners and callers get."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.state import State

Event = Literal["do", "undo", "redo", "voxel size"]


@dataclass(frozen=True)
class Change:
    """What has happened to a project.

    Attributes:
        event: An edit was made, undone or redone, or the project was given a voxel size.
        action: What the edit log calls the edit, such as "merge".
        neurons: The ids that the log names. After a merge the first is the one that is kept, and
            after a split the last is the new one.
        voxel: Where the edit was made, if it has one place.
        affected: The id of every neuron whose voxels, marks, decisions or synapses changed, even
            of one that is gone now.
        labels: Whether any voxel has another id.
        marks: Whether a status, a note, a type or a chosen colour changed.
        synapses: Whether synapses were added, deleted or decided on.
        objects: Whether objects were added or deleted.
    """

    event: Event
    action: str = ""
    neurons: tuple[int, ...] = ()
    voxel: tuple[int, ...] | None = None
    affected: frozenset[int] = frozenset()
    labels: bool = False
    marks: bool = False
    synapses: bool = False
    objects: bool = False

    @classmethod
    def of(cls, event: Event, edit: Edit, state: State) -> Self:
        """`state` must have `edit` applied, even if that is about to be undone."""
        affected = state.ids.rows[np.array(state.bodies_in(edit), np.int64)].tolist()
        return cls(
            event,
            edit.action,
            edit.neurons,
            edit.voxel or None,
            frozenset({*affected, *edit.neurons} - {0}),
            labels=bool(len(edit.moves) or edit.patches),
            marks=bool(edit.annotations),
            synapses=bool(len(edit.new_synapses) or len(edit.old_synapses)),
            objects=bool(edit.object_class),
        )
