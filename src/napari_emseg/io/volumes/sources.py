"""Arrays in files, with their axes as stored. A format says how to read a box of its own."""

import math
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.io.files.origins import Origin


class Coverage(NamedTuple):
    """How many of an array's parts are in its file. Unless `exact`, that is from a sample."""

    stored: int
    total: int
    exact: bool = True
    parts: str = "chunks"


class Source:
    """One array of a file or folder. It keeps no file open, and pickles without its `opened`.

    Attributes:
        inner: Its name within the file, if the format has such names.
        chunks: The parts that are decoded whole, or None if any box costs only its own size.
    """

    def __init__(
        self,
        path: Path,
        inner: str | None,
        shape: Sequence[int],
        dtype: Any,
        chunks: Sequence[int] | None = None,
    ) -> None:
        self.path, self.inner = path.resolve(), inner
        self.name = f"{path}:{inner}" if inner else str(path)
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype)
        self.chunks = None if chunks is None else tuple(map(int, chunks))
        self._version = _version_of(self.path)
        self._opened: Any = None
        self._lock = threading.Lock()

    def read(self, box: Box) -> np.ndarray:
        """A new array with the voxels of a box that is not empty."""
        raise NotImplementedError

    def open(self) -> Any:
        """Whatever `read` needs that is slow to make, such as an index of pages."""
        raise NotImplementedError

    @property
    def origins(self) -> list[Origin]:
        """Wherever its voxels are kept."""
        return [Origin(self.path, self.inner)]

    def coverage(self) -> Coverage | None:
        """For formats that may leave parts out, and read them as blank."""
        return None

    def stored_chunks(self) -> Iterable[Box] | None:
        """All that are there, if they can be listed and the others read as 0."""
        return None

    def require_present(self) -> None:
        """For stores, whose libraries would take one that is gone for a blank one."""
        if not (self.path / (self.inner or "")).is_dir():
            raise InputError(f"{self.name} is no longer there", "put it back, or connect its drive")

    @property
    def opened(self) -> Any:
        """The result of `open`, made once in each process."""
        with self._lock:
            if self._opened is None:
                self._opened = self.open()
            return self._opened

    def require_unchanged(self, shape: Sequence[int], dtype: Any) -> None:
        """Raise `InputError` if the array found on reopening is plainly another."""
        if tuple(shape) != self.shape or np.dtype(dtype) != self.dtype:
            raise self._changed()

    def require_same_file(self) -> None:
        """For formats read by byte offsets, which in a rewritten file would give noise."""
        if _version_of(self.path) != self._version:
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(f"{self.name} has changed since it was opened", "open it again")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


class WholeSource(Source):
    """For what cannot be read in part: `open` loads all of it, at the first read."""

    def read(self, box: Box) -> np.ndarray:
        require_memory(self.shape, self.dtype.itemsize, f"reading {self.name} of")
        self.require_unchanged(self.opened.shape, self.opened.dtype)
        return self.opened[box].copy()


class FlatSource(Source):
    """Uncompressed voxels in one run, from byte `start` of a file."""

    def __init__(
        self, path: Path, start: int, shape: Sequence[int], dtype: Any, fortran: bool = False
    ) -> None:
        super().__init__(path, None, shape, dtype)
        self._start, self._fortran = start, fortran
        if path.stat().st_size < start + math.prod(self.shape) * self.dtype.itemsize:
            raise ValueError("it is shorter than its header says")

    def read(self, box: Box) -> np.ndarray:
        self.require_same_file()
        # A map of its own for each read, so that pages once read do not stay charged to us.
        order: Any = "F" if self._fortran else "C"
        return np.array(np.memmap(self.path, self.dtype, "r", self._start, self.shape, order)[box])


def _version_of(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def unlisted(group: object) -> InputError:
    """The error for a group at an address, as a web server does not list its folders."""
    return InputError(f"{group} is a group, not a volume", "add the volume's path to the address")


def only_volume(path: Path, asked: str | None, names: Sequence[str]) -> str:
    """The file's one volume if none was `asked` for. Otherwise, the error that lists them."""
    if asked is None and len(names) == 1:
        return names[0]
    if not names:
        raise InputError(f"{path} holds no image or volume", "choose another file")
    cause = "holds several volumes" if asked is None else f"has no dataset {asked!r}"
    named = [name for name in names if name]
    if not named:
        raise InputError(f"{path} {cause}", f"write {path.name} alone")
    listed = ", ".join(named[:12]) + (", ..." if len(named) > 12 else "")
    raise InputError(f"{path} {cause}", f"write {path.name}:NAME, with NAME one of {listed}")
