"""Spreading tasks over a dask.distributed cluster: an embedded one, or the user's own."""

import itertools
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import dask.config
import distributed
import psutil
from threadpoolctl import threadpool_limits

from napari_emseg.core.blocks import core_count, limit_cores
from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.progress import Progress, Report, Spread
from napari_emseg.pipeline.blockwise.scale import Scale

WAITING = "Waiting for workers"
_LOOPBACK = "127.0.0.1"
_POLL_SECONDS, _REPORT_SECONDS, _CONNECT_SECONDS = 0.01, 0.5, 10
_TASKS_PER_THREAD = 2


@contextmanager
def on_cluster(scale: Scale, shared: Path | None, progress: Progress) -> Iterator[Spread]:
    """A `Spread` whose workers all have to see the folder `shared`."""
    progress(Report(WAITING, 0.0))
    with ExitStack() as stack:
        address, threads, trouble = scale.scheduler, 1, lambda: ""
        if scale.workers is not None:
            address, trouble = stack.enter_context(_embedded(scale.workers))
            threads = max(core_count() // scale.workers, 1)
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no scheduler answers at {address} ({one_line(error)}); "
                "check the address, or use --workers"
            ) from error
        stack.callback(client.close)
        terms = _Terms(version("napari-emseg"), shared, threads)
        yield _Cluster(client, terms, trouble, progress).spread


class _Terms(NamedTuple):
    """What a worker must have, and the cores that a task may use."""

    release: str
    shared: Path | None
    threads: int


@dataclass(frozen=True)
class _Cluster:
    client: Any
    terms: _Terms
    trouble: Callable[[], str]
    progress: Progress

    def spread(self, function: Callable[[Any], Any], items: Sequence[Any], stage: str) -> list[Any]:
        """Only a few tasks wait at the scheduler, so the number of blocks costs it nothing."""
        packed, waiting = pickle.dumps(function), iter(enumerate(items))
        running: dict[Any, int] = {}
        results: dict[int, Any] = {}
        try:
            while len(results) < len(items):
                threads = sum(self.client.nthreads().values())
                if trouble := self.trouble():
                    raise InputError(f"the workers have stopped ({trouble}); try without --workers")
                self.progress(Report(stage if threads else WAITING, len(results) / len(items)))
                room = max(_TASKS_PER_THREAD * threads - len(running), 0)
                for index, item in itertools.islice(waiting, room):
                    task = _Task(packed, item, self.terms)
                    running[self.client.submit(_perform, task, pure=False)] = index
                for future in _finished(running):
                    results[running.pop(future)] = future.result()
                    future.release()
        except distributed.KilledWorker as error:
            raise InputError(
                "a block ended every worker that took it, probably for lack of memory; "
                "use fewer --workers, or a smaller --block"
            ) from error
        except (distributed.comm.CommClosedError, distributed.CancelledError) as error:
            raise InputError(
                f"the cluster was lost ({one_line(error)}); run this again to go on from here"
            ) from error
        finally:
            for future in running:
                future.release()
        self.progress(Report(stage, 1.0))
        return [results[index] for index in range(len(items))]


def _finished(futures: Any) -> list[Any]:
    """Those that are done, after a short wait at most. `distributed.wait` needs a global client."""
    deadline = time.monotonic() + _REPORT_SECONDS
    while not (done := [f for f in futures if f.done()]) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return done


@dataclass(frozen=True)
class _Task:
    """In one object, as dask would search lists and tuples for tasks of its own."""

    function: bytes
    item: Any
    terms: _Terms


def _perform(task: _Task) -> Any:
    release, shared, threads = task.terms
    if (own := version("napari-emseg")) != release:
        raise InputError(f"a worker has napari-emseg {own}, not {release}; install the same on all")
    if shared is not None and not shared.is_dir():
        raise InputError(f"a worker cannot see {shared}; put the output on a disk that all share")
    _use_cores(threads)
    return _unpacked(task.function)(task.item)


@lru_cache(1)
def _unpacked(function: bytes) -> Callable[[Any], Any]:
    """Kept from task to task, and with it any network that it has built."""
    return pickle.loads(function)


@lru_cache(1)
def _use_cores(count: int) -> None:
    limit_cores(count)
    threadpool_limits(count)
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = str(count)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)


@contextmanager
def _embedded(workers: int) -> Iterator[tuple[str, Callable[[], str]]]:
    """The address of a cluster on loopback, and a function that says why its workers are gone.

    They come from dask's own command. Started from here, each would run the caller's script again.
    """
    settings = {"distributed.scheduler.worker-ttl": None}  # a kernel may hold the GIL for minutes
    where = {"host": _LOOPBACK, "dashboard_address": f"{_LOOPBACK}:0"}
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="emseg-"))
        stack.enter_context(dask.config.set({**settings, "temporary-directory": scratch}))
        cluster = distributed.LocalCluster(
            n_workers=0,
            **where,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False},
        )
        stack.enter_context(cluster)
        log = stack.enter_context(Path(scratch, "workers.log").open("wb"))
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker"]
        command += [cluster.scheduler_address, f"--nworkers={workers}", "--nthreads=1"]
        command += [f"--host={_LOOPBACK}", f"--dashboard-address={_LOOPBACK}:0", "--no-dashboard"]
        command += ["--memory-limit=0", "--death-timeout=60", f"--local-directory={scratch}"]
        process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        stack.callback(_end, process)

        def trouble() -> str:
            if process.poll() is None:
                return ""
            return (Path(log.name).read_text(errors="replace").splitlines() or ["no reason"])[-1]

        yield cluster.scheduler_address, trouble


def _end(process: psutil.Popen) -> None:
    """Kill, since a worker would finish its block first. A block is kept whole or not at all."""
    with suppress(psutil.NoSuchProcess):
        process.suspend()  # or it would start new workers in their place
        for member in (*process.children(recursive=True), process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()
