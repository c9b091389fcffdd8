"""Where each edge of a segmentation's graph can be seen, and the latest merge drawn there."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils import CyclicLabelColormap
from qtpy.QtWidgets import QCheckBox

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.core.blocks import after_neighbours, blocks, corner_of
from napari_emseg.core.progress import Progress, reported
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.proofread import find_contacts, joined
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.camera import box_in_view, go_to
from napari_emseg.widgets.common.layers.views import NeuronView
from napari_emseg.widgets.common.layers.volumes import find_derived, mark, show_derived

_BLOCK = (64, 256, 256)
_found: WeakKeyDictionary[RegionGraph, np.ndarray] = WeakKeyDictionary()
ROLE, CELIS_ROLE = "latest merge", "latest merge by shape"
SLOW_SECONDS = 0.6


def contact_voxels(result: Segmentation, progress: Progress) -> np.ndarray:
    """A voxel near the middle of each edge's contact, or -1 if it has none in this stack.

    The first call for a graph reads every voxel, so make it in a worker.
    """
    graph, fragments = result.graph, result.fragments
    if graph not in _found:
        parts = []
        for block in reported(
            blocks(fragments.shape, _BLOCK, (0, 0, 0)), "Finding contacts", progress
        ):
            box = after_neighbours(block.core)
            corner, skip = corner_of(box), corner_of(block.core) - corner_of(box)
            parts.append(find_contacts(fragments[box], corner, skip, result.voxel_size))
        contacts = joined(parts)
        voxels = np.full((len(graph.edges) + 1, 3), -1)  # the last takes those that are no edge
        voxels[graph.rows_of(contacts.ends)] = contacts.point
        _found[graph] = voxels[:-1]
    return _found[graph]


def bring_into_view(viewer: Viewer, layer: Layer, voxel: tuple[int, ...]) -> None:
    """Go to a (z, y, x) voxel's section, and pan only if it is off screen."""
    centre = viewer.scene.camera.center
    seen = box_in_view(viewer, layer, (1, *layer.data.shape)[-3:])
    go_to(viewer, layer, voxel)
    if seen and all(
        s.start <= at < s.stop or s.stop - s.start == 1 for s, at in zip(seen, voxel, strict=True)
    ):
        viewer.scene.camera.center = centre  # a view that jumps about is hard to follow


class ContactVisitor:
    """Brings a contact on screen, and rings it."""

    def __init__(self, dock: Dock) -> None:
        self._dock, self.runner = dock, Runner(dock)
        self._wanted: tuple[Segmentation, np.ndarray, Layer] | None = None
        self.runner.failed.connect(dock.show_error)

    def visit(self, result: Segmentation, edges: np.ndarray, layer: Layer) -> None:
        """Go to the largest of `edges`. The ring belongs to `layer`."""
        self._wanted = result, edges, layer
        self._go()

    def leave(self, layer: Layer) -> None:
        """Hide the ring of `layer`, and give up any visit that is still being prepared."""
        self._wanted = None
        self._dock.own_layers.hide(find_derived(self._dock.viewer, layer, "marker"))

    def _go(self, *_: object) -> None:
        viewer = self._dock.viewer
        if self._wanted is None or not self._dock.own_layers.in_front:
            return
        result, edges, layer = self._wanted
        if (voxels := _found.get(result.graph)) is None:
            if not self.runner.busy:
                self.runner.start(partial(contact_voxels, result), self._go)
            return
        edges = edges[voxels[edges, 0] >= 0]
        if not len(edges) or layer not in viewer.layers:
            self.leave(layer)
            return
        voxel = tuple(voxels[edges[result.graph.edge_statistics[edges, 0].argmax()]].tolist())
        bring_into_view(viewer, layer, voxel)
        mark(viewer, layer, voxel, "contact")


class MergeMarker(QCheckBox):
    """What a player tells of each merge that is watched. While it is checked, play is slow."""

    def __init__(self) -> None:
        super().__init__("Slowly, going to each merge")

    def draw(self, result: Segmentation, history: MergeHistory, step: int, visit: bool) -> None:
        """Merge number `step`, counted from 1, is made. With `visit`, go there in any case."""
        raise NotImplementedError

    def clear(self) -> None:
        """There is no merge to show."""


class LatestMerge(MergeMarker):
    """Outlines the two parts. While it is checked, the view also goes to each merge."""

    def __init__(self, dock: ChainDock, role: str = ROLE) -> None:
        super().__init__()
        self.setToolTip(
            "The larger part is outlined in white, and the one that joins it in yellow."
        )
        self._dock, self._role, self.visitor = dock, role, ContactVisitor(dock)
        self._shown: tuple[MergeHistory, int] | None = None

    def draw(self, result: Segmentation, history: MergeHistory, step: int, visit: bool) -> None:
        raw = self._dock.raw.layer
        if raw is None or not step or not self._dock.own_layers.in_front:
            self.clear()
            return
        if self._shown == (history, step):
            return
        self._shown, before = (history, step), history.table(step - 1)
        parts = [before == before[ends[step - 1]] for ends in (history.kept, history.absorbed)]
        parts.sort(key=lambda part: -result.graph.region_statistics[part, 0].sum())
        table = (parts[0] + 2 * parts[1]).astype(np.uint8)
        layer = self._show(raw, result, table)
        if visit or self.isChecked():
            between = np.flatnonzero(table[result.graph.edges].sum(axis=1) == 1 + 2)
            self.visitor.visit(result, between, layer)
        else:
            self.visitor.leave(layer)

    def clear(self) -> None:
        self._shown, dock = None, self._dock
        if layer := find_derived(dock.viewer, dock.raw.layer, self._role):
            dock.own_layers.hide(layer)
            self.visitor.leave(layer)

    def _show(self, raw: Layer, result: Segmentation, table: np.ndarray) -> Layer:
        viewer = self._dock.viewer
        layer = find_derived(viewer, raw, self._role)
        if layer and layer.visible and layer.metadata.get(ROLE) is result.graph:
            layer.data.table = table  # new data would have every dock look at its layers again
            layer.refresh(extent=False)
            return layer
        view = NeuronView(result.fragments[0 if raw.ndim == 2 else ...], table)
        # For a `DirectLabelColormap`, napari would compile for a second on the window's thread.
        colours = CyclicLabelColormap(colors=["transparent", "white", "yellow"])
        layer = show_derived(viewer, raw, self._role, view, Labels, colormap=colours, opacity=1)
        layer.metadata[ROLE], layer.contour = result.graph, 1 + max(view.shape[-2:]) // 500
        return layer
