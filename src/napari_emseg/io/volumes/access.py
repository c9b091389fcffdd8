"""Reading and writing a volume by name: `FILE`, `FILE.h5:DATASET`, a folder, an address."""

import dataclasses
import math
from typing import Any

import numpy as np

from napari_emseg.core.arrays import as_volume, require_image, require_loadable
from napari_emseg.core.blocks import whole
from napari_emseg.core.errors import InputError, warn
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import require_boolean
from napari_emseg.core.progress import Progress, TaskMap, one_by_one, silent, unwatched
from napari_emseg.core.volume import Volume, describe
from napari_emseg.io.files.origins import loaded, origins_of
from napari_emseg.io.files.output import Output
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.addresses import Address, is_address, located
from napari_emseg.io.volumes.boxes import GivenBox, as_text, at_level, bounds_of, voxels_in, within
from napari_emseg.io.volumes.registry import Name as Name
from napari_emseg.io.volumes.registry import input_named, output_named
from napari_emseg.io.volumes.registry import split_name as split_name
from napari_emseg.io.volumes.remote import RemoteArray, is_remote
from napari_emseg.io.volumes.stored import Contents
from napari_emseg.io.volumes.streaming import Writing, read_reporting

_DATASETS_OF_IDS = ("labels", "neurite", "centres", "fragments", "neurons")
_MOST_FETCHED = 2**30
"""Of an address with more voxels, the user must say which are meant."""


def read_volume(
    name: Name,
    *,
    box: GivenBox | None = None,
    level: int | None = None,
    axes: str | None = None,
    lazy: bool = False,
) -> Volume:
    """Read TIFF, HDF5, zarr, N5, precomputed, MRC, NRRD, NIfTI, NumPy, a picture, or slices.

    Args:
        name: A path. `FILE:NAME` chooses within a .h5, .zarr, .n5 or .npz. Or the https://, gs://
            or s3:// address of precomputed, zarr or N5.
        box: Only these voxels: "Z0:Z1,Y0:Y1,X0:X1", three slices or three pairs. They are those of
            the level, counted as neuroglancer counts them. The result's offset says where it lies.
        level: Of a pyramid. 0 is the finest.
        axes: The stored order, such as "zyxc", for a file that does not name its axes. It
            applies only if the file has that many.
        lazy: Give a read-only array that reads only the part that is indexed, not a NumPy one.

    Returns:
        A volume of (z, y, x), or (channel, z, y, x), with voxel size and offset in nm.
    """
    require_boolean(lazy=lazy)
    return volume_from(open_part(name, box, level, axes), lazy=lazy)


def open_part(
    name: Name, box: GivenBox | None = None, level: int | None = None, axes: str | None = None
) -> Contents:
    """What `read_volume` reads."""
    contents = at_level(open_contents(name, axes), level)
    return contents if box is None else within(contents, voxels_in(contents, box))


def volume_from(contents: Contents, *, lazy: bool, progress: Progress = silent) -> Volume:
    """The finest level, with a warning for each notice. `progress` hears of any fetching."""
    volume = contents.volume
    if not lazy:
        require_fetchable(contents, with_memory=True)
        require_loadable(volume.data, contents.name)
        if contents.coverage and not contents.coverage.stored:
            raise InputError(f"{contents.name} has no voxels stored", "copy or write it again")
    for notice in contents.notices:
        warn(notice)
    if lazy:
        return volume
    if not is_remote(data := volume.data):
        return dataclasses.replace(volume, data=loaded(data))
    return dataclasses.replace(volume, data=read_reporting(data, "Fetching the volume", progress))


def is_too_large_to_fetch(contents: Contents) -> bool:
    """Whether it is the whole of a large dataset at an address."""
    data = contents.levels[0]
    is_large = math.prod(data.shape[-3:]) > _MOST_FETCHED
    return is_large and is_remote(data) and not contents.is_part


