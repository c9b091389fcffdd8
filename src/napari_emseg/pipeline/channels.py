"""The colours of a stack, each of which is restored by itself."""

from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.volume import describe
from napari_emseg.io.volumes.axes import MOST_CHANNELS


class Channel:
    """One colour of an array, left unread. With a `mask` of tissue, its sections are masked."""

    def __init__(self, data: Array, axis: int | None, index: int, mask: Array | None) -> None:
        self._mask = mask
        self.data, self.axis, self._index, self.dtype = data, axis, index, data.dtype
        self.shape = tuple(n for at, n in enumerate(data.shape) if at != axis)

    def key(self, z: int | slice, *plane: slice) -> tuple[Any, ...]:
        """Where sections, or a (y, x) part of them, lie in the array."""
        return self._with_colour([z, *(plane or [slice(None)] * 2)], self._index)

    def chunks(self, side: int) -> tuple[int, ...]:
        """Those of an array in which each section of each colour can be written by itself."""
        return self._with_colour([1, side, side], 1)

    def __getitem__(self, z: int) -> np.ndarray:
        section = self.data[self.key(z)]
        return section if self._mask is None else np.ma.masked_array(section, ~self._mask[z])

    def _with_colour(self, sides: list[Any], colour: int) -> tuple[Any, ...]:
        if self.axis is not None:
            sides.insert(self.axis, colour)
        return tuple(sides)


class FirstColour(LazyArray):
    """The (z, y, x) volume in which tissue is looked for."""

    def __init__(self, data: Array) -> None:
        self._channel = channels_of(data)[0]
        super().__init__(self._channel.shape, data.dtype)

    def read(self, box: Box) -> np.ndarray:
        return np.asarray(self._channel.data[self._channel.key(*box)])


class ColoursFirst(LazyArray):
    """(z, y, x, colour) in the order that files keep."""

    def __init__(self, data: Array) -> None:
        super().__init__((data.shape[3], *data.shape[:3]), data.dtype)
        self._data = data

    def read(self, box: Box) -> np.ndarray:
        return np.moveaxis(np.asarray(self._data[(*box[1:], box[0])]), 3, 0)


def channels_of(data: Array, mask: Array | None = None) -> list[Channel]:
    """Those of a (z, y, x) array, which may have colours on an axis before or after."""
    if len(data.shape) == 3:
        return [Channel(data, None, 0, mask)]
    axes = [axis for axis in (3, 0) if len(data.shape) == 4 and data.shape[axis] <= MOST_CHANNELS]
    if not axes:
        raise InputError(
            f"the raw volume has shape {describe(data.shape)}",
            f"give z, y, x, with at most {MOST_CHANNELS} colours before or after",
        )
    return [Channel(data, axes[0], index, mask) for index in range(data.shape[axes[0]])]
