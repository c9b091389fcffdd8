"""The right to write to a project. The system takes it back when its process ends."""

import gc
import os
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import filelock

from napari_emseg.core.errors import InputError

FILE = "writer.lock"


class WriterLock:
    """Held until it is released or dropped. A forked child does not hold its parent's.

    On a drive that has no locks it is always granted. There the journal refuses the edits of any
    writer that another has overtaken.
    """

    def __init__(self, project: Path) -> None:
        try:
            if (release := _locked(project / FILE)) is None:
                gc.collect()  # the holder may be garbage, such as the project of a deleted layer
                release = _locked(project / FILE)
        except OSError as error:
            raise InputError(
                f"{project} may not be written", "copy it to a folder of your own"
            ) from error
        if release is None:
            raise InputError(
                f"{project} is open for writing in another window or program",
                "close it there first",
            )
        self.release = weakref.finalize(self, release)
        self.release.atexit = False  # a script's own exit handlers may still edit
        _taken.add(self)

    @property
    def held(self) -> bool:
        """Whether this process has it."""
        return self.release.alive


_taken: "weakref.WeakSet[WriterLock]" = weakref.WeakSet()

if sys.platform == "win32":

    def _locked(file: Path) -> Callable[[], None] | None:
        lock = filelock.FileLock(file, thread_local=False)
        with suppress(filelock.Timeout):
            lock.acquire(blocking=False)
        return lock.release if lock.is_locked else None

else:
    import fcntl

    def _locked(file: Path) -> Callable[[], None] | None:
        """Not by filelock, which takes a drive without locks for a lock that is held."""
        opened = file.open("ab")
        try:
            fcntl.flock(opened, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            opened.close()
            return None
        except OSError:
            pass
        process = os.getpid()

        def release() -> None:
            if os.getpid() == process:  # in a child, this would take the lock from its parent
                with suppress(OSError):
                    fcntl.flock(opened, fcntl.LOCK_UN)
            opened.close()

        return release

    os.register_at_fork(after_in_child=lambda: [lock.release() for lock in list(_taken)])
