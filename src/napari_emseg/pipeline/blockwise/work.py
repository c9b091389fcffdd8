"""Where a run keeps its finished blocks: in memory, or in a folder that it can resume from."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO, Self, TypeVar

import filelock
import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, WritableArray
from napari_emseg.core.messages import Setting, as_flag
from napari_emseg.core.progress import Progress, Spread, notify, one_by_one, unwatched
from napari_emseg.io.files.room import nearest_folder
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.pipeline.blockwise.arrays import WorkArray, could_not_write
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.spreading import spreading, tasks_report_to

_FORMAT = 2
_MANIFEST, _LOCK, _DONE = "run.json", "lock", "done"

Arrays = Sequence[np.ndarray]
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Work:
    """The means to run tasks. Without a `folder` they run here, and their results stay in memory.

    Attributes:
        chunks: Those of its (z, y, x) volumes, such that no two blocks share one.
    """

    folder: Path | None
    spread: Spread
    progress: Progress
    chunks: tuple[int, ...] = ()

    @classmethod
    def without_folder(cls, progress: Progress) -> Self:
        """That of a volume in memory."""
        return cls(None, one_by_one(progress), progress)

    @property
    def in_memory(self) -> bool:
        """Whether there is no folder."""
        return self.folder is None

    def path(self, name: str) -> Path:
        """A place in the folder."""
        assert self.folder is not None
        return self.folder / name

    def array(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> WritableArray:
        """A volume to fill, with whatever an earlier run has written of it."""
        if self.in_memory:
            return np.empty(shape, dtype)
        return WorkArray(self.path(name), shape, dtype, chunks)

    def held(self, volume: Array) -> Array:
        """A lazy volume that later steps will read often. In memory, it is computed now."""
        return volume[...] if self.in_memory else volume

    def each(
        self, function: Callable[[_Item], Arrays], items: Sequence[_Item], stage: str
    ) -> list[Arrays]:
        """Like `once`, for quick checks of the input, which are no reason to keep the folder."""
        if not self.in_memory:
            return self.spread(function, items, stage) if items else []
        with tasks_report_to(self.progress):
            return [function(item) for item in items]

    def once(
        self, name: str, function: Callable[[_Item], Arrays], items: Sequence[_Item], stage: str
    ) -> list[Arrays]:
        """Like `spread`, but an item that any run has finished under this `name` is not redone.

        In memory, a task's own stages, notices and previews are those of the run.
        """
        if self.in_memory:
            return self.each(function, items, stage)
        self.finish(name, function, items, stage)
        return [load_arrays(self.result_file(name, index)) for index in range(len(items))]

    def finish(
        self, name: str, function: Callable[[_Item], Arrays], items: Sequence[_Item], stage: str
    ) -> None:
        """Like `once`, but each result stays in its `result_file`."""
        files = [self.result_file(name, index) for index in range(len(items))]
        todo = [(file, item) for file, item in zip(files, items, strict=True) if not file.exists()]
        if todo:
            self.spread(partial(_perform, function), todo, stage)

    def result_file(self, name: str, index: int) -> Path:
        """Where the result of a finished item is, for `load_arrays`."""
        return self.path(_DONE) / name / f"{index}.npz"


@contextmanager
def working(
    folder: Path | None,
    job: Mapping[str, object],
    disk_bytes: float,
    scale: Scale,
    progress: Progress,
) -> Iterator[Work]:
    """The `Work` for a job. Its folder is kept only if the job fails with some blocks finished.

    Args:
        folder: None for a temporary one, which cannot be resumed from.
        job: All that the result depends on, other than the voxels.
        disk_bytes: The least that the folder will take.
    """
    with ExitStack() as stack:
        if folder is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="emseg-")))
        folder = folder.resolve()
        stack.enter_context(_owned(folder))
        job = json.loads(json.dumps({"release": [version("napari-emseg"), _FORMAT], **job}))
        if finished := _finished_count(folder):
            _require_same(folder, job)
            if progress is not unwatched:  # good news is no warning
                notify(progress, f"resuming from {finished:,} finished steps in {folder}")
        else:
            _start_afresh(folder, job, disk_bytes)
        yield Work(folder, stack.enter_context(spreading(scale, folder, progress)), progress)


def as_flags(options: Mapping[str, object]) -> dict[str, object]:
    """Options under the names that a message would call them."""
    return {as_flag(Setting(name)): value for name, value in options.items()}


def changed(what: str, folder: Path) -> InputError:
    """The refusal to resume."""
    return InputError(
        f"{what} is not as in the interrupted run, which cannot be resumed",
        f"run it as before, or delete {folder} to start again",
    )


def save_arrays(file: Path, arrays: Arrays) -> None:
    """Write them, whole or not at all."""
    with written_whole(file) as stream:
        np.savez(stream, *arrays)


@contextmanager
def written_whole(file: Path) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all, even if two workers write it at once."""
    draft = file.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        file.parent.parent.mkdir(exist_ok=True)
        file.parent.mkdir(exist_ok=True)
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except OSError as error:
        raise could_not_write(file, error) from error


