"""Running kernels on every core that this process may use."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from napari_emseg.core.progress import Progress, Report

T = TypeVar("T")
R = TypeVar("R")
_most_cores = 0


def limit_cores(count: int) -> None:
    """Keep this process to its share of a machine that other workers use too."""
    global _most_cores
    _most_cores = count


def core_count() -> int:
    """The cores that this process may use."""
    if _most_cores:
        return _most_cores
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order on every core. Only functions that release the GIL gain from it."""
    pool = ThreadPoolExecutor(core_count())
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_threads_reporting(
    function: Callable[[T], None], items: Sequence[T], stage: str, progress: Progress
) -> None:
    """Like `in_threads`. `progress` is called on this thread alone, and may cancel the rest."""
    pool = ThreadPoolExecutor(core_count())
    try:
        progress(Report(stage, 0.0))
        for done, _ in enumerate(pool.map(function, items), 1):
            progress(Report(stage, done / len(items)))
    finally:
        pool.shutdown(cancel_futures=True)
