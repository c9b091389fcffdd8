"""The Figures page: pictures and films for a paper or a talk."""

import dataclasses
import weakref
from typing import Any

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import Qt
from qtpy.QtGui import QHideEvent, QImage, QPixmap
from qtpy.QtWidgets import QCheckBox, QFormLayout, QLabel, QLineEdit, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.progress import Progress
from napari_emseg.proofread import Column
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, neurons_of
from napari_emseg.widgets.common.controls.basic import Action, Choice, row
from napari_emseg.widgets.common.controls.choices import LayerChoice, as_raw
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.page import DockPage
from napari_emseg.widgets.common.drawing import films, merges, on_screen
from napari_emseg.widgets.common.drawing.page import BACKGROUNDS, Page
from napari_emseg.widgets.results.figures.makers import SceneFigure, SectionFigure
from napari_emseg.widgets.results.figures.scene_fields import SceneFields, number_field, project_in
from napari_emseg.widgets.results.figures.subjects import (
    ProjectSubject,
    Subject,
    columns_to_colour_by,
)

SECTION, IN_3D = "Picture of the section", "Picture of neurons in 3D"
TURNTABLE, FLY_THROUGH = "Film of neurons turning in 3D", "Film through the sections"
MERGES = "Film of fragments merging"
_FILMS, _SOLID = (TURNTABLE, FLY_THROUGH, MERGES), (IN_3D, TURNTABLE)
_STEMS = {TURNTABLE: "turntable", FLY_THROUGH: "fly-through", MERGES: "merges"}
_SIDES, _WIDEST_FILM = (128, 20_000), 4096
_BYTES_A_PIXEL, _BYTES_IF_TRANSLUCENT = 60, 95
_PREVIEW_WIDTH, _PREVIEW_HEIGHT, _PREVIEW_FRAMES = 640, 300, 3


