"""An open project's files and state: what lies behind `Project`."""

import os
from collections.abc import Iterable, Sequence, Sized
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeGuard

import numpy as np
from psygnal import SignalInstance

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, VoxelSize
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.tables.origins import first_voxel
from napari_emseg.proofread.edits.change import Change, Event
from napari_emseg.proofread.edits.colours import colour_afresh, lacks_colours, with_colours
from napari_emseg.proofread.edits.edit import Edit, default_author, signed
from napari_emseg.proofread.export.exporter import Exporter
from napari_emseg.proofread.measuring import Measured, Measurer
from napari_emseg.proofread.objects import object_classes
from napari_emseg.proofread.review.first_ranking import first_ranking
from napari_emseg.proofread.review.queue import ReviewQueue
from napari_emseg.proofread.review.synapse_queue import SynapseQueue
from napari_emseg.proofread.review.tracing import Tracer
from napari_emseg.proofread.snapshot import LiveLabels, Snapshot
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.chunks import ChunkedVolume
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.storage.lock import WriterLock
from napari_emseg.proofread.storage.places import Places, write_places
from napari_emseg.proofread.voxels import checked_voxel, fragments_at
from napari_emseg.proofread.wiring import Wiring


def starting_state(path: Path) -> tuple[folder.Placement, ChunkedVolume | None, State]:
    """Where a project lies, its image if it has one, and its state before any edit."""
    placement, volumes, base = folder.read_base(path)
    size = placement.voxel_size or ASSUMED_VOXEL_SIZE
    state = State(volumes[folder.FRAGMENTS], volumes.get(folder.MEMBRANES), size, base)
    state.counted_size = folder.counted_size(path)
    return placement, volumes.get(folder.RAW), state


def replay(path: Path, journal: Journal, state: State) -> None:
    """Bring the starting `state` of the project in `path` up to date."""
    if not state.first_colours.any():  # it was made before format 4
        state.regroup()
        colour_afresh(state)
        state.first_colours = state.colour.rows.copy()
    uncoloured = False
    with damage_named(path / folder.JOURNAL):
        edits = list(journal.done())
        for edit in edits:
            if uncoloured and edit.has_colours:
                state.regroup()
                colour_afresh(state)
                uncoloured = False
            state.require_sound(edit)
            state.apply_to_tables(edit)
            uncoloured |= lacks_colours(edit)
        state.catch_up(edits)
    state.regroup()
    if uncoloured:
        colour_afresh(state)


def is_id(value: object) -> TypeGuard[int]:
    """Whether it is one whole number. To Python, True is that too."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


class FragmentGraph(NamedTuple):
    """Each fragment's voxel count, the (n, 2) fragments that touch, and a probability for each."""

    snapshot: Snapshot
    sizes: np.ndarray
    pairs: np.ndarray
    boundary_probability: np.ndarray


