"""`Project`: the calls that the Proofread dock makes, and that scripts can make too."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.arrays import RAW, as_volume
from napari_emseg.core.blocks import corner_of, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.core.placement import placed_like
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.core.volume import VoxelSize
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.proofread import folder, gestures
from napari_emseg.proofread.edit import STATUSES
from napari_emseg.proofread.review import Question, Tally
from napari_emseg.proofread.store import ProjectStore
from napari_emseg.proofread.voxels import Voxel, checked_voxels, fragments_at

_Path = str | os.PathLike[str]
_MOST_NOTE_CHARACTERS = 10_000


class Project:
    """A segmentation that is being proofread. Get one from `Project.create` or `Project.open`.

    Every edit is on disk before its call returns, so there is nothing to save. Voxels are
    (z, y, x) indices. A call that is refused raises `InputError` and changes nothing.
    """

    def __init__(self, path: Path, read_only: bool) -> None:
        self._store = ProjectStore(path, read_only)

    @classmethod
    def create(
        cls,
        path: _Path,
        labels: Any,
        *,
        raw: Any = None,
        boundaries: Any = None,
        voxel_size: Sequence[float] | None = None,
        overwrite: bool = False,
        progress: Progress | None = None,
    ) -> Self:
        """Make a project folder from any tool's labels, and open it. The sources are copied.

        Args:
            labels: A (z, y, x) array or `Volume` of ids, with 0 for none. It may be lazy.
            raw: The EM image, to show. Without `boundaries`, the bundled model finds them in it.
                The project keeps the part that lies under `labels`, by their offsets.
            boundaries: A boundary map or affinities, which sharpen the questions and the splits.
            voxel_size: (z, y, x) in nm. By default, that of `labels` or `raw`.
            overwrite: Replace a project that is there already.
        """
        from napari_emseg.pipeline.sources import placed
        from napari_emseg.proofread.starting import start_from_labels  # slow, and `open` needs none

        path, labels = Path(path).expanduser(), as_volume(labels, "the label volume")
        if raw is not None:
            labels = placed_like(labels, as_volume(raw, RAW))
        labels = placed(labels, voxel_size)
        folder.require_room(path, overwrite)
        start_from_labels(path, labels, raw, boundaries, progress or unwatched)
        return cls.open(path)

    @classmethod
    def open(cls, path: _Path, *, read_only: bool = False) -> Self:
        """Open a project. Only one may be open for writing at a time, until it is closed."""
        return cls(Path(path).expanduser(), read_only)

    def close(self) -> None:
        """Let another program write to the project. `labels` can still be read."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def labels(self) -> Any:
        """A lazy, read-only (z, y, x) array of neuron ids, which follows every edit."""
        return self._store.labels

    @property
    def voxel_size(self) -> VoxelSize | None:
        """(z, y, x) in nm, if it is known."""
        return self._store.placement.voxel_size

    @property
    def constraints(self) -> list[Constraint]:
        """(voxel, voxel, same) for each answer, merge and split that stands, for `segment`."""
        rows = self._store.state.standing_decisions().tolist()
        return [Constraint(tuple(row[1:4]), tuple(row[4:7]), bool(row[0])) for row in rows]

    def merge(self, a: Sequence[int], b: Sequence[int]) -> None:
        """Join the neurons at two voxels. The larger keeps its id."""
        self._store.commit(gestures.merge(self._store.state, a, b))

    def split(self, a: Sequence[Sequence[int]], b: Sequence[Sequence[int]]) -> None:
        """Part one neuron between two lists of seed voxels. The smaller part gets a new id."""
        self._store.commit(gestures.split(self._store.state, a, b))

    def detach(self, voxel: Sequence[int]) -> None:
        """Make the fragment at a voxel a neuron of its own."""
        self._store.commit(gestures.detach(self._store.state, voxel))

    def paint(self, voxels: Sequence[Sequence[int]], neuron: int | None) -> None:
        """Give (n, 3) voxels to the neuron with this id. 0 erases them; None makes a new neuron."""
        points = checked_voxels(self._store.state, voxels)
        box = tuple(map(slice, points.min(0).tolist(), (points.max(0) + 1).tolist()))
        shape = shape_of(box)
        require_memory(shape, 20, "one stroke across")
        mask = np.zeros(shape, bool)
        mask[tuple((points - corner_of(box)).T)] = True
        body = neuron if neuron in (0, None) else self._store.body_of(neuron)
        self._store.commit(gestures.paint(self._store.state, box, mask, body))

    def mark(self, neuron: int, *, status: str | None = None, note: str | None = None) -> None:
        """Set a neuron's note, or its status: "to do", "unsure", or "done", which locks it."""
        if status not in (None, *STATUSES):
            raise InputError(f"a status cannot be {status!r}; choose {', '.join(STATUSES)}")
        if note is not None and not (isinstance(note, str) and len(note) <= _MOST_NOTE_CHARACTERS):
            raise InputError(f"a note is text of at most {_MOST_NOTE_CHARACTERS:,} characters")
        self._store.commit(
            gestures.annotate(self._store.state, self._store.body_of(neuron), status, note)
        )

    def undo(self) -> bool:
        """Take back the last edit or answer. Returns whether there was one."""
        return self._store.step("undo") is not None

    def redo(self) -> bool:
        """Make the last undone edit again. Returns whether there was one."""
        return self._store.step("redo") is not None

    def next_question(self, neuron: int | None = None) -> Question | None:
        """The question most worth answering, of all or about one neuron. None if there is none."""
        return self._store.queue.next(None if neuron is None else self._store.body_of(neuron))

    def answer(self, question: Question, same: bool | None) -> None:
        """Say whether the two parts are one neuron, which merges or splits them. None skips."""
        if not isinstance(question, Question):
            raise InputError("there is no question to answer; get one from next_question")
        if same is None:
            self._store.queue.skip(question)
            return
        state, (a, b) = self._store.state, question.points
        fragments = fragments_at(state, checked_voxels(state, [a, b]))
        first, second = state.body.rows[fragments]
        edit = gestures.decision(state, a, b, same=bool(same))
        current = self._store.queue.is_current(question)
        if first != second:
            edit = (same and gestures.merge(state, a, b)) or edit
        elif same:
            settled = sorted(set(question._across) - state.settled) if current else []
            edit = edit.but(settled=np.array(settled, np.int64).reshape(-1, 1))
        elif current:  # then the parts are just those that were shown
            edit = gestures.parted(state, edit.but(action="split"), first, question._parts[1])
        else:
            edit = gestures.split(state, [a], [b])
        if (first == second) == (question.kind == "split"):
            row = [first == second, question._odds, (first == second) != bool(same), *fragments]
            edit = edit.but(answers=np.array([row], np.float64))
        self._store.commit(edit)

    def ends(self, neuron: int) -> list[Voxel]:
        """A voxel at each open end: a tip that is not on the volume's face, nor a true end."""
        return self._store.tracer(neuron).open_ends()

    def continuations(self, end: Sequence[int]) -> list[Question]:
        """Up to three questions about the neurons that touch an end, the likeliest first."""
        voxels = checked_voxels(self._store.state, end)[:1]
        fragments_at(self._store.state, voxels)
        return self._store.queue.continuations(tuple(voxels[0].tolist()))

    def mark_end(self, end: Sequence[int]) -> None:
        """Say that the neuron truly ends at this voxel, so that `ends` leaves it out."""
        self._store.commit(gestures.true_end(self._store.state, end))

    def path(self, a: Sequence[int], b: Sequence[int]) -> list[Voxel]:
        """The voxels from `a` to `b` along the skeleton of the neuron that holds both."""
        tracer, ends = self._store.tracer_between(a, b)
        return tracer.path(*ends)

    def tally(self) -> Tally:
        """The `answers` given, the errors `mended`, and the VI thought to be `remaining`."""
        return self._store.queue.tally()

    def export(
        self,
        name: _Path,
        *,
        neurons: Sequence[int] | None = None,
        table: str = "neurons",
        overwrite: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write labels as `write_volume` does, meshes (.ply, .obj), skeletons (.swc) or a .csv.

        Args:
            neurons: Only the neurons with these ids.
            table: What a .csv holds: "neurons", or the log of "edits".
            workers, scheduler: As in `segment`, for shapes and for labels in zarr.
        """
        scale = Scale(workers, scheduler)
        self._store.exporter(neurons).write(name, table, overwrite, progress or unwatched, scale)


def store_of(project: Project) -> ProjectStore:
    """What lies behind `project`, for the docks. It is no part of the public API."""
    return project._store
