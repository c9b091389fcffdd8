"""The heat map: contacts glow where a merge would lower the energy."""

from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils import Colormap
from qtpy.QtWidgets import QCheckBox, QWidget
from scipy import ndimage

from napari_emseg.widgets.celis.state import MergeState
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.chain.contacts import ContactVisitor
from napari_emseg.widgets.common.controls.basic import form_on, row
from napari_emseg.widgets.common.controls.plots import ColourBar
from napari_emseg.widgets.common.layers.own_layers import Fader
from napari_emseg.widgets.common.layers.views import ContactView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

HEAT = "energy"
GLOW = Colormap(["#b0102000", "#c81428b0", "#f03c14e8", "#ff9a14ff", "#fff7b0ff"], name=HEAT)
NEURON_OPACITY = 0.2
"""Under the heat map the neurons are faint, as their colours would read as heat."""
_FAINT, _HOTTEST = 1_000, 40_000  # one scale for every run, so that it is seen to cool
_PIXELS_TO_A_BLUR = 200


class Glow(ContactView):
    """From 0 to 1. It spreads a little beyond each contact, to be seen from the back of a room."""

    def __init__(self, state: MergeState, ndim: int) -> None:
        fragments = state.result.fragments[0 if ndim == 2 else ...]
        super().__init__(fragments, state.result.graph, _heat(state))

    def __getitem__(self, key: Any) -> np.ndarray:
        drawn = super().__getitem__(key)
        blur = max(max(self.shape[-2:]) / _PIXELS_TO_A_BLUR, 1) * (np.array(drawn.shape) > 1)
        if not drawn.any():
            return drawn
        wider = ndimage.maximum_filter(drawn, 2 * blur.astype(int) + 1)
        return np.maximum(drawn, ndimage.gaussian_filter(wider, blur))


def _heat(state: MergeState) -> np.ndarray:
    return (np.arcsinh(state.falls() / _FAINT) / np.arcsinh(_HOTTEST / _FAINT)).clip(0, 1)


class HeatMap(QWidget):
    """A switch with its legend. It follows the `MergeState` that it is given."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock, self.visitor = dock, ContactVisitor(dock)
        self._state: MergeState | None = None
        self._fader = Fader(NEURON_OPACITY)
        self.switch, legend = QCheckBox("Glow where a merge would lower it"), ColourBar(GLOW)
        self.switch.setToolTip("A heat map of the contacts: the brighter, the larger the fall.")
        self.switch.setChecked(True)
        legend.describe("", "")
        form_on(self).addRow(row(self.switch, legend))
        for signal in (dock.covered, dock.uncovered, self.switch.toggled):
            signal.connect(self._draw)
        dock.covered.connect(lambda: self._fader.hold(None))

    def follow(self, state: MergeState | None) -> None:
        """Show that state."""
        if state != self._state:
            self._state = state
            self._draw()

    def visit(self, edges: np.ndarray) -> None:
        """Go to the largest of these contacts, and ring it."""
        self.switch.setChecked(True)
        if self._state and (layer := find_derived(self._dock.viewer, self._dock.raw.layer, HEAT)):
            self.visitor.visit(self._state.result, edges, layer)

    def _draw(self, *_: object) -> None:
        state, dock, raw = self._state, self._dock, self._dock.raw.layer
        layer = find_derived(dock.viewer, raw, HEAT)
        if layer is not None:
            self.visitor.leave(layer)
        wanted = self.switch.isChecked() and dock.own_layers.in_front
        if state is None or raw is None or raw not in dock.viewer.layers or not wanted:
            dock.own_layers.hide(layer)
            self._fader.hold(None)
            return
        view = Glow(state, raw.ndim)
        if layer and layer.visible and getattr(layer.data, "graph", None) is view.graph:
            layer.data.values = view.values  # new data would have every dock look at its layers
            layer.refresh(extent=False)
        else:
            look: dict[str, Any] = {"contrast_limits": (0, 1), "interpolation2d": "linear"}
            show_derived(dock.viewer, raw, HEAT, view, Image, colormap=GLOW, **look)
        ended = dock.neurons is not None and state.step == state.last
        self._fader.hold(None if ended else find_derived(dock.viewer, raw, "neurons"))
