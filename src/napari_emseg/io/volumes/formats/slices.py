"""Folders with one image for each section."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from napari_emseg.core.arrays import require_image
from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import reported
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import describe
from napari_emseg.io.files.origins import Origin
from napari_emseg.io.files.output import Output, require_only_ours
from napari_emseg.io.files.room import require_room
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.formats import pictures, tiff
from napari_emseg.io.volumes.formats.slice_names import series_of
from napari_emseg.io.volumes.sources import Source
from napari_emseg.io.volumes.stored import Contents, Place, StoredArray, arranged
from napari_emseg.io.volumes.streaming import WRITING, Writing, sections_of


class _Slices(Source):
    """(z, y, x) or (channel, z, y, x), from files that are opened one at a time."""

    as_rgb = False

    @property
    def origins(self) -> list[Origin]:
        links = filter(Path.is_symlink, list_slices(self.path) if self.path.is_dir() else ())
        return [*super().origins, *map(Origin, links)]

    def open(self) -> list[Path]:
        files = series_of(list_slices(self.path)).files
        self.require_unchanged((*self.shape[:-3], len(files), *self.shape[-2:]), self.dtype)
        return files

    def read(self, box: Box) -> np.ndarray:
        files, out = self.opened[box[-3]], np.empty(shape_of(box), self.dtype)

        def fill(z: int) -> None:
            section = _section(files[z], len(box) == 3, self.as_rgb)[0]
            shape = (*section.shape[:-3], self.shape[-3], *section.shape[-2:])
            self.require_unchanged(shape, section.dtype)
            out[..., z : z + 1, :, :] = section.read((*box[:-3], slice(0, 1), *box[-2:]))

        in_threads(fill, range(len(files)))
        return out


def list_slices(folder: Path) -> list[Path]:
    """The folder's images, without hidden files and other clutter."""
    return [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in tiff.SUFFIXES + pictures.SUFFIXES and file.name[0] != "."
    ]


def open_volume(folder: Path, _: str | None, axes: str | None) -> Contents:
    """The slices as a stack, after a look at every header. It is placed as the first slice is."""
    files = list_slices(folder)
    if not files:
        raise InputError(f"{folder} holds no TIFF or PNG slices", "choose another folder")
    files, thickness, remark = series_of(files)
    as_rgb = not any(map(_is_tiff, files)) and pictures.palettes_differ(files)
    grey, remarks = False, [remark]
    first, place = _section(files[0], grey, as_rgb)
    for file in files:
        section, its_place = _section(file, grey, as_rgb)
        if (found := section.source.coverage()) and found.stored < found.total:
            remarks.append(f"has a slice, {file.name}, with parts left out, which read as blank")
        if _pixels_differ(place, its_place):
            remarks.append(f"has pixels of another size in {file.name} than in {files[0].name}")
        if section.ndim != first.ndim:  # grey, saved as RGB in only some of the files
            grey = True
            first, section = _section(files[0], grey, as_rgb)[0], _section(file, grey, as_rgb)[0]
        if section.shape != first.shape or section.dtype != first.dtype:
            raise InputError(
                f"{file} is {describe(section.shape)} {section.dtype} but {files[0].name} is "
                f"{describe(first.shape)} {first.dtype}",
                "make the slices alike",
            )
    if thickness and place.voxel_size and math.isnan(place.voxel_size[0]):
        place = place._replace(voxel_size=(thickness, *place.voxel_size[1:]))
    shape = (*first.shape[:-3], len(files), *first.shape[-2:])
    source = _Slices(folder, None, shape, first.dtype, first.chunks)
    source.as_rgb = as_rgb
    return Contents([arranged(source, "czyx"[-len(shape) :])], place, remarks=remarks[:3])


def holds(output: Output) -> bool:
    """Only slices that `write` made are ever replaced."""
    if output.path.is_file():
        raise InputError(f"{output} is a file", "end the output's name in .h5 or .tif")

    def is_ours(file: Path) -> bool:
        return bool(re.fullmatch(r"\d{4,}\.tif", str(file))) and tiff.is_ours(output.path / file)

    return require_only_ours(output.path, is_ours)


def write(output: Output, job: Writing) -> None:
    """One TIFF for each section, each with the voxel size."""
    volume, depth = job.volume, job.volume.data.shape[-3]
    require_room(output.path, volume.data, job.progress)
    with output.writing() as draft:
        draft.mkdir()
        numbers = reported(range(depth), WRITING, job.progress)
        for z, section in zip(numbers, sections_of(volume.data, draft.parent), strict=True):
            rise = z * volume.voxel_size[0] if volume.voxel_size else 0
            offset = volume.offset[0] + rise, *volume.offset[1:]
            placed = dataclasses.replace(volume, data=section, offset=offset)
            file = draft / f"{z:0{max(len(str(depth)), 4)}}.tif"
            tiff.write_planes(file, placed, section.reshape(-1, *section.shape[-2:]))


def _section(file: Path, grey: bool, as_rgb: bool) -> tuple[StoredArray, Place]:
    """One slice, unread, with its voxel size and offset."""
    with damage_named(file):
        found = tiff.describe_file(file) if _is_tiff(file) else pictures.describe_file(file, as_rgb)
    source, axes, place = found
    require_image(source, source.name)
    section = StoredArray(source, axes, grey) if axes else arranged(source, None)
    if section.shape[-3] > 1:
        raise InputError(f"{file} is a stack, not a slice", "name that file, not its folder")
    return section, place


def _is_tiff(file: Path) -> bool:
    return file.suffix.lower() in tiff.SUFFIXES


def _pixels_differ(one: Place, other: Place) -> bool:
    """As when the magnification was changed partway."""
    sizes = one.voxel_size, other.voxel_size
    return bool(sizes[0] and sizes[1] and not np.allclose(sizes[0][1:], sizes[1][1:], rtol=0.01))
