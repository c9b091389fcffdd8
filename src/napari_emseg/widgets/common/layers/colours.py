"""Neurons' colours on screen. Two that touch never share one, and each keeps its own if it can.

    colours = ProjectColours(project)
    layer.colormap = colours.colormap()   # once for each layer; it follows `colours` from then on
    recoloured = colours.update()         # after an edit, and before `colours.show_in(layer)`
    colours.rgb(neuron)                   # for a mesh, or a table

`TableColours` does the same for a segmentation, and `colours_of_labels` for a plain array.
"""

import copy
import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

import fastremap
import numpy as np
from napari.layers import Labels
from napari.utils import CyclicLabelColormap
from numpy.typing import ArrayLike, DTypeLike
from pydantic import PrivateAttr

from napari_emseg.core.kernels import kernel
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.measure import colouring
from napari_emseg.proofread import Project

_SPARE_IDS, _MOST_SMALL_IDS = 255, 2**24


class NeuronColours:
    """A colour for each id. An id that it does not know takes one by its value."""

    def __init__(self, ids: np.ndarray, colours: np.ndarray) -> None:
        self._colours, self.palette = colours, colouring.palette()
        self._set_ids(ids)

    def colormap(self, dtype: DTypeLike = np.uint64) -> CyclicLabelColormap:
        """For one Labels layer. With ids of 32 or 64 bits, it follows any later change."""
        rgba = np.c_[self.palette, np.arange(len(self.palette)) > 0]
        if np.dtype(dtype).itemsize <= 2:  # napari sends these to the screen as they are
            count = min(max(int(self._sorted_ids[-1]), _SPARE_IDS) + 1, 2**16)
            return CyclicLabelColormap(colors=rgba[self.indices(np.arange(count))], name="neurons")
        colormap = NeuronColormap(colors=rgba, name="neurons")
        colormap._source = self
        return colormap

    def show_in(self, layer: Labels) -> None:
        """Redraw a layer that has this `colormap`, which holds a copy of the palette."""
        if np.allclose(layer.colormap.colors[:, :3], self.palette):
            layer.refresh()
        else:
            layer.colormap = self.colormap()

    def rgb(self, ids: ArrayLike) -> np.ndarray:
        """Red, green and blue from 0 to 1, along a new last axis."""
        return self.palette[self.indices(ids)]

    def indices(self, ids: ArrayLike) -> np.ndarray:
        """Each id's row in `palette`."""
        flat = np.asarray(ids, None if isinstance(ids, np.ndarray) else np.uint64).ravel()
        flat = flat if flat.dtype == np.uint32 else flat.astype(np.uint64, copy=False)
        found = np.empty(len(flat), np.uint8)
        _look_up(flat, self._sorted_ids, self._rows, self._colours, found)
        return found.reshape(np.shape(ids))

    def observe(self, section: np.ndarray) -> None:
        """These ids are about to be drawn."""

    def __deepcopy__(self, memo: object) -> "NeuronColours":
        """The colours as they are now, for a worker or a duplicated layer."""
        frozen = object.__new__(NeuronColours)
        frozen._sorted_ids, frozen._rows = self._sorted_ids, self._rows  # replaced, never changed
        frozen._colours, frozen.palette = self._colours.copy(), self.palette
        return frozen

    def _set_ids(self, ids: np.ndarray) -> None:
        self._rows = np.argsort(ids, kind="stable")  # which is quick, as they are nearly in order
        self._sorted_ids = ids[self._rows].astype(np.uint64)


class SectionColours(NeuronColours):
    """For small ids whose contacts are not known, or keep changing. It parts those on screen."""

    def __init__(self) -> None:
        super().__init__(np.arange(1), np.zeros(1, np.uint8))

    def observe(self, section: np.ndarray) -> None:
        if section.max(initial=0) > _MOST_SMALL_IDS:
            return
        sizes = np.bincount(section.ravel(), minlength=len(self._colours))
        if len(sizes) > len(self._colours):
            self._colours = np.pad(self._colours, (0, len(sizes) - len(self._colours)))
            self._set_ids(np.arange(len(sizes)))
        pairs = colouring.touching_pairs(section)
        colouring.recolour(self._colours, colouring.clashing(self._colours, pairs, sizes), pairs)


