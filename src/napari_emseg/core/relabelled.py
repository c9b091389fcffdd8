"""Ids through a table, looked up for just the part that is read."""

from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import Array, LazyArray


class Relabelled(LazyArray):
    """Fragments through a fixed table."""

    def __init__(self, fragments: Array, table: Any) -> None:
        super().__init__(fragments.shape, table.dtype)
        self._fragments, self._table = fragments, table
        self.chunks = getattr(fragments, "chunks", None)

    def read(self, box: Box) -> np.ndarray:
        return self._table[self._fragments[box]]
