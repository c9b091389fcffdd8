"""Neuroglancer's precomputed volumes, in a local folder or at an address."""

import bz2
import gzip
import json
import lzma
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box, box_at, scaled
from napari_emseg.core.errors import InputError
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import describe
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes import absent_chunks
from napari_emseg.io.volumes.addresses import Address, Folder
from napari_emseg.io.volumes.attributes import place_of
from napari_emseg.io.volumes.formats.zarr_metadata import read_json
from napari_emseg.io.volumes.remote import RemoteArray
from napari_emseg.io.volumes.sources import Coverage, Source
from napari_emseg.io.volumes.stored import Contents, Grid, arranged
from napari_emseg.io.volumes.tensorstores import TensorStore, library, opened_store

DRIVER = "neuroglancer_precomputed"
OURS = {"written_by": "napari-emseg"}
"""In the `info` of a volume that has all its chunks, even the blank ones."""
_MOST_LISTED, _MOST_SHARD_BITS = 2**18, 16
_ENCODINGS = ("raw", "jpeg", "png", "compressed_segmentation")
_STREAMS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SUFFIXES = ("", *_STREAMS, ".br", ".zstd")
_CHUNK_NAME = re.compile(rf"(-?\d+--?\d+_?){{3}}({'|'.join(map(re.escape, _SUFFIXES))})")


