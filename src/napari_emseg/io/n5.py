"""N5 datasets, and groups of scales s0, s1 and so on. N5 lists every attribute with x first."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.io.attributes import in_nm, named_axes
from napari_emseg.io.axes import letters_of, overruled
from napari_emseg.io.names import only_volume
from napari_emseg.io.stored import Contents, Lengths, arranged
from napari_emseg.io.tensorstores import TensorStore
from napari_emseg.io.zarr_nodes import read_json, subfolders


def is_n5(folder: Path) -> bool:
    """Whether `folder` is an N5 group or dataset."""
    return "n5" in _attributes(folder) or _is_volume(folder)


def list_volumes(path: Path) -> list[str]:
    """The paths of the datasets and groups of scales. The root's is empty."""
    return ["/".join(found.relative_to(path).parts) for found in _volumes_under(path)]


def open_volume(path: Path, inner: str | None, axes: str | None) -> Contents:
    """The volume at `inner`, or at the root, or else the only one."""
    if not _is_volume(path / (inner or "")):
        inner = only_volume(path, inner, list_volumes(path))
    group = Path(inner or "")
    scales = (group / f"s{level}" for level in itertools.count())
    paths = list(itertools.takewhile(lambda at: _is_dataset(path / at), scales)) or [group]
    names = ["/".join(at.parts) for at in paths]
    sources = [TensorStore(path, name, name, driver="n5") for name in names]
    finest, ndim = (path / paths[0]).resolve(), len(sources[0].shape)
    own = _attributes(finest)
    inherited = _attributes(finest.parent) if _is_dataset(finest.parent / "s0") else {}
    attributes = inherited | own
    named = named_axes(attributes, ndim)
    listed = attributes.get("transform", {}).get("axes", ())
    axes = overruled(named[::-1] if named else letters_of(listed, ndim), axes, ndim)
    levels = [arranged(source, axes) for source in sources]
    return Contents(levels, *_placement(attributes, own, axes))


def _placement(
    attributes: dict[str, Any], own: dict[str, Any], axes: str | None
) -> tuple[Lengths, Lengths]:
    if "scale" in (transform := attributes.get("transform", {})):  # COSEM's, which has z first
        units, shift = transform.get("units", "nm"), transform.get("translate")
        return in_nm(transform["scale"], units, axes), in_nm(shift, units, axes, is_offset=True)
    size: Any = attributes.get("resolution", attributes.get("pixelResolution"))
    units = attributes.get("units", attributes.get("unit", "nm"))
    if isinstance(size, dict):
        units = size.get("unit", units)
        size = size["dimensions"]
    if size is not None and "resolution" not in own:  # it is then that of the finest scale
        size = np.multiply(size, own.get("downsamplingFactors", 1))
    size, shift, units = (np.ravel(x)[::-1] for x in (size, attributes.get("offset", ()), units))
    return in_nm(size, units, axes), in_nm(shift, units, axes, is_offset=True)


def _attributes(folder: Path) -> dict[str, Any]:
    return read_json(folder / "attributes.json")


def _is_dataset(folder: Path) -> bool:
    return "dimensions" in _attributes(folder)


def _is_volume(folder: Path) -> bool:
    return len(_attributes(folder).get("dimensions", ())) > 1 or _is_dataset(folder / "s0")


def _volumes_under(folder: Path) -> Iterator[Path]:
    if _is_volume(folder):
        yield folder
    elif not _is_dataset(folder):
        for child in subfolders(folder):
            yield from _volumes_under(child)
