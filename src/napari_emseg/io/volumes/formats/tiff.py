"""TIFF stacks, placed by OME, ImageJ, a microscope's own tags, or our JSON. We write OME-TIFF."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_emseg.core.placement import counts_in_voxels
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.io.files.room import require_room
from napari_emseg.io.volumes.attributes import attributes_of, has_offset_in_voxels, in_nm
from napari_emseg.io.volumes.axes import MOST_CHANNELS, overruled
from napari_emseg.io.volumes.formats.tiff_pages import opened, source_of, stack_of
from napari_emseg.io.volumes.sources import Source
from napari_emseg.io.volumes.stored import Contents, Lengths, Place, arranged
from napari_emseg.io.volumes.streaming import Writing, native_type, planes_of

SUFFIXES = (".tif", ".tiff", ".btf")
_SOFTWARE = "napari-emseg"
_CLASSIC_TIFF_BYTES = 2**32 - 2**28  # the rest is room for tags, and for data that deflate grows
_FEI_TEM, _ATLAS = 34683, 51023
_ZEISS_DISPLAY_WIDTH = 1024
_NM_PER_RESOLUTION_UNIT = {2: 2.54e7, 3: 1e7, 4: 1e6, 5: 1e3}
_FINEST_PRINT_NM = 1000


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


def write(output: Output, job: Writing) -> None:
    """One page for each section of each channel."""
    require_room(output.path, job.volume.data, job.progress)
    with output.writing() as draft:
        write_planes(draft, job.volume, planes_of(job.volume.data, draft.parent, job.progress))


def is_ours(path: Path) -> bool:
    """Whether this program wrote it."""
    with suppress(Exception), tifffile.TiffFile(path) as file:
        return file.pages.first.software == _SOFTWARE
    return False


def write_planes(path: Path, volume: Volume, planes: Iterable[np.ndarray]) -> None:
    """Write `volume`, whose voxels come as `planes`, straight to `path`."""
    shape, dtype = volume.data.shape, native_type(volume.data)
    dtype = np.dtype("u1") if dtype.kind == "b" else dtype
    metadata: dict[str, Any] = {"axes": "CZYX"[-len(shape) :]}
    # OME has no 64-bit integers or half floats; these keep their place in tifffile's JSON.
    is_ome = dtype.name not in ("uint64", "int64", "float16")
    if is_ome:
        first_plane: dict[str, Any] = {}
        unit = "pixel" if counts_in_voxels(volume) else "nm"
        for i, axis in enumerate("ZYX"):
            first_plane |= {f"Position{axis}": volume.offset[i], f"Position{axis}Unit": unit}
            if volume.voxel_size is not None:
                metadata[f"PhysicalSize{axis}"] = volume.voxel_size[i]
                metadata[f"PhysicalSize{axis}Unit"] = "nm"
        if any(volume.offset):
            metadata["Plane"] = [first_plane] + [{}] * (math.prod(shape[:-2]) - 1)
    else:
        metadata |= attributes_of(volume)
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


def placement(file: tifffile.TiffFile) -> Place:
    """From the first that gives a voxel size. An editor's word comes before the microscope's."""
    place = _ome(file) if file.ome_metadata else _imagej(file) or _ours(file)
    for pixel_of in (_fei_sem, _fei_tem, _zeiss, _atlas, _resolution):
        if place.voxel_size is None:
            # The makers' tags follow no standard, and an odd one must not keep the image shut.
            with suppress(LookupError, ValueError, TypeError, ZeroDivisionError, SyntaxError):
                size = pixel_of(file)
                place = place._replace(voxel_size=size if size and min(size[1:]) > 0 else None)
    return place


def _ome(file: tifffile.TiffFile) -> Place:
    pixels = ElementTree.fromstring(file.ome_metadata or "").find(".//{*}Pixels")
    plane = None if pixels is None else pixels.find("{*}Plane")
    size = in_nm(*_ome_lengths(pixels, "PhysicalSize", "µm"), None)
    corner, units = _ome_lengths(plane, "Position", "")
    in_voxels = size is None and units == ["pixel"] * 3
    return Place(size, in_nm(corner, "nm" if in_voxels else units, None, True), in_voxels=in_voxels)


def _ome_lengths(element: ElementTree.Element | None, prefix: str, unit: str) -> tuple[Any, Any]:
    given = {} if element is None else element.attrib
    names = [prefix + axis for axis in "ZYX"]
    return [float(given.get(n, "nan")) for n in names], [given.get(n + "Unit", unit) for n in names]


def _imagej(file: tifffile.TiffFile) -> Place | None:
    if not (imagej := file.imagej_metadata):
        return None
    across, down = file.pages.first.resolution
    if not (across and down):
        return None
    units = [str(imagej.get(f"{axis}unit", imagej.get("unit", ""))) for axis in "zyx"]
    # ImageJ leaves out a spacing of 1, which is also what it has when nobody has set one.
    spacing = imagej.get("spacing", 1 if across == down == 1 else math.nan)
    sizes = [float(f"{size:.7g}") for size in (abs(spacing), 1 / down, 1 / across)]
    corner = [0 - imagej.get(f"{a}origin", 0) * size for a, size in zip("zyx", sizes, strict=True)]
    return Place(in_nm(sizes, units, None), in_nm(corner, units, None, is_offset=True))


def _ours(file: tifffile.TiffFile) -> Place:
    ours = (file.shaped_metadata or [{}])[0]
    size, offset = in_nm(ours.get("resolution"), "nm", None), ours.get("offset")
    return Place(size, in_nm(offset, "nm", None, True), in_voxels=has_offset_in_voxels(ours))


def _fei_sem(file: tifffile.TiffFile) -> Lengths:
    tags = file.fei_metadata or {}
    for scan in (tags.get(section, {}) for section in ("Scan", "EScan", "IScan")):
        if width := scan.get("PixelWidth"):
            return in_nm([float(scan.get("PixelHeight") or width), float(width)], "m", None)
    return None


def _fei_tem(file: tifffile.TiffFile) -> Lengths:
    root = _xml(file, _FEI_TEM)
    sides = [root.findall(f".//{{*}}PixelSize/{{*}}{axis}")[0] for axis in "YX"]
    return in_nm([float(s.text or "") for s in sides], [s.get("unit", "m") for s in sides], None)


def _zeiss(file: tifffile.TiffFile) -> Lengths:
    tags = file.sem_metadata or {}
    _, size, unit = tags.get("ap_image_pixel_size") or tags["ap_pixel_size"]
    if "ap_image_pixel_size" not in tags and "dp_image_store" in tags:
        # Older versions give only the pixel of the display, whatever the image's own width.
        size *= _ZEISS_DISPLAY_WIDTH / int(str(tags["dp_image_store"][1]).split("*")[0])
    return in_nm([size, size], unit, None)


def _atlas(file: tifffile.TiffFile) -> Lengths:
    """Zeiss's Atlas gives the field of view, and the step from pixel to pixel in µm."""
    root, page = _xml(file, _ATLAS), file.pages.first
    if (field := root.find(".//FOV_X")) is None:
        steps = [[float(root.findtext(f".//{a}{b}") or 0) for b in "xy"] for a in "VU"]
        return in_nm([math.hypot(*step) for step in steps], "um", None)
    width = float(field.text or "") / int(root.findtext("Image/Width") or page.imagewidth)
    rows = int(root.findtext("Image/Height") or page.imagelength)
    height = float(root.findtext(".//FOV_Y") or 0) / rows or width
    return in_nm([height, width], field.get("units", "um"), None)


def _resolution(file: tifffile.TiffFile) -> Lengths:
    """TIFF's own tags, which cameras set, if they are finer than any printer's."""
    page = file.pages.first
    unit = _NM_PER_RESOLUTION_UNIT[page.resolutionunit]
    sizes = [float(f"{unit / count:.6g}") for count in reversed(page.resolution)]
    return in_nm(sizes, "nm", None) if max(sizes) < _FINEST_PRINT_NM else None


def _xml(file: tifffile.TiffFile, tag: int) -> ElementTree.Element:
    text = file.pages.first.tags[tag].value
    text = text if isinstance(text, str) else bytes(text).decode("latin-1")
    return ElementTree.fromstring(re.sub(r"^.*?<\?xml.*?\?>", "", text).strip("\0 \r\n"))
