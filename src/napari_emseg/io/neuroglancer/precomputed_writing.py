"""Writing a precomputed volume with its scales. Each shard is written by a task, in tensorstore."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box, blocks, corner_of, moved, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import Volume, describe, thick_sections
from napari_emseg.io.files.output import Output, require_only_ours
from napari_emseg.io.files.room import require_room
from napari_emseg.io.neuroglancer.chunk_names import ChunkNames
from napari_emseg.io.neuroglancer.precomputed import DRIVER, OURS
from napari_emseg.io.volumes import streaming
from napari_emseg.io.volumes.absent_chunks import chunks_under
from napari_emseg.io.volumes.kinds import looks_like_labels
from napari_emseg.io.volumes.pyramid import growth_of, halvings
from napari_emseg.io.volumes.streaming import WRITING, Writing, boxes_of, read_box
from napari_emseg.io.volumes.tensorstores import library

SUFFIX = ".precomputed"
SEGMENT_FOLDERS = ("mesh", "skeletons", "segment_properties")
"""The keys by which `info` names other folders, and the names that they are given here."""
SYNAPSES = "synapses"
"""The same for a folder of annotations. Neuroglancer passes over this key, which marks it ours."""

_IMAGE_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "float32")
_WHOLE_VOXEL = 1e-3
_OF_A_PART = re.compile(r"info|[-\d_:]+(\.index|\.gz)?|[\da-f]+\.shard")


def holds(output: Output) -> bool:
    """Only a folder that holds one precomputed volume, and nothing else, is ever replaced."""
    listed = _listed_in(output.path)
    return require_only_ours(
        output.path, lambda file: file.parts[0] in listed and bool(_OF_A_PART.fullmatch(file.name))
    )


def write(output: Output, job: Writing) -> None:
    """An image or labels, with nothing but their scales."""
    with output.writing() as draft:
        write_scales(output.path, draft, job, {})


def write_scales(path: Path, draft: Path, job: Writing, more_info: dict[str, str]) -> None:
    """Make the folder `draft`, which is to become `path`, with the chunks and the `info`."""
    data, size = job.volume.data, np.array(job.volume.voxel_size or (1, 1, 1), float)
    labels = looks_like_labels(data, path.stem) if job.labels is None else job.labels
    labels = labels and len(data.shape) == 3
    dtype = _stored_type(np.dtype(data.dtype), labels, job.progress)
    steps = halvings(data.shape, size.tolist())
    require_room(path, data, job.progress, growth=growth_of(steps), packed=labels)
    start = voxel_offset(job.volume)
    if np.abs(job.volume.offset / size - start).max() > _WHOLE_VOXEL:
        notify(job.progress, "precomputed counts its offset in whole voxels, so that of "
               f"{describe(job.volume.offset)} nm became {describe(start * size)}")  # fmt: skip
    scales = [_Scale(draft, 0, data.shape, dtype, size, start, labels)]
    for step in steps:
        scales.append(scales[-1].coarser(step))
    info = {
        "@type": "neuroglancer_multiscale_volume",
        "type": "segmentation" if labels else "image",
        "data_type": dtype.name,
        "num_channels": math.prod(data.shape[:-3]),
        "scales": [scale.info() for scale in scales],
    }
    if job.volume.voxel_size:
        info["unit"] = "nm"
    write_info(draft, info | OURS | more_info)
    job.map_tasks(partial(_copy, data, scales[0]), scales[0].shards(), WRITING)
    for fine, coarse, step in zip(scales, scales[1:], steps, strict=False):
        stage = f"Writing level {coarse.level} of {len(steps)} of the pyramid"
        job.map_tasks(partial(_halve, fine, coarse, step), coarse.shards(), stage)


def voxel_offset(volume: Volume) -> np.ndarray:
    """The (z, y, x) index that the first voxel is given."""
    exact = np.divide(volume.offset, volume.voxel_size or 1)
    if not np.all(np.abs(exact) < 2**31):
        raise InputError(f"the offset {describe(volume.offset)} nm is out of range", "correct it")
    return np.rint(exact).astype(int)


def write_info(folder: Path, info: dict[str, Any]) -> None:
    """The file by which neuroglancer knows what a folder holds."""
    folder.mkdir(exist_ok=True)
    with (folder / "info").open("w", encoding="ascii") as file:
        json.dump(info, file)


@dataclass(frozen=True, eq=False)
class _Scale:
    """One scale of a draft. `start` is the index of its first voxel."""

    root: Path
    level: int
    shape: tuple[int, ...]
    dtype: np.dtype
    voxel_size: np.ndarray
    start: np.ndarray
    labels: bool

    @property
    def chunks(self) -> tuple[int, ...]:
        sides = (16, 128, 128) if thick_sections(self.voxel_size.tolist()) else (64, 64, 64)
        return (*self.shape[:-3], *sides)

    def shards(self) -> list[Box]:
        """The voxels of each file, which are as many as a task may hold in memory."""
        scale, sides = self.info(), list(self.chunks)
        for axis, _ in ChunkNames(scale).bits[: scale["sharding"]["preshift_bits"]]:
            sides[axis - 3] *= 2
        return [block.core for block in blocks(self.shape, sides, (0,) * len(sides))]

    def coarser(self, step: Sequence[int]) -> "_Scale":
        """Its voxels are counted from 0 nm too, so after an odd start the first is half empty."""
        start, end = self.start // step, -(-(self.start + self.shape[-3:]) // step)
        shape = (*self.shape[:-3], *(end - start).tolist())
        size = self.voxel_size * step
        return _Scale(self.root, self.level + 1, shape, self.dtype, size, start, self.labels)

    def info(self) -> dict[str, Any]:
        """Its entry among the `scales`."""
        sides = self.voxel_size[::-1].tolist()
        entry: dict[str, Any] = {
            "key": "_".join(f"{side:.10g}" for side in sides),
            "size": self.shape[:-4:-1],
            "resolution": [int(side) if side.is_integer() else side for side in sides],
            "voxel_offset": self.start[::-1].tolist(),
            "chunk_sizes": [self.chunks[:-4:-1]],
            "encoding": "compressed_segmentation" if self.labels else "raw",
        }
        bits = len(ChunkNames(entry).bits)
        fitting = streaming.BOX_BYTES // (math.prod(self.chunks) * self.dtype.itemsize)
        within = min(max(fitting.bit_length() - 1, 0), bits)
        entry["sharding"] = {
            "@type": "neuroglancer_uint64_sharded_v1",
            "hash": "identity",
            "preshift_bits": within,
            "minishard_bits": 0,
            "shard_bits": bits - within,
            "minishard_index_encoding": "gzip",
            "data_encoding": "gzip" if self.labels else "raw",
        }
        if self.labels:
            entry["compressed_segmentation_block_size"] = 8, 8, 8 if self.shape[-3] >= 8 else 1
        return entry

    def opened(self) -> Any:
        """tensorstore's array, with the axes of `shape`, and counted from `start`."""
        folder = {"driver": "file", "path": f"{self.root}/"}
        spec = {"driver": DRIVER, "kvstore": folder, "scale_index": self.level}
        store = library().open(spec).result().T
        return store if len(self.shape) == 4 else store[0]

    def store(self, box: Box, part: Any) -> None:
        """Write a whole shard, with its blank chunks, so that an absent one is known as lost."""
        info = json.loads((self.root / "info").read_bytes())
        names = ChunkNames(info["scales"][self.level])
        memory = names.in_memory(info)
        spec = {"driver": DRIVER, "store_data_equal_to_fill_value": True}
        coder = library().open(spec, kvstore=memory).result().T.translate_to[0]
        (coder if len(self.shape) == 4 else coder[0])[box].write(part).result()
        # A draft is flushed as a whole, and each shard has one writer.
        context = library().Context(
            {"file_io_sync": False, "file_io_locking": {"mode": "non_atomic"}}
        )
        shards = names.shards(
            {"driver": "file", "path": f"{self.root / names.scale['key']}/"}, context
        )
        try:
            with library().Transaction() as once:
                for place in chunks_under(box[-3:], names.sides):
                    chunk = memory[f"s/{names.file_at(place)}"]
                    shards.with_transaction(once)[names.key_at(place)] = chunk
        except ValueError as error:  # as tensorstore reports a full disk
            raise OSError(error) from error


