"""The copies to combine, and what each holds true.

One rule runs through all of it. What an edit says counts for as long as every copy that knows of
the edit still upholds it. So a later change overrules the history that it was made on, and two
changes that were made apart both count.
"""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.proofread.edits.edit import DONE, Conflict, Note
from napari_emseg.proofread.review.conflicts import open_conflicts
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.store import starting_state
from napari_emseg.proofread.voxels import Voxel

TABLES = "tables"
"""The key of what a project starts from, and of the edits that build a combination's tables."""


class Decision(NamedTuple):
    """The word of the edit `key` on two voxels."""

    key: str
    same: bool
    points: tuple[Voxel, Voxel]


class Entry(NamedTuple):
    """A neuron's "status" or "text", as the edit `key` set it."""

    key: str
    field: str
    value: str


class Copy:
    """One project, read once and never written.

    Attributes:
        edits: By key, oldest first, all that it has ever held, but for a combination's tables.
        applied: The edits in force, oldest first.
    """

    def __init__(self, path: Path) -> None:
        folder.require_project(path)
        self.path = path
        with damage_named(path), closing(Journal(path / folder.JOURNAL)) as journal:
            self.placement, _, self.state = starting_state(path)
            with (path / folder.BASE).open("rb") as file:
                self.start = hashlib.file_digest(file, "sha256").digest()
            history, self._inherited = journal.everything(), len(self.state.decisions.rows)
            self.applied = [edit for edit, in_force in history if in_force]
            for edit in self.applied:
                self.state.require_sound(edit)
                self.state.apply(edit)
        self.state.regroup()
        self.edits = {edit.key: edit for edit, _ in history if edit.action}
        self.in_force = {TABLES, *(edit.key for edit in self.applied)}

    def knows(self, key: str) -> bool:
        """Whether it holds this edit, in force or not."""
        return key == TABLES or key in self.edits

    @cached_property
    def decisions(self) -> dict[Decision, tuple[int, int]]:
        """Those that stand here, each with its two fragments."""
        keys = [TABLES] * self._inherited
        keys += [edit.key for edit in self.applied for _ in edit.decisions]
        rows, stands = self.state.decisions.rows.tolist(), self.state.decisions_stand()
        return {
            Decision(key, bool(row[0]), (tuple(row[1:4]), tuple(row[4:7]))): (row[7], row[8])
            for key, row, standing in zip(keys, rows, stands, strict=True)
            if standing
        }

    @cached_property
    def entries(self) -> dict[Entry, int]:
        """The statuses and notes that stand here, each with its body."""
        last: dict[tuple[int, str], Entry] = {}
        for edit in self.applied:
            for body, before, after in edit.notes:
                for field, old, new in zip(Note._fields, before, after, strict=True):
                    if old != new:
                        last[body, field] = Entry(edit.key, field, new)
        sizes = self.state.network.body_size
        return {entry: body for (body, _), entry in last.items() if sizes[body]}

    @cached_property
    def conflicts(self) -> list[Conflict]:
        """Those of an earlier combination that are still open here."""
        return [conflict for conflict, _ in open_conflicts(self.state)]

    @cached_property
    def upheld(self) -> set[object]:
        """The keys of its edits in force, and all that stands here."""
        return {*self.in_force, *self.decisions, *self.entries, *self.conflicts}

    def body_at(self, voxel: Voxel) -> int:
        """The body there now."""
        return int(self.state.body.rows[self.state.fragments[voxel]])


class Copies(list[Copy]):
    """In an order of their own, so that the order in which they were named cannot matter."""

    def __init__(self, paths: Sequence[Path]) -> None:
        copies = [Copy(path) for path in paths]
        for other in copies[1:]:
            if (other.start, other.placement) != (copies[0].start, copies[0].placement):
                raise InputError(
                    f"{copies[0].path} and {other.path} are not copies of one project, as they "
                    "start from different neurons",
                    "combine only copies of the same folder",
                )
        super().__init__(sorted(copies, key=lambda c: [(k, k in c.in_force) for k in c.edits]))
        self.edits = {key: edit for copy in self for key, edit in copy.edits.items()}

    def still_held(self, key: str, said: str | Decision | Entry | Conflict) -> bool:
        """Whether every copy that knows of the edit `key` upholds it, or this that it has said."""
        return all(said in copy.upheld for copy in self if copy.knows(key))

    def author_of(self, key: str) -> str:
        """A name for a remark."""
        return (key in self.edits and self.edits[key].author) or "one copy"

    @cached_property
    def done(self) -> list[dict[int, str]]:
        """For each copy, the bodies that count as done, each with the key of that mark."""
        return [
            {
                body: entry.key
                for entry, body in copy.entries.items()
                if entry[1:] == ("status", DONE) and self.still_held(entry.key, entry)
            }
            for copy in self
        ]

    def locked(self, index: int) -> np.ndarray:
        """For each body of one copy, whether it counts as done."""
        locked = np.zeros(len(self[index].state.ids.rows), bool)
        locked[list(self.done[index])] = True
        return locked
