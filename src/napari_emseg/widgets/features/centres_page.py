"""The centres as they converge, and a click on one, or on the tissue, that lights up its like."""

from collections.abc import Callable

import numpy as np
from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_emseg.boundaries.wide.dictionary import Centres, KMeansPreview
from napari_emseg.boundaries.wide.pictures import middle_planes, pictures_of
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.controls.basic import BLUE, Action, Text, column, form_on, row
from napari_emseg.widgets.common.controls.plots import new_plot
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.layers.volumes import find_derived
from napari_emseg.widgets.features.mosaic import Mosaic
from napari_emseg.widgets.features.overlay import (
    ASSIGNMENT,
    MEMBRANES,
    OCCURRENCES,
    colours_of,
    glow_of,
    greys_of,
    show_glow,
)

_MOSAIC_HEIGHT = 168


class CentresPage(QWidget):
    """`assign` starts the job that finds each voxel's centre, and then calls `draw`."""

    def __init__(self, dock: ChainDock, assign: Callable[[], None]) -> None:
        super().__init__()
        self._dock, self._assign, self._ready = dock, assign, False
        self._centres: Centres | None = None
        self._starts: np.ndarray | None = None
        self._curve: list[tuple[int, float]] = []
        self.starts = Mosaic(_MOSAIC_HEIGHT, "The patch of the image that each centre started as.")
        self.mosaic = Mosaic(_MOSAIC_HEIGHT, "Each centre's middle plane. Click one.")
        self.copies = Mosaic(44, "The centre turned every way. Click one to see that one alone.")
        for mosaic in (self.starts, self.mosaic):
            mosaic.picked.connect(self._pick)
        self.copies.picked.connect(self._pick_copy)
        self._title, self.legend = Text(), Text()
        self._before = column(Text("Start: random patches"), self.starts)
        self.plot = new_plot("round", "distance")
        self.plot.setFixedHeight(100)
        self.plot.setToolTip("How far a voxel lies from its patch's centre, in deviations of grey.")
        self.objective = self.plot.plot(pen={"color": BLUE, "width": 2})
        self.all_button = Action(
            "Colour the tissue by centre", "Show every centre at once.", lambda: self._pick(-1)
        )
        self.picker = VoxelPicker("", "Click the tissue.", dock.viewer, dock.raw)
        self.picker.setParent(self)
        self.picker.hide()  # it is down for as long as the dock is in front
        self.picker.picked.connect(self.pick_voxel)
        self.picker.refused.connect(lambda: dock.status.setText("Click the tissue in a 2D view."))
        dock.covered.connect(lambda: self.picker.setChecked(False))
        dock.uncovered.connect(lambda: self.picker.setChecked(True))
        pair = row(self._before, column(self._title, self.mosaic))
        for index in range(2):
            pair.layout().setStretch(index, 1)
        form = form_on(self)
        for widget in (pair, self.legend, self.copies, self.all_button, self.plot):
            form.addRow(widget)

    @property
    def empty(self) -> bool:
        """Whether there are no centres to show."""
        return self._centres is None

    def refresh(self) -> None:
        """Bring the controls up to date with the dock."""
        missing = self._dock.missing((self._dock.raw, NO_RAW))
        self._ready, assignment = missing is None, self._layer(ASSIGNMENT)
        self.all_button.set_missing(missing)
        coloured = assignment is not None and assignment.visible
        self.all_button.setVisible(not coloured and not self._dock.runner.busy)
        if self.mosaic.current < 0 or self._ids is None:
            hint = "Click a centre, or the tissue, to light up the places like it."
            self.legend.setText(
                "Each voxel has the colour of its nearest centre. " * coloured + hint
            )

    def show_round(self, state: KMeansPreview) -> None:
        """Show the centres after one more round."""
        if state.round == 1:
            self._curve, self._starts = [], pictures_of(state.before)
        self._curve.append((state.round, state.distance))
        self.objective.setData(np.array(self._curve))
        self._show(state.centres, f"Centres after round {state.round}")

    def show_finished(self, centres: Centres | None) -> None:
        """Show centres of which it is not known how they came about."""
        self._starts = None
        self._show(centres, "Centres")

    def pick_voxel(self, voxel: tuple[int, ...]) -> None:
        """Pick the centre that is nearest to the patch at a (z, y, x) voxel."""
        if (ids := self._ids) is None or self._centres is None or not self._ready:
            return
        shape = (1, *ids.shape)[-3:]
        if not all(0 <= at < side for at, side in zip(voxel, shape, strict=True)):
            self._pick(-1)
        elif number := int(ids.reshape(shape)[voxel]):
            self._pick((number - 1) // self._centres.symmetry.count)
        else:
            self._dock.status.setText("That patch is equally near to two centres.")

    def draw(self) -> None:
        """Show on the tissue what is picked, or else all centres."""
        dock, orbit, ids = self._dock, self.mosaic.current, self._ids
        if ids is None or self._centres is None:
            return
        for role in (MEMBRANES, ASSIGNMENT if orbit >= 0 else OCCURRENCES):
            dock.own_layers.hide(self._layer(role))
        if orbit >= 0:
            glow = glow_of(self._centres, orbit, self.copies.current)
            show_glow(dock.viewer, dock.raw.required, ids, glow)
            self.legend.setText(
                "Yellow marks the places like this centre, and faintly those like similar ones. "
                "It counts in every direction:"
            )
        elif (assignment := self._layer(ASSIGNMENT)) is not None:
            assignment.visible = True
        dock.status.setText("")
        self.refresh()

    def _layer(self, role: str) -> Layer | None:
        return find_derived(self._dock.viewer, self._dock.raw.layer, role)

    @property
    def _ids(self) -> np.ndarray | None:
        """Those of the whole image. While k-means runs, only the view has any."""
        layer = self._layer(ASSIGNMENT)
        return layer.data if layer is not None and isinstance(layer.data, np.ndarray) else None

    def _show(self, centres: Centres | None, title: str) -> None:
        self._centres, none = centres, np.empty((0, 1, 1), np.uint8)
        self._title.setText(title)
        self.copies.show_patches(none)
        for widget in (self._before, self.plot):
            widget.setVisible(self._starts is not None)
        if centres is None:
            self.mosaic.show_patches(none)
            return
        pictures = pictures_of(centres)
        order = np.argsort(greys_of(pictures), kind="stable")
        self.mosaic.show_patches(pictures, order, colours_of(pictures, pictures))
        self.starts.show_patches(*((none,) if self._starts is None else (self._starts, order)))

    def _pick(self, orbit: int) -> None:
        if self._centres is None or not self._ready:
            return
        for mosaic in (self.starts, self.mosaic):
            mosaic.mark(orbit)
        planes = middle_planes(self._centres)
        self.copies.show_patches(planes[orbit] if orbit >= 0 else planes[0, :0])
        self._pick_copy(-1)

    def _pick_copy(self, copy: int) -> None:
        if self._ready:
            self.copies.mark(copy)
            (self._assign if self._ids is None else self.draw)()
