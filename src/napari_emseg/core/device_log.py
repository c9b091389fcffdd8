"""Which devices have computed, and which GPU each worker takes. This does not load torch."""

import itertools
import os
import platform
import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import filelock
import platformdirs

from napari_emseg.core.errors import warn
from napari_emseg.core.messages import Message

CPU_NAME = "the CPU"
_is_worker = False


class DeviceUse(NamedTuple):
    """A device's name for users, and any notice of why it was this one."""

    name: str
    message: Message | None = None


_lock = threading.Lock()
_last_seen: dict[DeviceUse, int] = {}
_count = 0


def log_use(use: DeviceUse) -> None:
    """Record a use. Devices are chosen deep in tasks and threads, so its notice is a warning."""
    global _count
    with _lock:
        _last_seen[use] = _count = _count + 1
    if use.message:
        warn(use.message)


def log_mark() -> int:
    """The present moment, for `uses_since`."""
    return _count


def uses_since(mark: int) -> list[DeviceUse]:
    """The distinct uses in this process, with the latest last."""
    with _lock:
        return sorted((u for u, at in _last_seen.items() if at > mark), key=_last_seen.__getitem__)


def described(uses: Iterable[DeviceUse]) -> str:
    """The names of the devices, each once."""
    return " and ".join(dict.fromkeys(use.name for use in uses))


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
