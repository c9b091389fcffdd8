"""A moment of a run: the merge that has just been made, and those that are next in line."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.core.lazy import ObjectMask
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.drawing.pixels import rgb_of
from napari_emseg.widgets.common.drawing.surfaces import ColouredSurface, surface_of

SHAPE = "#2fbf8f"
"""The colour of all that is due to shape."""
CANDIDATES = 3
_LARGER, _SMALLER = "#c9d1dc", "#ffd21f"  # as the two are outlined in the section
_MARGIN_NM, _MOST_VOXELS = 200, 150_000
_boxes: WeakKeyDictionary[RegionGraph, np.ndarray] = WeakKeyDictionary()


class Pair(NamedTuple):
    """Two neurons in 3D, what their merge adds to the energy, and the edges between them."""

    solids: list[ColouredSurface]
    change: float
    by_shape: float
    edges: np.ndarray


class Choice(NamedTuple):
    """The merge that led to a state, if any did, and the best of those that could follow."""

    state: "MergeState"
    made: Pair | None
    candidates: list[Pair]


class MergeState(NamedTuple):
    """What is on screen: the state after `step` merges of a record that has `last` to show."""

    result: Segmentation
    record: EnergyHistory
    step: int
    last: int

    @property
    def taken(self) -> np.ndarray:
        """The mask of the actions that are done."""
        return self.record.taken_at <= self.step

    @property
    def first(self) -> int:
        """How many merges were given before the energy began to choose."""
        return int(np.isfinite(self.record.energies).argmax())

    @property
    def joint(self) -> bool:
        """Whether the energy has the edge classifier's term."""
        return self.result.prepared.classifier is not None

    def falls(self) -> np.ndarray:
        """For each edge, how far the merge of its two neurons would lower the energy, or 0."""
        graph = self.result.graph
        offers = self.record.candidates(graph, self.step)
        pairs, rows = graph.contacts_between(self.record.table(self.step))
        falls = np.zeros(len(pairs) + 1, np.float32)  # the last is for edges within a neuron
        falls[rows[offers.actions]] = np.maximum(-offers.changes, 0)
        return falls[rows]

    def choice(self) -> Choice:
        """For a worker."""
        record, step, graph, made = self.record, self.step, self.result.graph, None
        if step > self.first:
            both = np.array([record.energies, record.shape_energies])
            ends = np.array([record.kept[step - 1], record.absorbed[step - 1]])
            made = self._pair(record.table(step - 1), ends, *(both[:, step] - both[:, step - 1]))
        offers, table = record.candidates(graph, step), record.table(step)
        best = list(zip(graph.edges[offers.actions[:CANDIDATES]], *offers[2:], strict=False))
        return Choice(self, made, [self._pair(table, *offer) for offer in best])

    def _pair(self, table: np.ndarray, ends: np.ndarray, change: float, by_shape: float) -> Pair:
        """The smaller whole, and as much of the larger as lies around it."""
        result, graph = self.result, self.result.graph
        parts = [np.flatnonzero(table == neuron) for neuron in table[ends]]
        parts.sort(key=lambda part: -graph.region_statistics[part, 0].sum())
        edges = np.flatnonzero((np.sort(table[graph.edges]) == np.sort(table[ends])).all(axis=1))
        boxes, solids = _fragment_boxes(result)[parts[1]], []
        low, high = boxes[:, :3].min(axis=0), boxes[:, 3:].max(axis=0)
        if (low < high).all():  # a fragment in a gap in the tissue has no voxel
            margin = np.ceil(_MARGIN_NM / np.array(result.voxel_size)).astype(int)
            box = np.r_[(low - margin).clip(0), np.minimum(high + margin, result.fragments.shape)]
            for part, colour, opacity in zip(parts, (_LARGER, _SMALLER), (0.55, 1), strict=True):
                mask = ObjectMask(result.fragments, part, box)
                surface = surface_of(mask, result.voxel_size, _MOST_VOXELS)
                solids.append(ColouredSurface(surface, rgb_of(colour), opacity))
        seen = [solid for solid in solids if len(solid.surface.faces)]
        return Pair(seen, float(change), float(by_shape), edges)


def _fragment_boxes(result: Segmentation) -> np.ndarray:
    graph, shape = result.graph, result.fragments.shape
    if graph not in _boxes:
        found = ndimage.find_objects(np.asarray(result.fragments), graph.node_count - 1)
        _boxes[graph] = np.array(
            [
                [s.start for s in box] + [s.stop for s in box] if box else [*shape, 0, 0, 0]
                for box in (None, *found)
            ]
        )
    return _boxes[graph]
