"""Which devices have computed, and why not others. Reading this does not load torch."""

import threading
from collections.abc import Iterable
from typing import NamedTuple

from napari_emseg.core.errors import warn
from napari_emseg.core.messages import Message

CPU_NAME = "the CPU"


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
