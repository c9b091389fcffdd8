"""The JSON of a zarr store, of version 2 or 3.

OME-Zarr is read from version 0.1 to 0.5, and written as 0.4 or 0.5.
"""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.volume import Volume
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.addresses import Folder
from napari_emseg.io.volumes.attributes import in_nm
from napari_emseg.io.volumes.axes import letters_of
from napari_emseg.io.volumes.stored import Place

_VERSION_FOR_ZARR = {2: "0.4", 3: "0.5"}
_OURS = {"description": "Each level is made from the one before, by napari-emseg."}


class Node(NamedTuple):
    """A group or an array. Only an array has a `layout`: its shape, type, chunks and codecs."""

    version: int
    attributes: dict[str, Any]
    layout: dict[str, Any] | None

    @property
    def ome(self) -> dict[str, Any]:
        """OME's part of the attributes, which is under a key of its own from 0.5 on."""
        return self.attributes.get("ome", self.attributes)

    @property
    def is_volume(self) -> bool:
        """Whether it is an array of two axes or more, or an image with its scales."""
        if self.layout is None:
            return bool(self.ome.get("multiscales"))
        return len(self.layout["shape"]) >= 2


def is_zarr(folder: Folder) -> bool:
    """Whether `folder` is a zarr group or array."""
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def node_at(folder: Folder) -> Node | None:
    """The group or array in `folder`, if there is one."""
    if not is_zarr(folder):
        return None
    if document := read_json(folder / "zarr.json"):
        layout = document if document.get("node_type") == "array" else None
        return Node(3, document.get("attributes") or {}, layout)
    return Node(2, read_json(folder / ".zattrs"), read_json(folder / ".zarray") or None)


def read_json(file: Folder) -> dict[str, Any]:
    """A file's object, which is empty if there is no file."""
    if not file.is_file():
        return {}
    with damage_named(file):
        return dict(json.loads(file.read_bytes()))


def subfolders(folder: Path) -> list[Path]:
    """In order, without the hidden ones, which drafts are."""
    return sorted(child for child in folder.iterdir() if child.name[0] != "." and child.is_dir())


def volumes_under(folder: Path) -> Iterator[Path]:
    """Every array and image in or under `folder`. An image's own scales do not count."""
    node, scales = node_at(folder), set()
    if node is not None and node.is_volume:
        yield folder
    if node is not None and node.layout is not None:
        return
    for multiscale in node.ome.get("multiscales", ()) if node else ():
        scales |= {folder / dataset["path"] for dataset in multiscale["datasets"]}
    for child in subfolders(folder):
        yield from (found for found in volumes_under(child) if found not in scales)


def axes_of(multiscale: dict[str, Any], ndim: int) -> str | None:
    """A letter for each axis. Spatial axes with other names are z, y, x in their order."""
    axes = _axes(multiscale)
    return letters_of([axis.get("name") for axis in axes], ndim, [a.get("type", "") for a in axes])


def placement(multiscale: dict[str, Any], dataset: dict[str, Any], axes: str | None) -> Place:
    """The voxel size and offset of one scale."""
    units = [axis.get("unit") or "" for axis in _axes(multiscale)]
    scale, shift = np.ones(len(units)), np.zeros(len(units))
    for owner in (dataset, multiscale):
        for step in owner.get("coordinateTransformations") or ():
            scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1)
            shift = shift + step.get("translation", 0)
    if not any(units) and scale.all():
        return Place(None, in_nm(shift / scale, "nm", axes, is_offset=True), in_voxels=True)
    return Place(in_nm(scale, units, axes), in_nm(shift, units, axes, is_offset=True))


def image_attributes(
    volume: Volume, factors: Sequence[Sequence[int]], name: str, labels: bool, zarr_version: int
) -> dict[str, Any]:
    """The attributes of an image whose level `i` is coarser by `factors[i]`, and at path `i`."""
    channels, size = len(volume.data.shape) - 3, np.array(volume.voxel_size or (1.0, 1.0, 1.0))
    unit = {"unit": "nanometer"} if volume.voxel_size else {}
    datasets = []
    for level, factor in enumerate(np.array(factors)):
        # A coarse voxel is centred among the fine ones that it stands for.
        shift = volume.offset + size * (factor - 1) / 2
        steps = [
            {"type": "scale", "scale": [1.0] * channels + (size * factor).tolist()},
            {"type": "translation", "translation": [0.0] * channels + shift.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    axes = [{"name": "c", "type": "channel"}] * channels
    axes += [{"name": axis, "type": "space", **unit} for axis in "zyx"]
    version = {"version": _VERSION_FOR_ZARR[zarr_version]}
    multiscale = {
        **(version if zarr_version == 2 else {}),
        "name": name,
        "axes": axes,
        "datasets": datasets,
        "type": "mode" if labels else "mean",
        "metadata": _OURS,
    }
    # The specification allows only integers in a label image.
    label = {"image-label": version} if labels and np.dtype(volume.data.dtype).kind != "f" else {}
    return as_attributes({"multiscales": [multiscale], **label}, zarr_version)


def is_ours(multiscale: dict[str, Any]) -> bool:
    """Whether `image_attributes` made it."""
    return multiscale.get("metadata") == _OURS


def as_attributes(ome: dict[str, Any], zarr_version: int) -> dict[str, Any]:
    """OME's keys, where this version of zarr has them."""
    return ome if zarr_version == 2 else {"ome": {"version": _VERSION_FOR_ZARR[3], **ome}}


def _axes(multiscale: dict[str, Any]) -> list[dict[str, Any]]:
    """Before 0.4 axes were bare names, and before 0.3 there were always these five."""
    axes = multiscale.get("axes", "tczyx")
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]
