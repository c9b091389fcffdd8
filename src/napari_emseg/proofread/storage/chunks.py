"""A project's volumes: zarr arrays that never change, with patches laid over the fragments."""

import itertools
import json
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import zarr
from numcodecs import zstd
from numpy.typing import DTypeLike
from zarr.codecs import ZstdCodec

from napari_emseg.core.blocks import Block, Box, corner_of, shape_of, shared_part, whole
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.threads import in_threads
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.measure.solid import LabelRuns
from napari_emseg.proofread.edits.edit import Patch

CHUNK = (16, 128, 128)  # thin, as showing a section unpacks every chunk that it crosses
_CACHE_BYTES = 400_000_000

Place = tuple[int, ...]
T = TypeVar("T")


def create_array(
    path: Path, shape: Sequence[int], dtype: DTypeLike, only: Sequence[Block] | None = None
) -> Any:
    """An empty array. Every chunk gets a file, so that a missing one is known to be damage.

    Args:
        only: The chunks of a sparse volume, which are listed. The others are 0.
    """
    listed = [(corner_of(block.core) // CHUNK).tolist() for block in only or ()]
    chunks = tuple(min(n, side) for n, side in zip(shape, CHUNK, strict=True))
    return zarr.create_array(
        path,
        shape=tuple(shape),
        chunks=chunks,
        dtype=np.dtype(dtype).newbyteorder("="),
        compressors=[ZstdCodec(level=1, checksum=True)],
        attributes={"stored": listed} if listed else None,
        config={"write_empty_chunks": True},
    )


class _Cache(Generic[T]):
    """What was made last of the chunks, each with the patches that it was seen under."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Place, tuple[tuple[Patch, ...], T, int]] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cache, ()  # a worker starts its own

    def get(self, place: Place) -> tuple[tuple[Patch, ...], T] | None:
        with self._lock:
            if place not in self._kept:
                return None
            self._kept.move_to_end(place)
            return self._kept[place][:2]

    def put(self, place: Place, patches: tuple[Patch, ...], value: T, size: int) -> None:
        with self._lock:
            self._bytes += size - (self._kept.pop(place)[2] if place in self._kept else 0)
            self._kept[place] = patches, value, size
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._kept.popitem(last=False)[1][2]


class ChunkedVolume(LazyArray):
    """Reads only the chunks that are asked for, and remembers the latest."""

    def __init__(self, path: Path) -> None:
        with damage_named(path):
            # zarr runs whichever codecs a file names, and one that it knows of unpickles.
            codecs = json.loads((path / "zarr.json").read_bytes())["codecs"]
            if [codec["name"] for codec in codecs] != ["bytes", "zstd"]:
                raise ValueError("it is not compressed as projects are")
            array = zarr.open_array(path.resolve(), mode="r", zarr_format=3)
        super().__init__(array.shape, array.dtype)
        self.path, self.chunks = path.resolve(), array.chunks
        listed: Any = array.attrs.get("stored")
        self._only = listed and set(map(tuple, listed))
        self._cache: _Cache[np.ndarray] = _Cache()
        self._runs: _Cache[LabelRuns] = _Cache()
        self._patches: dict[Place, tuple[Patch, ...]] = {}

    def __copy__(self) -> "ChunkedVolume":
        """A copy that later patches do not reach. It shares the caches."""
        twin = object.__new__(ChunkedVolume)
        vars(twin).update(vars(self), _patches=dict(self._patches))
        return twin

    def push(self, patch: Patch) -> None:
        """Lay a patch over the volume."""
        for place in self.places(patch.box):
            self._patches[place] = (*self._patches.get(place, ()), patch)

    def pop(self, patch: Patch) -> None:
        """Take the last patch off again."""
        for place in self.places(patch.box):
            self._patches[place] = self._patches[place][:-1]

    def places(self, box: Box) -> Iterator[Place]:
        """The chunks that `box` touches."""
        spans = (
            range(side.start // n, -(-side.stop // n))
            for side, n in zip(box, self.chunks, strict=True)
        )
        return itertools.product(*spans)

    def reached_by(self, boxes: np.ndarray) -> set[Place]:
        """The chunks that any of (n, 6) boxes touches."""
        lows, highs = boxes[:, :3] // self.chunks, -(-boxes[:, 3:] // self.chunks)
        spans = {*zip(map(tuple, lows.tolist()), map(tuple, highs.tolist()), strict=True)}
        return {place for span in spans for place in itertools.product(*map(range, *span))}

    def box_of(self, place: Place) -> Box:
        """The voxels of one chunk."""
        return tuple(
            slice(at * n, min((at + 1) * n, size))
            for at, n, size in zip(place, self.chunks, self.shape, strict=True)
        )

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(shape_of(box), self.dtype)

        def fill(place: Place) -> None:
            in_chunk, in_box = shared_part(self.box_of(place), box)
            out[in_box] = self._patched(place)[in_chunk]

        places = list(self.places(box))
        if sum(self._cache.get(place) is None for place in places) > 2:
            in_threads(fill, places)
        else:
            for place in places:
                fill(place)
        return out

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """The values at (n, 3) voxels, for which each chunk is read once."""
        places, within = np.divmod(voxels, self.chunks)
        order, values = np.lexsort(places.T), np.empty(len(voxels), np.int64)
        starts = np.flatnonzero(np.diff(places[order], axis=0, prepend=-1).any(axis=1))
        for rows in np.split(order, starts)[1:]:
            values[rows] = self._patched(tuple(places[rows[0]].tolist()))[tuple(within[rows].T)]
        return values

    def runs(self, place: Place) -> LabelRuns:
        """Those of one chunk. Through them, the neurons in it share one pass over its voxels."""
        wanted = self._patches.get(place, ())
        if (cached := self._runs.get(place)) is not None and cached[0] == wanted:
            return cached[1]
        runs = LabelRuns.of(self._patched(place, keep=False), corner_of(self.box_of(place)))
        self._runs.put(place, wanted, runs, sum(column.nbytes for column in runs))
        return runs

    def _patched(self, place: Place, keep: bool = True) -> np.ndarray:
        wanted, box = self._patches.get(place, ()), self.box_of(place)
        cached = self._cache.get(place)
        if cached is not None and cached[0] == wanted:
            return cached[1]
        if cached is not None and cached[0] == wanted[: len(cached[0])]:
            missing, chunk = wanted[len(cached[0]) :], cached[1]
        else:
            missing, chunk = wanted, self._stored(place)
        chunk = chunk.copy() if missing else chunk
        for patch in missing:
            in_chunk, in_patch = shared_part(box, patch.box)
            chunk[in_chunk][patch.mask()[in_patch]] = patch.fragment
        if keep:
            self._cache.put(place, wanted, chunk, chunk.nbytes)
        return chunk

    def _stored(self, place: Place) -> np.ndarray:
        """Read-only. zarr takes several times as long, and takes a missing chunk for zeros."""
        file = self.path.joinpath("c", *map(str, place))
        if self._only and place not in self._only and not file.exists():
            return np.zeros(shape_of(self.box_of(place)), self.dtype)
        with damage_named(file):
            chunk = np.frombuffer(zstd.decompress(file.read_bytes()), self.dtype.newbyteorder("<"))
            return chunk.reshape(self.chunks)[whole(shape_of(self.box_of(place)))]
