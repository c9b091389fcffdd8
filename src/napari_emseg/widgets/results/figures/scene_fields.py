"""The controls for neurons in 3D: which, with what beside them, how clear, and from where."""

from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import QObject
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import QCheckBox, QLineEdit, QSpinBox, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls.basic import Choice, WheelGuard, row
from napari_emseg.widgets.common.controls.choices import LayerChoice
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.drawing import on_screen
from napari_emseg.widgets.common.drawing.scene import turned
from napari_emseg.widgets.common.layers.project_view import ProjectView
from napari_emseg.widgets.results.figures.subjects import MOST_NEURONS, ids_in_text

_SEE_THROUGH = 30
_ASLANT = (-35, 20)


def project_in(layer: Layer | None) -> ProjectView | None:
    """The project that a layer shows, if any."""
    return layer.data if layer is not None and isinstance(layer.data, ProjectView) else None


def number_field(value: int, low: int, high: int, suffix: str, tooltip: str) -> QSpinBox:
    """For a whole number."""
    field = QSpinBox(minimum=low, maximum=high, suffix=suffix, toolTip=tooltip)
    field.setValue(value)
    field.setMinimumWidth(100)
    WheelGuard(field)
    return field


class SceneFields(QObject):
    """The page lays out `shown` and `folded`, which are rows by their labels."""

    def __init__(self, dock: Dock, neurons: LayerChoice, raw: LayerChoice) -> None:
        super().__init__(dock)
        self._dock, self._neurons, self._raw = dock, neurons, raw
        self.ids = QLineEdit(toolTip="The ids of the neurons to draw, with commas between them.")
        tooltip = "Click a neuron in the image to add it, and again to drop it."
        self.pick = VoxelPicker("Pick", tooltip, dock.viewer, neurons)
        self.skeletons = QCheckBox("Skeletons", toolTip="Each neuron's centre lines.")
        self.synapses = QCheckBox("Synapses", toolTip="Those of a project, on these neurons.")
        self.section = QCheckBox("Section", toolTip="The part of the image that is on screen.")
        self.opacity_of = Choice("Set it for all, or for one of those listed or last drawn.")
        self.opacity = number_field(100, 0, 100, "%", "Less lets what is behind show through.")
        self.largest = number_field(
            12, 1, MOST_NEURONS, " largest", "How many neurons to draw, if you list none."
        )
        self.turn = number_field(0, -180, 180, "°", "From the view in the window.")
        self.tilt = number_field(0, -90, 90, "°", "Then tip their top towards you.")
        self.all_different = QCheckBox("A different colour for each neuron", checked=True)
        self.all_different.setToolTip("Two that share one in the layer would look like one.")
        self.shown: dict[str, QWidget] = {
            "Which ids": row(self.ids, self.pick),
            "Also show": row(self.skeletons, self.synapses, self.section),
        }
        self.folded: dict[str, QWidget] = {
            "Opacity of": row(self.opacity_of, self.opacity),
            "Turn right": self.turn,
            "Tilt down": self.tilt,
            "With no ids, draw": self.largest,
            "": self.all_different,
        }
        self._percent: dict[int | None, int] = {None: 100}  # None stands for all the others
        self._offered: list[int | None] = [None]
        self._drawn: dict[int, np.ndarray] = {}
        self._cleared = False
        self.ids.textChanged.connect(self.refresh)
        self.largest.valueChanged.connect(self.refresh)
        self.opacity_of.currentIndexChanged.connect(self._show_opacity)
        self.opacity.valueChanged.connect(self._set_opacity)
        for inside in (self.skeletons, self.synapses):
            inside.toggled.connect(self._let_inside_show)
        self.section.toggled.connect(self._look_aslant)
        self.pick.picked.connect(self._toggle_neuron)
        self.pick.refused.connect(dock.status.setText)

    def refresh(self) -> None:
        """Follow the layers."""
        project = project_in(self._neurons.layer)
        in_3d = project.shown if project else []
        largest = f"the {self.largest.value()} largest"
        self.ids.setPlaceholderText("those that Proofread shows" if in_3d else largest)
        self.pick.setEnabled(self._neurons.layer is not None)
        self.synapses.setEnabled(project is not None and len(project.project.synapses) > 0)
        self.section.setEnabled(self._raw.layer is not None)
        try:
            self._offer(ids_in_text(self.ids.text()) or in_3d or list(self._drawn))
        except InputError:  # half typed; drawing it will say what is wrong
            self._offer([])

    def remember(self, drawn: dict[int, np.ndarray]) -> None:
        """The colours in which neurons have just been drawn, by which the user can tell them."""
        self._drawn = drawn
        self.refresh()

    def values(self) -> dict[str, Any]:
        """Fields of a `SceneFigure`."""
        project, viewer = project_in(self._neurons.layer), self._dock.viewer
        with_section = self.section.isChecked() and self.section.isEnabled()
        in_3d = list(project.shown) if project else []
        return {
            "chosen": ids_in_text(self.ids.text()) or in_3d or self.largest.value(),
            "view": turned(self._view(), self.turn.value(), self.tilt.value()),
            "all_different": self.all_different.isChecked(),
            "opacity": self._percent[None] / 100,
            "opacities": {one: n / 100 for one, n in self._percent.items() if one is not None},
            "skeletons": self.skeletons.isChecked(),
            "synapses": self.synapses.isChecked() and self.synapses.isEnabled(),
            "section": on_screen.section_on_screen(viewer, self._raw.layer, None)
            if with_section
            else None,
        }

    def _view(self) -> np.ndarray:
        """The direction from which the user last saw these neurons."""
        project = project_in(self._neurons.layer)
        if project and project.shown and self._dock.viewer.dims.ndisplay == 2:
            return project.turn
        return on_screen.view_of(self._dock.viewer)

    def _offer(self, neurons: list[int]) -> None:
        choice, current = self.opacity_of, self._offered[max(self.opacity_of.currentIndex(), 0)]
        self._offered = [None, *neurons]
        choice.blockSignals(True)
        choice.clear()
        choice.addItem("all neurons")
        for neuron in neurons:
            swatch = QPixmap(12, 12)
            rgb = self._drawn.get(neuron)
            swatch.fill(QColor(0, 0, 0, 0) if rgb is None else QColor.fromRgbF(*rgb.tolist()))
            choice.addItem(QIcon(swatch), str(neuron))
        choice.setCurrentIndex(self._offered.index(current) if current in self._offered else 0)
        choice.blockSignals(False)
        self._show_opacity()

    def _show_opacity(self) -> None:
        neuron = self._offered[self.opacity_of.currentIndex()]
        self.opacity.blockSignals(True)
        self.opacity.setValue(self._percent.get(neuron, self._percent[None]))
        self.opacity.blockSignals(False)

    def _set_opacity(self, percent: int) -> None:
        neuron, self._cleared = self._offered[self.opacity_of.currentIndex()], False
        self._percent = ({} if neuron is None else self._percent) | {neuron: percent}

    def _let_inside_show(self) -> None:
        """Skeletons and synapses lie within the surfaces, which would hide them."""
        wanted = self.skeletons.isChecked() or self.synapses.isChecked()
        if wanted and self._percent[None] == 100:
            self._percent[None], self._cleared = _SEE_THROUGH, True
        elif not wanted and self._cleared:
            self._percent[None], self._cleared = 100, False
        self._show_opacity()

    def _look_aslant(self, on: bool) -> None:
        """Seen face on, a section would hide all that is behind it."""
        angles, face_on = (self.turn.value(), self.tilt.value()), abs(self._view()[2]).max() > 0.99
        if face_on and angles == ((0, 0) if on else _ASLANT):
            for field, angle in zip((self.turn, self.tilt), _ASLANT, strict=True):
                field.setValue(angle * on)

    def _toggle_neuron(self, voxel: tuple[int, ...]) -> None:
        try:
            labels = on_screen.stack_of(self._neurons.required).data
            ids = ids_in_text(self.ids.text())
        except InputError as error:
            self._dock.show_error(error)
            return
        inside = all(0 <= at < n for at, n in zip(voxel, labels.shape, strict=True))
        neuron = int(labels[voxel]) if inside else 0
        self._dock.status.setText("" if neuron else "There is no neuron there.")
        if neuron:
            ids = [n for n in ids if n != neuron] if neuron in ids else [*ids, neuron]
            self.ids.setText(", ".join(map(str, ids)))
