"""Energy against merges, with the VI beside it if there is a truth."""

import numpy as np
import pyqtgraph
from napari.layers import Layer
from qtpy.QtCore import QEvent, Qt, Signal
from qtpy.QtGui import QPen
from qtpy.QtWidgets import QWidget

from napari_emseg.agglomerate.celis.expert import Bodies
from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.core.arrays import RAW
from napari_emseg.core.placement import Extent
from napari_emseg.core.progress import silent
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import scored_voxels
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.steps.given import matching_ids
from napari_emseg.widgets.common.controls.basic import BLUE, GREY, ORANGE, Text, column, form_on
from napari_emseg.widgets.common.controls.plots import new_plot
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.volumes import volume_of

_ASPECT, _HEIGHTS, _AXIS_WIDTH = 0.66, (220, 520), 44


class EnergyCurve(QWidget):
    """`dragged` gives the count of merges under the mouse."""

    dragged = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setToolTip("Drag along the curve to go back to an earlier merge.")
        self.readout = Text()
        self.readout.setStyleSheet(f"font-size: 22px; font-weight: bold; color: {BLUE}")
        self.plot = plot = new_plot("merges", "energy, %")
        plot.setAntialiasing(True)
        self.energy = plot.plot(pen=_pen(BLUE, 1.5, 110), connect="finite", antialias=True)
        self._so_far = plot.plot(pen=_pen(BLUE, 3), brush=_pen(BLUE, 1, 45).color(), antialias=True)
        self._now = pyqtgraph.ScatterPlotItem(size=12, pen=None, brush=BLUE, antialias=True)
        plot.addItem(self._now)
        self._errors_box = pyqtgraph.ViewBox(enableMouse=False, enableMenu=False)
        self.error = pyqtgraph.PlotDataItem(pen=_pen(ORANGE, 2), antialias=True)
        self._errors_box.addItem(self.error)
        plot.scene().addItem(self._errors_box)
        plot.getAxis("right").linkToView(self._errors_box)
        plot.getViewBox().sigResized.connect(self._lay_errors_over)
        for side, label, colour in (("left", "energy, %", BLUE), ("right", "VI", ORANGE)):
            axis = plot.getAxis(side)
            axis.setPen(GREY)
            axis.setTextPen(colour)
            axis.setLabel(label)
            axis.setWidth(_AXIS_WIDTH)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(maxTickLevel=1)
        self._show_errors(False)
        plot.viewport().installEventFilter(self)
        form_on(self).addRow(column(self.readout, plot))
        self.runner = Runner(self)
        self._scored: tuple[object, ...] = (None, None)
        self._bodies: Bodies | None = None
        self.errors: list[float] = []
        self._drawn: tuple[EnergyHistory, int] | None = None

    def draw(self, record: EnergyHistory, last: int, step: int) -> None:
        """Show the first `last` merges, with a mark at `step`."""
        self._drawn = record, last
        start = int(np.isfinite(record.energies).argmax())  # earlier merges were given
        first = record.energies[start]
        percent = 100 * record.energies[: last + 1] / (first or 1)
        done = np.flatnonzero(np.isfinite(percent[: step + 1]))
        self.energy.setData(percent)
        low, high = (
            (np.nanmin(percent), np.nanmax(percent)) if np.isfinite(percent).any() else (0, 100)
        )
        room = 0.06 * (high - low) or 1
        self._so_far.setData(done, percent[done], fillLevel=low - room)
        self._now.setData(done[-1:], percent[done[-1:]])
        self.plot.setYRange(low - room, high + room, padding=0)
        for box in (self.plot.getViewBox(), self._errors_box):
            box.setXRange(start, max(last, start + 1), padding=0.025)
        self.readout.setText(f"Energy {percent[step]:.2f}%" if len(done) else "Energy")
        self._draw_errors()

    def score(self, result: Segmentation | None, truth: Layer | None, raw: Layer | None) -> None:
        """Have the VI of the merges on `result`'s fragments follow, against the layer `truth`."""
        scored = (result and result.prepared, None if truth is None else truth.data)
        if all(new is old for new, old in zip(scored, self._scored, strict=True)):
            return
        self._scored, self._bodies, self.errors = scored, None, []
        self.runner.cancel()
        self._show_errors(False)
        if result is None or truth is None or raw is None:
            return
        volume, fragments = volume_of(truth), result.fragments
        under = Extent(volume_of(raw), fragments.shape, RAW)

        def work(_: object) -> Bodies:
            labels = matching_ids(volume, "the truth", under, silent)
            overlap = Overlap.of(fragments[...], labels, scored_voxels(labels))
            return Bodies(overlap, result.graph.node_count)

        self.runner.start(work, self._begin_errors)

    def eventFilter(self, watched: QWidget, event: QEvent) -> bool:
        kinds = (QEvent.Type.MouseButtonPress, QEvent.Type.MouseMove)
        if event.type() not in kinds or not event.buttons() & Qt.MouseButton.LeftButton:
            return False
        plot = watched.parent()
        self.dragged.emit(round(plot.getViewBox().mapSceneToView(plot.mapToScene(event.pos())).x()))
        return True

    def resizeEvent(self, event: QEvent) -> None:
        """A dock that is dragged wider, for a talk, gets a taller curve too."""
        self.plot.setFixedHeight(int(np.clip(_ASPECT * self.width(), *_HEIGHTS)))

    def _lay_errors_over(self, box: pyqtgraph.ViewBox) -> None:
        self._errors_box.setGeometry(box.sceneBoundingRect())

    def _show_errors(self, shown: bool) -> None:
        self.plot.showAxis("right", shown)
        self.error.setVisible(shown)

    def _begin_errors(self, bodies: Bodies) -> None:
        self._bodies, self.errors = bodies, [bodies.error]
        self._show_errors(True)
        self._draw_errors()

    def _draw_errors(self) -> None:
        if self._bodies is None or self._drawn is None:
            return
        # All records under one global energy are beginnings of one descent.
        record, last = self._drawn
        for step in range(len(self.errors) - 1, last):
            self._bodies.merge(int(record.kept[step]), int(record.absorbed[step]))
            self.errors.append(self._bodies.error)
        self.error.setData(np.array(self.errors[: last + 1]))
        start = min(int(np.isfinite(record.energies).argmax()), last)
        self._errors_box.setYRange(0, 1.06 * max(self.errors[start:]) or 1, padding=0)


def _pen(colour: str, width: float, alpha: int = 255) -> QPen:
    return pyqtgraph.mkPen(f"{colour}{alpha:02x}", width=width)
