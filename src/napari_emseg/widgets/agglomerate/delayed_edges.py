"""The edges that delayed merging has set aside, and their return, drawn on the image."""

import numpy as np
from napari.layers import Image, Layer
from napari.utils import Colormap
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.chain.contacts import ContactVisitor
from napari_emseg.widgets.common.chain.neurons import Neurons
from napari_emseg.widgets.common.controls.basic import Action, Key, form_on, row
from napari_emseg.widgets.common.layers.views import ContactView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

ROLE = "delayed edges"
WAITING, RETURNED = 1, 2
_COLOURS = {"set aside": "#ff9a1f", "back in the queue": "#18e6ff"}
_FADED = 0.2


def edge_states(neurons: Neurons) -> np.ndarray:
    """For each edge of the graph, `WAITING`, `RETURNED` in the latest round's end, or 0.

    An edge stands for the whole contact of the two bodies that it now lies between.
    """
    aside, steps, table = neurons.history.set_aside, neurons.steps, neurons.table
    bodies = table[neurons.segmentation.graph.edges]
    keys, states = pair_keys(bodies), np.zeros(len(bodies), np.uint8)
    ended = steps == neurons.last_step  # and so the last round is over too
    back = aside.until == aside.until[aside.until < steps + ended].max(initial=-1)
    for state, rows in ((RETURNED, back), (WAITING, aside.waiting(steps + ended))):
        states[np.isin(keys, pair_keys(table[aside.pairs[rows]]))] = state
    return states * (bodies[:, 0] != bodies[:, 1])


class DelayedEdges(QWidget):
    """It is there for a result that set any edge aside."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock, self.visitor = dock, ContactVisitor(dock)
        self._neurons: Neurons | None = None
        self._faded: tuple[Layer, float] | None = None
        self._visits = 0
        self.toggle = QCheckBox("Draw delayed edges")
        self.toggle.setToolTip("An edge waits until the round ends, and is then judged afresh.")
        self.next_button = Action("Go to one", "Each click goes to another.", self._visit)
        self.key = Key(_COLOURS)
        form = form_on(self)
        form.addRow(row(self.toggle, self.next_button))
        form.addRow(self.key)
        self.toggle.toggled.connect(self._draw)
        dock.covered.connect(lambda: self.toggle.setChecked(False))
        self._draw()

    def follow(self, neurons: Neurons | None) -> None:
        """Draw for these neurons from now on."""
        if neurons is not self._neurons:
            if self._neurons is not None:
                self._neurons.changed.disconnect(self._draw)
            self._neurons = neurons
            if neurons is not None:
                neurons.changed.connect(self._draw)
            self._draw()

    def _draw(self, *_: object) -> None:
        dock, neurons, raw = self._dock, self._neurons, self._dock.raw.layer
        self.setVisible(bool(neurons and len(neurons.history.set_aside.pairs)))
        on = self.toggle.isChecked() and not self.isHidden() and bool(neurons and neurons.exact)
        self._fade(neurons.layer if neurons and on else None)
        layer = find_derived(dock.viewer, raw, ROLE)
        if layer is not None:
            self.visitor.leave(layer)
        if not on or neurons is None or raw is None:
            self.next_button.setEnabled(False)
            dock.own_layers.hide(layer)
            return
        self._states, result = edge_states(neurons), neurons.segmentation
        self.next_button.setEnabled(bool(self._states.any()))
        view = ContactView(
            result.fragments[0 if raw.ndim == 2 else ...], result.graph, self._states
        )
        if layer and layer.visible and layer.data.graph is result.graph:
            layer.data.values = view.values
            layer.refresh(extent=False)
        else:
            colours = Colormap(["transparent", *_COLOURS.values()], name=ROLE)
            look = {"colormap": colours, "contrast_limits": (0, RETURNED)}
            show_derived(dock.viewer, raw, ROLE, view, Image, **look)

    def _fade(self, layer: Layer | None) -> None:
        """Among the neurons' full colours, the edges would be lost."""
        if self._faded is not None and self._faded[0] is not layer:
            self._faded[0].opacity, self._faded = self._faded[1], None
        if self._faded is None and layer is not None:
            self._faded, layer.opacity = (layer, layer.opacity), _FADED

    def _visit(self) -> None:
        dock, neurons = self._dock, self._neurons
        layer = find_derived(dock.viewer, dock.raw.layer, ROLE)
        if neurons is None or layer is None:
            return
        graph, edges = neurons.segmentation.graph, np.flatnonzero(self._states)
        contact = np.unique(pair_keys(neurons.table[graph.edges[edges]]), return_inverse=True)[1]
        by_area = np.argsort(-np.bincount(contact, graph.edge_statistics[edges, 0]))
        chosen = by_area[self._visits % len(by_area)]
        self._visits += 1
        self.visitor.visit(neurons.segmentation, edges[contact == chosen], layer)
