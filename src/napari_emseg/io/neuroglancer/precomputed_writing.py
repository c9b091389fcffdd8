"""Writing a precomputed volume with its scales. The chunks are written by tasks."""

import itertools
import json
import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box, blocks, corner_of, moved, shape_of, shared_part
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import Volume, describe, thick_sections
from napari_emseg.io.files.output import Output, require_only_ours
from napari_emseg.io.files.room import require_room
from napari_emseg.io.neuroglancer import compressed_segmentation
from napari_emseg.io.volumes import streaming
from napari_emseg.io.volumes.kinds import looks_like_labels
from napari_emseg.io.volumes.pyramid import growth_of, halved, halvings
from napari_emseg.io.volumes.streaming import WRITING, Writing, boxes_of, read_box

SUFFIX = ".precomputed"
SEGMENT_FOLDERS = ("mesh", "skeletons", "segment_properties")
"""The keys by which `info` names other folders, and the names that they are given here."""

_IMAGE_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "float32")
_WHOLE_VOXEL = 1e-3
_OF_A_PART = re.compile(r"info|[-\d_:]+(\.index|\.gz)?|[\da-f]+\.shard")


def holds(output: Output) -> bool:
    """Only a folder that holds one precomputed volume, and nothing else, is ever replaced."""
    listed = _listed_in(output.path)
    return require_only_ours(
        output.path, lambda file: file.parts[0] in listed and bool(_OF_A_PART.fullmatch(file.name))
    )


def require_replaceable(path: Path, overwrite: bool) -> None:
    """Raise `InputError` unless a precomputed volume may be put at `path`."""
    Output(path, overwrite, holds=holds).check()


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
    scales = [_Scale(draft, data.shape, dtype, size, start, labels)]
    scales[0].folder.mkdir(parents=True)
    job.spread(partial(_copy, data, scales[0]), boxes_of(data, scales[0].chunks), WRITING)
    for level, step in enumerate(steps, 1):
        coarse = scales[-1].coarser(step)
        coarse.folder.mkdir()
        boxes = boxes_of(coarse, coarse.chunks, streaming.BOX_BYTES // 8)
        stage = f"Writing level {level} of {len(steps)} of the pyramid"
        job.spread(partial(_halve, scales[-1], coarse, step), boxes, stage)
        scales.append(coarse)
    info = {
        "@type": "neuroglancer_multiscale_volume",
        "type": "segmentation" if labels else "image",
        "data_type": dtype.name,
        "num_channels": math.prod(data.shape[:-3]),
        "scales": [scale.info() for scale in scales],
    }
    write_info(draft, info | more_info)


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


class _Scale(LazyArray):
    """One scale of a draft. `start` is the index of its first voxel."""

    def __init__(
        self,
        root: Path,
        shape: Sequence[int],
        dtype: np.dtype,
        size: np.ndarray,
        start: np.ndarray,
        labels: bool,
    ) -> None:
        super().__init__(shape, dtype)
        self.voxel_size, self.start, self.labels = size, start, labels
        self.folder = root / "_".join(f"{side:.10g}" for side in size[::-1])
        sides = (16, 128, 128) if thick_sections(size.tolist()) else (64, 64, 64)
        self.chunks = (*shape[:-3], *sides)
        self._block = (8 if shape[-3] >= 8 else 1, 8, 8)

    def coarser(self, step: Sequence[int]) -> "_Scale":
        """Its voxels are counted from 0 nm too, so after an odd start the first is half empty."""
        start, end = self.start // step, -(-(self.start + self.shape[-3:]) // step)
        shape = (*self.shape[:-3], *(end - start).tolist())
        size = self.voxel_size * step
        return _Scale(self.folder.parent, shape, self.dtype, size, start, self.labels)

    def info(self) -> dict[str, Any]:
        """Its entry among the `scales`."""
        sides = self.voxel_size[::-1].tolist()
        entry = {
            "key": self.folder.name,
            "size": self.shape[:-4:-1],
            "resolution": [int(side) if side.is_integer() else side for side in sides],
            "voxel_offset": self.start[::-1].tolist(),
            "chunk_sizes": [self.chunks[:-4:-1]],
            "encoding": "compressed_segmentation" if self.labels else "raw",
        }
        if self.labels:
            entry["compressed_segmentation_block_size"] = self._block[::-1]
        return entry

    def store(self, box: Box, part: np.ndarray) -> None:
        """Write whole chunks; blank ones too, so that one that is absent is known to be lost."""
        for block in blocks(part.shape, self.chunks, (0,) * self.ndim):
            chunk = part[block.core]
            self._file_of(moved(block.core, corner_of(box))).write_bytes(
                compressed_segmentation.encode(chunk, self._block)
                if self.labels
                else chunk.astype(self.dtype.newbyteorder("<")).tobytes()
            )

    def read(self, box: Box) -> np.ndarray:
        part = np.empty(shape_of(box), self.dtype)
        spans = (
            [slice(at, min(at + side, n)) for at in range(s.start // side * side, s.stop, side)]
            for s, side, n in zip(box, self.chunks, self.shape, strict=True)
        )
        for place in itertools.product(*spans):
            stored, shape = self._file_of(place).read_bytes(), shape_of(place)
            chunk = (
                compressed_segmentation.decode(stored, shape, self.dtype, self._block)
                if self.labels
                else np.frombuffer(stored, self.dtype.newbyteorder("<")).reshape(shape)
            )
            in_chunk, in_box = shared_part(place, box)
            part[in_box] = chunk[in_chunk]
        return part

    def _file_of(self, chunk: Box) -> Path:
        spans = moved(chunk[-3:], self.start)[::-1]
        return self.folder / "_".join(f"{span.start}-{span.stop}" for span in spans)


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
    low = (corner_of(box[-3:]) + coarse.start) * step - fine.start
    high = np.minimum(low + np.multiply(shape_of(box[-3:]), step), fine.shape[-3:])
    part = fine.read((*box[:-3], *map(slice, np.maximum(low, 0).tolist(), high.tolist())))
    if low.min() < 0:
        before = [(0, 0)] * (part.ndim - 3) + [(int(at < 0), 0) for at in low]
        part = np.pad(part, before, mode="edge")
    coarse.store(box, halved(part, step, coarse.labels))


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
        return {"info", *scales, *map(info.get, SEGMENT_FOLDERS)}
    except (OSError, ValueError, LookupError, TypeError):
        return set()
