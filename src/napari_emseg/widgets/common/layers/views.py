"""Layer data that computes only the slice on screen."""

import copy
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import WholeOperators
from napari_emseg.core.placement import Padded
from napari_emseg.graph.region_graph import RegionGraph


class View(WholeOperators):
    """As much of an array as napari needs."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.ndim, self.size = shape, len(shape), int(np.prod(shape))
        self.dtype = np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        raise NotImplementedError

    def snapshot(self) -> Any:
        """What this stands for now, unaffected by later changes, for a worker or a file."""
        raise NotImplementedError

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __deepcopy__(self, memo: object) -> np.ndarray:
        """napari's Duplicate Layer gives a plain array, which can be painted."""
        return self[...]


class NeuronView(View):
    """Fragments, seen through a table of fragment id to neuron id.

    Give a uint8 table for a layer with colours of its own. For wider ids napari compiles its colour
    table, which stalls the window for seconds.
    """

    def __init__(self, fragments: np.ndarray, table: np.ndarray) -> None:
        super().__init__(fragments.shape, np.uint8 if table.dtype == np.uint8 else np.uint32)
        self.fragments, self.table = fragments, table
        self.neurons: object = None  # the `Neurons` that sets the table

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.table[self.fragments[key]]

    def snapshot(self) -> "NeuronView":
        return copy.copy(self)  # tables are replaced, never changed


class BoundaryView(View):
    """Affinities, seen as a map that is high on membranes. Later steps get the affinities."""

    def __init__(self, affinities: np.ndarray, ndim: int) -> None:
        super().__init__(affinities.shape[-ndim:], np.float32)
        self._affinities = affinities

    def __getitem__(self, key: Any) -> np.ndarray:
        z, y, x = (channel.reshape(self.shape)[key] for channel in self._affinities)
        return 1 - (z + y + x) / 3

    def snapshot(self) -> np.ndarray:
        return self._affinities


class ContactView(View):
    """A value for each edge of a graph, drawn on both sides of its contact, with 0 elsewhere."""

    def __init__(self, fragments: np.ndarray, graph: RegionGraph, values: np.ndarray) -> None:
        super().__init__(fragments.shape, np.float32)
        self._fragments, self.graph, self.values = fragments, graph, np.r_[values, 0]

    def __getitem__(self, key: Any) -> np.ndarray:
        fragments = np.asarray(self._fragments[key])
        drawn = np.zeros(fragments.shape, np.float32)
        for axis in range(fragments.ndim):
            ids, canvas = np.moveaxis(fragments, axis, 0), np.moveaxis(drawn, axis, 0)
            faces = ids[1:] != ids[:-1]
            rows = self.graph.rows_of(np.column_stack([ids[1:][faces], ids[:-1][faces]]))
            canvas[1:][faces] = canvas[:-1][faces] = self.values[rows]
        return drawn

    def snapshot(self) -> "ContactView":
        return copy.copy(self)


class BoxView(View):
    """The `values` of one box of a (z, y, x) `shape`, with 0 elsewhere."""

    def __init__(self, values: np.ndarray, box: Box, shape: tuple[int, ...], ndim: int) -> None:
        super().__init__(shape[-ndim:], values.dtype)
        self._padded = Padded(values, box, shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._padded[key] if self.ndim == 3 else self._padded[0][key]

    def snapshot(self) -> "BoxView":
        return self


class CoarseView(View):
    """One value for each box of `stride` voxels, interpolated to their (z, y, x) `shape`."""

    def __init__(
        self, values: np.ndarray, stride: np.ndarray, shape: tuple[int, ...], ndim: int
    ) -> None:
        super().__init__(shape[-ndim:], values.dtype)
        steps = zip(shape, stride, strict=True)
        places = np.ix_(*((np.arange(n, dtype=np.float32) + 0.5) / step - 0.5 for n, step in steps))
        self._values = values
        self._places = [np.broadcast_to(axis, shape)[0 if ndim == 2 else ...] for axis in places]

    def __getitem__(self, key: Any) -> np.ndarray:
        places = np.array([axis[key] for axis in self._places])
        found = ndimage.map_coordinates(
            self._values, places.reshape(3, -1), order=1, mode="nearest"
        )
        return found.reshape(places.shape[1:])

    def snapshot(self) -> "CoarseView":
        return self