def _copy(data: Any, scale: _Scale, box: Box) -> None:
    part = read_box(data, box)
    with np.errstate(invalid="ignore"):
        converted = part.astype(scale.dtype, copy=False)
    rounds = scale.dtype.kind == "f"
    if not (rounds or np.can_cast(part.dtype, scale.dtype) or np.array_equal(converted, part)):
        raise InputError(
            f"the volume has values that precomputed cannot hold as {scale.dtype}",
            "write it as .zarr or .h5",
        )
    scale.store(box, converted)


def _halve(fine: _Scale, coarse: _Scale, step: Sequence[int], box: Box) -> None:
    factors = [1] * (len(fine.shape) - 3) + list(step)
    halved = library().downsample(fine.opened(), factors, "mode" if fine.labels else "mean")
    values = np.empty(shape_of(box), coarse.dtype)
    for part in boxes_of(values, coarse.chunks, streaming.BOX_BYTES // 8):  # of up to 8 voxels each
        values[part] = halved.translate_to[0][moved(part, corner_of(box))].read().result()
    coarse.store(box, values)


def _stored_type(dtype: np.dtype, labels: bool, progress: Progress) -> np.dtype:
    if labels:
        return np.dtype(np.uint32 if dtype.itemsize <= 4 and dtype.kind != "f" else np.uint64)
    if dtype.name in _IMAGE_TYPES:
        return np.dtype(dtype.name)
    if dtype.name == "float64":
        notify(progress, "precomputed has no 64-bit floats, so the values are rounded to 32 bits")
    return np.dtype({"b": np.uint8, "i": np.int32}.get(dtype.kind, np.float32))


def _listed_in(path: Path) -> set[str]:
    """The names in a folder that its `info` accounts for."""
    try:
        info = json.loads((path / "info").read_bytes())
        scales = (scale["key"] for scale in info["scales"])
        return {"info", *scales, *map(info.get, (*SEGMENT_FOLDERS, SYNAPSES))}
    except (OSError, ValueError, LookupError, TypeError):
        return set()
