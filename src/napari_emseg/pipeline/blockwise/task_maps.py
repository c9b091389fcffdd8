"""Choosing where tasks run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Cropped
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import Padded
from napari_emseg.core.progress import Progress, Report, TaskMap, silent
from napari_emseg.io.volumes.remote import is_remote
from napari_emseg.io.volumes.stored import StoredArray
from napari_emseg.pipeline.blockwise.scale import Scale

_in_task: ContextVar[Progress] = ContextVar("progress of a task", default=silent)


@contextmanager
def task_map_for(scale: Scale, shared: Path | None, progress: Progress) -> Iterator[TaskMap]:
    """The `TaskMap` that `scale` asks for. Workers have to see the folder `shared`."""
    if not scale.clustered:
        yield here(progress)
        return
    for package in ["distributed"] + ["cryptography"] * (scale.workers is not None):
        if find_spec(package) is None:
            raise InputError(
                (Setting("scheduler" if scale.workers is None else "workers"), f" needs {package}"),
                f"run pip install {package}",
            )
    from napari_emseg.pipeline.blockwise.cluster import on_cluster

    with on_cluster(scale, shared, progress) as map_tasks:
        yield map_tasks


def here(progress: Progress) -> TaskMap:
    """Tasks in this thread. They can be cancelled wherever they call `task_progress`."""

    def map_tasks(function: Callable[[Any], Any], items: Sequence[Any], stage: str) -> list[Any]:
        results: list[Any] = []
        share = 0.0

        def within(report: Report) -> None:  # a task's own stages each start from 0
            nonlocal share
            share = max(share, report.fraction * (report.fraction < 1))
            progress(Report(stage, (len(results) + share) / len(items)))

        with tasks_report_to(within):
            for item in items:
                share = 0.0
                within(Report(stage, 0.0))
                results.append(function(item))
        progress(Report(stage, 1.0))
        return results

    return map_tasks


@contextmanager
def tasks_report_to(progress: Progress) -> Iterator[None]:
    """Within this, `task_progress` gives `progress`."""
    token = _in_task.set(progress)
    try:
        yield
    finally:
        _in_task.reset(token)


def task_progress() -> Progress:
    """What a task reports to. On a worker, nobody listens."""
    return _in_task.get()


def readable_by_workers(data: object) -> bool:
    """Whether an array lies in a file, which another process can open for itself."""
    import zarr  # a run in memory is spared its loading

    if isinstance(data, Cropped | Padded):
        return readable_by_workers(data.data)
    if isinstance(data, zarr.Array):
        return isinstance(data.store, zarr.storage.LocalStore) and data.store.root.is_absolute()
    # An address stays here, as its credentials must not travel to a scheduler.
    return isinstance(data, StoredArray) and not is_remote(data)
