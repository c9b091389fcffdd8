"""Energy against merges, with the VI under it if there is a truth."""

import numpy as np
import pyqtgraph
from napari.layers import Layer
from qtpy.QtCore import QEvent, Qt, Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_emseg.agglomerate.celis.expert import Bodies
from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.core.arrays import RAW
from napari_emseg.core.placement import Extent
from napari_emseg.core.progress import silent
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import scored_voxels
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.steps.given import matching_ids
from napari_emseg.widgets.common.controls import BLUE, GREY, ORANGE
from napari_emseg.widgets.common.jobs import Runner
from napari_emseg.widgets.common.layers import volume_of
from napari_emseg.widgets.common.plots import new_plot

_HEIGHT, _AXIS_WIDTH = 115, 46


class EnergyCurve(QWidget):
    """`dragged` gives the count of merges under the mouse."""

    dragged = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setToolTip("Drag along the curve to go back to an earlier merge.")
        self.plots = [new_plot("merges", "energy, %"), new_plot("merges", "VI")]
        self.energy, self.error = (
            plot.plot(pen=pyqtgraph.mkPen(colour, width=2), connect="finite")
            for plot, colour in zip(self.plots, (BLUE, ORANGE), strict=True)
        )
        self._marks = [plot.addLine(x=0, pen=GREY) for plot in self.plots]
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        for plot in self.plots:
            plot.setFixedHeight(_HEIGHT)
            plot.getAxis("left").setWidth(_AXIS_WIDTH)
            plot.viewport().installEventFilter(self)
            column.addWidget(plot)
        self.runner = Runner(self)
        self._scored: tuple[object, ...] = (None, None)
        self._bodies: Bodies | None = None
        self.errors: list[float] = []
        self._drawn: tuple[EnergyHistory, int] | None = None

    def draw(self, record: EnergyHistory, last: int, step: int) -> None:
        """Show the first `last` merges, with a mark at `step`."""
        self._drawn = record, last
        first = record.energies[np.isfinite(record.energies)][0]
        self.energy.setData(100 * record.energies[: last + 1] / (first or 1))
        for plot, mark in zip(self.plots, self._marks, strict=True):
            plot.setXRange(0, max(last, 1), padding=0.02)
            mark.setValue(step)
        self._draw_errors()

    def score(self, result: Segmentation | None, truth: Layer | None, raw: Layer | None) -> None:
        """Have the VI of the merges on `result`'s fragments follow, against the layer `truth`."""
        scored = (result and result.global_energy, None if truth is None else truth.data)
        if all(new is old for new, old in zip(scored, self._scored, strict=True)):
            return
        self._scored, self._bodies, self.errors = scored, None, []
        self.runner.cancel()
        self.plots[1].hide()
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

    def _begin_errors(self, bodies: Bodies) -> None:
        self._bodies, self.errors = bodies, [bodies.error]
        self.plots[1].show()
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
