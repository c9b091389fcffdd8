"""Ids that were saved in another form: as colours, or as bytes that are read with a sign."""

from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import warn
from napari_emseg.core.lazy import LazyArray, samples_of
from napari_emseg.core.messages import Message


class ColourIds(LazyArray):
    """(z, y, x) ids of 65536 R + 256 G + B, as VAST has them, from colours first or last."""

    def __init__(self, colours: Any) -> None:
        self._colours, self._axis = colours, 3 if colours.shape[-1] in (3, 4) else 0
        super().__init__(np.delete(colours.shape, self._axis).tolist(), np.uint32)
        if chunks := getattr(colours, "chunks", None):
            self.chunks = tuple(sides for axis, sides in enumerate(chunks) if axis != self._axis)
        self._alpha_is_opacity = False
        if colours.shape[self._axis] == 4:
            # Some tools keep a fourth byte of the id there, which is then mostly 0.
            seen = np.unique(np.concatenate(list(samples_of(self))))
            clear = np.count_nonzero(seen >> 24 == 255)
            self._alpha_is_opacity = bool(clear <= 1 or np.any((seen > 0) & (seen >> 24 == 0)))

    def read(self, box: Box) -> np.ndarray:
        part = self._colours[(*box[: self._axis], slice(None), *box[self._axis :])]
        red, green, blue, *alpha = np.moveaxis(np.asarray(part), self._axis, 0)
        ids = red.astype(np.uint32) << 16 | green.astype(np.uint32) << 8 | blue
        if alpha:  # colours that differ only in it stay apart, and what is clear black is 0
            clear = (alpha[0] == 0) & ((ids == 0) | self._alpha_is_opacity)
            ids = np.where(clear, 0, ids | (~alpha[0]).astype(np.uint32) << 24)
        return ids


class _ByteIds(LazyArray):
    def __init__(self, signed: Any, shift: int) -> None:
        super().__init__(signed.shape, np.uint8)
        self._signed, self._shift = signed, np.uint8(shift)
        self.chunks = getattr(signed, "chunks", None)

    def read(self, box: Box) -> np.ndarray:
        return np.asarray(self._signed[box]).view(np.uint8) ^ self._shift


def is_coloured(data: Any) -> bool:
    """Whether `data` is a stack of RGB or RGBA bytes."""
    shape = data.shape
    return (
        np.dtype(data.dtype) == np.uint8 and len(shape) == 4 and bool({shape[0], shape[3]} & {3, 4})
    )


def decoded_ids(data: Any, name: str) -> Any:
    """`data` itself, or if its ids are coded an unread view of them, with a warning."""
    ids, guess = decoding_of(data)
    if guess:
        warn(Message(f"{name} {guess}"))
    return ids


def decoding_of(data: Any) -> tuple[Any, str]:
    """The same, and in place of the warning its words, to follow the volume's name."""
    if is_coloured(data) and not _is_loaded_grey(data):
        return ColourIds(data), "is in colour, so each colour was taken for an id, and black for 0"
    if np.dtype(data.dtype) != np.int8 or len(data.shape) < 2 or 0 in data.shape:
        return data, ""
    is_lazy = len(data.shape) == 3 and not isinstance(data, np.ndarray)
    values = np.concatenate(list(samples_of(data))) if is_lazy else np.asarray(data)
    low, high = values.min(), values.max()
    if low >= 0:  # the samples may have missed the high ids
        return _ByteIds(data, 0) if is_lazy else data, ""
    if low == -1 and 0 < high < 127:
        return data, ""  # more likely a mark for "unknown" than the id 255, and so refused later
    if low == -128 and high < 0:  # IMOD subtracts 128
        return _ByteIds(data, 128), "holds signed bytes from -128 up, so 128 was added to each id"
    return _ByteIds(data, 0), "holds signed bytes, so -128 to -1 were taken for the ids 128 to 255"


def _is_loaded_grey(data: Any) -> bool:
    if not isinstance(data, np.ndarray) or data.shape[-1] not in (3, 4):
        return False
    return all(np.array_equal(data[..., 0], data[..., colour]) for colour in (1, 2))
