"""TIFF stacks. They are written as OME-TIFF."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_emseg.core.volume import Volume
from napari_emseg.io.atomic import replacing
from napari_emseg.io.attributes import attributes_of
from napari_emseg.io.axes import MOST_CHANNELS, overruled
from napari_emseg.io.room import require_room
from napari_emseg.io.sources import Source
from napari_emseg.io.stored import Contents, Place, arranged
from napari_emseg.io.streaming import Writing, native_type, planes_of
from napari_emseg.io.tiff_pages import opened, source_of, stack_of
from napari_emseg.io.tiff_tags import placement

SUFFIXES = (".tif", ".tiff", ".btf")
_SOFTWARE = "napari-emseg"
_CLASSIC_TIFF_BYTES = 2**32 - 2**28  # the rest is room for tags, and for data that deflate grows


def open_volume(path: Path, _: str | None, axes: str | None) -> Contents:
    """The file's first series."""
    source, named, place = describe_file(path)
    axes = overruled(named, axes, len(source.shape))
    return Contents([arranged(source, axes)], place)


def describe_file(path: Path) -> tuple[Source, str | None, Place]:
    """The voxels, their axes if the file tells them, the voxel size and the offset."""
    with opened(path) as file:
        stack = stack_of(file)
        axes = _axes(stack.axes, stack.shape, file.pages.first.software == _SOFTWARE)
        return source_of(path, file, stack), axes, placement(file)


def write(path: Path, _: str | None, job: Writing) -> None:
    """One page for each section of each channel."""
    require_room(path, job.volume.data, job.progress)
    with replacing(path) as draft:
        write_planes(draft, job.volume, planes_of(job.volume.data, draft.parent, job.progress))


def write_planes(path: Path, volume: Volume, planes: Iterable[np.ndarray]) -> None:
    """Write `volume`, whose voxels come as `planes`, straight to `path`."""
    shape, dtype = volume.data.shape, native_type(volume.data)
    dtype = np.dtype("u1") if dtype.kind == "b" else dtype
    metadata: dict[str, Any] = {"axes": "CZYX"[-len(shape) :]}
    # OME has no 64-bit integers or half floats; these keep their place in tifffile's JSON.
    is_ome = dtype.name not in ("uint64", "int64", "float16")
    if is_ome:
        first_plane: dict[str, Any] = {}
        for i, axis in enumerate("ZYX"):
            first_plane |= {f"Position{axis}": volume.offset[i], f"Position{axis}Unit": "nm"}
            if volume.voxel_size is not None:
                metadata[f"PhysicalSize{axis}"] = volume.voxel_size[i]
                metadata[f"PhysicalSize{axis}Unit"] = "nm"
        if any(volume.offset):
            metadata["Plane"] = [first_plane] + [{}] * (math.prod(shape[:-2]) - 1)
    else:
        metadata |= attributes_of(volume.voxel_size, volume.offset)
    big = math.prod(shape) * dtype.itemsize > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(path, ome=is_ome, bigtiff=big) as file:
        file.write(
            (plane.view(dtype) for plane in planes),
            shape=shape,
            dtype=dtype,
            metadata=metadata,
            software=_SOFTWARE,
            photometric="minisblack",
            compression="zlib",
            compressionargs={"level": 1},
        )


def _axes(names: str, shape: tuple[int, ...], ours: bool) -> str | None:
    """tifffile's axes in our letters, or None where the file does not say."""
    if "Z" in names:
        return names.lower()
    plane = "yxc" if names.endswith("YXS") else "yx"
    if names[-len(plane) :][:2] != "YX":
        return None
    before = list(zip(names[: -len(plane)], shape, strict=False))
    # Programs save sections as frames, colour planes, or more channels than any map has.
    letters = [
        "c" if n == 1 or (name == "C" and (ours or n <= MOST_CHANNELS)) else "z"
        for name, n in before
    ]
    if letters.count("z") > 1 and names.endswith("SYX"):
        letters[-1] = "c"
    return "".join(letters) + plane if letters.count("z") <= 1 else None
