"""Giving the workers on one machine different GPUs."""

import itertools
import os
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import filelock
import platformdirs

_is_worker = False


def device_folder() -> Path:
    """Where the user's processes keep what they know of the devices."""
    return platformdirs.user_cache_path("napari-emseg", False) / "devices"


def become_worker() -> None:
    """From now on this process takes its turn among the GPUs."""
    global _is_worker
    _is_worker = True


def gpu_turn() -> int | None:
    """A number from 0 that no other living worker of this user and machine has, if this is one."""
    return _claimed()[0] if _is_worker else None


@cache
def _claimed() -> tuple[int, object]:
    """The lock is kept, and the system releases it however the process ends."""
    with suppress(OSError, NotImplementedError):
        device_folder().mkdir(parents=True, exist_ok=True)
        for turn in itertools.count():
            path = device_folder() / f"worker-{turn}-{platform.node()}.lock"
            with suppress(filelock.Timeout):
                (lock := filelock.FileLock(path, thread_local=False)).acquire(blocking=False)
                return turn, lock
    return os.getpid(), None  # with nowhere to agree, chance spreads them
