"""N5 datasets, and groups of scales s0, s1 and so on. N5 lists its attributes with x first."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.io.volumes import absent_chunks
from napari_emseg.io.volumes.addresses import Address, Folder
from napari_emseg.io.volumes.attributes import named_axes, placement
from napari_emseg.io.volumes.axes import overruled
from napari_emseg.io.volumes.formats.zarr_metadata import read_json, subfolders
from napari_emseg.io.volumes.remote import RemoteArray
from napari_emseg.io.volumes.sources import Coverage, Source, only_volume, unlisted
from napari_emseg.io.volumes.stored import Contents, Grid, arranged, pyramid_of
from napari_emseg.io.volumes.tensorstores import TensorStore


class _Dataset(TensorStore):
    def coverage(self) -> Coverage | None:
        folder, block = self.path / (self.inner or ""), "/".join([r"\d+"] * len(self.shape))
        if not absent_chunks.require_findable(folder, re.compile(block).fullmatch):
            return Coverage(0, 1)
        return absent_chunks.coverage_of(
            self.shape,
            self.chunks or self.shape,
            lambda at: absent_chunks.is_stored(folder.joinpath(*map(str, reversed(at)))),
        )

    def stored_chunks(self) -> Iterator[Box]:
        folder = self.path / (self.inner or "")
        return absent_chunks.numbered_chunks(folder, self.chunks or self.shape, step=-1)


def is_n5(folder: Folder) -> bool:
    """Whether `folder` is an N5 group or dataset."""
    return "n5" in _attributes(folder) or _is_volume(folder)


def list_volumes(path: Path) -> list[str]:
    """The paths of the datasets and groups of scales. The root's is empty."""
    return ["/".join(found.relative_to(path).parts) for found in _volumes_under(path)]


def open_volume(path: Folder, inner: str | None, axes: str | None) -> Contents:
    """The volume at `inner`, or at the root, or else the only one."""
    if not _is_volume(path / (inner or "")):
        if isinstance(path, Address):
            raise unlisted(path)
        inner = only_volume(path, inner, list_volumes(path))
    group = Path(inner or "")
    scales = (group / f"s{level}" for level in itertools.count())
    paths = list(itertools.takewhile(lambda at: _is_dataset(path / at), scales)) or [group]
    names = {
        level: "/".join(at.parts)
        for level, at in enumerate(paths)
        if not level or isinstance(path, Address) or absent_chunks.first_files(path / at)
    }
    sources = [_source(path, name) for name in names.values()]
    attributes = {level: _in_c_order((path / name).resolve()) for level, name in names.items()}
    ndim = len(sources[0].shape)
    axes = overruled(named_axes(attributes[0], ndim), axes, ndim)
    grids = [Grid(level, placement(own, axes)) for level, own in attributes.items()]
    return pyramid_of([arranged(source, axes) for source in sources], grids)


def _source(path: Folder, name: str) -> Source:
    if _attributes(path / name).get("isLabelMultiset"):
        raise InputError(f"{path} holds Paintera's label multisets", "export plain labels from it")
    if isinstance(path, Address):
        return RemoteArray(path / name, driver="n5")
    return _Dataset(path, name, name, driver="n5")


def _in_c_order(dataset: Folder) -> dict[str, Any]:
    """A dataset's attributes, with those of its group of scales, as zarr would have them.

    ilastik's `axistags` are in that order already, and COSEM's `transform` states its own.
    """
    own = _attributes(dataset)
    group = _attributes(dataset.parent) if _is_dataset(dataset.parent / "s0") else {}
    level = int(dataset.name[1:]) if re.fullmatch(r"s\d+", dataset.name) else 0
    listed = [entry for scales in group.get("multiscales", ()) for entry in scales["datasets"]]
    transforms = {entry.get("path"): entry.get("transform") for entry in listed}
    transform = transforms.get(dataset.name) or (None if level else group.get("transform"))
    attributes = group | {"transform": transform} | own
    size: Any = attributes.get("resolution", attributes.get("pixelResolution"))
    if isinstance(size, dict):
        size, attributes["unit"] = size["dimensions"], size.get("unit", "nm")
    if size is None and "pixelWidth" in attributes:  # ImageJ's
        sides = [attributes.get(f"pixel{side}", 0) for side in ("Width", "Height", "Depth")]
        size = sides[: len(own["dimensions"])]
        attributes["unit"] = attributes.get("pixelUnit", attributes.get("unit", ""))
    if size is not None and "resolution" not in own:  # it is then that of the finest scale
        factors = own.get("downsamplingFactors") or dict(enumerate(group.get("scales", ()))).get(
            level
        )
        size = np.multiply(size, factors or 1)
    if size is not None:
        attributes["resolution"] = np.ravel(size).tolist()
    for key in (
        "resolution",
        "offset",
        "voxel_size",
        "unit",
        "units",
        "axes",
        "axis_names",
        "types",
    ):
        if isinstance(value := attributes.get(key), list) or (value and key == "axes"):
            attributes[key] = value[::-1]
    return attributes


def _attributes(folder: Folder) -> dict[str, Any]:
    return read_json(folder / "attributes.json")


def _is_dataset(folder: Folder) -> bool:
    return "dimensions" in _attributes(folder)


def _is_volume(folder: Folder) -> bool:
    return len(_attributes(folder).get("dimensions", ())) > 1 or _is_dataset(folder / "s0")


def _volumes_under(folder: Path) -> Iterator[Path]:
    if _is_volume(folder):
        yield folder
    elif not _is_dataset(folder):
        for child in subfolders(folder):
            yield from _volumes_under(child)
