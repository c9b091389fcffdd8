"""Read-only arrays that compute only the part that is asked for."""

import math
from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from napari_emseg.core.blocks import Box, corner_of, moved, relative, shape_of
from napari_emseg.core.memory import require_memory

_SAMPLE_SIDE = 256
_LARGEST_TABLE = 2**26


class Array(Protocol):
    """A volume in memory, in a file, or computed where it is indexed."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its sides."""

    @property
    def dtype(self) -> np.dtype:
        """The type of its values."""

    def __getitem__(self, key: Any, /) -> np.ndarray: ...


class WritableArray(Array, Protocol):
    """One that can be filled part by part."""

    def __setitem__(self, key: Any, values: np.ndarray, /) -> None: ...


class WholeOperators(NDArrayOperatorsMixin):
    """`==`, `+` and the like read the whole array and give NumPy's result. `+=` is a TypeError."""

    shape: tuple[int, ...]
    dtype: np.dtype
    __hash__ = object.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        written = inputs[:1] if method == "at" else options.get("out", ())
        if any(isinstance(array, WholeOperators) for array in written):
            raise TypeError("this array is read-only; take a copy with [...]")
        require_memory(self.shape, self.dtype.itemsize + 1, "computing with all")
        arrays = (np.asarray(x) if isinstance(x, WholeOperators) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    # Libraries compare what they hold with None or with a name, which must not read the voxels.
    def __eq__(self, other: object) -> Any:
        return super().__eq__(other) if _is_numeric(other) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return super().__ne__(other) if _is_numeric(other) else NotImplemented


def _is_numeric(value: object) -> bool:
    return isinstance(value, Number | list | tuple) or hasattr(value, "dtype")


class LazyArray(WholeOperators):
    """Indexes like a NumPy array. A subclass says how to `read` a box."""

    def __init__(self, shape: Sequence[int], dtype: DTypeLike) -> None:
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self.ndim, self.size = len(shape), math.prod(shape)

    def read(self, box: Box) -> np.ndarray:
        """The voxels of `box`, whose slices lie within the array and have no step."""
        raise NotImplementedError

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = list(key) if isinstance(key, tuple) else [key]
        if any(part is None or np.asarray(part).dtype == bool for part in parts):
            return self[...][key]  # masks and new axes say nothing of where to look
        box, within = self.bounds_of(key)
        return self.read(box)[within]

    def bounds_of(self, key: Any) -> tuple[Box, tuple[Any, ...]]:
        """The box that slices, numbers or lists of them touch, and the same key within it."""
        parts = list(key) if isinstance(key, tuple) else [key]
        at = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + (at < len(parts)))
        if len(parts) != self.ndim:
            raise IndexError(f"too many indices for an array of {self.ndim} axes")
        box, within = zip(*map(_bounded, parts, self.shape), strict=True)
        return box, within


class Cropped(LazyArray):
    """A box of another array, left unread."""

    def __init__(self, data: Array, box: Box) -> None:
        super().__init__(shape_of(box), data.dtype)
        self.data, self._corner = data, corner_of(box)

    def read(self, box: Box) -> np.ndarray:
        return self.data[moved(box, self._corner)]


class TensorStoreArray(LazyArray):
    """A user's tensorstore array, counted from 0 and with a NumPy type."""

    def __init__(self, store: Any) -> None:
        super().__init__(store.shape, store.dtype.numpy_dtype)
        self.store, self._corner = store, store.origin

    def read(self, box: Box) -> np.ndarray:
        return self.store[moved(box, self._corner)].read().result()


class Masked(LazyArray):
    """Another array, perhaps with channels, that is 0 where a (z, y, x) `mask` is False."""

    def __init__(self, data: Array, mask: Array) -> None:
        super().__init__(data.shape, data.dtype)
        self._data, self._mask, self.chunks = data, mask, getattr(data, "chunks", None)

    def read(self, box: Box) -> np.ndarray:
        return self._data[box] * self._mask[box[-3:]]


def samples_of(data: Array) -> Iterator[np.ndarray]:
    """The middles of up to three sections of any (z, y, x) array, with all its channels."""
    *channels, depth, height, width = data.shape
    middle = [
        slice(max(n - _SAMPLE_SIDE, 0) // 2, min((n + _SAMPLE_SIDE) // 2, n))
        for n in (height, width)
    ]
    for z in dict.fromkeys((depth // 2, depth // 4, 3 * depth // 4)):
        yield np.asarray(data[(*(slice(0, n) for n in channels), slice(z, z + 1), *middle)])


def _bounded(part: Any, size: int) -> tuple[slice, Any]:
    """The span that an index needs along one axis, and that index within the span."""
    if isinstance(part, slice):
        steps = range(size)[part]
        low, high = sorted((steps[0], steps[-1])) if steps else (0, -1)
        return slice(low, high + 1), slice(None, None, steps.step)
    index = np.asarray(part)
    if np.any((index < -size) | (index >= size)):
        raise IndexError(f"index {part} is out of bounds for an axis of size {size}")
    index = index.astype(np.intp, casting="same_kind") % size
    low, high = (int(index.min()), int(index.max())) if index.size else (0, -1)
    return slice(low, high + 1), index - low


class Relabelled(LazyArray):
    """Fragments through a fixed table."""

    def __init__(self, fragments: Array, table: Any) -> None:
        super().__init__(fragments.shape, table.dtype)
        self._fragments, self._table = fragments, table
        self.chunks = getattr(fragments, "chunks", None)

    def read(self, box: Box) -> np.ndarray:
        return self._table[self._fragments[box]]


class ObjectMask(LazyArray):
    """True where labels have one of `ids`: a neuron, or its fragments.

    Args:
        boxes: Rows of a first and an end (z, y, x). It is False away from them, and reads nothing
            there, since a long neuron fills little of the `box` around them all.
    """

    def __init__(self, labels: Array, ids: ArrayLike, boxes: ArrayLike) -> None:
        super().__init__(labels.shape, bool)
        self._labels, self._ids = labels, np.array(ids, labels.dtype, ndmin=1)
        self._boxes = np.reshape(boxes, (-1, 6))
        self.box = _around(self._boxes[:, :3], self._boxes[:, 3:])
        self._table = None
        if len(self._ids) > 1 and 0 < self._ids.min() <= self._ids.max() < _LARGEST_TABLE:
            self._table = np.zeros(int(self._ids.max()) + 2, bool)
            self._table[self._ids] = True

    def read(self, box: Box) -> np.ndarray:
        mask = np.zeros(shape_of(box), bool)
        low = np.maximum(self._boxes[:, :3], [side.start for side in box])
        high = np.minimum(self._boxes[:, 3:], [side.stop for side in box])
        if (meets := np.all(low < high, axis=1)).any():
            part = _around(low[meets], high[meets])
            mask[relative(part, box)] = self._among(np.asarray(self._labels[part]))
        return mask

    def _among(self, labels: np.ndarray) -> np.ndarray:
        if self._table is None or not np.can_cast(labels.dtype, np.intp):
            return labels == self._ids[0] if len(self._ids) == 1 else np.isin(labels, self._ids)
        return self._table.take(labels, mode="clip")  # several times as fast


def _around(starts: np.ndarray, ends: np.ndarray) -> Box:
    return tuple(map(slice, starts.min(axis=0).tolist(), ends.max(axis=0).tolist()))
