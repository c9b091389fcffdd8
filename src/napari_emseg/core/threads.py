"""Running kernels on every core that this process may use."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from napari_emseg.core.control_groups import core_limits
from napari_emseg.core.progress import Progress, Report

T = TypeVar("T")
R = TypeVar("R")
_LIBRARY_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
_most_cores = 0


def limit_cores(count: int) -> None:
    """Keep this process, with BLAS and torch, to its share of a machine."""
    from threadpoolctl import threadpool_limits

    global _most_cores
    _most_cores = count
    os.environ.update(dict.fromkeys(_LIBRARY_THREADS, str(count)))  # for those that load later
    threadpool_limits(count)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)


def core_count() -> int:
    """The cores that this process may use."""
    return _most_cores or min([_visible_cores(), *core_limits()])


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def keep_to_the_quota() -> None:
    """For a process of our own. BLAS and torch start a thread for each core of the host, and under
    a quota those spend it by waiting for each other. A number that the user gave them is kept.
    """
    if core_count() < _visible_cores() and os.environ.keys().isdisjoint(_LIBRARY_THREADS):
        limit_cores(core_count())


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order on every core. Only functions that release the GIL gain from it."""
    if (cores := core_count()) == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(cores)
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