class TableColours(NeuronColours):
    """For fragments seen through a table, in which a neuron's id is that of one of its fragments.

    Args:
        table: Each fragment's neuron.
    """

    def __init__(self, graph: RegionGraph, table: np.ndarray) -> None:
        super().__init__(np.arange(len(table)), np.zeros(len(table), np.uint8))
        self._edges, self._table = graph.edges, table
        self._sizes = graph.region_statistics[:, 0]
        self.update(table)

    def match(self, other: "TableColours") -> None:
        """Take the colours of another table of the same fragments, as far as they fit."""
        table, self._table, self._colours = self._table, other._table, other._colours.copy()
        self.update(table)
        # A piece that only this table parts must stand out from the neuron that it left.
        rows = np.flatnonzero((table == np.arange(len(table))) & (other._table != table))
        rivals = table[other._table[rows]]
        parted = rivals != rows
        colouring.set_off(self._colours, rows[parted], rivals[parted], table[self._edges])

    def update(self, table: np.ndarray) -> None:
        """Follow a new table. A merged neuron takes the colour of its largest part."""
        colouring.inherit(self._colours, self._table, table, self._sizes)
        self._table, pairs = table, table[self._edges]
        sizes = np.bincount(table, self._sizes, len(table))
        colouring.recolour(self._colours, colouring.clashing(self._colours, pairs, sizes), pairs)


class ProjectColours(NeuronColours):
    """A project's own, chosen or automatic."""

    def __init__(self, project: Project) -> None:
        self._project, self._ids = project, np.zeros(0, np.uint64)
        super().__init__(self._ids, np.zeros(0, np.uint8))
        self.update()

    def update(self) -> list[int]:
        """Follow any edits, undos and redos. Returns the ids that have another colour now."""
        old, old_palette = self._colours, self.palette
        ids, self._colours, self.palette = self._project.colour_table()
        if not np.array_equal(ids, self._ids):
            self._ids = ids
            self._set_ids(ids)
        both = slice(min(len(old), len(self._colours)))
        changed = np.ones(len(self._colours), bool)
        redrawn = (self.palette != old_palette).any(axis=1)
        changed[both] = (self._colours[both] != old[both]) | redrawn[old[both]]
        return self._ids[changed].tolist()


def colours_of_labels(labels: np.ndarray) -> NeuronColours:
    """For an array of ids. It reads every voxel, so call it in a worker."""
    ids, sizes = fastremap.unique(labels, return_counts=True)
    if not len(ids) or ids[0] != 0:
        ids, sizes = np.insert(ids, 0, 0), np.insert(sizes, 0, 0)
    dense = int(ids[-1]) < 2**31
    pairs = colouring.touching_pairs(labels if dense else np.searchsorted(ids, labels))
    rows = np.searchsorted(ids, pairs.astype(ids.dtype)) if dense else pairs
    return NeuronColours(ids, colouring.colour_apart(rows, sizes))


@cache
def prepare_colours() -> None:
    """For a worker. The first Labels layer would load and compile all this on the window's thread.

    There it would also wait, for seconds, for whatever the job is compiling.
    """
    importlib.import_module("pandas")
    section, colours = np.array([[1, 19]], np.uint32), SectionColours()
    colours.observe(section)
    for kind in (np.uint32, np.uint64):
        colours.indices(section.astype(kind))


def frozen_colours(layer: Labels) -> Callable[[np.ndarray], np.ndarray]:
    """The RGB that any Labels layer now gives to ids, even while it shows one label alone."""
    if isinstance(layer.colormap, NeuronColormap):
        return copy.deepcopy(layer.colormap._source).rgb
    colormap, dtype = layer.colormap.model_copy(update={"use_selection": False}), layer.dtype
    return lambda ids: colormap.map(np.asarray(ids, dtype))[..., :3]


class NeuronColormap(CyclicLabelColormap):
    """Looks colours up for just the voxels on screen.

    napari's `DirectLabelColormap` holds a Python object for each id, and rebuilds them all at any
    change. So this overrides the one private method through which napari sends ids to the screen.
    """

    _source: NeuronColours = PrivateAttr()

    def map(self, values: Any) -> np.ndarray:
        """The RGBA of each id."""
        return self.colors[self._indices(values)]

    def model_dump(self, **options: Any) -> dict[str, Any]:
        """napari builds its shader from this. Ids are selected here, before they become colours."""
        return super().model_dump(**options) | {"use_selection": False}

    def _data_to_texture(self, values: Any) -> Any:
        if np.ndim(values) == 2:
            self._source.observe(values)
        return self._indices(values)

    def _indices(self, values: Any) -> Any:
        indices = self._source.indices(values)
        if self.use_selection:
            indices = indices * (np.asarray(values) == self.selection)
        return indices[()]


@kernel()
def _look_up(
    values: np.ndarray, ids: np.ndarray, rows: np.ndarray, colours: np.ndarray, found: np.ndarray
) -> None:
    last, colour = np.uint64(0), 0
    for index in range(len(values)):
        value = np.uint64(values[index])
        if value != last:
            last = value
            if value < np.uint64(len(ids)) and ids[value] == value:
                low = int(np.int64(value))
            else:
                low, high = 0, len(ids) - 1
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if ids[middle] < value else (low, middle)
            colour = colours[rows[low]] if ids[low] == value else 0
            if colour == 0 and value != 0:
                colour = 1 + int(np.int64(value % np.uint64(17)))
        found[index] = colour
