"""The executor of a run by blocks, which keeps what is finished in a folder to resume from."""

import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import filelock
import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.arrays import load
from napari_emseg.core.blocks import Block, Box, corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, WritableArray
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, TaskMap, notify, unwatched
from napari_emseg.io.files.room import nearest_folder
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.streaming import boxes_of
from napari_emseg.pipeline.blockwise.arrays import Fractions, WorkArray, WorkTable, could_not_write
from napari_emseg.pipeline.blockwise.scale import BLOCK_VOXELS, Scale
from napari_emseg.pipeline.blockwise.task_maps import (
    here,
    readable_by_workers,
    task_map_for,
)
from napari_emseg.pipeline.executor import (
    Arrays,
    BlockExecutor,
    Item,
    Result,
    Staged,
    StepVolume,
    Survey,
    Table,
)
from napari_emseg.release import identity

_MANIFEST, _LOCK, _DONE = "run.json", "lock", "done"


class Manifest(NamedTuple):
    """All that a result depends on, other than the voxels: `facts` in words, and options."""

    facts: dict[str, object]
    options: dict[str, object]

    @classmethod
    def of(
        cls,
        facts: Mapping[str, object],
        volumes: Mapping[str, Array | None],
        options: Mapping[str, object],
    ) -> Self:
        """With the release and the forms of the `volumes`, as JSON would give it back."""
        forms = {
            name: None if data is None else [list(data.shape), np.dtype(data.dtype).name]
            for name, data in volumes.items()
        }
        release = {"the release": identity()}
        return cls(*json.loads(json.dumps([{**release, **facts, **forms}, options])))


class StoredResult(NamedTuple):
    """The `Result` of a task, in its file."""

    file: Path

    def load(self, some: slice = np.s_[:]) -> Arrays:
        """As in `Result`."""
        return load_arrays(self.file, some)


@dataclass
class WorkFolder(BlockExecutor):
    """Tasks exchange voxels through zarr arrays in `folder`, in `chunks` that no blocks share.

    Attributes:
        disk_bytes: What the job counted on at first. None if it resumes, and has written some.
    """

    folder: Path
    map_tasks: TaskMap
    progress: Progress
    chunks: tuple[int, ...] = ()
    task_voxels: int = BLOCK_VOXELS
    disk_bytes: float | None = None

    def require_disk(self, more_bytes: float) -> None:
        if self.disk_bytes is not None:
            require_disk(self.folder, self.disk_bytes + more_bytes)

    def run(
        self, task: Callable[[Item], Arrays], items: Sequence[Item], stage: str
    ) -> list[Arrays]:
        return self.map_tasks(task, items, stage) if items else []

    def run_unless_done(
        self, name: str, task: Callable[[Item], Arrays], items: Sequence[Item], stage: str
    ) -> list[Arrays]:
        return [result.load() for result in self.results(name, task, items, stage)]

    def results(
        self, name: str, task: Callable[[Item], Arrays], items: Sequence[Item], stage: str
    ) -> list[StoredResult]:
        """Like `run_unless_done`, but each result stays in its `result_file`."""
        files = [self.result_file(name, index) for index in range(len(items))]
        todo = [(file, item) for file, item in zip(files, items, strict=True) if not file.exists()]
        if todo:
            self.map_tasks(partial(_perform, task), todo, stage)
        return list(map(StoredResult, files))

    def result_file(self, name: str, index: int) -> Path:
        """Where the result of a finished item is, for `load_arrays`."""
        return self.folder / _DONE / name / f"{index}.npz"

    def volumes(
        self,
        task: Callable[[Block], Arrays],
        blocks: Sequence[Block],
        outputs: Sequence[StepVolume],
        stage: str,
    ) -> tuple[Sequence[Array], Sequence[Result]]:
        shape, arrays = [side.stop for side in blocks[-1].core], []
        for name, dtype, channels, as_bytes in outputs:
            lead = () if channels is None else (channels,)
            chunks = (*(1,) * len(lead), *self.chunks)
            array = self.array(name, (*lead, *shape), np.uint8 if as_bytes else dtype, chunks)
            arrays.append(Fractions(array) if as_bytes else array)
        return arrays, self.results(outputs[0].name, partial(_fill, task, arrays), blocks, stage)

    def staged(
        self,
        data: Array,
        name: str,
        survey: Survey | None = None,
        chunks: Sequence[int] | None = None,
    ) -> Staged:
        """The first run copies it. One that resumes makes sure, by hashes, that it is the same."""
        key = name.removeprefix("the ").replace(" ", "-")
        chunks = chunks or (*data.shape[:-3], *self.chunks)
        array = WorkArray(self.folder / key, data.shape, data.dtype, chunks)
        boxes = boxes_of(data, array.chunks)
        items = [(self.folder / "hashes" / key / f"{i}.npz", box) for i, box in enumerate(boxes)]
        near = readable_by_workers(data) or isinstance(data, WorkArray)
        map_tasks = self.map_tasks if near else here(self.progress)
        task = partial(_copy, data, array, name, survey, self.folder)
        return Staged(array, boxes, map_tasks(task, items, f"Reading {name}"))

    def array(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> WritableArray:
        return WorkArray(self.folder / name, shape, dtype, chunks)

    def table(self, name: str, rows: np.ndarray) -> Table:
        return WorkTable(self.folder / f"{name}.npy", rows)


@contextmanager
def working(
    folder: Path | None,
    manifest: Manifest,
    disk_bytes: float,
    scale: Scale,
    progress: Progress,
    chunks: tuple[int, ...] = (),
) -> Iterator[WorkFolder]:
    """The executor for a job. Its folder is kept only if the job fails with some blocks finished.

    Args:
        folder: None for a temporary one, which cannot be resumed from.
        disk_bytes: The least that the folder will take.
    """
    with ExitStack() as stack:
        if folder is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="emseg-")))
        folder = folder.resolve()
        stack.enter_context(_owned(folder))
        if finished := _finished_count(folder):
            _require_same(folder, manifest)
            if progress is not unwatched:  # good news is no warning
                notify(progress, f"resuming from {finished:,} finished steps in {folder}")
        else:
            _start_afresh(folder, manifest, disk_bytes)
        map_tasks = stack.enter_context(task_map_for(scale, folder, progress))
        counted = None if finished else disk_bytes
        yield WorkFolder(folder, map_tasks, progress, chunks, disk_bytes=counted)


