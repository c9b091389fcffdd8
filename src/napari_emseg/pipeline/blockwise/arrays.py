"""The volumes and tables of a work folder. They pickle as their paths."""

import itertools
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.blocks import Box, shape_of, shared_part
from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.lazy import LazyArray, WritableArray
from napari_emseg.core.threads import in_threads
from napari_emseg.io.files.soundness import damage_named

_LONGEST_CHUNK, _SHORTEST_CHUNK = 64, 16
_WORTH_PACKING, _LIGHTEST = 0.7, -20


class WorkArray(LazyArray):
    """An array that tasks fill at once, each its own chunks. It keeps those that it finds.

    A chunk is a file of its bytes, packed by zstd, and an absent one is 0. zarr would spend longer
    on each of these small chunks than the packing takes.
    """

    def __init__(
        self, path: Path, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> None:
        super().__init__(shape, np.dtype(dtype).newbyteorder("="))
        self.chunks, self._path = tuple(map(min, chunks, shape)), path
        path.mkdir(parents=True, exist_ok=True)

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)

        def fill(chunk: Box) -> None:
            in_chunk, in_box = shared_part(chunk, box)
            values[in_box] = self._load(chunk)[in_chunk]

        in_threads(fill, self._chunks_in(box))
        return values

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        box = self.bounds_of(key)[0]
        values = np.reshape(values, shape_of(box))

        def store(chunk: Box) -> None:
            in_chunk, in_box = shared_part(chunk, box)
            part = values[in_box]
            if part.shape != shape_of(chunk):
                part = self._load(chunk).copy()
                part[in_chunk] = values[in_box]
            self._save(chunk, np.ascontiguousarray(part, self.dtype))

        try:
            in_threads(store, self._chunks_in(box))
        except OSError as error:
            raise could_not_write(self._path, error) from error

    def _chunks_in(self, box: Box) -> Iterator[Box]:
        spans = (
            [
                slice(at, min(at + side, n))
                for at in range(span.start // side * side, span.stop, side)
            ]
            for span, side, n in zip(box, self.chunks, self.shape, strict=True)
        )
        return itertools.product(*spans)

    def _file(self, chunk: Box) -> Path:
        return self._path.joinpath(*(str(side.start) for side in chunk))

    def _load(self, chunk: Box) -> np.ndarray:
        from numcodecs import zstd  # a run in memory is spared its loading

        with damage_named(self._path):
            try:
                packed = self._file(chunk).read_bytes()
            except FileNotFoundError:
                self._path.stat()  # unless the whole has gone
                return np.broadcast_to(self.dtype.type(0), shape_of(chunk))
            return np.frombuffer(zstd.decompress(packed), self.dtype).reshape(shape_of(chunk))

    def _save(self, chunk: Box, values: np.ndarray) -> None:
        from numcodecs import zstd

        file, plain = self._file(chunk), values.reshape(-1).view(np.uint8)
        if not plain.any():
            file.unlink(missing_ok=True)
            return
        packed = zstd.compress(plain, level=1, checksum=True)
        if len(packed) > _WORTH_PACKING * len(plain):  # EM is noisy, and is read many times
            packed = zstd.compress(plain, level=_LIGHTEST, checksum=True)
        file.parent.mkdir(parents=True, exist_ok=True)
        # A task that has been started twice must not spoil a chunk that others are reading.
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        draft.write_bytes(packed)
        draft.replace(file)


class WorkTable:
    """A table in a file, so that a task reads just the rows that it looks up."""

    def __init__(self, path: Path, rows: np.ndarray) -> None:
        self._path, self.dtype = path, rows.dtype
        try:
            path.unlink(missing_ok=True)  # a task of a killed run may still have the old one open
            np.save(path, rows)
        except OSError as error:
            raise could_not_write(path, error) from error

    def __getitem__(self, key: Any) -> np.ndarray:
        found = np.asarray(np.asarray(np.load(self._path, "r"))[key])
        return found if found.base is None else found.copy()


class Fractions(LazyArray):
    """Bytes as float32 from 0 to 1, which are affinities just as `settle` left them."""

    def __init__(self, stored: WritableArray) -> None:
        super().__init__(stored.shape, np.float32)
        self._stored, self.chunks = stored, getattr(stored, "chunks", None)

    def read(self, box: Box) -> np.ndarray:
        return np.divide(self._stored[box], 255, dtype=np.float32)

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        stored = np.empty(values.shape, np.uint8)
        for channel, part in zip(stored, values, strict=True):
            for target, section in zip(channel, part, strict=True):
                target[...] = np.rint(255 * section)
        self._stored[key] = stored


def chunks_dividing(block: Sequence[int]) -> tuple[int, ...]:
    """Chunks that no two blocks share, small enough that reading a halo wastes little."""
    lengths = range(_LONGEST_CHUNK, _SHORTEST_CHUNK - 1, -1)
    return tuple(next((n for n in lengths if side % n == 0), side) for side in block)


def could_not_write(path: Path, error: OSError) -> InputError:
    """The error for a full disk."""
    return InputError(
        f"could not write {path} ({one_line(error)})", "free some space, and run this again"
    )
