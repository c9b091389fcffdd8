"""The cluster of `--workers`: a scheduler in this process, and workers beside it."""

import logging
import os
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
_SETTINGS: dict[str, object] = {
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep in the middle of a run
    # dask always opens HTTP ports, which ask for no key. These then serve nothing.
    "distributed.scheduler.http.routes": [],
}
_WORKER_SETTINGS = {"DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]"}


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
