"""Going through an array of any size in bounded memory, in step with its own chunks."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box, blocks, corner_of, moved, shape_of
from napari_emseg.core.progress import Progress, Report, TaskMap, reported
from napari_emseg.core.volume import Volume

WRITING = "Writing"
BOX_BYTES = 2**27
"""The most that is read at once: 256³ ids of 64 bits."""


@dataclass(frozen=True, eq=False)
class Writing:
    """What a format's `write` is given.

    Attributes:
        volume: (z, y, x) or (channel, z, y, x), perhaps lazy.
        labels: Whether it holds ids, if the caller knows.
    """

    volume: Volume
    labels: bool | None
    map_tasks: TaskMap
    progress: Progress


def read_box(data: Any, box: Box) -> np.ndarray:
    """A box of any array, in this machine's byte order."""
    return np.asarray(data[box], native_type(data))


def native_type(data: Any) -> np.dtype:
    """An array's type, in this machine's byte order."""
    return np.dtype(data.dtype).newbyteorder("=")


def chunks_of(data: Any) -> tuple[int, ...]:
    """The parts that `data` decodes or computes whole; single voxels if it has none."""
    chunks = getattr(data, "chunks", None) or (1,) * len(data.shape)
    chunks = (*data.shape[: len(data.shape) - len(chunks)], *chunks)
    # dask lists every chunk along each axis.
    return tuple(min(int(np.max(side)), n) for side, n in zip(chunks, data.shape, strict=True))


def output_chunks(data: Any, wanted: Sequence[int]) -> tuple[int, ...]:
    """Chunks of one channel, near `wanted`, that tile those of `data` or are tiled by them."""
    sides = []
    for n, theirs, side in zip(data.shape[-3:], chunks_of(data)[-3:], wanted, strict=True):
        near = sorted(range(side // 2, 2 * side), key=lambda other: abs(other - side))
        fitting = (c for c in near if theirs == n or theirs % c == 0 or c % theirs == 0)
        sides.append(min(next(fitting, side), n))
    return (*(1,) * (len(data.shape) - 3), *sides)


def boxes_of(data: Any, unit: Sequence[int] | None = None, most_bytes: int = 0) -> list[Box]:
    """Boxes that tile `data`, each of whole `unit`s and, memory allowing, of its whole chunks."""
    theirs = chunks_of(data)
    unit = unit or (1,) * len(theirs)
    most = (most_bytes or BOX_BYTES) // np.dtype(data.dtype).itemsize
    counts = [-(-chunk // side) for chunk, side in zip(theirs, unit, strict=True)]

    def sides() -> list[int]:
        return [min(k * side, n) for k, side, n in zip(counts, unit, data.shape, strict=True)]

    # The first axes give way first: rows are stored together, in most formats.
    for axis in range(len(counts)):
        while counts[axis] > 1 and math.prod(sides()) > most:
            counts[axis] = -(-counts[axis] // 2)
    # Small boxes would spend their time on being set up.
    for axis in reversed(range(len(counts))):
        while sides()[axis] < data.shape[axis] and math.prod(sides()) * 8 <= most:
            counts[axis] *= 2
    return [block.core for block in blocks(data.shape, sides(), (0,) * len(counts))]


def read_reporting(data: Any, stage: str, progress: Progress) -> np.ndarray:
    """All of an array that may be slow to come, in parts between which a job can be cancelled."""
    values = np.empty(data.shape, native_type(data))
    for box in reported(boxes_of(data, None, BOX_BYTES // 4), stage, progress):
        values[box] = data[box]
    return values


def planes_of(data: Any, scratch: Path, progress: Progress) -> Iterator[np.ndarray]:
    """Each (y, x) plane in C order: all sections of one channel, then those of the next."""
    count = math.prod(data.shape[:-3])
    for channel in range(count):
        chosen = [slice(channel, channel + 1)] * (len(data.shape) - 3)
        for z, section in enumerate(sections_of(data, scratch, chosen)):
            progress(Report(WRITING, (channel + z / data.shape[-3]) / count))
            yield section.reshape(data.shape[-2:])


def sections_of(
    data: Any, scratch: Path, channels: Sequence[slice] | None = None
) -> Iterator[np.ndarray]:
    """Each section, with a z of length 1. A slab too large for memory waits in `scratch`."""
    if channels is None:
        channels = [slice(0, n) for n in data.shape[:-3]]
    depth, height, width = data.shape[-3:]
    section_bytes = math.prod((*shape_of(tuple(channels)), height, width))
    section_bytes *= np.dtype(data.dtype).itemsize
    step = chunks_of(data)[-3]
    step *= max(BOX_BYTES // 4 // (step * section_bytes), 1)
    for z in range(0, depth, step):
        slab = (*channels, slice(z, min(z + step, depth)), slice(0, height), slice(0, width))
        thickness = shape_of(slab)[-3]
        if thickness == 1 or thickness * section_bytes <= BOX_BYTES:
            yield from np.split(read_box(data, slab), thickness, axis=-3)
        else:
            yield from _through_a_file(_Part(data, slab), scratch)


class _Part:
    """A box of an array, which starts at the corner of a chunk."""

    def __init__(self, data: Any, box: Box) -> None:
        self._data, self._box = data, box
        self.shape, self.dtype, self.chunks = shape_of(box), native_type(data), chunks_of(data)

    def __getitem__(self, box: Box) -> np.ndarray:
        return read_box(self._data, moved(box, corner_of(self._box)))


def _through_a_file(slab: _Part, scratch: Path) -> Iterator[np.ndarray]:
    """Read chunk by chunk, and give back section by section, each voxel once."""
    with tempfile.TemporaryFile(dir=scratch) as file:
        starts = []
        for box in (boxes := boxes_of(slab)):
            starts.append(file.tell())
            file.write(np.ascontiguousarray(np.moveaxis(slab[box], -3, 0)).data)
        for z in range(slab.shape[-3]):
            section = np.empty((*slab.shape[:-3], 1, *slab.shape[-2:]), slab.dtype)
            for box, start in zip(boxes, starts, strict=True):
                if box[-3].start <= z < box[-3].stop:
                    part = section[(*box[:-3], slice(0, 1), *box[-2:])]
                    file.seek(start + (z - box[-3].start) * part.nbytes)
                    part[...] = np.frombuffer(file.read(part.nbytes), slab.dtype).reshape(
                        part.shape
                    )
            yield section
