"""The volumes and tables of a work folder. They pickle as their paths."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.lazy import LazyArray, WritableArray
from napari_emseg.io.files.soundness import damage_named

_LONGEST_CHUNK, _SHORTEST_CHUNK = 64, 16


class WorkArray(LazyArray):
    """A zarr array that tasks fill at once, each its own chunks. It keeps those that it finds."""

    def __init__(
        self, path: Path, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> None:
        import zarr  # a run in memory is spared its loading
        from zarr.codecs import ZstdCodec

        super().__init__(shape, np.dtype(dtype).newbyteorder("="))
        self.chunks, self._path = tuple(map(min, chunks, shape)), path
        # The description is written afresh: zarr runs whichever codecs it names.
        (path / "zarr.json").unlink(missing_ok=True)
        zarr.create_array(
            path,
            shape=self.shape,
            dtype=self.dtype,
            chunks=self.chunks,
            compressors=ZstdCodec(level=1, checksum=True),
        )

    def read(self, box: Box) -> np.ndarray:
        with damage_named(self._path):
            return np.asarray(self._opened("r")[box])

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        try:
            self._opened("r+")[key] = values
        except OSError as error:
            raise could_not_write(self._path, error) from error

    def _opened(self, mode: str) -> Any:
        import zarr

        return zarr.open_array(self._path, mode=mode, zarr_format=3)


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
        values = self._stored[box].astype(np.float32)
        values /= 255
        return values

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
