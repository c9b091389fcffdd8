"""MRC2014, and IMOD's departures from it. Its lengths are in Å, and in x, y, z order."""

import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import reported
from napari_emseg.io.files.output import Output
from napari_emseg.io.files.room import require_room
from napari_emseg.io.volumes.axes import lengths_in_nm, overruled
from napari_emseg.io.volumes.sources import FlatSource
from napari_emseg.io.volumes.stored import Contents, Place, arranged
from napari_emseg.io.volumes.streaming import Writing, boxes_of, native_type, planes_of, read_box

_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4
_MODES = ("int8", "int16", "uint16", "float16", "float32")
_EXACT_IN_FLOAT32 = 2**24


def open_volume(path: Path, _: str | None, axes: str | None) -> Contents:
    """A map, a stack of images, or as channels a stack of volumes."""
    with warnings.catch_warnings():
        # Older programs leave out the map's id or the machine's stamp, and their files are sound.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="mrcfile")
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header = file.header
    shape, flags = utils.data_shape_from_header(header), _imod_flags(header)
    dtype = utils.data_dtype_from_header(header)
    if dtype == np.int8 and (header.dmax > 127 if flags is None else not flags & _SIGNED_BYTES):
        dtype = np.dtype(np.uint8)
    source = FlatSource(path, header.nbytes + int(header.nsymbt), shape, dtype)
    order = [int(header[field]) for field in ("maps", "mapr", "mapc")]
    stored = "".join(" xyz"[axis] for axis in order) if sorted(order) == [1, 2, 3] else "zyx"
    named = ("c" + stored)[-len(shape) :] if len(shape) > 2 else "yx"
    array = arranged(source, overruled(named, axes, len(shape)))
    return Contents([array], _placement(header, stored, flags))


def write(output: Output, job: Writing) -> None:
    """Write in the narrowest mode that loses no id, or refuse."""
    volume, shape, own = job.volume, job.volume.data.shape, native_type(job.volume.data)
    check = partial(require_room, output.path, volume.data, job.progress, packed=False)
    check(growth=min(2 / own.itemsize, 1))  # choosing the mode may take a pass over the volume
    dtype = _mode_for(output.path, job)
    check(growth=dtype.itemsize / own.itemsize)
    with output.writing() as draft:
        with mrcfile.new_mmap(draft, shape, utils.mode_from_dtype(dtype)) as file:
            start = file.header.nbytes
        extremes, moments = [], []
        with draft.open("rb+") as plain:
            plain.seek(start)
            for plane in planes_of(volume.data, draft.parent, job.progress):
                plane = np.ascontiguousarray(plane, dtype)
                plain.write(plane.data)
                extremes += [plane.min(), plane.max()]
                moments.append((plane.mean(dtype=float), plane.var(dtype=float)))
        means, variances = np.transpose(moments)
        with mrcfile.mmap(draft, "r+") as file:
            header = file.header
            header.dmin, header.dmax, header.dmean = min(extremes), max(extremes), means.mean()
            header.rms = math.sqrt(variances.mean() + means.var())
            file.voxel_size = tuple(10 * nm for nm in reversed(volume.voxel_size or (0, 0, 0)))
            header.origin = tuple(10 * nm for nm in reversed(volume.offset))


def _imod_flags(header: Any) -> int | None:
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_STAMP_AT)
    return int(flags) if stamp == _IMOD_STAMP else None


def _placement(header: Any, stored: str, flags: int | None) -> Place:
    size = [float(header.cella[axis]) / max(int(header[f"m{axis}"]), 1) for axis in "zyx"]
    if header.nz == 1 and size[0] in (0, 1):  # an image has no thickness of its own
        size[0] = size[1]
    sign = 1 if flags is None or flags & _STANDARD_ORIGIN else -1
    corner = [sign * float(header.origin[axis]) + 0.0 for axis in "zyx"]
    if not any(corner):
        # The starts count sections, rows and columns, whichever axes those are.
        starts = dict(zip(stored, (header.nzstart, header.nystart, header.nxstart), strict=True))
        corner = [int(starts[axis]) * length for axis, length in zip("zyx", size, strict=True)]
    voxel_size, offset = (
        lengths_in_nm([(float(f"{length:.7g}"), "angstrom") for length in lengths])
        for lengths in (size, corner)
    )
    # 1 Å is what "not set" looks like.
    return Place(None if size == [1, 1, 1] else voxel_size, offset)


def _mode_for(path: Path, job: Writing) -> np.dtype:
    data = job.volume.data
    dtype = native_type(data)
    if dtype.name in _MODES:
        return dtype
    if dtype.itemsize == 1:
        return np.dtype(np.uint16)  # the standard's bytes are signed
    low, high, whole = 0, 0, True
    for box in reported(boxes_of(data), "Finding the largest value", job.progress):
        part = read_box(data, box)
        low, high = min(low, part.min().item()), max(high, part.max().item())
        whole = whole and (dtype.kind != "f" or np.array_equal(part, np.floor(part)))
    if whole and max(-low, high) > _EXACT_IN_FLOAT32:
        raise InputError(
            f"{path} cannot hold {int(max(low, high, key=abs)):,}, as MRC is exact only up to "
            f"{_EXACT_IN_FLOAT32:,}",
            "write .zarr, .h5 or .tif",
        )
    return np.dtype(np.uint16 if dtype.kind != "f" and low == 0 and high < 2**16 else np.float32)
