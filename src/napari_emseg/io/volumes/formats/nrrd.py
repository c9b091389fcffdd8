"""NRRD, with its header attached or apart, through pynrrd. It lists the fastest axis first."""

import gzip
import io
import itertools
import sys
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.io.files.output import Output
from napari_emseg.io.files.room import require_room
from napari_emseg.io.volumes.attributes import place_of
from napari_emseg.io.volumes.axes import letters_of, overruled
from napari_emseg.io.volumes.orientation import (
    along_own_axes,
    in_space,
    orientation_of,
    with_doubts,
)
from napari_emseg.io.volumes.sources import FlatSource, Source, WholeSource
from napari_emseg.io.volumes.stored import Contents, arranged
from napari_emseg.io.volumes.streaming import Writing, native_type, planes_of

_KINDS = {"domain": "space", "space": "space", "time": "time"}
_TYPES = {"bool": "uint8", "float16": "float32"}


class _Whole(WholeSource):
    def open(self) -> np.ndarray:
        return nrrd.read(str(self.path), index_order="C")[0]


def open_volume(path: Path, _: str | None, axes: str | None) -> Contents:
    """The voxels as stored."""
    with path.open("rb") as file:
        header = nrrd.read_header(file)
        source = _source(path, header, file.tell())
    ndim, steps = len(source.shape), np.zeros((0, 3))
    kinds = [_KINDS.get(kind.lower(), "channel") for kind in header.get("kinds", ())][::-1]
    named = letters_of(header.get("labels", ())[::-1], ndim, kinds)
    if "space directions" in header:
        rows = header["space directions"]
        is_spatial = [row is not None and bool(np.isfinite(row).all()) for row in rows]
        steps = np.array([row for row, kept in zip(rows, is_spatial, strict=True) if kept])[:3, :3]
        origin = np.nan_to_num(header.get("space origin", np.zeros(3)))[: steps.shape[1]]
        letters, size, corner = along_own_axes(steps, origin)
        spatial = iter(letters)
        named = "".join(next(spatial, "t") if kept else "c" for kept in is_spatial)[::-1]
        of_space = header.get("space units") or [""] * 3
        units = [of_space["xyz".index(letter)] for letter in letters]
    else:
        size = header.get("spacings", np.full(ndim, np.nan))
        corner, units = header.get("axis mins", np.zeros(ndim)), header.get("units") or [""]
    array = arranged(source, overruled(named, axes, ndim))
    place = with_doubts(place_of(size[::-1], corner[::-1], units[::-1], array.axes), steps)
    orientation = None
    if len(steps) and len(set(units)) == 1 and len(rows[is_spatial.index(True)]) == 3:
        read_as = list(itertools.compress(array.axes[::-1], is_spatial))
        orientation = orientation_of(read_as, steps, origin, units[0], header.get("space", ""))
    labels = "Segment0_ID" in header or None  # as 3D Slicer marks them
    return Contents([array], place, labels, orientation=orientation)


def write(output: Output, job: Writing) -> None:
    """With gzip. pynrrd's own writer would need the whole volume in memory."""
    volume, dtype = job.volume, native_type(job.volume.data)
    dtype, shape = np.dtype(_TYPES.get(dtype.name, dtype)), volume.data.shape
    require_room(output.path, volume.data, job.progress)
    channels = len(shape) - 3
    steps, origin, unit = in_space(volume, "nm")
    space = volume.orientation and volume.orientation.space
    fields = {
        "type": {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        "dimension": len(shape),
        **({"space": space} if space else {"space dimension": 3}),
        "sizes": nrrd.format_number_list(np.array(shape[::-1])),
        "space directions": nrrd.format_matrix(steps + 0.0) + " none" * channels,
        "kinds": "domain domain domain" + " list" * channels,
        "endian": sys.byteorder,
        "encoding": "gzip",
        "space origin": nrrd.format_vector(origin + 0.0),
        **({"space units": " ".join([f'"{unit}"'] * 3)} if unit else {}),
    }
    lines = ["NRRD0005", *(f"{key}: {value}" for key, value in fields.items()), "", ""]
    with output.writing() as draft, draft.open("wb") as file:
        file.write("\n".join(lines).encode())
        with gzip.GzipFile("", "wb", 1, file, 0) as packed:
            for plane in planes_of(volume.data, draft.parent, job.progress):
                packed.write(np.ascontiguousarray(plane, dtype).data)


def _source(path: Path, header: dict[str, Any], start: int) -> Source:
    # pynrrd tells the type only of voxels that it has read, so it is given none.
    nothing: dict[str, Any] = {key: header[key] for key in ("type", "endian") if key in header}
    nothing |= {"dimension": 1, "sizes": np.array([0]), "encoding": "raw"}
    dtype, shape = nrrd.read_data(nothing, io.BytesIO()).dtype, tuple(header["sizes"][::-1])
    voxels = path
    if apart := header.get("data file", header.get("datafile")):
        voxels, start = path.parent / apart, 0
        if not voxels.is_file():
            raise InputError(
                f"{path} keeps its voxels in {apart}, which is missing or is several files",
                "put that one file beside it",
            )
    skips = any(header.get(key) for key in ("line skip", "lineskip", "byte skip", "byteskip"))
    if header["encoding"] == "raw" and not skips:
        return FlatSource(voxels, start, shape, dtype)
    return _Whole(path, None, shape, dtype, shape)
