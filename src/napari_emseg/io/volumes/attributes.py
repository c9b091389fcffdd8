"""Axes, voxel size and offset from the attributes of an HDF5, zarr or N5 array."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_emseg.core.placement import counts_in_voxels
from napari_emseg.core.volume import Volume, describe
from napari_emseg.io.volumes.axes import lengths_in_nm, letters_of, nm_per
from napari_emseg.io.volumes.stored import Lengths, Place, size_note

_LEAST_NM = 0.5
"""A smaller pixel with no unit is more likely in µm."""
_OFFSET_UNIT, _VOXEL = "offset_unit", "voxel"


def named_axes(attributes: Mapping[str, Any], ndim: int) -> str | None:
    """From ilastik's `axistags`, a list as we, funlib or xarray write it, or COSEM's transform."""
    if tags := _object(attributes, "axistags"):
        return letters_of([axis["key"] for axis in tags["axes"]], ndim)
    for key in ("axes", "axis_names", "_ARRAY_DIMENSIONS"):
        if key in attributes:
            names = _texts(attributes[key])
            # funlib marks a channel with ^, and by default calls the other axes d0, d1, d2.
            kinds = ["channel" if name.endswith("^") else "space" for name in names]
            kinds = _texts(attributes.get("types", kinds if "channel" in kinds else ()))
            return letters_of(names, ndim, kinds)
    return letters_of(_transform(attributes).get("axes", ()), ndim)


def placement(attributes: Mapping[str, Any], axes: str | None) -> Place:
    """The voxel size and the offset. Lists are in the order of the stored axes."""
    if "scale" in (transform := _transform(attributes)):
        own = letters_of(transform.get("axes", ()), len(transform["scale"]))
        if own == named_axes(attributes, len(transform["scale"])):
            own = None  # so that the lengths follow the user's axes
        units = transform.get("units", "nm")
        return place_of(transform["scale"], transform.get("translate"), units, own or axes)
    units = attributes.get("unit", attributes.get("units", "nm"))
    size = attributes.get("resolution", attributes.get("voxel_size"))
    if size is None and (viewer := _object(attributes, "pixelResolution")):
        size, units = viewer["dimensions"][::-1], viewer.get("unit", units)  # x is first
    if size is None and (tags := _object(attributes, "axistags").get("axes")):
        named = _object(attributes, "axis_units")
        if any(tag.get("resolution") for tag in tags):
            size = [tag.get("resolution", 0) for tag in tags]
            units = [named.get(tag["key"], "") for tag in tags]
    place = place_of(size, attributes.get("offset"), units, axes)
    if place.voxel_size is None and (fiji := in_nm(attributes.get("element_size_um"), "um", None)):
        return Place(fiji, place.offset)
    return place._replace(in_voxels=has_offset_in_voxels(attributes))


def has_offset_in_voxels(attributes: Mapping[str, Any]) -> bool:
    """As we write it for a box of a volume that has no voxel size."""
    return _texts(attributes.get(_OFFSET_UNIT)) == [_VOXEL]


def place_of(size: Any, offset: Any, units: Any, axes: str | None) -> Place:
    """From lengths as `in_nm` takes them. Where the unit is left blank, nm is a stated guess."""
    names = _texts(units)
    if any(name.strip() for name in _spatial(names, axes)[-2:]):
        return Place(in_nm(size, units, axes), in_nm(offset, units, axes, is_offset=True))
    voxel_size, corner = in_nm(size, "nm", axes), in_nm(offset, "nm", axes, is_offset=True)
    if (
        voxel_size is None
        or voxel_size[1:] == (0, 0)
        or not any(n != 1 for n in _known(voxel_size))
    ):
        return Place(None, corner)  # 0 and 1 are what "not set" looks like
    said = f"gives the voxel size {describe(_known(voxel_size))} with no unit"
    if min(voxel_size[1:]) < _LEAST_NM:
        return Place(notes=(size_note(f"{said}, so it was not used", "give it in nm with"),))
    return Place(voxel_size, corner, (size_note(f"{said}, which was taken for nm", "if not, use"),))


def in_nm(values: Any, units: Any, axes: str | None, is_offset: bool = False) -> Lengths:
    """Lengths in the order of the stored axes, with one unit or one each, as (z, y, x) in nm."""
    numbers, names = np.ravel(values), _texts(units)
    if numbers.dtype.kind not in "uif" or not names:
        return None
    # Going through text reads a float32 4.6 as 4.6.
    lengths = [float(str(number)) for number in _spatial(list(numbers), axes)]
    names = _spatial(names, axes) if len(names) > 1 else names * len(lengths)
    pairs = list(zip(lengths, names, strict=False))
    if not all(map(math.isfinite, lengths[-2:])):
        return None
    if len(pairs) == 3 and not (nm_per(pairs[0][1]) and 0 < abs(pairs[0][0]) < math.inf):
        del pairs[0]  # sections that are counted, or timed
    if len(pairs) == 2:
        pairs.insert(0, (0.0 if is_offset else math.nan, "nm"))
    return lengths_in_nm(pairs)


def attributes_of(volume: Volume) -> dict[str, Any]:
    """What `placement` reads back."""
    size = {"resolution": list(volume.voxel_size)} if volume.voxel_size else {}
    unit = {_OFFSET_UNIT: _VOXEL} if counts_in_voxels(volume) else {}
    return {**size, "offset": list(volume.offset), **unit}


def _known(lengths: Sequence[float]) -> list[float]:
    return [length for length in lengths if not math.isnan(length)]


def _transform(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """COSEM's, with its lists in C order. Its writers have spelt the order's key in two ways."""
    transform = _object(attributes, "transform")
    step = -1 if transform.get("order", transform.get("ordering")) == "F" else 1
    return {key: x[::step] if isinstance(x, list) else x for key, x in transform.items()}


def _object(attributes: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """An attribute that is a JSON object, or in HDF5 the text of one."""
    value = attributes.get(key)
    if isinstance(value, str | bytes) and _texts(value)[0].lstrip().startswith("{"):
        value = json.loads(value)
    return value if isinstance(value, Mapping) else {}


def _spatial(values: list[Any], axes: str | None) -> list[Any]:
    """Of a value for each axis, or for each spatial one, those for z, y and x in that order."""
    for kept in (axes or "", "zyx", "tzyx", "yx"):
        letters = [letter for letter in axes or "" if letter in kept]
        if len(values) == len(letters):
            return [values[letters.index(letter)] for letter in "zyx" if letter in letters]
    return values


def _texts(value: Any) -> list[str]:
    return [
        text.decode(errors="replace") if isinstance(text, bytes) else str(text or "")
        for text in np.ravel(value)
    ]
