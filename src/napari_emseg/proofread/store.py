"""An open project's files and state: what `Project` and the docks both work on."""

from collections.abc import Sequence, Sized
from pathlib import Path

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.proofread.edits.authors import default_author, signed
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.export.exporter import Exporter
from napari_emseg.proofread.review.first_ranking import first_ranking
from napari_emseg.proofread.review.queue import ReviewQueue
from napari_emseg.proofread.review.tracing import Tracer
from napari_emseg.proofread.snapshot import LiveLabels, Snapshot
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.chunks import ChunkedVolume
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.voxels import checked_voxels, fragments_at


def starting_state(path: Path) -> tuple[folder.Placement, ChunkedVolume | None, State]:
    """Where a project lies, its image if it has one, and its state before any edit."""
    placement, volumes, base = folder.read_base(path)
    size = placement.voxel_size or ASSUMED_VOXEL_SIZE
    state = State(volumes[folder.FRAGMENTS], volumes.get(folder.MEMBRANES), size, base)
    return placement, volumes.get(folder.RAW), state


class ProjectStore:
    """Keeps the state in step with the journal. Anyone may read; only `commit` and `step` write.

    Attributes:
        path: The project's folder.
        placement: Where the volume lies.
        raw: The project's own copy of the image, if it has one.
        state: The fragments, neurons and contacts as they are now.
        author: The name that new edits bear.
    """

    def __init__(self, path: Path, read_only: bool) -> None:
        folder.require_project(path)
        self.path, self._lock = path, None if read_only else folder.take_lock(path)
        self.author, self._migrated = default_author(), False
        try:
            with damage_named(path):
                self._load()
        except BaseException:
            self.close()
            raise

    def _load(self) -> None:
        self.placement, self.raw, self.state = starting_state(self.path)
        ranking = first_ranking(self.path, self.state)
        self.journal = Journal(self.path / folder.JOURNAL)
        for edit in self.journal.done():
            self.state.require_sound(edit)
            self.state.apply(edit)
        self.state.regroup()
        self.labels, self.queue = LiveLabels(self.state), ReviewQueue(self.state, ranking)

    @property
    def writable(self) -> bool:
        """Whether it was opened for writing, and has not been closed."""
        return self._lock is not None

    def close(self) -> None:
        """Give up the journal and the lock."""
        if hasattr(self, "journal"):
            self.journal.close()
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def commit(self, edit: Edit | None) -> None:
        """Write `edit` to the journal, and only then apply it."""
        self._require_writer()
        if edit is not None:
            if not self._migrated:
                with damage_named(self.path):
                    folder.raise_version(self.path)
                self._migrated = True
            edit = signed(edit, self.author)
            self.journal.append(edit)
            self.state.apply(edit)
            self.state.regroup()

    def step(self, event: str) -> Edit | None:
        """Make an "undo" or a "redo". Returns the edit concerned, if there was one."""
        self._require_writer()
        if (edit := self.journal.step(event)) is not None:
            if event == "undo":
                self.state.revert(edit)
            else:
                self.state.require_sound(edit)
                self.state.apply(edit)
            self.state.regroup()
        return edit

    def exporter(self, neurons: Sequence[int] | None) -> Exporter:
        """One for these neurons, or all, as they are now."""
        if neurons is not None and not (isinstance(neurons, Sized) and len(neurons)):
            raise InputError("neurons is not a list of ids", "give at least one, or None for all")
        chosen = None if neurons is None else [self.body_of(neuron) for neuron in neurons]
        contacts = self.state.ends.rows[self.state.area.rows > 0]
        snapshot, synapses = Snapshot.of(self.state), self.state.synapses.fragments
        return Exporter(self.path, snapshot, self.placement, chosen, contacts, synapses)

    def tracer(self, neuron: object) -> Tracer:
        """One for this neuron as it is now."""
        state = self.state
        true_ends = state.true_ends.rows.copy()
        return Tracer(Snapshot.of(state), self.body_of(neuron), state.voxel_size, true_ends)

    def tracer_between(self, a: Sequence[int], b: Sequence[int]) -> tuple[Tracer, np.ndarray]:
        """One for the neuron that holds both voxels, and those, checked."""
        state = self.state
        voxels = np.vstack([checked_voxels(state, voxel)[:1] for voxel in (a, b)])
        first, second = state.ids.rows[state.body.rows[fragments_at(state, voxels)]].tolist()
        if first != second:
            raise InputError(
                f"the voxels lie in neurons {first} and {second}", "pick both in the same neuron"
            )
        return self.tracer(first), voxels

    def body_of(self, neuron: object) -> int:
        """The state's row for a neuron's id."""
        if isinstance(neuron, int | np.integer) and 0 < int(neuron) < 2**64:
            for body in np.flatnonzero(self.state.ids.rows == np.uint64(neuron)).tolist():
                if self.state.network.body_size[body]:
                    return body
        raise InputError(f"there is no neuron with the id {neuron}", "look it up in the labels")

    def _require_writer(self) -> None:
        if not self.writable:
            raise InputError(f"{self.path} is closed, or open read-only", "open it again to edit")
