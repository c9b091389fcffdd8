"""HDF5 datasets, with `resolution` and `offset` attributes in nm, as CREMI has them."""

import json
import shutil
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_emseg.core.arrays import require_loadable
from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import Volume
from napari_emseg.io.atomic import already_there, replacing, require_new_file
from napari_emseg.io.axes import arrange, lengths_in_nm


def list_volumes(path: Path) -> list[str]:
    """The datasets of a file that could be images."""
    with h5py.File(path) as file:
        return _volumes_in(file)


def read(path: Path, dataset: str | None, axes: str | None) -> Volume:
    """Read `dataset`, or the file's only volume."""
    with h5py.File(path) as file:
        if dataset is None or not isinstance(file.get(dataset), h5py.Dataset):
            names = _volumes_in(file)
            if dataset is not None or len(names) != 1:
                raise _no_such_dataset(path, dataset, names)
            dataset = names[0]
        stored, source = file[dataset], f"{path}:{dataset}"
        require_loadable(stored, source)
        axes = axes if axes and len(axes) == stored.ndim else _named_axes(stored)
        data = arrange(stored[()], axes, source)
        attributes = dict(stored.attrs)
    unit = _text(attributes.get("unit", attributes.get("units", "nm")))
    voxel_size = _lengths(attributes.get("resolution", attributes.get("voxel_size")), unit, axes)
    voxel_size = voxel_size or _lengths(attributes.get("element_size_um"), "um", None)
    if voxel_size is not None and not all(size > 0 for size in voxel_size):
        voxel_size = None  # some programs write 0 for "not set"
    return Volume(data, voxel_size, _lengths(attributes.get("offset"), unit, axes) or (0, 0, 0))


def check_output(path: Path, dataset: str, overwrite: bool) -> None:
    """Raise `InputError` unless `write` may go ahead."""
    require_new_file(path, overwrite=True)
    if not path.exists():
        return
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} exists and is no HDF5 file; remove it, or choose another output")
    with h5py.File(path) as file:
        parts = dataset.strip("/").split("/")
        parents = [file.get("/".join(parts[:n])) for n in range(1, len(parts))]
        if isinstance(file.get(dataset), h5py.Group) or h5py.Dataset in map(type, parents):
            raise InputError(f"{path} has no room for a dataset {dataset!r}; choose another name")
        if dataset in file and not overwrite:
            raise already_there(f"{path}:{dataset}")


def write(path: Path, dataset: str, volume: Volume) -> None:
    """Add or replace one dataset. The work is done on a copy, so the others are never at risk."""
    with replacing(path) as draft:
        if path.exists():
            shutil.copyfile(path, draft)
        with h5py.File(draft, "a") as file:
            if dataset in file:
                del file[dataset]
            shape = volume.data.shape
            chunks = (1,) * (len(shape) - 3) + tuple(min(n, 64) for n in shape[-3:])
            stored = file.create_dataset(
                dataset, data=volume.data, chunks=chunks, compression="gzip", compression_opts=1
            )
            stored.attrs["axes"] = "czyx"[-len(shape) :]
            stored.attrs["offset"] = volume.offset
            if volume.voxel_size is not None:
                stored.attrs["resolution"] = volume.voxel_size


def _volumes_in(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    return [
        name
        for name in names
        if isinstance(item := file[name], h5py.Dataset)
        and item.ndim >= 2
        and item.dtype.kind in "buif"
    ]


def _no_such_dataset(path: Path, dataset: str | None, names: list[str]) -> InputError:
    if not names:
        return InputError(f"{path} holds no image or volume; choose another file")
    cause = "holds several volumes" if dataset is None else f"has no dataset {dataset!r}"
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return InputError(f"{path} {cause}; write {path.name}:NAME, with NAME one of {listed}")


def _named_axes(stored: h5py.Dataset) -> str | None:
    """The axes from ilastik's `axistags`, an `axes` attribute, or HDF5's own labels."""
    if "axistags" in stored.attrs:
        names = [axis["key"] for axis in json.loads(stored.attrs["axistags"])["axes"]]
    elif "axes" in stored.attrs:
        names = [_text(name) for name in np.ravel(stored.attrs["axes"])]
    else:
        names = [dimension.label for dimension in stored.dims]
    letters = "".join(names).lower()
    return letters if len(letters) == stored.ndim and {"y", "x"} <= set(letters) else None


def _text(value: Any) -> str:
    first = np.ravel(value)[0]
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _lengths(values: Any, unit: str, axes: str | None) -> tuple[float, ...] | None:
    """An attribute in the order of the stored axes, as (z, y, x) in nm."""
    numbers = np.ravel(values)
    if numbers.dtype.kind not in "uif" or not np.isfinite(numbers).all():
        return None
    spatial = [letter for letter in axes or "" if letter in "zyx"]
    if axes and len(numbers) == len(axes):
        numbers = numbers[[letter in "zyx" for letter in axes]]
    if len(numbers) == len(spatial) == 3:
        numbers = numbers[[spatial.index(letter) for letter in "zyx"]]
    if len(numbers) == 2:  # an image has no thickness of its own
        numbers = np.r_[numbers[0], numbers]
    # Going through text reads a float32 4.6 as 4.6.
    return lengths_in_nm([(float(str(number)), unit) for number in numbers])
