"""The cluster of `--workers`: a scheduler in this process, and workers beside it."""

import logging
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask.config
import distributed
import psutil

_LOOPBACK = "127.0.0.1"


@contextmanager
def embedded(workers: int) -> Iterator[tuple[str, Callable[[], str]]]:
    """The address of a cluster on loopback, and a function that says why its workers are gone.

    They come from dask's own command. Started from here, each would run the caller's script again.
    """
    settings = {"distributed.scheduler.worker-ttl": None}  # a kernel may hold the GIL for minutes
    where = {"host": _LOOPBACK, "dashboard_address": f"{_LOOPBACK}:0"}
    with ExitStack() as stack:
        # On Windows a dying worker may still hold the log open, which must not fail a finished run.
        folder = tempfile.TemporaryDirectory(prefix="emseg-", ignore_cleanup_errors=True)
        scratch = stack.enter_context(folder)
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
        members = [*process.children(recursive=True), process]
        for member in members:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        if psutil.WINDOWS:  # there a killed process keeps its files open for a moment
            psutil.wait_procs(members, timeout=5)
    process.wait()
