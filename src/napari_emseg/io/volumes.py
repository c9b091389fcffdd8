"""Reading and writing a volume by name: `FILE`, `FILE.h5:DATASET`, or a folder of slices."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.arrays import as_volume, require_loadable
from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import Volume
from napari_emseg.io import hdf5, slices, tiff
from napari_emseg.io.atomic import replacing, require_new_file
from napari_emseg.io.damage import damage_named

Name = str | os.PathLike[str]

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_WITH_DATASET = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, HDF5_SUFFIXES))})):(.*)", re.I)


def split_name(name: Name) -> tuple[Path, str | None]:
    """The path and the dataset. Only a colon after an HDF5 suffix starts a dataset."""
    if match := _WITH_DATASET.fullmatch(os.fspath(name)):
        return Path(match[1]).expanduser(), match[2] or None
    return Path(name).expanduser(), None


def read_volume(name: Name, *, axes: str | None = None) -> Volume:
    """Read a TIFF, `FILE.h5[:DATASET]`, a picture, or a folder of slices.

    Args:
        axes: The stored order, such as "zyxc", for a file that does not name its axes. It
            applies only if the file has that many.

    Returns:
        A volume of (z, y, x), or (channel, z, y, x), with voxel size and offset in nm.
    """
    path, dataset = split_name(name)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the name")
    if path.is_dir() and path.suffix == ".emseg":
        raise InputError(f"{path} is a project, not a volume; run emseg export on it first")
    if path.is_dir():
        return slices.read(path)
    if path.suffix.lower() in HDF5_SUFFIXES:
        with damage_named(path):
            return hdf5.read(path, dataset, axes)
    if path.suffix.lower() in slices.TIFF_SUFFIXES + slices.PICTURE_SUFFIXES:
        return slices.read_image(path, axes)
    raise InputError(f"{path} is of a kind that cannot be read; give HDF5, TIFF, PNG or a folder")


def check_output(name: Name, *, overwrite: bool, dataset: str) -> None:
    """Raise `InputError` now if `write_volume` would refuse `name` later."""
    path, named = split_name(name)
    if path.suffix.lower() in HDF5_SUFFIXES:
        with damage_named(path):
            hdf5.check_output(path, named or dataset, overwrite)
    elif path.suffix.lower() in slices.TIFF_SUFFIXES:
        require_new_file(path, overwrite)
    elif not path.suffix or path.is_dir() or os.fspath(name).endswith(("/", os.sep)):
        slices.check_output(path, overwrite)
    else:
        raise InputError(f"{path} cannot be written; end the name in .h5, .tif, or / for a folder")


def write_volume(
    name: Name, volume: Any, *, overwrite: bool = False, dataset: str = "data"
) -> None:
    """Write a `Volume` or an array as HDF5, OME-TIFF or a folder of TIFF slices.

    The output appears whole or not at all, and the other datasets of an HDF5 file are kept.

    Args:
        overwrite: Replace the file, dataset or slices if they exist.
        dataset: The HDF5 dataset, if `name` gives none.
    """
    check_output(name, overwrite=overwrite, dataset=dataset)
    volume = as_volume(volume, "the volume")
    require_loadable(volume.data, "the volume")
    data = np.asarray(volume.data)
    if data.ndim > 4:
        raise InputError(f"the volume has {data.ndim} axes; give at most channel, z, y, x")
    volume = dataclasses.replace(volume, data=data[None] if data.ndim == 2 else data)
    path, named = split_name(name)
    if path.suffix.lower() in HDF5_SUFFIXES:
        hdf5.write(path, named or dataset, volume)
    elif path.suffix.lower() in slices.TIFF_SUFFIXES:
        with replacing(path) as draft:
            tiff.write(draft, volume)
    else:
        slices.write(path, volume)
