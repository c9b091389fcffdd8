"""The Figures dock: pictures and films for a paper or a talk."""

import dataclasses
import weakref
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QCheckBox, QLabel, QLineEdit, QSpinBox

from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.progress import Progress
from napari_emseg.measure.colouring import all_different
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, neurons_of
from napari_emseg.widgets.common.controls.basic import Action, Choice, WheelGuard, row
from napari_emseg.widgets.common.controls.choices import as_raw, as_segmentation
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.drawing import films, merges, on_screen
from napari_emseg.widgets.common.drawing.page import BACKGROUNDS, Page
from napari_emseg.widgets.common.drawing.scene import turned
from napari_emseg.widgets.common.drawing.sections import spacing_of
from napari_emseg.widgets.common.drawing.surfaces import ColouredSurface, Surface
from napari_emseg.widgets.common.layers.project_view import ProjectView
from napari_emseg.widgets.common.layers.volumes import source_of
from napari_emseg.widgets.figures import subjects
from napari_emseg.widgets.figures.subjects import MOST_NEURONS, surfaces_of

SECTION, IN_3D = "Picture of the section", "Picture of neurons in 3D"
TURNTABLE, FLY_THROUGH, MERGES = "Film: turntable", "Film: fly-through", "Film: run of merges"
_FILMS, _SOLID = (TURNTABLE, FLY_THROUGH, MERGES), (IN_3D, TURNTABLE)
_STEMS = {TURNTABLE: "turntable", FLY_THROUGH: "fly-through", MERGES: "merges"}
_SIDES, _WIDEST_FILM = (128, 20_000), 4096
_BYTES_A_PIXEL = 60
_PREVIEW_WIDTH, _PREVIEW_HEIGHT, _PREVIEW_FRAMES = 640, 300, 3