def require_fetchable(contents: Contents, *, with_memory: bool = False) -> None:
    """Before all of it is read: refuse a whole large dataset at an address, or a box of no chunks.

    Args:
        with_memory: It must also fit in memory, which is checked before anything is fetched.
    """
    data = contents.levels[0]
    if not isinstance(data.source, RemoteArray):
        return
    if is_too_large_to_fetch(contents):
        raise InputError(
            f"{contents.name} has {describe(data.shape[-3:])} voxels, too many to fetch unasked",
            ("choose a part of ", as_text(bounds_of(contents)), " with ", Setting("box")),
        )
    if with_memory:
        require_loadable(data, contents.name)
    if data.source.lacks_all_of(data.stored_box(whole(data.shape))):
        raise InputError(
            f"no chunk of {contents.name} was found in {as_text(bounds_of(contents))}",
            ("check that the server has them, or choose another part with ", Setting("box")),
        )


def open_contents(name: Name, axes: str | None = None) -> Contents:
    """A volume, unread, with its coarser scales and what the file says of its kind."""
    kind, path, inner = input_named(name)
    with damage_named(path):
        return kind.open_volume(path, inner, axes)


def as_input(name: Name, axes: str | None = None) -> object:
    """A volume's name as an input of an `Output`. Of a file of several, only that volume counts."""
    if is_address(name):
        if isinstance(folder := located(str(name)), Address):
            return ()
        name = folder
    return open_contents(name, axes).levels if input_named(name)[0].list_volumes else name


def check_output(name: Name, *, overwrite: bool, dataset: str, inputs: object = ()) -> None:
    """Raise `InputError` now if `store_volume` would refuse `name` later."""
    kind, path, inner = output_named(name, dataset)
    Output(path, overwrite, inputs, inner=inner, holds=kind.holds).check()


def write_volume(
    name: Name,
    volume: Any,
    *,
    overwrite: bool = False,
    dataset: str = "data",
    labels: bool | None = None,
    progress: Progress | None = None,
) -> None:
    """Write a `Volume` or any array as HDF5, OME-Zarr, TIFF, MRC, NRRD, NIfTI or precomputed.

    The output appears whole or not at all, and the other volumes of an HDF5 file or a zarr store
    are kept.

    Args:
        overwrite: Replace the file or dataset if it exists, or a folder that this call wrote.
        dataset: The HDF5 dataset, if `name` gives none.
        labels: Whether the values are ids, which a pyramid must not average. By default, guessed.
    """
    if labels is not None:
        require_boolean(labels=labels)
    store_volume(
        name,
        volume,
        overwrite=overwrite,
        dataset=dataset,
        labels=labels,
        progress=progress or unwatched,
    )


def store_volume(
    name: Name,
    volume: Any,
    *,
    overwrite: bool,
    dataset: str,
    labels: bool | None = None,
    map_tasks: TaskMap | None = None,
    progress: Progress = unwatched,
    inputs: object = (),
) -> None:
    """`write_volume` of what was made from `inputs`. `map_tasks` has the chunks written."""
    kind, path, inner = output_named(name, dataset)
    assert kind.write is not None
    # An array that was read, and perhaps changed, may be saved where it came from.
    inputs = inputs, [*origins_of(volume, in_memory=False)]
    output = Output(path, overwrite, inputs, inner=inner, holds=kind.holds)
    output.check()
    if labels is None and dataset in _DATASETS_OF_IDS:
        labels = True
    kind.write(
        output, Writing(_as_stack(volume), labels, map_tasks or one_by_one(progress), progress)
    )


def _as_stack(source: Any) -> Volume:
    volume = as_volume(source, "the volume")
    require_image(volume.data, "the volume")
    if (ndim := len(volume.data.shape)) > 4:
        raise InputError(f"the volume has {ndim} axes", "give at most channel, z, y, x")
    if ndim > 2:
        return volume
    require_loadable(volume.data, "the volume")
    return dataclasses.replace(volume, data=np.asarray(volume.data)[None])
