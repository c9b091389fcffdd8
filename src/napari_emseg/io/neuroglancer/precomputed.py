"""Neuroglancer's precomputed volumes, in a local folder or at an address."""

import bz2
import gzip
import lzma
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import describe
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.neuroglancer.chunk_names import ChunkNames
from napari_emseg.io.volumes import absent_chunks
from napari_emseg.io.volumes.addresses import Address, Folder
from napari_emseg.io.volumes.attributes import place_of
from napari_emseg.io.volumes.formats.zarr_metadata import read_json
from napari_emseg.io.volumes.remote import RemoteArray
from napari_emseg.io.volumes.sources import Coverage, Source
from napari_emseg.io.volumes.stored import Contents, Grid, Place, arranged
from napari_emseg.io.volumes.tensorstores import TensorStore, opened_store

DRIVER = "neuroglancer_precomputed"
OURS = {"written_by": "napari-emseg"}
"""In the `info` of a volume that has all its chunks, even the blank ones."""
_MOST_LISTED, _MOST_SHARD_BITS = 2**18, 16
_ENCODINGS = ("raw", "jpeg", "png", "compressed_segmentation")
_STREAMS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SUFFIXES = ("", *_STREAMS, ".br", ".zstd")
_CHUNK_NAME = re.compile(rf"(-?\d+--?\d+_?){{3}}({'|'.join(map(re.escape, _SUFFIXES))})")


class _Scale(TensorStore):
    def __init__(self, path: Path, info: dict[str, Any], index: int) -> None:
        scale = info["scales"][index]
        super().__init__(path, scale["key"], "", driver=DRIVER, scale_index=index)
        self._info, self._names, self._folder = info, ChunkNames(scale), self.path / scale["key"]
        self._ours = OURS.items() <= info.items()


class _Shards(_Scale):
    def __init__(self, path: Path, info: dict[str, Any], index: int) -> None:
        super().__init__(path, info, index)
        sharding = self._names.scale["sharding"]  # another program may have added this scale
        self._ours &= (sharding["hash"], sharding["minishard_bits"]) == ("identity", 0)

    def read(self, box: Box) -> np.ndarray:
        self.require_present()
        if self._ours:
            for place in absent_chunks.chunks_under(box[1:], self._names.sides):
                self._has(place)
        return super().read(box)

    def coverage(self) -> Coverage | None:
        if self._ours:
            return absent_chunks.coverage_of(self.shape[1:], self._names.sides, self._has)
        if not absent_chunks.require_findable(self._folder, lambda name: name.endswith(".shard")):
            return Coverage(0, 1)
        total = math.prod(self._names.grid)
        return None if total > _MOST_LISTED else Coverage(len(self._keys()), total)

    def stored_chunks(self) -> Iterator[Box] | None:
        if self._ours or self._names.scale["sharding"]["shard_bits"] > _MOST_SHARD_BITS:
            return None
        return ((slice(0, self.shape[0]), *self._names.box_of_key(key)) for key in self._keys())

    def _keys(self) -> list[bytes]:
        return self._names.shards({"driver": "file", "path": f"{self._folder}/"}).list().result()

    def _has(self, place: Sequence[int]) -> bool:
        """Of our own shards, which have no hash. Raises `InputError` for one that is lost."""
        sharding = self._names.scale["sharding"]
        number, digits = (
            self._names.id_at(place) >> sharding["preshift_bits"],
            -(-sharding["shard_bits"] // 4),
        )
        if not absent_chunks.is_stored(file := self._folder / f"{number:0{digits}x}.shard"):
            raise absent_chunks.lost(file)
        return True


class _RemoteShards(RemoteArray):
    def __init__(self, folder: Address, scale: dict[str, Any], **how: Any) -> None:
        super().__init__(folder, **how)
        self._names, self._shards = ChunkNames(scale), folder / scale["key"]

    def is_stored(self, place: Sequence[int]) -> bool:
        server, key = self._shards.connection, self._names.key_at(place[1:])

        def ask() -> Any:
            shards = self._names.shards(server.kvstore(self._shards.path), server.context)
            return shards.read(key, staleness_bound=0)

        return server.answer(ask, self._shards).state == "value"


class _Chunks(_Scale):
    """A file for each chunk. CloudVolume zips them, and tensorstore would take those for absent."""

    def read(self, box: Box) -> np.ndarray:
        self.require_present()
        memory = self._names.in_memory(self._info)

        def fetch(place: tuple[int, ...]) -> None:
            if file := self._file_at(place):
                with damage_named(file):
                    memory[f"s/{self._names.file_at(place)}"] = self._unzipped(file)

        in_threads(fetch, absent_chunks.chunks_under(box[1:], self._names.sides))
        return opened_store({"driver": DRIVER}, kvstore=memory)[box].read().result()

    def coverage(self) -> Coverage | None:
        if not absent_chunks.require_findable(self._folder, _CHUNK_NAME.fullmatch):
            return Coverage(self._has((0, 0, 0)), 1)
        found = absent_chunks.coverage_of(self.shape[1:], self._names.sides, self._has)
        if not found.stored:
            raise InputError(
                f"the chunks in {self._folder} are not those that its info describes",
                "correct its size, voxel_offset and chunk_sizes",
            )
        return found

    def stored_chunks(self) -> Iterator[Box] | None:
        names = filter(_CHUNK_NAME.fullmatch, absent_chunks.files_under(self._folder))
        boxes = ((slice(0, self.shape[0]), *self._names.box_of_file(name)) for name in names)
        return None if self._ours else boxes

    def _has(self, place: Sequence[int]) -> bool:
        return self._file_at(place) is not None

    def _file_at(self, place: Sequence[int]) -> Path | None:
        """Raises `InputError` for a chunk that is known to be lost."""
        name = self._names.file_at(place)
        files = (self._folder / (name + suffix) for suffix in _SUFFIXES)
        if (file := next(filter(absent_chunks.is_stored, files), None)) is None and self._ours:
            raise absent_chunks.lost(self._folder / name)
        return file

    def _unzipped(self, file: Path) -> bytes:
        # No encoding makes a chunk this large.
        most = 4 * math.prod((self.shape[0], *self._names.sides)) * self.dtype.itemsize + 2**16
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
    how: dict[str, Any] = {"driver": DRIVER, "scale_index": index}
    how["complete"] = OURS.items() <= info.items()
    return _RemoteShards(path, scale, **how) if scale.get("sharding") else RemoteArray(path, **how)


def _grid(level: int, scale: dict[str, Any], info: dict[str, Any]) -> Grid:
    size, start = np.array(scale["resolution"], float), scale.get("voxel_offset", [0, 0, 0])
    # The format cannot leave the size out, so 1 stands for none, unless our own key says nm.
    is_bare = any(np.all(np.equal(one["resolution"], 1)) for one in info["scales"])
    unit, first = info.get("unit", "") if is_bare else "nm", tuple(map(int, start[::-1]))
    if not unit:
        return Grid(level, Place(None, first, in_voxels=True), first)
    return Grid(level, place_of(size, size * start, unit, "xyz"), first)
