"""The folder in which a run keeps its finished blocks, so that it can be resumed."""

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
from typing import Any

import filelock
import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.options import flag_of
from napari_emseg.core.progress import Progress, Spread, notify, unwatched
from napari_emseg.io.damage import damage_named
from napari_emseg.pipeline.blockwise.arrays import WorkArray, could_not_write
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.spreading import spreading

_FORMAT = 1
_MANIFEST, _LOCK, _DONE = "run.json", "lock", "done"

Arrays = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Work:
    """An open work folder, and the means to run tasks."""

    folder: Path
    spread: Spread
    progress: Progress

    def array(
        self, name: str, shape: Sequence[int], dtype: Any, chunks: Sequence[int]
    ) -> WorkArray:
        """A volume in the folder, with whatever an earlier run has written of it."""
        return WorkArray(self.folder / name, shape, dtype, chunks)

    def once(
        self, name: str, function: Callable[[Any], Arrays], items: Sequence[Any], stage: str
    ) -> list[Arrays]:
        """Like `spread`, but an item that any run has finished under this `name` is not redone."""
        files = [self.folder / _DONE / name / f"{index}.npz" for index in range(len(items))]
        todo = [(file, item) for file, item in zip(files, items, strict=True) if not file.exists()]
        if todo:
            self.spread(partial(_perform, function), todo, stage)
        return [load_arrays(file) for file in files]


@contextmanager
def working(
    folder: Path | None, job: Mapping[str, Any], disk_bytes: float, scale: Scale, progress: Progress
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


def as_flags(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options under the names that a message would call them."""
    return {flag_of(name): value for name, value in options.items()}


def changed(what: str, folder: Path) -> InputError:
    """The refusal to resume."""
    return InputError(
        f"{what} is not as in the interrupted run, which cannot be resumed; "
        f"run it as before, or delete {folder} to start again"
    )


def save_arrays(file: Path, arrays: Arrays) -> None:
    """Write a file that appears whole or not at all, even if two workers write it at once."""
    draft = file.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        file.parent.parent.mkdir(exist_ok=True)
        file.parent.mkdir(exist_ok=True)
        with draft.open("wb") as stream:
            np.savez(stream, *arrays)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except OSError as error:
        raise could_not_write(file, error) from error


def load_arrays(file: Path) -> Arrays:
    """The inverse of `save_arrays`."""
    with damage_named(file), np.load(file, allow_pickle=False) as stored:
        return [stored[f"arr_{index}"] for index in range(len(stored.files))]


def _perform(function: Callable[[Any], Arrays], task: tuple[Path, Any]) -> None:
    file, item = task
    save_arrays(file, function(item))


@contextmanager
def _owned(folder: Path) -> Iterator[None]:
    if folder.is_file() or (folder.exists() and any(folder.iterdir()) and not _is_ours(folder)):
        raise InputError(f"{folder} is in the way; move it, or choose another output")
    lock = filelock.FileLock(folder / _LOCK)
    try:
        folder.mkdir(exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is working in {folder}; wait for it, or end it") from None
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


def _start_afresh(folder: Path, job: Mapping[str, Any], disk_bytes: float) -> None:
    _clear(folder)
    if disk_bytes > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"working by blocks needs about {disk_bytes / 1e9:,.1f} GB in {folder.parent}, which "
            f"has {free / 1e9:,.1f} GB free; put the output on a larger disk, or crop the volume"
        )
    (folder / _MANIFEST).write_text(json.dumps(job, indent=1))


def _require_same(folder: Path, job: Mapping[str, Any]) -> None:
    with damage_named(folder / _MANIFEST):
        earlier = dict(json.loads((folder / _MANIFEST).read_text()))
    for key in {**job, **earlier}:
        if job.get(key) != earlier.get(key):
            raise changed(key if key.startswith(("-", "the ")) else f"the {key}", folder)
