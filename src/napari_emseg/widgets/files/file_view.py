"""Layer data that stays in its file."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.blocks import Box, covering, grown, relative, scaled, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.memory import require_memory
from napari_emseg.io.streaming import chunks_of
from napari_emseg.widgets.common.views import View

_KEPT_BYTES = 2**28


class FileView(View):
    """A lazy array as `dtype`. The chunks last decoded are kept, for the next sections in them."""

    def __init__(self, stored: LazyArray, dtype: DTypeLike) -> None:
        super().__init__(stored.shape, dtype)
        self._stored, self._kept = stored, _Kept(stored)

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._kept[key].astype(self.dtype, copy=False)

    def __setitem__(self, key: Any, value: Any) -> None:
        raise InputError(
            "this layer is read from its file and cannot be painted; "
            "to edit it, start a project in the Proofread dock"
        )

    def __deepcopy__(self, memo: object) -> Any:
        return FileView(self._stored, self.dtype)

    def snapshot(self) -> LazyArray:
        return self._stored


class _Kept(LazyArray):
    def __init__(self, stored: LazyArray) -> None:
        super().__init__(stored.shape, stored.dtype)
        self._stored, self._chunks = stored, chunks_of(stored)
        self._last: tuple[Box, np.ndarray] | None = None

    def read(self, box: Box) -> np.ndarray:
        last = self._last  # napari may slice on another thread
        if last is None or not _holds(last[0], box):
            whole = grown(scaled(covering(box, self._chunks), self._chunks), 0, self.shape)
            if math.prod(shape_of(whole)) * self.dtype.itemsize > _KEPT_BYTES:
                require_memory(shape_of(box), self.dtype.itemsize, "showing")  # as in 3D
                return self._stored.read(box)
            last = self._last = whole, self._stored.read(whole)
        return last[1][relative(box, last[0])].copy()


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