def load_arrays(file: Path, some: slice = np.s_[:]) -> Arrays:
    """The inverse of `save_arrays`. Only `some` of them are read."""
    with damage_named(file), np.load(file, allow_pickle=False) as stored:
        return [stored[f"arr_{index}"] for index in range(len(stored.files))[some]]


def _perform(function: Callable[[_Item], Arrays], task: tuple[Path, _Item]) -> None:
    file, item = task
    save_arrays(file, function(item))


@contextmanager
def _owned(folder: Path) -> Iterator[None]:
    if folder.is_file() or (folder.exists() and any(folder.iterdir()) and not _is_ours(folder)):
        raise InputError(f"{folder} is in the way", "move it, or choose another output")
    lock = filelock.FileLock(folder / _LOCK)
    try:
        folder.mkdir(exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is working in {folder}", "wait for it, or end it") from None
    except OSError as error:
        raise could_not_write(folder, error) from error
    keep = False
    try:
        yield
    except BaseException:
        keep = _finished_count(folder) > 0
        raise
    finally:
        if not keep:
            _clear(folder)
        lock.release()
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)


def _is_ours(folder: Path) -> bool:
    return (folder / _MANIFEST).exists() or (folder / _LOCK).exists()


def _finished_count(folder: Path) -> int:
    return sum(1 for _ in folder.glob(f"{_DONE}/*/*.npz"))


def _clear(folder: Path) -> None:
    """The record of finished blocks goes first, in one step, and so never outlives their voxels."""
    if (folder / _DONE).exists():
        (folder / _DONE).rename(folder / uuid.uuid4().hex)
    for inner in filter(Path.is_dir, folder.iterdir()):
        shutil.rmtree(inner, ignore_errors=True)


def require_disk(folder: Path, disk_bytes: float) -> None:
    """Raise `InputError` unless the work `folder`, which need not exist yet, can take so much."""
    if disk_bytes > (free := shutil.disk_usage(nearest_folder(folder)).free):
        raise InputError(
            f"working by blocks needs about {disk_bytes / 1e9:,.1f} GB in "
            f"{folder.parent}, which has {free / 1e9:,.1f} GB free",
            "put the output on a larger disk, or crop the volume",
        )


def _start_afresh(folder: Path, job: Mapping[str, object], disk_bytes: float) -> None:
    _clear(folder)
    require_disk(folder, disk_bytes)
    (folder / _MANIFEST).write_text(json.dumps(job, indent=1))


def _require_same(folder: Path, job: Mapping[str, object]) -> None:
    with damage_named(folder / _MANIFEST):
        earlier = dict(json.loads((folder / _MANIFEST).read_text()))
    for key in {**job, **earlier}:
        if job.get(key) != earlier.get(key):
            raise changed(key if key.startswith(("-", "the ")) else f"the {key}", folder)
