"""A button that, while it is down, turns clicks on the canvas into voxels."""

from collections.abc import Iterator

import numpy as np
from napari import Viewer
from napari.utils.events import Event
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QPushButton

from napari_emseg.widgets.common.controls.choices import LayerChoice

CLICK_PIXELS = 4


class VoxelPicker(QPushButton):
    """`picked` has a (z, y, x) of the chosen layer, perhaps outside it. A drag only pans."""

    picked = Signal(tuple)
    refused = Signal(str)

    def __init__(self, title: str, tooltip: str, viewer: Viewer, choice: LayerChoice) -> None:
        super().__init__(title, checkable=True)
        self._viewer, self._choice = viewer, choice
        self.setToolTip(tooltip)
        self.toggled.connect(self._listen)

    def _listen(self, on: bool) -> None:
        callbacks = self._viewer.mouse_drag_callbacks
        (callbacks.append if on else callbacks.remove)(self._on_mouse)

    def _on_mouse(self, viewer: Viewer, event: Event) -> Iterator[None]:
        pressed, position = np.array(event.pos), event.position
        yield
        while event.type == "mouse_move":
            yield
        if np.abs(event.pos - pressed).max() > CLICK_PIXELS or self._choice.layer is None:
            return
        if viewer.dims.ndisplay == 3:
            self.refused.emit("Pick neurons in a 2D view.")
            return
        voxel = np.rint(self._choice.layer.world_to_data(position)).astype(int).tolist()
        self.picked.emit((0, *voxel)[-3:])