class ProjectStore:
    """Keeps the state in step with the journal. Anyone may read; only `commit` and `step` write.

    Attributes:
        path: The project's folder.
        placement: Where the volume lies.
        raw: The project's own copy of the image, if it has one.
        state: The fragments, neurons and contacts as they are now.
        author: The name that new edits bear.
        changed: Emits a `Change`, once that is on disk and in the state.
    """

    def __init__(self, path: Path, read_only: bool) -> None:
        folder.require_project(path)
        self.path, self._lock = path, None if read_only else WriterLock(path)
        self.author, self._migrated = default_author(), False
        self.changed, self._process = SignalInstance((Change,), name="changed"), os.getpid()
        self._measured: Measured = {}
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
        replay(self.path, self.journal, self.state)
        self.labels, self.queue = LiveLabels(self.state), ReviewQueue(self.state, ranking)
        self.wiring = Wiring(self.state)
        self.synapse_queue = SynapseQueue(self.state, self.wiring)

    @property
    def writable(self) -> bool:
        """Whether this very process opened it for writing, and has not closed it."""
        return self._lock is not None and self._lock.held

    def close(self) -> None:
        """Give up the journal and the lock. Those that a forked child has are its parent's."""
        if self._process != os.getpid():
            return
        if hasattr(self, "journal"):
            self.journal.close()
        if self._lock is not None:
            self._lock.release()

    def commit(self, edit: Edit | None) -> Change | None:
        """Write `edit` to the journal, and only then apply it."""
        self.require_writer()
        if edit is None:
            return None
        self._migrate()
        edit = signed(with_colours(self.state, edit), self.author)
        self.journal.append(edit)
        return self._follow("do", edit)

    def step(self, event: Literal["undo", "redo"]) -> Change | None:
        """Make an undo or a redo, if there is one to make."""
        self.require_writer()
        if (edit := self.journal.next_to(event)) is None:
            return None
        if event == "redo":
            with damage_named(self.path / folder.JOURNAL):
                self.state.require_sound(edit)
        self._migrate()
        self.journal.step(event)
        return self._follow(event, edit)

    def resize(self, voxel_size: VoxelSize) -> None:
        """Give the project a voxel size. That is no edit, and undo leaves it."""
        self.require_writer()
        if voxel_size != self.placement.voxel_size:
            placement = self.placement.resized(voxel_size)
            folder.write_placement(self.path, placement)
            self.placement, self.state.voxel_size = placement, voxel_size
            self.queue.rank_afresh()
            self.changed.emit(Change("voxel size"))

    def keep_places(self, places: Places) -> None:
        """Write the bookmarks and the last view."""
        self.require_writer()
        write_places(self.path, self.labels.shape, places)

    def _migrate(self) -> None:
        if not self._migrated:
            folder.raise_version(self.path)
            self._migrated = True

    def _follow(self, event: Event, edit: Edit) -> Change:
        if event != "undo":
            self.state.apply(edit)
        change = Change.of(event, edit, self.state)
        if event == "undo":
            self.state.revert(edit)
        self.state.regroup()
        if lacks_colours(edit):
            colour_afresh(self.state)
        self.changed.emit(change)
        return change

    def measurer(self, neurons: Sequence[int] | None = None) -> Measurer:
        """One for these neurons, or all, as they are now."""
        if neurons is not None and not (isinstance(neurons, Sized) and len(neurons)):
            raise InputError("neurons is not a list of ids", "give at least one, or None for all")
        snapshot, synapses = Snapshot.of(self.state), self.wiring.counted()
        chosen = snapshot.bodies() if neurons is None else dict.fromkeys(self.bodies_of(neurons))
        bodies = np.fromiter(chosen, int)
        objects, size = object_classes(self.state, snapshot.body), self.placement.voxel_size
        first = first_voxel(*self.placement)
        return Measurer(snapshot, size, first, bodies, synapses, objects, self._measured)

    def fragment_graph(self) -> FragmentGraph:
        """A copy of it as it is now."""
        state, live = self.state, self.state.area.rows > 0
        contacts = state.ends.rows[live], state.boundary_probability.rows[live]
        return FragmentGraph(Snapshot.of(state), state.size.rows.copy(), *contacts)

    def exporter(self, neurons: Sequence[int] | None) -> Exporter:
        """One for these neurons, or all, as they are now."""
        return Exporter(self.path, self.placement, self.measurer(neurons))

    def tracer(self, neuron: object) -> Tracer:
        """One for this neuron as it is now."""
        state = self.state
        true_ends = state.true_ends.rows.copy()
        return Tracer(Snapshot.of(state), self.body_of(neuron), state.voxel_size, true_ends)

    def tracer_between(self, a: Sequence[int], b: Sequence[int]) -> tuple[Tracer, np.ndarray]:
        """One for the neuron that holds both voxels, and those, checked."""
        state = self.state
        voxels = np.vstack([checked_voxel(state, voxel) for voxel in (a, b)])
        first, second = state.ids.rows[state.body.rows[fragments_at(state, voxels)]].tolist()
        if first != second:
            raise InputError(
                f"the voxels lie in neurons {first} and {second}", "pick both in the same neuron"
            )
        return self.tracer(first), voxels

    def body_of(self, neuron: object) -> int:
        """The state's row for a neuron's id."""
        if is_id(neuron) and (found := self.living([neuron])):
            return found[int(neuron)]
        raise InputError(f"there is no neuron with the id {neuron}", "look it up in the labels")

    def bodies_of(self, neurons: Any) -> list[int]:
        """The same for one id, or for any number of them."""
        many = np.iterable(neurons) and not isinstance(neurons, str | bytes)
        ids = list(neurons) if many else [neurons]
        found = self.living(filter(is_id, ids))
        return [found[int(n)] if is_id(n) and int(n) in found else self.body_of(n) for n in ids]

    def living(self, neurons: Iterable[int]) -> dict[int, int]:
        """The bodies of those of these ids that have voxels, by id."""
        ids, wanted = self.state.ids.rows, [n for n in map(int, neurons) if 0 < n < 2**64]
        bodies = np.flatnonzero(np.isin(ids, np.array(wanted, np.uint64)))
        bodies = bodies[self.state.network.body_size[bodies] > 0]
        return dict(zip(ids[bodies].tolist(), bodies.tolist(), strict=True))

    def require_writer(self) -> None:
        """Raise `InputError` unless it takes edits."""
        if self._process != os.getpid():
            raise InputError(
                f"{self.path} was opened by the parent of this process", "make the edits there"
            )
        if not self.writable:
            raise InputError(f"{self.path} is closed, or open read-only", "open it again to edit")
