"""The public call that evens out flicker: `restore`."""

import dataclasses
import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from napari_emseg.core.arrays import RAW, as_volume, load
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.placement import Extent
from napari_emseg.core.progress import Progress, Report, TaskMap, notify, one_by_one, unwatched
from napari_emseg.measure.quality import flicker, niqe_of_planes
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.work import Manifest, working
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.executor import (
    BlockExecutor,
    InMemory,
)
from napari_emseg.pipeline.job import MASK, checked_mask
from napari_emseg.pipeline.options import RESTORE_OPTIONS, OutputOptions
from napari_emseg.pipeline.steps import restoring as by_slabs
from napari_emseg.pipeline.steps.damage import tissue_of
from napari_emseg.pipeline.steps.restoring import ColoursFirst, FirstColour, channels_of
from napari_emseg.restoration.options import EmisacOptions

_NOTICEABLE_SHRINKING = 0.95


def restore(
    raw: Any,
    *,
    mask: Any = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    block: Sequence[int] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Any:
    """Even out brightness and contrast from section to section, with EMISAC.

    Args:
        raw: A (z, y, x) array or `Volume`. Up to four colours may stand on an axis before or after
            those, and z may be time.
        mask: As in `segment`. What is not tissue has no part in the correction.
        output, overwrite, workers, scheduler, block: As in `segment`. A block is its z whole
            sections.
        progress: Called with each `Report`. It may raise `Cancelled`.
        **options: Those of `emseg restore`, such as `restore_block=16`.

    Returns:
        An array of the shape and type of `raw`. What is not tissue is as it was.
        With an `output`, it is what `read_volume` gives of that.
    """
    refuse_unknown(options, RESTORE_OPTIONS)
    volume, progress = as_volume(raw, RAW), progress or unwatched
    data, scale = volume.data, Scale(workers, scheduler, block)
    emisac, dtype = EmisacOptions.pick(options), np.dtype(data.dtype).newbyteorder("=")
    flickers = len(data.shape) >= 3 and 0 not in data.shape and dtype.kind in "uif"
    if OutputOptions.pick(options).output_type == "float32":
        dtype = np.dtype(np.float32)
    destination = Destination(output, overwrite, "restored", (raw, mask))
    destination.check(data.shape, dtype.itemsize)

    def deliver(result: Array, factor: float, map_tasks: TaskMap) -> Array:
        if factor < _NOTICEABLE_SHRINKING:
            notify(
                progress,
                f"contrast is scaled by {factor:.2f} to fit {dtype} without clipping",
                ("to keep it, use ", Setting("output_type", "float32")),
            )
        if output is not None and flickers and channels_of(data)[0].axis == 3:
            result = ColoursFirst(result)
        return destination.deliver(dataclasses.replace(volume, data=result), map_tasks, progress)

    if not flickers:  # one section or a mask; the rest is refused
        return deliver(load(data, RAW).copy(), 1, one_by_one(progress))
    channels = channels_of(data)
    by_slabs.require_room_to_restore(channels[0].shape, emisac)
    given = checked_mask(mask, Extent(raw, channels[0].shape, RAW), progress)

    depth = scale.block[0] if scale.block else None
    solver = by_slabs.SOLVER_BYTES_PER_SQUARE / emisac.restore_block**2
    executing: AbstractContextManager[BlockExecutor] = nullcontext(InMemory(progress))
    if scale.by_blocks(data.shape, np.dtype(data.dtype).itemsize + dtype.itemsize + solver + 2):
        chosen = {**dataclasses.asdict(emisac), "output_type": dtype.name, "block": depth}
        manifest = Manifest.of({"the command": "restore"}, {RAW: data, MASK: given}, chosen)
        disk = 2 * math.prod(data.shape) * dtype.itemsize
        executing = working(destination.work_folder, manifest, disk, scale, progress)
    with executing as executor:
        stack = executor.staged(data, RAW, chunks=by_slabs.section_chunks(data)).array
        tissue = tissue_of(executor, FirstColour(stack), given, guess=True)
        within = tissue.mask if tissue else None
        found = by_slabs.restored(executor, stack, dtype, emisac, depth, within)
        return deliver(*found, executor.map_tasks)


def quality_report(raw: object, restored: Array, progress: Progress) -> str:
    """Flicker and NIQE before and after, in lines. Of colours, the first is measured."""
    if len(restored.shape) < 3:
        return "One section has no flicker."
    progress(Report("Measuring the result", 0.0))
    key = channels_of(restored)[0].key(slice(None))
    before, after = np.asarray(as_volume(raw, RAW).data[key]), np.asarray(restored[key])
    figures = {"Flicker": (flicker(before), flicker(after))}
    figures |= {f"NIQE {plane}": pair for plane, pair in niqe_of_planes(before, after).items()}
    return "\n".join(f"{name}: {a:.3g} before, {b:.3g} after" for name, (a, b) in figures.items())