class FiguresPage(DockPage):
    """It draws from a snapshot, in a worker, so the window can be used meanwhile."""

    def __init__(self, dock: Dock, neurons: LayerChoice) -> None:
        super().__init__(dock)
        self.neurons = neurons
        self.kind = Choice("What to make. A section is drawn as far as it is on screen.")
        self.kind.addItems([SECTION, IN_3D, *_FILMS])
        self.colour_by = Choice("A type or a measurement gets a legend. Types need a project.")
        self._columns: list[Column | None] = []
        self.preview_button = Action("Preview", "Draw it small, here.", self._preview)
        self.save_button = Action("Save…", "Draw it, and write it to a file.", self._save)
        self.picture = QLabel(alignment=Qt.AlignmentFlag.AlignCenter, minimumWidth=1, visible=False)
        self.raw = dock.add_layer_choice("Raw EM", as_raw, "The image.", "None", self.folded)
        self.scene = SceneFields(dock, neurons, self.raw)
        self.caption = QLineEdit(toolTip="Words to set over the figure.")
        self.columns = number_field(1600, *_SIDES, " pixels", "The width in pixels.")
        self.rows = number_field(0, 0, _SIDES[1], " pixels", "The height in pixels.")
        self.rows.setSpecialValueText("to suit the drawing")
        self.background = Choice("The colour around the figure. A film cannot be transparent.")
        self.background.addItems(BACKGROUNDS)
        self.scale_bar = QCheckBox("Scale bar", checked=True, toolTip="Set under the figure.")
        self.legend = QCheckBox("Legend", checked=True, toolTip="Where colours have a meaning.")
        self.seconds = number_field(8, 1, 120, " s", "How long it runs, without its pauses.")
        _add_rows(self.form, {"Make a": self.kind, **self.scene.shown, "Colour by": self.colour_by})
        self.form.addRow(row(self.preview_button, self.save_button))
        self.form.addRow(self.picture)
        page_rows = {
            "Title": self.caption,
            "Width": self.columns,
            "Height": self.rows,
            "Background": self.background,
            "Draw": row(self.scale_bar, self.legend),
            "Film length": self.seconds,
        }
        _add_rows(self.folded, page_rows | self.scene.folded)
        self.more.describe("Title, size and look", "Also the opacity and the angle of 3D neurons.")
        self._kept: tuple[object, Subject | None] = None, None
        self.kind.currentIndexChanged.connect(self._follow_kind)
        self.colour_by.activated.connect(self.refresh)
        dock.covered.connect(self._stop_picking)
        dock.uncovered.connect(self.refresh)

    def refresh(self) -> None:
        kind, layer = self.kind.currentText(), self.neurons.layer
        self._offer_columns()
        self.scene.refresh()
        for form, fields in ((self.form, self.scene.shown), (self.folded, self.scene.folded)):
            for field in fields.values():
                form.setRowVisible(field, kind in _SOLID)
        self.scene.all_different.setEnabled(self._column is None)
        self.form.setRowVisible(self.colour_by, kind != MERGES)
        self.folded.setRowVisible(self.seconds, kind in _FILMS)
        neurons = neurons_of(layer) if kind == MERGES else None
        self.caption.setPlaceholderText(merges.caption_of(neurons) if neurons else "")
        missing = self.dock.missing()
        if layer is None and (kind in (*_SOLID, MERGES) or self.raw.layer is None):
            missing = "no neurons"
        elif kind == MERGES and not (neurons or project_in(layer)):
            missing = "no merges"
        for button in (self.preview_button, self.save_button):
            button.set_missing(missing)

    def hideEvent(self, event: QHideEvent) -> None:
        self._stop_picking()

    @property
    def _column(self) -> Column | None:
        return self._columns[self.colour_by.currentIndex()] if self._columns else None

    def _offer_columns(self) -> None:
        columns = [None, *columns_to_colour_by(project_in(self.neurons.layer) is not None)]
        if columns != self._columns:
            chosen, self._columns = self._column, columns
            self.colour_by.clear()
            self.colour_by.addItems([c.caption if c else "Neuron, as on screen" for c in columns])
            self.colour_by.setCurrentIndex(columns.index(chosen) if chosen in columns else 0)

    def _stop_picking(self) -> None:
        self.scene.pick.setChecked(False)

    def _follow_kind(self) -> None:
        film = self.kind.currentText() in _FILMS
        self.background.model().item(BACKGROUNDS.index("transparent")).setEnabled(not film)
        if film and self.background.currentText() == "transparent":
            self.background.setCurrentText("white")
        if self.columns.value() in (1600, 800):
            self.columns.setValue(800 if film else 1600)
        self._stop_picking()
        self.picture.hide()
        self.refresh()

    def _preview(self) -> None:
        try:
            page, make = self._request()
        except InputError as error:
            self.dock.show_error(error)
            return
        shrink = min(_PREVIEW_WIDTH / max(page.width, page.height), 1)
        page = dataclasses.replace(
            page, width=round(shrink * page.width), height=round(shrink * page.height)
        )
        kind = self.kind.currentText()
        frames, at = _PREVIEW_FRAMES if kind in _FILMS else 1, int(kind in (FLY_THROUGH, MERGES))
        self.dock.start(
            lambda progress: films.made(make, page, frames, progress).picture(at),
            lambda picture: self._show(make, picture),
        )

    def _save(self) -> None:
        kind = self.kind.currentText()
        stem, seconds = _STEMS.get(kind, "figure"), self.seconds.value() if kind in _FILMS else None
        try:
            page, make = self._request()
            films.save(self.dock, make, page, stem, seconds, lambda last: self._show(make, last))
        except InputError as error:
            self.dock.show_error(error)

    def _request(self) -> tuple[Page, films.Maker]:
        """The page, and what draws on it. Neither reads a widget or a layer any more."""
        kind, raw, labels = self.kind.currentText(), self.raw.layer, self.neurons.layer
        if (neurons := neurons_of(labels)) and not neurons.exact:
            raise InputError(STILL_A_PREVIEW.removesuffix("."))
        with_raw = kind not in _SOLID or self.scene.section.isChecked()
        self.dock.settle_sizes(raw if with_raw else None, labels)
        colours: dict[str, Any] = {"colour_by": self._column, "legend": self.legend.isChecked()}
        if kind in _SOLID:
            assert isinstance(labels, Labels)
            rgb = on_screen.overlay_of(labels).rgb
            scene = SceneFigure(subject=self._subject(), rgb=rgb, **colours, **self.scene.values())
            return self._page(min(scene.opacity, *scene.opacities.values(), 1) < 1), scene
        section = on_screen.section_on_screen(self.dock.viewer, raw, labels)
        if kind != MERGES:
            subject = self._subject() if labels is not None and self._column else None
            return self._page(), SectionFigure(section=section, subject=subject, **colours)
        if neurons:
            run = merges.run_of_neurons(neurons)
        else:
            run = merges.run_of_project(self.neurons.required.data.project)
        titled = bool(self.caption.text())

        def make(page: Page, frames: int, progress: Progress) -> films.Film:
            filmed = run()._replace(caption=page.caption) if titled else run()
            return merges.film_of_merges(page, section, filmed, frames, progress)

        return self._page(), make

    def _page(self, translucent: bool = False) -> Page:
        width, height = self.columns.value(), self.rows.value()
        if 0 < height < _SIDES[0]:
            raise InputError("that height is too small", f"give at least {_SIDES[0]} pixels")
        if self.kind.currentText() in _FILMS and max(width, height) > _WIDEST_FILM:
            raise InputError(
                "players cannot show so large a film", f"give up to {_WIDEST_FILM} pixels"
            )
        each = _BYTES_IF_TRANSLUCENT if translucent else _BYTES_A_PIXEL
        require_bytes(each * width * (height or width), "that size", "give fewer pixels")
        return Page(
            width=width,
            height=height,
            background=self.background.currentText(),
            caption=self.caption.text().strip(),
            scale_bar=self.scale_bar.isChecked(),
        )

    def _subject(self) -> Subject:
        """The last one serves again, unless the labels have changed or could have been painted."""
        layer = self.neurons.required
        volume, view, neurons = on_screen.stack_of(layer), project_in(layer), neurons_of(layer)
        version: object = object()
        if view is not None:
            version = weakref.ref(view), view.project.revision, view.hidden_types
        elif neurons is not None:
            version = neurons.history, neurons.threshold, neurons.steps
        key = weakref.ref(layer), version, volume.voxel_size, tuple(volume.offset)
        if key != self._kept[0] or self._kept[1] is None:
            if view is None:
                self._kept = key, Subject(volume)
            else:
                self._kept = key, ProjectSubject(volume, view.project, view.hidden_types)
        assert self._kept[1] is not None
        return self._kept[1]

    def _show(self, make: films.Maker, picture: np.ndarray) -> None:
        if isinstance(make, SceneFigure):
            self.scene.remember(make.drawn)
        step = max(max(picture.shape) // (2 * _PREVIEW_WIDTH), 1)
        picture = picture[::step, ::step]
        rows, columns = picture.shape[:2]
        y, x = np.ogrid[:rows, :columns]
        squares, alpha = 200 + 40 * ((y // 16 + x // 16) % 2)[..., None], picture[..., 3:] / 255
        shown = (picture[..., :3] * alpha + squares * (1 - alpha)).astype(np.uint8)
        image = QImage(shown.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888)
        fit = Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
        ratio = self.devicePixelRatioF()
        size = round(ratio * (self.width() - 20)), round(ratio * _PREVIEW_HEIGHT)
        pixmap = QPixmap.fromImage(image.copy()).scaled(*size, *fit)
        pixmap.setDevicePixelRatio(ratio)
        self.picture.setPixmap(pixmap)
        self.picture.show()


def _add_rows(form: QFormLayout, rows: dict[str, QWidget]) -> None:
    for label, field in rows.items():
        form.addRow(*[label] * bool(label), field)
