"""EMISAC by slabs of whole sections. The correction itself is solved in one piece."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_emseg.core.lazy import Array, WritableArray
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import describe
from napari_emseg.pipeline.blockwise.spreading import task_progress
from napari_emseg.pipeline.channels import Channel, channels_of
from napari_emseg.pipeline.executor import Arrays, BlockExecutor
from napari_emseg.restoration import emisac, sums
from napari_emseg.restoration.emisac import Correction
from napari_emseg.restoration.options import EmisacOptions

SOLVER_BYTES_PER_SQUARE = 200
_SECTION_BYTES_PER_PIXEL = 32
_CHUNK_SIDE, _FEWEST_SECTIONS = 1024, 8

_Slab = tuple[int, range, Correction]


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
