"""Neurons and their parts as masks, and an edit that is worked out but not yet made."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.lazy import ObjectMask
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.edits.gestures import overruled_by
from napari_emseg.proofread.state import State, constraints_of


class NeuronMask(ObjectMask):
    """A neuron, or a part of one, as a lazy array that later edits do not reach.

    Args:
        edit: One that is not made yet, whose cuts the `fragments` count on.

    Attributes:
        neuron: The id that these voxels have.
        count: How many they are.
        key: Equal for two masks of the same voxels, so that what is made of them can be kept.
    """

    def __init__(self, state: State, fragments: np.ndarray, edit: Edit | None = None) -> None:
        volume, key = copy.copy(state.fragments), hashlib.sha256()
        bodies, boxes, sizes = state.body.rows, state.box.rows, state.size.rows
        if edit is not None and edit.patches:
            added, changes = edit.new_fragments, edit.size_changes
            bodies, boxes = np.r_[bodies, added["body"]], np.r_[boxes, added["box"]]
            sizes = np.r_[sizes, np.zeros(len(added), sizes.dtype)]
            np.add.at(sizes, changes["fragment"], changes["gain"])
            for patch in edit.patches:
                volume.push(patch)
                key.update(patch.bits)
        super().__init__(volume, fragments, boxes[fragments])
        key.update(np.r_[fragments, sizes[fragments], boxes[fragments].flat].astype(np.int64))
        reshaped = [state.reshaped[fragment] for fragment in fragments.tolist()]
        key.update(repr(reshaped).encode() if any(reshaped) else b"")
        self.neuron = int(state.ids.rows[bodies[fragments[0]]])
        self.count, self.key = int(sizes[fragments].sum()), key.digest()


@dataclass(frozen=True, eq=False)
class EditPreview:
    """What a merge, a split or a detach would do. `Project.apply` then does just that.

    Attributes:
        parts: The two that it would join or part. The first holds the first voxel that was given.
        overruled: The latest of the user's decisions that it goes against, if there is one.
    """

    parts: tuple[NeuronMask, NeuronMask]
    overruled: Constraint | None
    _edit: Edit = field(repr=False)
    _revision: tuple[int, int] = field(repr=False)

    @classmethod
    def of(cls, state: State, edit: Edit) -> Self:
        """`edit` moves fragments from one body to another, and its first decision says which."""
        moved, (_, before, after) = edit.moves["fragment"], edit.moves[0].tolist()
        bodies = np.r_[state.body.rows, edit.new_fragments["body"]]
        others = np.setdiff1d(
            np.flatnonzero(bodies == (before if len(edit.new_ids) else after)), moved
        )
        parts: Sequence[np.ndarray] = (moved, others)
        if edit.decisions["fragments"][0, 0] not in moved:
            parts = parts[::-1]
        first, second = (NeuronMask(state, part, edit) for part in parts)
        overruled = constraints_of(overruled_by(state, edit)[-1:])
        return cls(
            (first, second), next(iter(overruled), None), edit, (state.token, state.revision)
        )

    def edit_for(self, state: State) -> Edit | None:
        """The edit, unless `state` is another's or has changed since."""
        return self._edit if self._revision == (state.token, state.revision) else None
