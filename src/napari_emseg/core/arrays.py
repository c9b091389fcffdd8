"""Turning the arrays that users bring into the plain ones that the methods expect."""

from collections.abc import Mapping, Sequence
from typing import Any

import fastremap
import numpy as np
from numpy.typing import ArrayLike

from napari_emseg.core.errors import InputError
from napari_emseg.core.label_codes import decoded_ids
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.volume import Volume, describe

RAW = "the raw volume"
_READ_AT_ONCE = (32, 128, 128)


def as_volume(source: object, name: str) -> Volume:
    """`source` as a `Volume`, without reading it. HDF5 and zarr arrays bring their place."""
    data = source.data if isinstance(source, Volume) else source
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        cure = "give its data" if isinstance(data, Volume) else "open files with read_volume"
        raise InputError(f"{name} must be an array, not a {type(data).__name__}", cure)
    if isinstance(source, Volume):
        return source
    resolution, offset = (getattr(source, "attrs", {}).get(k, ()) for k in ("resolution", "offset"))
    if np.shape(resolution) != (3,):
        return Volume(source)
    if np.shape(offset) != (3,) or np.asarray(offset).dtype.kind not in "uif":
        return Volume(source, resolution)
    return Volume(source, resolution, offset)


def require_loadable(data: Array, name: str) -> None:
    """Raise `InputError` unless `data`, by its type and shape, is an image that fits in memory."""
    require_image(data, name)
    require_memory(data.shape, np.dtype(data.dtype).itemsize, f"reading {name} of")


def load(data: Array, name: str, corner: ArrayLike = 0) -> np.ndarray:
    """The whole of `data` in memory: finite numbers, in this machine's byte order.

    Args:
        corner: Where `data` lies, if it is a part of the volume `name`.
    """
    require_loadable(data, name)
    dtype = np.dtype(data.dtype)
    array = np.asarray(data).astype(dtype.newbyteorder("="), copy=False)
    # NaN and infinity both surface in the extremes, which need no mask of the volume's size.
    if dtype.kind == "f" and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        bad = ~np.isfinite(array)
        first = tuple(np.add(np.unravel_index(bad.argmax(), bad.shape), corner).tolist())
        raise InputError(
            f"{name} holds NaN or infinity in {bad.sum():,} voxels, the first at {first}",
            "replace them with numbers",
        )
    return array


def load_stack(data: Array, name: str) -> np.ndarray:
    """`data` as (z, y, x). An image is one section, and grey that was saved as RGB is grey."""
    array = load(data, name)
    if array.ndim > 2 and is_grey_rgb(array):
        array = array[..., 0]
    while array.ndim > 3 and 1 in (array.shape[0], array.shape[-1]):
        array = array[0] if array.shape[0] == 1 else array[..., 0]
    if array.ndim > 3:
        raise InputError(
            f"{name} has shape {describe(array.shape)}, so several channels or times",
            "give one grey stack, with axes z, y, x",
        )
    return array if array.ndim == 3 else array[None]


def lazy_stack(data: Array, name: str) -> Array:
    """`data` as (z, y, x), left unread if it has that form already."""
    plain = len(data.shape) == 3 and data.shape[-1] > 4 and 0 not in data.shape
    return data if plain and np.dtype(data.dtype).kind in "buif" else load_stack(data, name)


def is_grey_rgb(array: np.ndarray) -> bool:
    """Whether the last axis is red, green, blue and perhaps alpha, with the colours all equal."""
    if array.shape[-1] not in (3, 4) or min(array.shape[-3:-1]) <= 4:
        return False
    return all(np.array_equal(array[..., 0], array[..., colour]) for colour in (1, 2))


def load_labels(data: Array, name: str) -> np.ndarray:
    """`data` as a (z, y, x) array of unsigned ids, each with the value that it had."""
    return checked_ids(load_stack(decoded_ids(data, name), name), name)


def lazy_labels(data: Array, name: str) -> Array:
    """`lazy_stack` for ids. What is read of it must still pass `checked_ids`."""
    return lazy_stack(decoded_ids(data, name), name)


def checked_ids(array: np.ndarray, name: str) -> np.ndarray:
    """A loaded array as unsigned ids."""
    if array.dtype.kind == "f" and (array.max() >= 2**64 or np.any(array != np.floor(array))):
        raise InputError(f"{name} holds values that are not ids", "give a volume of whole numbers")
    if array.dtype.kind in "if" and array.min() < 0:
        raise InputError(f"{name} holds negative ids", "use 0 for none, and positive ids otherwise")
    if array.dtype.kind == "f":
        return array.astype(np.uint64, order="C")
    return np.ascontiguousarray(array).view(f"u{array.dtype.itemsize}")


def dense_ids(labels: np.ndarray) -> np.ndarray:
    """uint32 ids 1, 2, 3 ... in order of first appearance. 0 stays 0."""
    # Widening first: a full uint8 has 256 values, and renumbering must not wrap.
    wide = labels if labels.dtype.itemsize == 8 else labels.astype(np.uint32, copy=False)
    dense, _ = fastremap.renumber(wide, preserve_zero=True, in_place=False)
    return np.ascontiguousarray(dense, np.uint32)


def numbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ids in ascending order after a 0, and each voxel's uint32 place among them."""
    flat = labels.ravel()
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])  # look up runs, not voxels
    ids = np.union1d(fastremap.unique(flat[starts]), np.zeros(1, labels.dtype))
    places = np.searchsorted(ids, flat[starts]).astype(np.uint32)
    return ids, places.repeat(np.diff(starts, append=flat.size)).reshape(labels.shape)


def values_at(volume: Array, voxels: np.ndarray) -> np.ndarray:
    """The values at (n, 3) voxels. Of a lazy volume, only boxes around close ones are read."""
    if isinstance(volume, np.ndarray):
        return volume[tuple(voxels.T)]
    values, cells = np.empty(len(voxels), volume.dtype), voxels // _READ_AT_ONCE
    order = np.lexsort(cells.T[::-1])
    starts = np.flatnonzero(np.diff(cells[order], axis=0, prepend=-1).any(axis=1))
    for rows in np.split(order, starts)[1:]:
        low, high = voxels[rows].min(axis=0), voxels[rows].max(axis=0) + 1
        part = np.asarray(volume[tuple(map(slice, low.tolist(), high.tolist()))])
        values[rows] = part[tuple((voxels[rows] - low).T)]
    return values


def require_same_shape(shape: Sequence[int], name: str, other: Sequence[int], of: str) -> None:
    """Raise `InputError` unless two volumes cover the same voxels."""
    if tuple(shape) != tuple(other):
        raise InputError(
            f"shapes differ: {name} {describe(shape)}, {of} {describe(other)}",
            "give volumes of the same voxels, with axes z, y, x, or offsets that line them up",
        )


def arrays_under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def require_image(data: Any, name: str) -> None:
    """Raise `InputError` unless `data`, by its type and shape, is an image or a stack of them."""
    dtype = np.dtype(data.dtype)
    if dtype.kind not in "buif":
        raise InputError(f"{name} holds {dtype} values", "give a volume of real numbers")
    if len(data.shape or ()) < 2 or 0 in data.shape:
        raise InputError(f"{name} has shape {data.shape}", "give an image or a stack of them")
