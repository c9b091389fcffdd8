"""TIFF stacks. Voxel size is read from OME and ImageJ metadata, and written as OME."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from napari_emseg.core.arrays import require_loadable
from napari_emseg.core.volume import Volume
from napari_emseg.io.axes import MOST_CHANNELS, arrange, lengths_in_nm

_Lengths = tuple[float, ...] | None
_CLASSIC_TIFF_BYTES = 2**32 - 2**28  # the rest is room for tags, and for data that deflate grows


def read(path: Path, axes: str | None) -> Volume:
    """Read the file's first series."""
    with _damage_raised(), tifffile.TiffFile(path) as file:
        series = file.series[0]
        require_loadable(series, str(path))
        # A stack that was written page by page comes as one series for each page.
        pages_apart = len(file.series) == len(file.pages) > 1 and all(
            other.shape == series.shape and other.dtype == series.dtype for other in file.series
        )
        data = file.asarray(key=slice(None)) if pages_apart else series.asarray()
        names = "Z" * pages_apart + series.axes
        voxel_size, offset = _placement(file)
    if voxel_size is not None and not all(size > 0 for size in voxel_size):
        voxel_size = None
    axes = axes if axes and len(axes) == data.ndim else _axes(names, data.shape)
    return Volume(arrange(data, axes, path), voxel_size, offset or (0, 0, 0))


def write(path: Path, volume: Volume) -> None:
    """Write straight to `path`; callers make that atomic."""
    data = volume.data.view("u1") if volume.data.dtype.kind == "b" else volume.data
    metadata: dict[str, Any] = {"axes": "CZYX"[-data.ndim :]}
    # OME has no 64-bit integers or half floats; these keep their place in tifffile's JSON.
    is_ome = data.dtype.name not in ("uint64", "int64", "float16")
    if is_ome:
        first_plane: dict[str, Any] = {}
        for i, axis in enumerate("ZYX"):
            first_plane |= {f"Position{axis}": volume.offset[i], f"Position{axis}Unit": "nm"}
            if volume.voxel_size is not None:
                metadata[f"PhysicalSize{axis}"] = volume.voxel_size[i]
                metadata[f"PhysicalSize{axis}Unit"] = "nm"
        if any(volume.offset):
            planes = data.size // (data.shape[-1] * data.shape[-2])
            metadata["Plane"] = [first_plane] + [{}] * (planes - 1)
    else:
        metadata |= {"resolution": volume.voxel_size, "offset": volume.offset}
    tifffile.imwrite(
        path,
        data,
        ome=is_ome,
        metadata=metadata,
        photometric="minisblack",
        compression="zlib",
        compressionargs={"level": 1},
        bigtiff=data.nbytes > _CLASSIC_TIFF_BYTES,
    )


@contextmanager
def _damage_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and hands back the sections before it."""
    faults, thread = [], threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        ours = record.thread == thread
        if ours and (record.levelno >= logging.ERROR or "missing" in record.getMessage()):
            faults.append(record.getMessage())
        return not ours

    tifffile.logger().addFilter(collect)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(collect)
    if faults:
        raise ValueError(faults[0])


def _axes(names: str, shape: tuple[int, ...]) -> str | None:
    """tifffile's axes in our letters, or None where the file does not say."""
    if "Z" in names:
        return names.lower()
    plane = "yxc" if names.endswith("YXS") else "yx"
    if names[-len(plane) :][:2] != "YX":
        return None
    before = list(zip(names[: -len(plane)], shape, strict=False))
    # Programs save sections as frames, colour planes, or more channels than any map has.
    letters = ["c" if n == 1 or (name == "C" and n <= MOST_CHANNELS) else "z" for name, n in before]
    return "".join(letters) + plane if letters.count("z") <= 1 else None


def _placement(file: tifffile.TiffFile) -> tuple[_Lengths, _Lengths]:
    """The voxel size and the offset."""
    if file.ome_metadata:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        plane = None if pixels is None else pixels.find("{*}Plane")
        return _ome_lengths(pixels, "PhysicalSize", "µm"), _ome_lengths(plane, "Position", "")
    if imagej := file.imagej_metadata:
        across, down = file.pages.first.resolution
        unit = str(imagej.get("unit", ""))
        units = [str(imagej.get(f"{axis}unit", unit)) for axis in "zyx"]
        # ImageJ leaves out a spacing of 1; a lone image is given the thickness of its pixels.
        spacing = imagej.get("spacing", 1 if len(file.pages) > 1 else 1 / down)
        sizes = [float(f"{size:.7g}") for size in (spacing, 1 / down, 1 / across)]
        corner = [-imagej.get(f"{a}origin", 0) * size for a, size in zip("zyx", sizes, strict=True)]
        return (
            lengths_in_nm(list(zip(sizes, units, strict=True))),
            lengths_in_nm(list(zip(corner, units, strict=True))),
        )
    ours = (file.shaped_metadata or [{}])[0]
    size, offset = ([(float(n), "nm") for n in ours.get(k) or ()] for k in ("resolution", "offset"))
    return lengths_in_nm(size), lengths_in_nm(offset)


def _ome_lengths(element: ElementTree.Element | None, prefix: str, unit: str) -> _Lengths:
    if element is None:
        return None
    names = [prefix + axis for axis in "ZYX" if prefix + axis in element.attrib]
    return lengths_in_nm([(float(element.attrib[n]), element.get(n + "Unit", unit)) for n in names])