class _Shards(TensorStore):
    def __init__(self, path: Path, info: dict[str, Any], index: int) -> None:
        self._scale, self._ours = info["scales"][index], OURS.items() <= info.items()
        how = {"scale_index": index, "fill_missing_data_reads": not self._ours}
        super().__init__(path, self._scale["key"], "", driver=DRIVER, **how)
        self._folder = self.path / self._scale["key"]
        sides = zip(self._scale["size"], self._scale["chunk_sizes"][0], strict=True)
        self._grid = [-(-n // side) for n, side in sides]

    def read(self, box: Box) -> np.ndarray:
        try:
            return super().read(box)
        except ValueError as error:
            if not str(error).startswith("NOT_FOUND"):
                raise
            shard = re.search(r"[\da-f]+\.shard", str(error))
            raise absent_chunks.lost(self._folder / (shard[0] if shard else "")) from error

    def coverage(self) -> Coverage | None:
        if self._ours:  # each read finds what is lost
            return None
        if not absent_chunks.require_findable(self._folder, lambda name: name.endswith(".shard")):
            return Coverage(0, 1)
        total = math.prod(self._grid)
        return None if total > _MOST_LISTED else Coverage(len(self._keys()), total)

    def stored_chunks(self) -> Iterator[Box] | None:
        if self._ours or self._scale["sharding"]["shard_bits"] > _MOST_SHARD_BITS:
            return None
        # A key has the bits of x, y and z in turn, for as long as each axis has any.
        bits = [(n - 1).bit_length() for n in self._grid]
        order = [(axis, bit) for bit in range(max(bits)) for axis in range(3) if bit < bits[axis]]
        keys = np.frombuffer(b"".join(self._keys()), ">u8").astype(np.int64)
        places = np.zeros((4, len(keys)), np.int64)
        for at, (axis, bit) in enumerate(order):
            places[3 - axis] |= (keys >> at & 1) << bit
        return (scaled(box_at(place), self.chunks or ()) for place in places.T.tolist())

    def _keys(self) -> list[bytes]:
        spec = {"driver": "neuroglancer_uint64_sharded", "metadata": self._scale["sharding"]}
        base = {"driver": "file", "path": f"{self._folder}/"}
        return library().KvStore.open(spec | {"base": base}).result().list().result()


class _Chunks(TensorStore):
    """A file for each chunk. CloudVolume zips them, and tensorstore would take those for absent."""

    def __init__(self, path: Path, info: dict[str, Any], index: int) -> None:
        scale = info["scales"][index]
        super().__init__(path, scale["key"], "", driver=DRIVER, scale_index=index)
        self._info = json.dumps(info | {"scales": [scale | {"key": "s"}]})
        self._folder, self._sides = self.path / scale["key"], scale["chunk_sizes"][0][::-1]
        self._start = scale.get("voxel_offset", [0, 0, 0])[::-1]
        self._ours = OURS.items() <= info.items()

    def read(self, box: Box) -> np.ndarray:
        self.require_present()
        memory = library().KvStore.open({"driver": "memory"}).result()
        memory["info"] = self._info

        def fetch(place: tuple[int, ...]) -> None:
            if file := self._file_at(place):
                with damage_named(file):
                    memory[f"s/{self._name_at(place)}"] = self._unzipped(file)

        in_threads(fetch, absent_chunks.chunks_under(box[1:], self._sides))
        return opened_store({"driver": DRIVER}, kvstore=memory)[box].read().result()

    def coverage(self) -> Coverage | None:
        if not absent_chunks.require_findable(self._folder, _CHUNK_NAME.fullmatch):
            return Coverage(self._has((0, 0, 0)), 1)
        found = absent_chunks.coverage_of(self.shape[1:], self._sides, self._has)
        if not found.stored:
            raise InputError(
                f"the chunks in {self._folder} are not those that its info describes",
                "correct its size, voxel_offset and chunk_sizes",
            )
        return found

    def stored_chunks(self) -> Iterator[Box] | None:
        names = filter(_CHUNK_NAME.fullmatch, absent_chunks.files_under(self._folder))
        return None if self._ours else map(self._box_of, names)

    def _box_of(self, name: str) -> Box:
        spans = zip(re.findall(r"(-?\d+)-(-?\d+)", name)[::-1], self._start, strict=True)
        return slice(0, self.shape[0]), *(slice(int(a) - at, int(b) - at) for (a, b), at in spans)

    def _has(self, place: Sequence[int]) -> bool:
        return self._file_at(place) is not None

    def _name_at(self, place: Sequence[int]) -> str:
        axes = zip(place, self._sides, self._start, self.shape[1:], strict=True)
        spans = [f"{low + i * side}-{low + min((i + 1) * side, n)}" for i, side, low, n in axes]
        return "_".join(reversed(spans))

    def _file_at(self, place: Sequence[int]) -> Path | None:
        """Raises `InputError` for a chunk that is known to be lost."""
        name = self._name_at(place)
        files = (self._folder / (name + suffix) for suffix in _SUFFIXES)
        if (file := next(filter(absent_chunks.is_stored, files), None)) is None and self._ours:
            raise absent_chunks.lost(self._folder / name)
        return file

    def _unzipped(self, file: Path) -> bytes:
        # No encoding makes a chunk this large.
        most = 4 * math.prod((self.shape[0], *self._sides)) * self.dtype.itemsize + 2**16
        if file.suffix in (".br", ".zstd"):
            import imagecodecs

            decode = imagecodecs.brotli_decode if file.suffix == ".br" else imagecodecs.zstd_decode
            return bytes(decode(file.read_bytes(), out=most))
        if file.suffix:
            with _STREAMS[file.suffix](file) as stream:
                return stream.read(most)
        # A copy from a bucket keeps the zipped bytes under the plain name.
        if (plain := file.read_bytes()).startswith(b"\x1f\x8b\x08"):
            with suppress(Exception), gzip.open(file) as stream:  # or voxels start so by chance
                return stream.read(most)
        return plain


def is_precomputed(folder: Folder) -> bool:
    """Whether `folder` has the `info` of a volume."""
    info = folder / "info"
    return info.is_file() and b'"scales"' in info.read_bytes()


def open_volume(path: Folder, _: str | None, axes: str | None) -> Contents:
    """Every scale that is there, finest first. A download often has only some of those listed."""
    info = read_json(path / "info")
    listed = sorted(enumerate(info["scales"]), key=lambda pair: np.prod(pair[1]["resolution"]))
    scales = listed
    if not isinstance(path, Address):
        scales = [(index, scale) for index, scale in listed if (path / scale["key"]).is_dir()]
        scales = [s for s in scales if absent_chunks.first_files(path / s[1]["key"])] or scales
    if not scales:
        raise InputError(f"{path} has none of the scales that its info lists", "copy it again")
    finest, notes = scales[0][1], []
    if finest["encoding"] not in _ENCODINGS:
        raise InputError(
            f"{path} is encoded with {finest['encoding']}, which cannot be read",
            f"save it as one of {', '.join(_ENCODINGS)}",
        )
    if finest is not listed[0][1]:
        notes.append(
            f"lacks its finest scale, so that of {describe(finest['resolution'][::-1])} nm was read"
        )
    levels = [arranged(_source(path, info, index), "czyx") for index, _ in scales]
    grids = [_grid(listed.index(pair), pair[1], info) for pair in scales]
    return Contents(levels, grids[0].place, info.get("type") == "segmentation", notes, grids=grids)


def _source(path: Folder, info: dict[str, Any], index: int) -> Source:
    scale = info["scales"][index]
    if not isinstance(path, Address):
        return (_Shards if scale.get("sharding") else _Chunks)(path, info, index)
    _ = path / scale["key"]  # which refuses a key that leads elsewhere
    complete = OURS.items() <= info.items()
    return RemoteArray(path, complete=complete, driver=DRIVER, scale_index=index)


def _grid(level: int, scale: dict[str, Any], info: dict[str, Any]) -> Grid:
    size, start = np.array(scale["resolution"], float), scale.get("voxel_offset", [0, 0, 0])
    # The format cannot leave the size out, so 1 stands for none, unless our own key says nm.
    unit = info.get("unit", "") if (size == 1).all() else "nm"
    return Grid(level, place_of(size, size * start, unit, "xyz"), tuple(map(int, start[::-1])))
