"""Axes, voxel size and offset from the attributes of an HDF5, zarr or N5 array."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_emseg.io.axes import lengths_in_nm, letters_of
from napari_emseg.io.stored import Lengths


def named_axes(attributes: Mapping[str, Any], ndim: int) -> str | None:
    """From ilastik's `axistags`, or a list of names as we, funlib or xarray write it."""
    if "axistags" in attributes:
        tags = attributes["axistags"]
        tags = tags if isinstance(tags, Mapping) else json.loads(tags)
        return letters_of([axis["key"] for axis in tags["axes"]], ndim)
    for key in ("axes", "axis_names", "_ARRAY_DIMENSIONS"):
        if key in attributes:
            return letters_of(_texts(attributes[key]), ndim)
    return None


def placement(attributes: Mapping[str, Any], axes: str | None) -> tuple[Lengths, Lengths]:
    """The voxel size and the offset."""
    units = attributes.get("unit", attributes.get("units", "nm"))
    size = in_nm(attributes.get("resolution", attributes.get("voxel_size")), units, axes)
    size = size or in_nm(attributes.get("element_size_um"), "um", None)
    return size, in_nm(attributes.get("offset"), units, axes, is_offset=True)


def in_nm(values: Any, units: Any, axes: str | None, is_offset: bool = False) -> Lengths:
    """Lengths in the order of the stored axes, with one unit or one each, as (z, y, x) in nm."""
    numbers, names = np.ravel(values), _texts(units)
    if numbers.dtype.kind not in "uif" or not np.isfinite(numbers).all() or not names:
        return None
    # Going through text reads a float32 4.6 as 4.6.
    lengths = [float(str(number)) for number in _spatial(list(numbers), axes)]
    names = _spatial(names, axes) if len(names) > 1 else names * len(lengths)
    pairs = list(zip(lengths, names, strict=False))
    if len(pairs) == 2:  # an image has no thickness of its own
        pairs.insert(0, (0.0, "nm") if is_offset else pairs[0])
    return lengths_in_nm(pairs)


def attributes_of(voxel_size: Lengths, offset: Lengths) -> dict[str, list[float]]:
    """What `placement` reads back."""
    lengths = {"resolution": voxel_size, "offset": offset}
    return {key: [float(n) for n in value] for key, value in lengths.items() if value is not None}


def _spatial(values: list[Any], axes: str | None) -> list[Any]:
    """Of a value for each axis, or for each spatial one, those for z, y and x in that order."""
    for letters in (axes or "", [letter for letter in axes or "" if letter in "zyx"]):
        if len(values) == len(letters):
            return [values[letters.index(letter)] for letter in "zyx" if letter in letters]
    return values


def _texts(value: Any) -> list[str]:
    return [
        text.decode(errors="replace") if isinstance(text, bytes) else str(text)
        for text in np.ravel(value)
    ]
