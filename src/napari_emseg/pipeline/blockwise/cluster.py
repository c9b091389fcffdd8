"""Tasks on a dask.distributed cluster: the user's own, or one whose scheduler runs here."""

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
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.config
import distributed
import psutil

from napari_emseg.core.device_log import DeviceUse, become_worker, log_mark, log_use, uses_since
from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Report, TaskMap
from napari_emseg.core.threads import core_count, limit_cores
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.release import identity

_LOOPBACK = "127.0.0.1"
_SETTINGS: dict[str, object] = {
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep in the middle of a run
    # dask always opens HTTP ports, which ask for no key. These then serve nothing.
    "distributed.scheduler.http.routes": [],
    # Each process would watch itself a hundred times a second, for a dashboard that is off.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
}
_WORKER_SETTINGS = {
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    # dask has glibc give every freed array back at once, and taking that memory again costs a
    # fifth of a worker's time. These are the values that an ordinary process settles on.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
}
WAITING = "Waiting for workers"
_POLL_SECONDS, _REPORT_SECONDS, _CONNECT_SECONDS = 0.01, 0.5, 10
_TASKS_PER_THREAD = 2


@contextmanager
def embedded(workers: int) -> Iterator[tuple[str, distributed.Security, Callable[[], str]]]:
    """A cluster on loopback: its address, its keys, and a function that says why workers are gone.

    They come from dask's own command. Started from here, each would run the caller's script again.
    """
    security = distributed.Security.temporary()
    where = {"host": _LOOPBACK, "dashboard_address": f"{_LOOPBACK}:0"}
    with ExitStack() as stack:
        # On Windows a dying worker may still hold the log open, which must not fail a finished run.
        folder = tempfile.TemporaryDirectory(prefix="emseg-", ignore_cleanup_errors=True)
        scratch = stack.enter_context(folder)
        stack.enter_context(dask.config.set({**_SETTINGS, "temporary-directory": scratch}))
        cluster = distributed.LocalCluster(
            n_workers=0,
            **where,
            security=security,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False},
        )
        stack.enter_context(cluster)
        log = stack.enter_context(Path(scratch, "workers.log").open("wb"))
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker"]
        command += [cluster.scheduler_address, f"--nworkers={workers}", "--nthreads=1"]
        command += [f"--host={_LOOPBACK}", f"--dashboard-address={_LOOPBACK}:0", "--no-dashboard"]
        command += ["--memory-limit=0", "--death-timeout=60", f"--local-directory={scratch}"]
        command += _key_flags(security, Path(scratch))
        process = psutil.Popen(
            command,
            env=os.environ | _WORKER_SETTINGS,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        stack.callback(_end, process)

        def trouble() -> str:
            if process.poll() is None:
                return ""
            return (Path(log.name).read_text(errors="replace").splitlines() or ["no reason"])[-1]

        yield cluster.scheduler_address, security, trouble


def _key_flags(security: distributed.Security, private: Path) -> list[str]:
    """Every user can read a command line, so it only names files in a `private` folder."""
    keys, flags = security.get_tls_config_for_role("worker"), []
    for name in ("ca_file", "cert", "key"):
        (private / name).touch(0o600)
        (private / name).write_text(keys[name])
        flags.append(f"--tls-{name.replace('_', '-')}={private / name}")
    return flags


def _end(process: psutil.Popen) -> None:
    """Kill, since a worker would finish its block first. A block is kept whole or not at all."""
    with suppress(psutil.NoSuchProcess):
        process.suspend()  # or it would start new workers in their place
        members = [*process.children(recursive=True), process]
        for member in members:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        if psutil.WINDOWS:  # there a killed process keeps its files open for a moment
            psutil.wait_procs(members, timeout=5)
    process.wait()


@contextmanager
def on_cluster(scale: Scale, shared: Path | None, progress: Progress) -> Iterator[TaskMap]:
    """A `TaskMap` whose workers all have to see the folder `shared`."""
    progress(Report(WAITING, 0.0))
    with ExitStack() as stack:
        # Or dask keeps its last 1,000 messages, each with the model that its task carried.
        stack.enter_context(dask.config.set({"distributed.admin.low-level-log-length": 1}))
        address, security, threads, trouble = scale.scheduler, None, 1, lambda: ""
        if scale.workers is not None:
            address, security, trouble = stack.enter_context(embedded(scale.workers))
            threads = max(core_count() // scale.workers, 1)
        try:
            client = distributed.Client(
                address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"no scheduler answers at {address} ({one_line(error)})",
                ("check the address, or use ", Setting("workers")),
            ) from error
        stack.callback(client.close)
        terms = _Terms(identity(), shared, threads)
        yield _Cluster(client, terms, trouble, progress).map_tasks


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

    def map_tasks(
        self, function: Callable[[Any], Any], items: Sequence[Any], stage: str
    ) -> list[Any]:
        """Only a few tasks wait at the scheduler, so the number of blocks costs it nothing."""
        packed, waiting = pickle.dumps(function), iter(enumerate(items))
        running: dict[Any, int] = {}
        results: dict[int, Any] = {}
        try:
            while len(results) < len(items):
                threads = sum(self.client.nthreads().values())
                if trouble := self.trouble():
                    raise InputError(
                        f"the workers have stopped ({trouble})",
                        ("try without ", Setting("workers")),
                    )
                self.progress(Report(stage if threads else WAITING, len(results) / len(items)))
                room = max(_TASKS_PER_THREAD * threads - len(running), 0)
                for index, item in itertools.islice(waiting, room):
                    task = _Task(packed, item, self.terms)
                    running[self.client.submit(_perform, task, pure=False)] = index
                for future in _finished(running):
                    results[running.pop(future)], devices = future.result()
                    for use in devices:
                        log_use(use)
                    future.release()
        except distributed.KilledWorker as error:
            raise InputError(
                "a block ended every worker that took it, probably for lack of memory",
                ("use fewer ", Setting("workers"), ", or a smaller ", Setting("block")),
            ) from error
        except (distributed.comm.CommClosedError, distributed.CancelledError) as error:
            raise InputError(
                f"the cluster was lost ({one_line(error)})", "run this again to go on from here"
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


def _perform(task: _Task) -> tuple[Any, list[DeviceUse]]:
    """Its result, and the devices that it used."""
    release, shared, threads = task.terms
    if (own := identity()) != release:
        raise InputError(
            f"a worker has napari-emseg {own}, not {release}", "install the same on all"
        )
    if shared is not None and not shared.is_dir():
        raise InputError(f"a worker cannot see {shared}", "put the output on a disk that all share")
    _use_cores(threads)
    become_worker()
    mark = log_mark()
    return _unpacked(task.function)(task.item), uses_since(mark)


@lru_cache(1)
def _unpacked(function: bytes) -> Callable[[Any], Any]:
    """Kept from task to task, and with it any network that it has built."""
    return pickle.loads(function)


_use_cores = lru_cache(1)(limit_cores)  # it searches the loaded libraries, so not for each task