def _changed(what: str | Setting, folder: Path) -> InputError:
    """The refusal to resume."""
    return InputError(
        (what, " is not as in the interrupted run, which cannot be resumed"),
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


def _perform(function: Callable[[Item], Arrays], task: tuple[Path, Item]) -> None:
    file, item = task
    save_arrays(file, function(item))


def _fill(task: Callable[[Block], Arrays], arrays: Sequence[WritableArray], block: Block) -> Arrays:
    found = task(block)
    for array, values in zip(arrays, found, strict=False):
        array[(..., *block.core)] = values
    return found[len(arrays) :]


def _copy(
    data: Array,
    array: WorkArray,
    name: str,
    survey: Survey | None,
    folder: Path,
    item: tuple[Path, Box],
) -> Any:
    file, box = item
    values = np.ascontiguousarray(load(data[box], name, corner_of(box)))
    digest = hashlib.sha256(f"{box} {array.shape} {array.dtype}".encode())
    digest.update(values.data)
    if not file.exists():
        array[box] = values
        save_arrays(file, [np.array(digest.hexdigest())])
    elif load_arrays(file)[0] != digest.hexdigest():
        raise _changed(name, folder)
    return survey(values, box) if survey else None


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


def _start_afresh(folder: Path, manifest: Manifest, disk_bytes: float) -> None:
    _clear(folder)
    require_disk(folder, disk_bytes)
    (folder / _MANIFEST).write_text(json.dumps(manifest._asdict(), indent=1))


def _require_same(folder: Path, manifest: Manifest) -> None:
    with damage_named(folder / _MANIFEST):
        earlier = dict(json.loads((folder / _MANIFEST).read_text()))
    for part, own in manifest._asdict().items():
        theirs = earlier.get(part, {})
        for key in {**own, **theirs}:
            if own.get(key) != theirs.get(key):
                raise _changed(Setting(key) if part == "options" else key, folder)
