"""Where a run's tasks are done and their results are kept. A step never asks which it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.arrays import checked_ids, dense_ids, load
from napari_emseg.core.blocks import Block, Box, whole
from napari_emseg.core.lazy import Array, WritableArray
from napari_emseg.core.progress import Progress, TaskMap, one_by_one
from napari_emseg.io.volumes.remote import is_remote
from napari_emseg.io.volumes.streaming import read_reporting
from napari_emseg.pipeline.blockwise.task_maps import tasks_report_to

Arrays = Sequence[np.ndarray]
Survey = Callable[[np.ndarray, Box], Any]
Item = TypeVar("Item")


class StepVolume(NamedTuple):
    """A volume that a step makes. Values from 0 to 1 may be stored `as_bytes`."""

    name: str
    dtype: type[np.generic]
    channels: int | None = None
    as_bytes: bool = False


class Staged(NamedTuple):
    """A user's volume, and what a survey found in each of the `boxes` that tile it."""

    array: Array
    boxes: list[Box]
    found: list[Any]


class Result(Protocol):
    """What a task gave. It is small enough to hand to another task."""

    def load(self, some: slice = ...) -> Arrays:
        """Some of its arrays, or all."""


class Table(Protocol):
    """Rows that tasks look up."""

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Any) -> np.ndarray: ...


class BlockExecutor(ABC):
    """Maps a task over blocks. Tasks may go to other processes, so they must pickle.

    Attributes:
        map_tasks: The plain map, for writing an output.
        task_voxels: About how many voxels a task should take at once.
    """

    progress: Progress
    map_tasks: TaskMap
    task_voxels: int

    @abstractmethod
    def run(
        self, task: Callable[[Item], Arrays], items: Sequence[Item], stage: str
    ) -> list[Arrays]:
        """For quick tasks, whose results are not worth keeping."""

    @abstractmethod
    def run_unless_done(
        self, name: str, task: Callable[[Item], Arrays], items: Sequence[Item], stage: str
    ) -> list[Arrays]:
        """An item that an interrupted run has finished under this `name` is not done again."""

    @abstractmethod
    def volumes(
        self,
        task: Callable[[Block], Arrays],
        blocks: Sequence[Block],
        outputs: Sequence[StepVolume],
        stage: str,
    ) -> tuple[Sequence[Array], Sequence[Result]]:
        """The `outputs`, whose cores `task` gives first, and what else it gave for each block."""

    @abstractmethod
    def staged(
        self,
        data: Array,
        name: str,
        survey: Survey | None = None,
        chunks: Sequence[int] | None = None,
    ) -> Staged:
        """A user's volume, read through and checked, in a form that tasks can read quickly."""

    @abstractmethod
    def array(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> WritableArray:
        """A volume for tasks to fill, with whatever an interrupted run has written of it."""

    @abstractmethod
    def table(self, name: str, rows: np.ndarray) -> Table:
        """`rows`, such that they need not travel with each task."""

    def require_disk(self, more_bytes: float) -> None:  # noqa: B027
        """Raise `InputError` unless volumes that the job did not count on at first fit as well."""

    def held(self, volume: Array) -> Array:
        """A lazy volume that later steps will read often."""
        return volume

    def held_ids(self, ids: Array) -> Array:
        """The same, for ids of any size."""
        return ids


class _Held(NamedTuple):
    arrays: Arrays

    def load(self, some: slice = np.s_[:]) -> Arrays:
        return self.arrays[some]


class InMemory(BlockExecutor):
    """One block, in this thread. A task's own stages, notices and previews are the run's."""

    task_voxels = np.iinfo(np.int64).max

    def __init__(self, progress: Progress) -> None:
        self.progress, self.map_tasks = progress, one_by_one(progress)

    def run(
        self, task: Callable[[Item], Arrays], items: Sequence[Item], stage: str
    ) -> list[Arrays]:
        with tasks_report_to(self.progress):
            return [task(item) for item in items]

    def run_unless_done(
        self, name: str, task: Callable[[Item], Arrays], items: Sequence[Item], stage: str
    ) -> list[Arrays]:
        return self.run(task, items, stage)

    def volumes(
        self,
        task: Callable[[Block], Arrays],
        blocks: Sequence[Block],
        outputs: Sequence[StepVolume],
        stage: str,
    ) -> tuple[Sequence[Array], Sequence[Result]]:
        (found,) = self.run(task, blocks, stage)
        return found[: len(outputs)], [_Held(found[len(outputs) :])]

    def staged(
        self,
        data: Array,
        name: str,
        survey: Survey | None = None,
        chunks: Sequence[int] | None = None,
    ) -> Staged:
        if is_remote(data):
            data = read_reporting(data, f"Fetching {name}", self.progress)
        values, box = load(data, name), whole(data.shape)
        return Staged(values, [box], [survey and survey(values, box)])

    def array(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> WritableArray:
        return np.empty(shape, dtype)

    def table(self, name: str, rows: np.ndarray) -> Table:
        return rows

    def held(self, volume: Array) -> Array:
        return volume[...]

    def held_ids(self, ids: Array) -> Array:
        return dense_ids(checked_ids(ids[...], "the ids"))
