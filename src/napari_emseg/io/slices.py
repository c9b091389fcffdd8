"""Folders with one image for each section."""

import dataclasses
import re
from collections import Counter
from pathlib import Path

import imageio.v3 as imageio
import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.core.volume import Volume, describe
from napari_emseg.io import tiff
from napari_emseg.io.atomic import already_there, replacing, require_writable
from napari_emseg.io.axes import arrange
from napari_emseg.io.damage import damage_named

TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")


def list_slices(folder: Path) -> list[Path]:
    """The folder's images in numeric order, without hidden files and other clutter."""
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in TIFF_SUFFIXES + PICTURE_SUFFIXES and not file.name.startswith(".")
    ]
    return sorted(files, key=_name_parts)


def read_image(path: Path, axes: str | None = None) -> Volume:
    """One TIFF, PNG, JPEG or BMP file."""
    with damage_named(path):
        if path.suffix.lower() in TIFF_SUFFIXES:
            return tiff.read(path, axes)
        picture = imageio.imread(path, plugin="pillow", index=0)
        return Volume(arrange(picture, "yxc"[: picture.ndim], path))


def read(folder: Path) -> Volume:
    """Stack the slices. The voxel size and offset are those of the first."""
    files = list_slices(folder)
    if not files:
        raise InputError(f"{folder} holds no TIFF or PNG slices; choose another folder")
    _require_one_series(files)
    first = read_image(files[0])
    *channels, depth, height, width = first.data.shape
    if depth > 1:
        raise InputError(f"{files[0]} is a stack, not a slice; name that file, not its folder")
    shape = (*channels, len(files), height, width)
    require_memory(shape, first.data.itemsize, f"reading {folder} of")
    stack = np.empty(shape, first.data.dtype)
    for z, file in enumerate(files):
        section = read_image(file).data if z else first.data
        if section.shape != first.data.shape or section.dtype != stack.dtype:
            raise InputError(
                f"{file} is {describe(section.shape)} {section.dtype} but {files[0].name} is "
                f"{describe(first.data.shape)} {stack.dtype}; make the slices alike"
            )
        stack[..., z : z + 1, :, :] = section
    return dataclasses.replace(first, data=stack)


def check_output(folder: Path, overwrite: bool) -> None:
    """Raise `InputError` unless `write` may go ahead. Only a folder of slices is ever replaced."""
    require_writable(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file; end the output's name in .h5 or .tif")
    if folder.is_dir() and (contents := list(folder.iterdir())):
        if len(contents) > len(list_slices(folder)):
            raise InputError(f"{folder} holds files other than slices; choose a new folder")
        if not overwrite:
            raise already_there(folder)


def write(folder: Path, volume: Volume) -> None:
    """One TIFF for each section, each with the voxel size."""
    depth = volume.data.shape[-3]
    with replacing(folder) as draft:
        draft.mkdir()
        for z in range(depth):
            rise = z * volume.voxel_size[0] if volume.voxel_size else 0
            offset = (volume.offset[0] + rise, *volume.offset[1:])
            section = Volume(volume.data[..., z : z + 1, :, :], volume.voxel_size, offset)
            tiff.write(draft / f"{z:0{max(len(str(depth)), 4)}}.tif", section)


def _name_parts(file: Path) -> list[str | int]:
    """Text and numbers in turn, starting and ending with text."""
    parts = re.split(r"(\d+)", file.stem.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _require_one_series(files: list[Path]) -> None:
    """A stray image or a missing slice would shift every later section unnoticed."""
    names = [_name_parts(file) for file in files]
    if all(len(name) == 1 for name in names):
        return
    usual = Counter(tuple(name[::2]) for name in names).most_common(1)[0][0]
    for file, name in zip(files, names, strict=True):
        if tuple(name[::2]) != usual:
            raise InputError(f"{file} is not named like the other slices; move it elsewhere")
    varying = [i for i in range(1, len(names[0]), 2) if len({name[i] for name in names}) > 1]
    if len(varying) > 1:
        return  # time stamps, say, which have no even step
    numbers = [name[varying[0]] if varying else 0 for name in names]
    steps = np.diff(np.array(numbers, object))
    for before, after, step in zip(files, files[1:], steps, strict=False):
        if step == 0:
            raise InputError(f"{before} and {after.name} have the same number; remove one")
        if step > min(filter(None, steps)):
            raise InputError(
                f"slices are missing between {before} and {after.name}; add or renumber them"
            )
