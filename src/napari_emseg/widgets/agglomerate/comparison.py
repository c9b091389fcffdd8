"""Two results side by side in napari's grid, and where they disagree."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.agglomerate.examples import true_neurons
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.measure.overlap import Overlap
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.neurons import Neurons, show_fragments_as_neurons
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.common.layers.volumes import mark, remove_layers, show_derived

_SPAN = 160
_RAW_LOOK = ("colormap", "contrast_limits", "gamma", "multiscale", "rgb")


class Difference(NamedTuple):
    """A piece that one side makes part of a neuron, and the other side does not.

    Attributes:
        side: The one that joins them, 0 or 1.
        neuron: Its id on that side.
        volume: The piece's, in the graph's units.
        edge: The row of their largest contact.
        right: The side with which a truth agrees, or -1 if that is not known.
    """

    side: int
    neuron: int
    volume: float
    edge: int
    right: int


def differences(
    graph: RegionGraph, tables: np.ndarray, truth: Overlap | None = None
) -> list[Difference]:
    """The largest first, given a row for each side from fragment to neuron.

    To join is right if the two pieces at the contact each lie mostly in the same true neuron.
    """
    piece = np.unique(tables[0].astype(np.int64) << 32 | tables[1], return_inverse=True)[1]
    volumes = np.bincount(piece, graph.region_statistics[:, 0])
    joined = tables[:, graph.edges[:, 0]] == tables[:, graph.edges[:, 1]]
    edges = np.flatnonzero(joined[0] != joined[1])
    ends, sides = piece[graph.edges[edges]], joined[1, edges].astype(int)
    smaller = ends[np.arange(len(ends)), volumes[ends].argmin(axis=1)]
    order = np.lexsort((-graph.edge_statistics[edges, 0], -volumes[smaller]))
    first = order[np.sort(np.unique((2 * smaller + sides)[order], return_index=True)[1])]
    neurons = tables[sides, graph.edges[edges, 0]]
    right = np.full(len(edges), -1)
    if truth is not None:
        a, b = true_neurons(graph, truth.merged(piece))[ends.T]
        right = np.where((a == 0) | (b == 0), -1, np.where(a == b, sides, 1 - sides))
    columns = sides, neurons, volumes[smaller], edges, right
    return list(map(Difference, *(column[first].tolist() for column in columns)))


class Comparison(QObject):
    """Each result over its own copy of the raw layer, at the threshold of `leader`.

    `close` puts the viewer back as it was.
    """

    changed = Signal()

    def __init__(
        self,
        viewer: Viewer,
        raw: Layer,
        leader: Neurons,
        results: Sequence[Segmentation],
        contact_voxels: np.ndarray,
    ) -> None:
        super().__init__()
        self._contact_voxels = contact_voxels
        self._viewer, self._leader, grid = viewer, leader, viewer.canvas.grid
        self._hidden = [layer for layer in viewer.layers if layer.visible]
        self._active = viewer.layers.selection.active
        # The grid goes off first, as napari lays it out anew for each setting while it is on.
        self._grid = {name: getattr(grid, name) for name in ("enabled", "stride", "shape")}
        self._layers: list[Layer] = []
        self.sides: list[Neurons] = []
        self.ready = False
        # napari takes a while over each layer, so the window gets a turn between them.
        steps, self._timer = self._build(raw, results), QTimer(self, interval=10)
        self._timer.timeout.connect(lambda: next(steps, None))
        self._timer.start()

    def _build(self, raw: Layer, results: Sequence[Segmentation]) -> Iterator[None]:
        viewer, look = self._viewer, {name: getattr(raw, name) for name in _RAW_LOOK}
        for result in results:
            method = str(result.options.method)
            self._layers.append(
                show_derived(viewer, raw, f"under {method}", raw.data, Image, **look)
            )
            yield
            fragments = np.asarray(result.fragments)
            self._layers.append(layer := show_fragments_as_neurons(viewer, raw, method, fragments))
            self.sides.append(Neurons(layer, result))
            self.sides[-1].changed.connect(self._match_colours)
            yield
            layer.name_overlay.visible = True
            # The grid counts layers, so each side has its ring from the start.
            self._layers.append(ring := mark(viewer, layer, (0, 0, 0), f"ring on {method}"))
            ring.data = np.zeros((0, layer.ndim))
            yield
        for other in self._hidden:
            other.visible = False
        # The grid pairs layers by their place in the list, so ours must start it.
        ours = [index for index, layer in enumerate(viewer.layers) if layer in self._layers]
        viewer.layers.move_multiple(ours, 0)
        yield
        grid = viewer.canvas.grid
        grid.stride, grid.shape, grid.enabled = 3, (1, len(results)), True
        viewer.fit_to_view()
        self._timer.stop()
        self.ready = True
        self._leader.changed.connect(self._follow_leader)
        self._follow_leader()

    def is_of(self, neurons: Neurons | None) -> bool:
        """Whether it still compares this result, and has all its layers."""
        return neurons is self._leader and all(x in self._viewer.layers for x in self._layers)

    def differences(self, truth: Overlap | None) -> list[Difference]:
        """The pieces that the sides give to different neurons."""
        tables = np.array([side.table for side in self.sides])
        found = differences(self._leader.segmentation.graph, tables, truth)
        return [one for one in found if self._contact_voxels[one.edge, 0] >= 0]

    def visit(self, difference: Difference) -> None:
        """Go to the contact, and ring it on both sides."""
        voxel = tuple(self._contact_voxels[difference.edge].tolist())
        # Near the volume's edge, a view centred on the contact would be mostly empty.
        dims, shape = self._viewer.dims, self._leader.segmentation.fragments.shape
        centre = list(voxel)
        for axis, most in zip(dims.displayed[-2:], (_SPAN // 2, _SPAN // 6), strict=True):
            at = axis - dims.ndim
            margin = min(most, shape[at] // 2)
            centre[at] = min(max(voxel[at], margin), shape[at] - margin)
        go_to(self._viewer, self.sides[0].layer, tuple(centre), _SPAN)
        for side in self.sides:
            mark(self._viewer, side.layer, voxel)

    def _match_colours(self) -> None:
        if self.ready:
            for before, side in itertools.pairwise([self._leader, *self.sides]):
                side.colours.match(before.colours)
                side.layer.refresh(extent=False)
            self.changed.emit()

    def _follow_leader(self) -> None:
        for side in self.sides:
            side.set_threshold(self._leader.threshold)

    def close(self) -> None:
        """Remove the layers, and restore the grid and what was visible."""
        self._timer.stop()
        if self.ready:
            self._leader.changed.disconnect(self._follow_leader)
        for name, value in self._grid.items():
            setattr(self._viewer.canvas.grid, name, value)
        remove_layers(self._viewer, self._layers)
        for layer in self._hidden:
            layer.visible = True
        if self._active in self._viewer.layers:
            self._viewer.layers.selection.active = self._active
        self._viewer.fit_to_view()