class FiguresDock(Dock):
    """It draws from a snapshot, in a worker, so the window can be used meanwhile."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.kind = Choice("What to make. A section is drawn as far as it is on screen.")
        self.kind.addItems([SECTION, IN_3D, *_FILMS])
        self.inputs.addRow("Make", self.kind)
        self.raw = self.add_layer_choice("Raw EM", as_raw, "The image to draw.", "None")
        self.neurons = self.add_layer_choice(
            "Neurons", as_segmentation, "Drawn in their layer's colours.", "None"
        )
        self.voxel_size = self.add_voxel_size(lambda: self.neurons.layer or self.raw.layer)
        self.ids = QLineEdit(toolTip="The ids of the neurons to draw, with commas between them.")
        self.pick = VoxelPicker(
            "Pick", "Click a neuron to add it, and again to drop it.", self.viewer, self.neurons
        )
        self._chosen_row = row(self.ids, self.pick)
        self.caption = QLineEdit(toolTip="Words to set over the figure.")
        self.columns = _number(1600, *_SIDES, " wide", "The width in pixels.")
        self.rows = _number(0, 0, _SIDES[1], " high", "The height in pixels.")
        self.rows.setSpecialValueText("height to suit")
        self.ground = Choice("The colour around the figure. A film cannot be transparent.")
        self.ground.addItems(BACKGROUNDS)
        self.scale_bar = QCheckBox("Scale bar", checked=True, toolTip="Set under the figure.")
        self.seconds = _number(8, 1, 120, " s", "How long the film runs, without its pauses.")
        for label, field in (
            ("Which", self._chosen_row),
            ("Caption", self.caption),
            ("Pixels", row(self.columns, self.rows)),
            ("Ground", row(self.ground, self.scale_bar)),
            ("Length", self.seconds),
        ):
            self.inputs.addRow(label, field)
        self.largest = _number(12, 1, MOST_NEURONS, " largest", "Drawn if none are listed.")
        self.turn = _number(0, -180, 180, "°", "Turn the neurons right, from the window's view.")
        self.tilt = _number(0, -90, 90, "°", "Then tip their top towards you.")
        for label, field in (("Else draw", self.largest), ("Turn", self.turn), ("Tilt", self.tilt)):
            self.folded.addRow(label, field)
        self.own_colours = QCheckBox("A different colour for each", checked=True)
        self.own_colours.setToolTip("Neurons that share one in the layer would look like one.")
        self.folded.addRow(self.own_colours)
        self.preview_button = Action("Preview", "Draw it small, here.", self._preview_it)
        self.run_button = Action("Save…", "Draw it, and write it to a file.", self._save)
        self.inputs.addRow(row(self.preview_button, self.run_button))
        self.picture = QLabel(alignment=Qt.AlignmentFlag.AlignCenter, minimumWidth=1, visible=False)
        self.results.addRow(self.picture)
        self._meshed: tuple[tuple[Any, ...], dict[int, Surface]] = ((), {})
        self.kind.currentIndexChanged.connect(self._follow_kind)
        self.largest.valueChanged.connect(self.refresh)
        self.pick.picked.connect(self._toggle_neuron)
        self.pick.refused.connect(self.status.setText)
        self.covered.connect(self._stop_picking)
        self.uncovered.connect(self.refresh)
        self.follow_layers()

    def refresh(self) -> None:
        kind, layer = self.kind.currentText(), self.neurons.layer
        self.inputs.setRowVisible(self.raw, kind not in _SOLID)
        self.inputs.setRowVisible(self._chosen_row, kind in _SOLID)
        self.inputs.setRowVisible(self.seconds, kind in _FILMS)
        self.more.setVisible(kind in _SOLID)
        usual = (
            "those that Proofread shows" if self._in_3d() else f"the {self.largest.value()} largest"
        )
        self.ids.setPlaceholderText(usual)
        self.pick.setEnabled(layer is not None)
        missing = self.missing()
        if layer is None and (kind in (*_SOLID, MERGES) or self.raw.layer is None):
            missing = "no neurons"
        elif kind == MERGES and not (neurons_of(layer) or _project_in(layer)):
            missing = "no merges"
        for button in (self.preview_button, self.run_button):
            button.set_missing(missing)

    def offer_merges(self, layer: Layer) -> None:
        """Get ready to film the merges of `layer`."""
        self.kind.setCurrentText(MERGES)
        self.raw.pick(source_of(layer))
        self.neurons.pick(layer)

    @property
    def demo_button(self) -> Action:
        return self.preview_button

    def on_close(self) -> None:
        super().on_close()
        self._stop_picking()

    def _stop_picking(self) -> None:
        self.pick.setChecked(False)

    def _follow_kind(self) -> None:
        film = self.kind.currentText() in _FILMS
        self.ground.model().item(BACKGROUNDS.index("transparent")).setEnabled(not film)
        if film and self.ground.currentText() == "transparent":
            self.ground.setCurrentText("white")
        if self.columns.value() in (1600, 800):
            self.columns.setValue(800 if film else 1600)
        if not self.caption.isModified():
            self.caption.clear()
        self._stop_picking()
        self.picture.hide()
        self.refresh()

    def _toggle_neuron(self, voxel: tuple[int, ...]) -> None:
        try:
            labels, ids = on_screen.stack_of(self.neurons.required).data, self._listed()
        except InputError as error:
            self.show_error(error)
            return
        inside = all(0 <= at < n for at, n in zip(voxel, labels.shape, strict=True))
        neuron = int(labels[voxel]) if inside else 0
        self.status.setText("" if neuron else "There is no neuron there.")
        if neuron:
            ids = [n for n in ids if n != neuron] if neuron in ids else [*ids, neuron]
            self.ids.setText(", ".join(map(str, ids)))

    def _listed(self) -> list[int]:
        return subjects.ids_in_text(self.ids.text())

    def _in_3d(self) -> list[int]:
        project = _project_in(self.neurons.layer)
        return list(project.shown) if project else []

    def _view(self) -> np.ndarray:
        """The direction from which the user last saw these neurons."""
        project = _project_in(self.neurons.layer)
        if project and project.shown and self.viewer.dims.ndisplay == 2:
            return project.turn
        return on_screen.view_of(self.viewer)

    def _preview_it(self) -> None:
        try:
            page, make = self._request()
        except InputError as error:
            self.show_error(error)
            return
        shrink = min(_PREVIEW_WIDTH / max(page.width, page.height), 1)
        page = dataclasses.replace(
            page, width=round(shrink * page.width), height=round(shrink * page.height)
        )
        kind = self.kind.currentText()
        frames, at = _PREVIEW_FRAMES if kind in _FILMS else 1, int(kind in (FLY_THROUGH, MERGES))
        self.start(
            lambda progress: films.made(make, page, frames, progress).picture(at),
            self._show_picture,
        )

    def _save(self) -> None:
        kind = self.kind.currentText()
        stem, seconds = _STEMS.get(kind, "figure"), self.seconds.value() if kind in _FILMS else None
        try:
            page, make = self._request()
            films.save(self, make, page, stem, seconds, self._show_picture)
        except InputError as error:
            self.show_error(error)

    def _request(self) -> tuple[Page, films.Maker]:
        """The page, and what draws on it. Neither reads a widget or a layer any more."""
        kind, raw, labels = self.kind.currentText(), self.raw.layer, self.neurons.layer
        if (neurons := neurons_of(labels)) and not neurons.exact:
            raise InputError(STILL_A_PREVIEW.removesuffix("."))
        self.settle_sizes(raw, labels)
        base = self.neurons.required if kind in _SOLID or raw is None else raw
        page = self._page(on_screen.stack_of(base).voxel_size is not None)
        return page, self._solids_maker() if kind in _SOLID else self._sections_maker()

    def _page(self, in_nm: bool) -> Page:
        width, height = self.columns.value(), self.rows.value()
        if 0 < height < _SIDES[0]:
            raise InputError("that height is too small", f"give at least {_SIDES[0]} pixels")
        if self.kind.currentText() in _FILMS and max(width, height) > _WIDEST_FILM:
            raise InputError(
                "players cannot show so large a film", f"give up to {_WIDEST_FILM} pixels"
            )
        require_bytes(_BYTES_A_PIXEL * width * (height or width), "that size", "give fewer pixels")
        return Page(
            width=width,
            height=height,
            background=self.ground.currentText(),
            caption=self.caption.text().strip(),
            scale_bar=self.scale_bar.isChecked(),
            in_nm=in_nm,
        )

    def _sections_maker(self) -> films.Maker:
        kind, labels = self.kind.currentText(), self.neurons.layer
        section = on_screen.section_on_screen(self.viewer, self.raw.layer, labels)
        if kind == SECTION:
            return lambda page, *_: films.still(page, section)
        if kind == FLY_THROUGH:
            return lambda page, frames, _: films.fly_through(page, section, frames)
        if neurons := neurons_of(labels):
            run = merges.run_of_neurons(neurons)
        else:
            run = merges.run_of_project(self.neurons.required.data.project)
        typed = self.caption.isModified() or self.caption.text()

        def make(page: Page, frames: int, progress: Progress) -> films.Film:
            filmed = run()._replace(caption=page.caption) if typed else run()
            return merges.film_of_merges(page, section, filmed, frames, progress)

        return make

    def _solids_maker(self) -> films.Maker:
        layer = self.neurons.required
        chosen = self._listed() or self._in_3d() or self.largest.value()
        assert isinstance(layer, Labels)
        overlay = on_screen.overlay_of(layer)
        project, neurons = _project_in(layer), neurons_of(layer)
        view = turned(self._view(), self.turn.value(), self.tilt.value())
        labels, spacing = overlay.volume.data, spacing_of(overlay.volume)
        # Surfaces are kept from a preview, unless the labels are of a kind that can be painted.
        version: object = object()
        if project is not None:
            labels, version = project.project.snapshot(), project.project.revision
        elif neurons is not None:
            version = neurons.history, neurons.threshold, neurons.steps
        key = weakref.ref(layer), version, chosen, spacing.tolist()
        own_colours = self.own_colours.isChecked()

        def make(page: Page, frames: int, progress: Progress) -> films.Film:
            kept, meshes = self._meshed
            if kept != key:
                meshes = surfaces_of(labels, chosen, spacing, progress)
                self._meshed = key, meshes
            colours = overlay.rgb(np.array(list(meshes), np.uint64))
            colours = all_different(colours) if own_colours else colours
            return films.turntable(
                page, list(map(ColouredSurface, meshes.values(), colours)), view, frames
            )

        return make

    def _show_picture(self, picture: np.ndarray) -> None:
        step = max(max(picture.shape) // (2 * _PREVIEW_WIDTH), 1)
        picture = picture[::step, ::step]
        rows, columns = picture.shape[:2]
        y, x = np.ogrid[:rows, :columns]
        squares, alpha = 200 + 40 * ((y // 16 + x // 16) % 2)[..., None], picture[..., 3:] / 255
        shown = (picture[..., :3] * alpha + squares * (1 - alpha)).astype(np.uint8)
        image = QImage(shown.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888)
        fit = Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
        pixmap = QPixmap.fromImage(image.copy()).scaled(self.width() - 30, _PREVIEW_HEIGHT, *fit)
        self.picture.setPixmap(pixmap)
        self.picture.show()


def _project_in(layer: Layer | None) -> ProjectView | None:
    return layer.data if layer is not None and isinstance(layer.data, ProjectView) else None


def _number(value: int, low: int, high: int, suffix: str, tooltip: str) -> QSpinBox:
    field = QSpinBox(minimum=low, maximum=high, suffix=suffix, toolTip=tooltip)
    field.setValue(value)
    field.setMinimumWidth(80)
    WheelGuard(field)
    return field
