"""Writing so that a failure leaves neither a partial file nor a damaged old one."""

import itertools
import os
import shutil
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import filelock

from napari_emseg.core.errors import InputError, one_line

_DRAFT, _OLD, _LOCK = "partial", "old", "lock"
_scratch_folders: set[Path] = set()
_swapping = threading.RLock()
_LONGEST_TURN_SECONDS, _POLL_SECONDS = 30, 0.01


def _forget_parent() -> None:
    global _swapping
    _scratch_folders.clear()
    _swapping = threading.RLock()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_parent)


@contextmanager
def replacing(
    path: Path, around_swap: Callable[[], AbstractContextManager[None]] = nullcontext
) -> Iterator[Path]:
    """Yield a path at which to write a file or folder. On success it becomes `path`."""
    with drafting(path) as draft:
        yield draft
        flush(draft)
        with around_swap():
            put_in_place(draft, path.resolve(), draft.parent)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`. What is not put in place is removed."""
    try:
        with scratch_beside(path.resolve()) as scratch:
            yield scratch / _DRAFT
    except OSError as error:
        raise InputError(
            f"could not write {path} ({one_line(error)})",
            "free some space, or choose another output",
        ) from error


def put_in_place(draft: Path, target: Path, scratch: Path) -> None:
    """Make `draft` the `target`. A folder that it replaces is left in `scratch`."""
    if target.exists():
        shutil.copymode(target, draft)
    with _swapping:
        _swap(draft, target, scratch / _OLD)


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """For the moment of a swap, keep out all other threads and processes that write `path`.

    The lock is a folder, as making one is atomic even on drives that have no locks.
    """
    target = path.resolve()
    turn = target.with_name(f"{_prefix_of(target)}turn")
    holder, since = None, time.monotonic()
    while True:
        try:
            turn.mkdir()
            break
        except FileExistsError:
            with suppress(FileNotFoundError):
                if holder != (holder := turn.stat().st_mtime_ns):
                    since = time.monotonic()
                elif time.monotonic() > since + _LONGEST_TURN_SECONDS:  # its holder was killed
                    turn.rmdir()
            time.sleep(_POLL_SECONDS)
        except PermissionError:  # a store of one's own, in another's folder
            break
    try:
        yield
    finally:
        with suppress(OSError):
            turn.rmdir()


def _prefix_of(target: Path) -> str:
    return f".emseg-{zlib.crc32(os.fsencode(target.name)):08x}-"


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A hidden folder. If this process is killed, the next one that writes `target` removes it."""
    prefix = _prefix_of(target)
    for left in target.parent.glob(f"{prefix}*"):
        _remove_if_abandoned(left, target)
    # Not from tempfile: on Windows, what is made in its folders stays its owner's alone.
    scratch = target.with_name(prefix + uuid.uuid4().hex[:8])
    lock = filelock.FileLock(scratch / _LOCK, thread_local=False)
    _scratch_folders.add(scratch)
    try:
        scratch.mkdir()
        with suppress(OSError, NotImplementedError):  # some network drives have no locks
            lock.acquire(timeout=1)
        yield scratch
    finally:
        if scratch in _scratch_folders:  # in a forked child it is the parent's
            shutil.rmtree(scratch, ignore_errors=True)
            lock.release()
            shutil.rmtree(scratch, ignore_errors=True)  # Windows keeps a file while it is locked
            _scratch_folders.discard(scratch)


def _remove_if_abandoned(scratch: Path, target: Path) -> None:
    """The system frees a lock when its process ends, however that happens."""
    # Where locks belong to a process, as on NFS, this one's own would seem free.
    if scratch in _scratch_folders or scratch.is_symlink():
        return
    with suppress(OSError, NotImplementedError):  # which a lock that is held raises too
        if not (scratch / _LOCK).exists():
            return
        with filelock.FileLock(scratch / _LOCK, timeout=0):
            if (scratch / _OLD).exists() and (scratch / _DRAFT).exists() and not target.exists():
                (scratch / _OLD).replace(target)  # it was killed in the midst of a swap
        shutil.rmtree(scratch, ignore_errors=True)


def abandon_drafts() -> None:
    """For a process that is about to be ended: remove its drafts, and let none be put in place."""
    if _swapping.acquire(timeout=5):  # in the midst of a swap, the old output is among them
        for scratch in list(_scratch_folders):
            with suppress(OSError):  # moved first, as other threads may still be adding files
                scratch = scratch.rename(scratch.with_name(f"{scratch.name}-abandoned"))
            shutil.rmtree(scratch, ignore_errors=True)


def flush(draft: Path) -> None:
    """Have a file, or all files of a folder, on the disk itself."""
    file = None
    for file in filter(Path.is_file, itertools.chain([draft], draft.rglob("*"))):
        with file.open("rb+") as written:
            os.fsync(written.fileno())
    if sys.platform == "darwin" and file is not None:
        import fcntl

        # There, fsync stops at the drive's cache. This empties it, for all files at once.
        with suppress(OSError), file.open("rb+") as written:
            fcntl.fcntl(written, fcntl.F_FULLFSYNC)


def _swap(draft: Path, target: Path, aside: Path) -> None:
    if not target.is_dir():
        draft.replace(target)
        return
    try:
        target.replace(aside)  # a folder cannot replace another in one step
        draft.replace(target)
    except BaseException:
        if not target.exists():
            aside.replace(target)
        raise
