"""The field that shows a layer's voxel size, and asks for it where there is none."""

import re
from collections.abc import Callable

from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFormLayout, QLineEdit

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import VoxelSize, parse_voxel_size
from napari_emseg.widgets.common.controls.basic import ORANGE, MessageLabel
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.layers.volumes import place_of
from napari_emseg.widgets.common.layers.voxel_sizes import set_voxel_size

_QUESTION = "How large is a voxel? Type the section thickness, then the pixel's height and width."


class VoxelSizeField(QLineEdit):
    """What is typed is set on the layer, so no other dock asks again.

    Args:
        layer: Gives the layer that it is about, if there is one.
        always: Whether it shows for a layer that came with a size, too.
    """

    usable_changed = Signal()

    def __init__(
        self, viewer: Viewer, layer: Callable[[], Layer | None], form: QFormLayout, always: bool
    ) -> None:
        super().__init__(placeholderText="z, y, x in nm, such as 40, 4, 4")
        self.setToolTip("z, y, x in nm. It is set on the layer, and on all that lie on its voxels.")
        self._viewer, self._layer, self._form, self._always = viewer, layer, form, always
        self._shown: tuple[int, VoxelSize | None] | None = None
        self._asked_of: int | None = None
        self.note = MessageLabel()
        self.note.setStyleSheet(f"color: {ORANGE}")
        form.addRow("Voxel size, nm", self)
        form.addRow(self.note)
        self.usable = True
        self.textChanged.connect(self._check)
        self.editingFinished.connect(self.apply)

    def follow(self) -> None:
        """Show the layer's size, if that or the layer has changed."""
        layer = self._layer()
        size = None if layer is None else place_of(layer).voxel_size
        if (id(layer), size) == self._shown:
            return
        self._shown = id(layer), size
        if size is None:
            self._asked_of = id(layer)  # the answer stays in sight, so that a slip can be mended
        wanted = layer is not None and (self._always or self._asked_of == id(layer))
        self._form.setRowVisible(self, wanted)
        self.setText(", ".join(f"{nm:.9g}" for nm in size or ()))
        self._ask()

    def apply(self) -> None:
        """Set what is typed on the layer, or say why not."""
        if (layer := self._layer()) is None:
            return
        try:
            size = self._typed()
        except InputError as error:
            self.note.setText(for_the_window(error))
            return
        if size is None:
            self._shown = None  # a size is never dropped
            self.follow()
        elif size != place_of(layer).voxel_size:
            set_voxel_size(self._viewer, layer, size)
            self.follow()

    def _typed(self) -> VoxelSize | None:
        """None if nothing is. The layer's own size needs no check."""
        text, own = self.text().strip(), self._shown and self._shown[1]
        if own and text == ", ".join(f"{nm:.9g}" for nm in own):
            return own
        return parse_voxel_size(text) if text else None

    def _ask(self) -> None:
        layer = self._layer()
        self.note.setText(_QUESTION * (layer is not None and place_of(layer).voxel_size is None))

    def _check(self) -> None:
        try:
            self._typed()
        except InputError as error:
            usable, complete = False, len(re.findall(r"[\d.]+", self.text())) >= 3
            self.note.setText(for_the_window(error) if complete else _QUESTION)
        else:
            usable = True
            self._ask()
        if usable != self.usable:
            self.usable = usable
            self.usable_changed.emit()
