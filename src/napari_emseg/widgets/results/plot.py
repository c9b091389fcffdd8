"""A plot of the table of neurons: one column's histogram, or one column against another."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph
from qtpy.QtCore import QPointF, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QWidget

from napari_emseg.widgets.common.controls.basic import BLUE, GREY, form_on
from napari_emseg.widgets.common.controls.plots import new_plot
from napari_emseg.widgets.results.figures.legends import LOGARITHMIC_FROM, category_colours

COUNT = "Number of neurons"
_MOST_BINS, _PICK_PIXELS = 30, 12
_HEIGHT, _KEY_COLUMNS, _KEY_LINE, _LONGEST_LINE = 215, 2, 18, 24


class Axis(NamedTuple):
    """Where each neuron lies along it, which is NaN for one that a logarithm cannot show.

    Attributes:
        names: For a column of words, the one at each whole number.
    """

    title: str
    places: np.ndarray
    logarithmic: bool = False
    names: list[str] | None = None

    @classmethod
    def of(cls, title: str, values: np.ndarray, logarithmic: bool) -> "Axis":
        """It is `logarithmic` only for sizes that lie far apart."""
        if values.dtype.kind not in "iuf":
            names, places = np.unique(values.astype(str), return_inverse=True)
            return cls(title, places, names=[name or "not given" for name in names.tolist()])
        positive = values[values > 0]
        wide = len(positive) > 0 and positive.max() >= LOGARITHMIC_FROM * positive.min()
        counts_from_none = values.dtype.kind != "f" and len(positive) < len(values)
        if logarithmic and wide and not counts_from_none:
            return cls(title, np.log10(np.where(values > 0, values, np.nan)), True)
        return cls(title, values)

    def bin_edges(self, shown: np.ndarray) -> np.ndarray:
        """For a histogram of the neurons that are `shown`."""
        places = self.places[shown]
        if places.dtype.kind == "f" or not len(places):
            return np.histogram_bin_edges(places, min(int(np.sqrt(len(places))) + 3, _MOST_BINS))
        width = int(np.ptp(places)) // _MOST_BINS + 1  # so that each bar has as many whole numbers
        return np.arange(int(places.min()), int(places.max()) + width + 1, width) - 0.5


class NeuronPlot(QWidget):
    """Each type has a colour. `picked` has the index of a neuron whose point or bar was clicked."""

    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.canvas = new_plot("", "")
        item = self.canvas.getPlotItem()
        item.legend = pyqtgraph.LegendItem(
            labelTextColor=GREY, verSpacing=-6, colCount=_KEY_COLUMNS
        )
        item.layout.addItem(item.legend, 4, 1)  # under the axis, where it covers no point
        item.layout.setContentsMargins(2, 8, 8, 2)
        self.canvas.scene().sigMouseClicked.connect(self._click)
        self.setToolTip("Click a point or a bar to go to that neuron, and again for the next.")
        form_on(self).addRow(self.canvas)
        self._points, self._edges, self._last = np.zeros((0, 2)), np.zeros(0), -1

    def show_neurons(
        self, axes: Sequence[Axis], types: np.ndarray, every_type: Sequence[str]
    ) -> int:
        """A histogram along one axis, or points on two. Returns how many neurons lie off them."""
        x, y, *_ = *axes, Axis(COUNT, np.zeros(len(types)))
        self._points = np.column_stack([x.places, y.places]).astype(float)
        shown = np.isfinite(x.places) & np.isfinite(y.places)
        self._edges = edges = x.bin_edges(shown) if len(axes) == 1 else np.zeros(0)
        colours, below = category_colours(every_type), np.zeros(len(edges[1:]))
        self.canvas.clear()
        # Those with no type come first, and so lie under the others.
        for name in sorted(set(types[shown].tolist())):
            points = self._points[shown & (types == name)]
            colour = QColor.fromRgbF(*colours[name].tolist()) if every_type else QColor(BLUE)
            look: dict[str, Any] = {"brush": colour, "pen": pyqtgraph.mkPen(None)}
            if len(edges):
                counts = np.histogram(points[:, 0], edges)[0]
                bars = {"x0": edges[:-1], "width": 0.92 * np.diff(edges), "y0": below}
                self.canvas.addItem(pyqtgraph.BarGraphItem(**bars, height=counts, **look))
                below = below + counts
            else:
                self.canvas.addItem(pyqtgraph.ScatterPlotItem(pos=points, size=6, **look))
            if every_type:
                words = html.escape(name or "no type")  # a legend reads HTML
                self.canvas.addItem(pyqtgraph.ScatterPlotItem(name=words, **look))
        for side, axis in (("bottom", x), ("left", y)):
            line = self.canvas.getAxis(side)
            line.logMode = axis.logarithmic
            line.setTicks(None if axis.names is None else [list(enumerate(axis.names))])
            tall = side == "left" and len(axis.title) > _LONGEST_LINE
            line.setLabel(html.escape(axis.title).replace(", ", ",<br>", tall))
        item = self.canvas.getPlotItem()
        # A legend that is filled again lies over the plot's corner until the next layout.
        item.layout.invalidate()
        item.layout.activate()
        entries = len(item.legend.items)
        self.canvas.setFixedHeight(_HEIGHT + _KEY_LINE * -(-entries // _KEY_COLUMNS))
        self.canvas.autoRange()
        return int(np.count_nonzero(~shown))

    def _click(self, event: Any) -> None:
        box = self.canvas.getViewBox()
        if not box.sceneBoundingRect().contains(event.scenePos()):
            return
        at: QPointF = box.mapSceneToView(event.scenePos())
        if len(self._edges):
            bars = np.digitize(self._points[:, 0], self._edges[1:-1])
            near = np.isfinite(self._points[:, 0]) & (
                bars == np.digitize(at.x(), self._edges[1:-1])
            )
        else:
            away = np.hypot(*((self._points - (at.x(), at.y())) / box.viewPixelSize()).T)
            near = away <= min(np.nanmin(away, initial=np.inf), _PICK_PIXELS)
        if len(rows := np.flatnonzero(near)):
            self._last = int(next(iter(rows[rows > self._last]), rows[0]))
            self.picked.emit(self._last)
