"""The public calls that make a better stack: `restore` and `align`."""

import dataclasses
import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.arrays import RAW, as_volume, lazy_stack, load, require_image
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.placement import Extent
from napari_emseg.core.progress import Progress, Report, TaskMap, notify, one_by_one, unwatched
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.io.volumes.registry import output_named
from napari_emseg.measure.quality import flicker, niqe_of_planes
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.work import Manifest, working
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.executor import (
    BlockExecutor,
    InMemory,
)
from napari_emseg.pipeline.job import MASK, checked_mask, placed
from napari_emseg.pipeline.options import RESTORE_OPTIONS, OutputOptions
from napari_emseg.pipeline.steps import restoring as by_slabs
from napari_emseg.pipeline.steps.alignment import how_far, measured_poses
from napari_emseg.pipeline.steps.damage import everywhere, tissue_of
from napari_emseg.pipeline.steps.preparing import image_to_match
from napari_emseg.pipeline.steps.restoring import ColoursFirst, FirstColour, channels_of
from napari_emseg.restoration.options import EmisacOptions
from napari_emseg.restoration.transforms import SUFFIX, Transforms

_NOTICEABLE_SHRINKING = 0.95
_USUAL_SECTIONS, _BYTES_TO_MATCH = (40.0, 10.0, 10.0), 6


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


def align(
    raw: Any,
    *,
    mask: Any = None,
    voxel_size: Sequence[float] | None = None,
    transforms: str | os.PathLike[str] | None = None,
    save_transforms: str | os.PathLike[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Any:
    """Shift and turn each section so that it lies on the one before.

    Args:
        raw: A (z, y, x) array or `Volume`.
        mask: As in `segment`. What is not tissue has no part in the matching.
        transforms: The file of an earlier alignment, to apply instead. Each pixel then keeps its
            value, so `raw` may be labels.
        save_transforms: Where to write that file. With an `output`, it is by default beside that.
        voxel_size, output, overwrite, workers, scheduler: As in `segment`.
        progress: Called with each `Report`. It may raise `Cancelled`.

    Returns:
        An array of the shape and type of `raw`, with 0 in the margins that sections have left.
        With an `output`, it is what `read_volume` gives of that.
    """
    volume, progress = placed(raw, voxel_size, any_order=True), progress or unwatched
    inputs, scale = (raw, mask, transforms), Scale(workers, scheduler)
    destination = Destination(output, overwrite, "aligned", inputs, transforms is not None)
    if transforms is not None:
        if mask is not None or save_transforms is not None:
            other = Setting("save_transforms" if mask is None else "mask")
            raise InputError("given transforms are only applied", ("drop ", other))
        stack = _stack_of(volume)
        destination.check(stack.shape, stack.dtype.itemsize)
        moved = Transforms.load(Path(transforms).expanduser()).applied(stack, blend=False)
        result = dataclasses.replace(volume, data=moved)
        stack = destination.deliver(result, one_by_one(progress), progress)
    else:
        if save_transforms is None and output is not None:
            save_transforms = transforms_beside(output)
        file = None if save_transforms is None else Output(Path(save_transforms), overwrite, inputs)
        stack = aligned(volume, mask, destination, scale, progress, file)[0]
    return stack[0] if len(volume.data.shape) == 2 else stack


def aligned(
    volume: Volume,
    mask: Any,
    destination: Destination,
    scale: Scale,
    progress: Progress,
    file: Output | None = None,
) -> tuple[Array, Transforms]:
    """The stack as it is delivered, and its transforms, which are saved in any `file`."""
    data = _stack_of(volume)
    shape, width = tuple(data.shape), np.dtype(data.dtype).itemsize
    destination.check(shape, width)
    if file is not None:
        file.check()
    given = checked_mask(mask, Extent(volume, shape, RAW), progress)
    executing: AbstractContextManager[BlockExecutor] = nullcontext(InMemory(progress))
    if scale.by_blocks(shape, 2 * width + _BYTES_TO_MATCH):
        manifest = Manifest.of({"the command": "align"}, {RAW: data, MASK: given}, {})
        disk = 2 * math.prod(shape) * width
        executing = working(destination.work_folder, manifest, disk, scale, progress)
    with executing as executor:
        stack, image, tissue = image_to_match(executor, data, given)
        size = volume.voxel_size or _USUAL_SECTIONS
        poses = measured_poses(executor, image, tissue or everywhere(shape), size)
        notify(progress, f"the sections were {how_far(poses)}" if poses.any() else "nothing moved")
        found = Transforms.of(poses, shape)
        volume = dataclasses.replace(volume, data=found.applied(stack, blend=data.dtype != bool))
        result = destination.deliver(volume, executor.map_tasks, progress)
    if file is not None:
        found.save(file)
    return result, found


def transforms_beside(output: str | os.PathLike[str]) -> Path:
    """Where the transforms of an aligned volume go, apart for each volume within one file."""
    _, path, inner = output_named(output, "aligned")
    within = "" if inner in (None, "aligned") else f".{str(inner).strip('/').replace('/', '-')}"
    return path.resolve().with_name(f"{path.resolve().name}{within}{SUFFIX}")


def _stack_of(volume: Volume) -> Array:
    require_image(volume.data, RAW)
    return lazy_stack(volume.data, RAW)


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
