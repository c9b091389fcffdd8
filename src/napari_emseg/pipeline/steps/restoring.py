"""EMISAC by slabs of whole sections, a colour at a time. The correction is solved in one piece."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, LazyArray, WritableArray
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import describe
from napari_emseg.io.volumes.axes import MOST_CHANNELS
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.executor import Arrays, BlockExecutor
from napari_emseg.restoration import emisac, sums
from napari_emseg.restoration.emisac import Correction
from napari_emseg.restoration.options import EmisacOptions

SOLVER_BYTES_PER_SQUARE = 200
_SECTION_BYTES_PER_PIXEL = 32
_CHUNK_SIDE, _FEWEST_SECTIONS = 1024, 8

_Slab = tuple[int, range, Correction]


class Channel:
    """One colour of an array, left unread. With a `mask` of tissue, its sections are masked."""

    def __init__(self, data: Array, axis: int | None, index: int, mask: Array | None) -> None:
        self._mask = mask
        self.data, self.axis, self._index, self.dtype = data, axis, index, data.dtype
        self.shape = tuple(n for at, n in enumerate(data.shape) if at != axis)

    def key(self, z: int | slice, *plane: slice) -> tuple[Any, ...]:
        """Where sections, or a (y, x) part of them, lie in the array."""
        return self._with_colour([z, *(plane or [slice(None)] * 2)], self._index)

    def chunks(self, side: int) -> tuple[int, ...]:
        """Those of an array in which each section of each colour can be written by itself."""
        return self._with_colour([1, side, side], 1)

    def __getitem__(self, z: int) -> np.ndarray:
        section = self.data[self.key(z)]
        return section if self._mask is None else np.ma.masked_array(section, ~self._mask[z])

    def _with_colour(self, sides: list[Any], colour: int) -> tuple[Any, ...]:
        if self.axis is not None:
            sides.insert(self.axis, colour)
        return tuple(sides)


class FirstColour(LazyArray):
    """The (z, y, x) volume in which tissue is looked for."""

    def __init__(self, data: Array) -> None:
        self._channel = channels_of(data)[0]
        super().__init__(self._channel.shape, data.dtype)

    def read(self, box: Box) -> np.ndarray:
        return np.asarray(self._channel.data[self._channel.key(*box)])


class ColoursFirst(LazyArray):
    """(z, y, x, colour) in the order that files keep."""

    def __init__(self, data: Array) -> None:
        super().__init__((data.shape[3], *data.shape[:3]), data.dtype)
        self._data = data

    def read(self, box: Box) -> np.ndarray:
        return np.moveaxis(np.asarray(self._data[(*box[1:], box[0])]), 3, 0)


def channels_of(data: Array, mask: Array | None = None) -> list[Channel]:
    """Those of a (z, y, x) array, which may have colours on an axis before or after."""
    if len(data.shape) == 3:
        return [Channel(data, None, 0, mask)]
    axes = [axis for axis in (3, 0) if len(data.shape) == 4 and data.shape[axis] <= MOST_CHANNELS]
    if not axes:
        raise InputError(
            f"the raw volume has shape {describe(data.shape)}",
            f"give z, y, x, with at most {MOST_CHANNELS} colours before or after",
        )
    return [Channel(data, axes[0], index, mask) for index in range(data.shape[axes[0]])]


def require_room_to_restore(shape: Sequence[int], options: EmisacOptions) -> None:
    """Raise `InputError` unless the solver, and a section at a time, fit in memory."""
    needed = math.prod(shape) * SOLVER_BYTES_PER_SQUARE / options.restore_block**2
    require_bytes(
        needed, f"restoring {describe(shape)} voxels", ("raise ", Setting("restore_block"))
    )
    needed = math.prod(shape[1:]) * _SECTION_BYTES_PER_PIXEL
    require_bytes(needed, f"restoring sections of {describe(shape[1:])}", "crop them")


def section_chunks(data: Array) -> tuple[int, ...]:
    """Chunks from which single sections are read without waste."""
    return channels_of(data)[0].chunks(_CHUNK_SIDE)


def slab_depth(shape: Sequence[int], voxels: int) -> int:
    """How many sections a task of about so many `voxels` takes."""
    return max(voxels // math.prod(shape[1:]), _FEWEST_SECTIONS)


def restored(
    executor: BlockExecutor,
    data: Array,
    dtype: np.dtype,
    options: EmisacOptions,
    depth: int | None = None,
    mask: Array | None = None,
) -> tuple[Array, float]:
    """Correct each colour by itself, in slabs of this `depth`, and only within any `mask`.

    Returns:
        The result, and the factor by which the contrast of middle greys had to shrink to fit.
    """
    channels, slabs = channels_of(data, mask), []
    output = executor.array("restored", data.shape, dtype, section_chunks(data))
    count = channels[0].shape[0]
    depth = depth or slab_depth(channels[0].shape, executor.task_voxels)
    spans = [range(z, min(z + depth, count)) for z in range(0, count, depth)]
    for index, channel in enumerate(channels):
        gather = partial(_gather, channel, options.restore_block)
        found = [
            sums.Slab(*slab)
            for slab in executor.run_unless_done(f"sums-{index}", gather, spans, sums.STAGE)
        ]
        correction = Correction.fit(sums.joined_sums(found), options, executor.progress)
        slabs += [(index, span, correction.within(span)) for span in spans]
    curve = None
    if dtype.kind in "ui":
        ranges = executor.run_unless_done(
            "ranges", partial(_measure, channels), slabs, emisac.MEASURING
        )
        curve = emisac.fitting_curve(np.concatenate([part for (part,) in ranges]), np.iinfo(dtype))
    executor.run_unless_done(
        "restored", partial(_write, channels, output, curve), slabs, emisac.WRITING
    )
    return output, emisac.contrast_kept(curve)


def _gather(channel: Channel, block: int, span: range) -> Arrays:
    return sums.slab_sums(channel, block, span, task_progress())


def _measure(channels: Sequence[Channel], slab: _Slab) -> Arrays:
    index, span, correction = slab
    return [
        emisac.ranges_of(
            correction.applied(channels[index], emisac.MEASURING, task_progress(), span)
        )
    ]


def _write(
    channels: Sequence[Channel], output: WritableArray, curve: np.ndarray | None, slab: _Slab
) -> Arrays:
    index, span, correction = slab
    sections = correction.applied(channels[index], emisac.WRITING, task_progress(), span)
    for z, section in zip(span, emisac.finished(sections, curve, output.dtype), strict=True):
        output[channels[index].key(z)] = section.astype(output.dtype)
    return []
