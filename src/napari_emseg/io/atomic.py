"""Writing so that a failure leaves neither a partial file nor a damaged old one."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_emseg.core.errors import InputError, one_line


def require_writable(path: Path) -> None:
    """Raise `InputError` if `path` plainly cannot be written, before any work is spent on it."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise InputError(f"the folder {folder} does not exist; create it, or choose another output")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{path} may not be written; choose another output")


def require_new_file(path: Path, overwrite: bool) -> None:
    """Raise `InputError` unless a file may be put at `path`."""
    require_writable(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise already_there(path)


def already_there(what: object) -> InputError:
    """The error for an output that would replace something."""
    return InputError(f"{what} exists already; choose another name, or use --overwrite")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path at which to write a file or folder. On success it becomes `path`."""
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(prefix=".emseg-", dir=target.parent) as scratch:
            draft = Path(scratch, "partial")
            yield draft
            for file in filter(Path.is_file, itertools.chain([draft], draft.rglob("*"))):
                with file.open("rb+") as written:
                    os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            _swap(draft, target, Path(scratch, "old"))
    except OSError as error:
        raise InputError(
            f"could not write {path} ({one_line(error)}); free some space, or choose another output"
        ) from error


def _swap(draft: Path, target: Path, aside: Path) -> None:
    if not target.is_dir():
        draft.replace(target)
        return
    target.replace(aside)  # a folder cannot replace another in one step
    try:
        draft.replace(target)
    except BaseException:
        aside.replace(target)
        raise
