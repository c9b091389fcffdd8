"""Contacts between fragments, coloured by how likely they are to be dissolved."""

import dataclasses

import numpy as np
from napari.layers import Image, Layer
from napari.utils import Colormap
from qtpy.QtWidgets import QCheckBox

from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.views import ContactView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

_ROLE = "merge probability"
_LEAST = 0.01  # as 0 means no contact


class MergeProbabilityToggle(QCheckBox):
    """While it is checked, its layer follows the dock's result."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__("Colour boundaries by merge probability")
        self.setToolTip("Magenta is surely a membrane, white is in doubt, and green is none.")
        self._dock, self.runner = dock, Runner(self)
        self._shown: Segmentation | None = None
        self.runner.failed.connect(dock.show_error)
        self.toggled.connect(self._switch)

    def follow(self) -> None:
        """Colour the dock's result, if it is a new one."""
        neurons = self._dock.neurons
        self.setVisible(neurons is not None)
        if neurons is None or not self.isChecked() or neurons.segmentation is self._shown:
            return
        raw = self._dock.raw.required
        result = self._shown = neurons.segmentation
        if result.options.method == "mean":
            result = dataclasses.replace(result, forest=None)
        self.runner.start(
            lambda _: 1 - result.boundary_probabilities(result.table()),
            lambda probabilities: self._show(raw, result, probabilities),
        )

    def _switch(self, on: bool) -> None:
        self._shown = None
        if on:
            self.follow()
            return
        self.runner.cancel()
        self._dock.own_layers.hide(find_derived(self._dock.viewer, self._dock.raw.layer, _ROLE))

    def _show(self, raw: Layer, result: Segmentation, probabilities: np.ndarray) -> None:
        if raw not in self._dock.viewer.layers:
            return
        fragments = result.fragments[0 if raw.ndim == 2 else ...]
        view = ContactView(fragments, result.graph, np.maximum(probabilities, _LEAST))
        colours = Colormap(
            ["transparent", "magenta", "white", "lime"], controls=[0, _LEAST, 0.5, 1], name=_ROLE
        )
        show_derived(
            self._dock.viewer, raw, _ROLE, view, Image, colormap=colours, contrast_limits=(0, 1)
        )
