"""An HDF5 file to write, in which a full disk is an ordinary error.

After a failed write, the HDF5 library cannot close its file, and crashes the process. So it is
never told: the writes that fail are kept in memory until it has closed the file.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


@contextmanager
def hdf5_output(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """The file, new or as it was, and a function to call often, which raises any failure."""
    exists = path.exists()
    with path.open("rb+" if exists else "wb+", buffering=0) as plain:
        output = _Output(plain)
        # With no cache of chunks, an interrupted write leaves none to be flushed on closing.
        with h5py.File(output, "r+" if exists else "w", rdcc_nbytes=0) as file:
            yield file, output.raise_failure
        output.raise_failure()


class _Output(io.RawIOBase):
    def __init__(self, file: io.FileIO) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell  # type: ignore[method-assign, assignment]
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def write(self, buffer: Any) -> int:
        start, data, done = self.tell(), bytes(buffer), 0
        try:
            while self._failure is None and done < len(data):
                done += self._file.write(data[done:])
        except OSError as error:
            self._failure = OSError(error.errno, error.strerror)
        if self._failure is not None:
            self._unwritten.append((start, data))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, size = self.tell(), len(buffer)
        found = bytearray(self._file.read(size).ljust(size, b"\0"))
        for at, data in self._unwritten:
            low, high = max(at, start), min(at + len(data), start + size)
            if low < high:
                found[low - start : high - start] = data[low - at : high - at]
        memoryview(buffer).cast("B")[:] = found
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._failure = self._failure or OSError(error.errno, error.strerror)
        return size or 0
