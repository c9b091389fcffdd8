"""Energy against merges, with the error beside it if there is a truth."""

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
from napari_emseg.widgets.celis.choice import in_words
from napari_emseg.widgets.celis.state import SHAPE, MergeState
from napari_emseg.widgets.common.controls.basic import (
    BLUE,
    GREY,
    ORANGE,
    Key,
    Text,
    column,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.plots import new_plot
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.volumes import volume_of

_ASPECT, _HEIGHTS, _AXIS_WIDTH = 0.5, (180, 520), 44


def falls_of(state: MergeState) -> tuple[np.ndarray, np.ndarray, str]:
    """The change in energy since the start, the part of it that is due to shape, and their unit."""
    both = np.array([state.record.energies, state.record.shape_energies])
    both = (both - both[:, [state.first]])[:, : state.last + 1]
    unit, name = (1e6, "millions") if (np.abs(both) >= 1e6).any() else (1e3, "thousands")
    return both[0] / unit, both[1] / unit, f"energy, {name}"


class EnergyCurve(QWidget):
    """`dragged` gives the count of merges under the mouse."""

    dragged = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setToolTip("Drag along the curve to go back to an earlier merge.")
        self.readout = Text()
        self.readout.setWordWrap(False)
        self.readout.setStyleSheet(f"font-size: 15px; font-weight: bold; color: {BLUE}")
        self.plot = plot = new_plot("merges", "")
        plot.setAntialiasing(True)
        self.energy = plot.plot(pen=_pen(BLUE, 1.5, 110), connect="finite", antialias=True)
        self._so_far = plot.plot(pen=_pen(BLUE, 3), brush=_pen(BLUE, 1, 70).color(), antialias=True)
        self.by_shape = plot.plot(pen=_pen(SHAPE, 1.5, 110), connect="finite", antialias=True)
        self._shape_so_far = plot.plot(
            pen=_pen(SHAPE, 2), brush=_pen(SHAPE, 1, 110).color(), antialias=True
        )
        self._key = Key({"shape": SHAPE, "classifier": BLUE})
        self._key.setMinimumWidth(0)
        self._now = pyqtgraph.ScatterPlotItem(size=12, pen=None, brush=BLUE, antialias=True)
        plot.addItem(self._now)
        self._errors_box = pyqtgraph.ViewBox(enableMouse=False, enableMenu=False)
        self.error = pyqtgraph.PlotDataItem(pen=_pen(ORANGE, 2), antialias=True)
        self._errors_box.addItem(self.error)
        plot.scene().addItem(self._errors_box)
        plot.getAxis("right").linkToView(self._errors_box)
        plot.getViewBox().sigResized.connect(self._lay_errors_over)
        for side, label, colour in (("left", "", BLUE), ("right", "error (VI)", ORANGE)):
            axis = plot.getAxis(side)
            axis.setPen(GREY)
            axis.setTextPen(colour)
            axis.setLabel(label)
            axis.setWidth(_AXIS_WIDTH)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(maxTickLevel=1)
        self._show_errors(False)
        plot.viewport().installEventFilter(self)
        heading = row(self.readout, self._key)
        heading.layout().setStretch(0, 1)
        form_on(self).addRow(column(heading, plot))
        self.runner = Runner(self)
        self._scored: tuple[object, ...] = (None, None)
        self._bodies: Bodies | None = None
        self.errors: list[float] = []
        self._drawn: tuple[EnergyHistory, int] | None = None

    def draw(self, state: MergeState, finished: bool) -> None:
        """Until it is finished, the axes leave room for the rest of the run."""
        _, record, step, last = state
        self._drawn, (energy, by_shape, label) = (record, last), falls_of(state)
        done = np.flatnonzero(np.isfinite(energy[: step + 1]))
        for whole, so_far, values in (
            (self.energy, self._so_far, energy),
            (self.by_shape, self._shape_so_far, by_shape),
        ):
            whole.setData(values)
            so_far.setData(done, values[done], fillLevel=0)
        self._now.setData(done[-1:], energy[done[-1:]])
        end = max(last if finished else state.result.graph.node_count - 2, state.first + 1)
        known = np.nan_to_num([energy, by_shape])
        low = known.min() * ((end - state.first) / max(last - state.first, 1)) ** 0.5
        self.plot.setYRange(low or -1, known.max(), padding=0.05)
        self.plot.getAxis("left").setLabel(label)
        self.plot.getAxis("left").resizeEvent()  # which centres the label, at its new length
        for box in (self.plot.getViewBox(), self._errors_box):
            box.setXRange(state.first, end, padding=0.025)
        change = record.energies[step] - record.energies[state.first]
        self.readout.setText("Energy" if step < state.first else f"Energy {in_words(change)}")
        self._key.setVisible(state.joint)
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
