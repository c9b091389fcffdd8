"""The connections as a matrix and as a graph."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QFont, QFontMetrics, QPainter, QPainterPath, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_emseg.widgets.common.controls.basic import BLUE, ORANGE, form_on
from napari_emseg.widgets.common.controls.plots import new_plot

MATRIX, GRAPH = "Matrix", "Graph"
_MOST_ROWS, _MOST_NODES = 25, 40
_HEIGHT, _LONGEST_NAME, _TITLE, _LARGEST_CELL = 340, 90, 14, 44
_NODE, _HEAD, _PICK_PIXELS, _FONT_PIXELS = 5.0, 8.0, 8, 10
_CENTRED = Qt.AlignmentFlag.AlignCenter
_LEFT, _RIGHT = (
    side | Qt.AlignmentFlag.AlignVCenter
    for side in (Qt.AlignmentFlag.AlignLeft, Qt.AlignmentFlag.AlignRight)
)


class Node(NamedTuple):
    """A neuron or a type."""

    name: str
    colour: QColor


def strongest(pairs: np.ndarray, kind: str) -> np.ndarray:
    """Of (n, 2) ends, the strongest first, the rows among as many nodes as a diagram can name."""
    sides = [pairs.reshape(-1)] if kind == GRAPH else pairs.T
    most, step = (_MOST_NODES, 2) if kind == GRAPH else (_MOST_ROWS, 1)
    firsts = [np.sort(np.unique(side, return_index=True)[1]) for side in sides]
    count = min((one[most] // step for one in firsts if len(one) > most), default=len(pairs))
    named = [pairs[:count]] * 2 if kind == GRAPH else pairs[:count].T
    return np.flatnonzero(np.isin(pairs[:, 0], named[0]) & np.isin(pairs[:, 1], named[1]))


class Diagram(QWidget):
    """`picked` has the index of the connection whose cell or arrow was clicked."""

    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.canvas = new_plot("", "")
        self.canvas.setFixedHeight(_HEIGHT)
        self.canvas.getPlotItem().hide()
        self.sheet = _Sheet(self.canvas)
        self.canvas.scene().addItem(self.sheet)
        self.canvas.scene().sigMouseClicked.connect(self._click)
        self.setToolTip("Click a cell or an arrow to go to a synapse, and again for the next.")
        form_on(self).addRow(self.canvas)

    def show_connections(
        self, kind: str, nodes: Sequence[Node], pairs: np.ndarray, weights: np.ndarray
    ) -> None:
        """`pairs` has the two nodes of each, the strongest first."""
        sheet = self.sheet
        sheet.kind, sheet.nodes, sheet.pairs = kind, nodes, pairs.tolist()
        sheet.weights, sheet.order = weights.tolist(), _neighbours_together(sheet.pairs)
        longest = max(QFontMetrics(sheet.font).horizontalAdvance(node.name) for node in nodes)
        sheet.margin = min(longest, _LONGEST_NAME) + 12
        self.choose(None)

    def choose(self, connection: int | None) -> None:
        """Make one stand out."""
        self.sheet.chosen = connection
        self.sheet.update()

    def _click(self, event: Any) -> None:
        if (connection := self.sheet.connection_at(event.scenePos())) is not None:
            self.picked.emit(connection)


class _Sheet(pyqtgraph.GraphicsObject):
    """Draws in the pixels of a plot, which saves it with its text as text."""

    def __init__(self, canvas: pyqtgraph.PlotWidget) -> None:
        super().__init__()
        self._canvas, self.kind = canvas, MATRIX
        self.nodes: Sequence[Node] = ()
        self.pairs: list[list[int]] = []
        self.weights: list[int] = []
        self.order: list[int] = []
        self.chosen: int | None = None
        self.font, self.margin = QFont(canvas.font()), 0
        """`margin` is the room for a node's dot and its name."""
        self.font.setPixelSize(_FONT_PIXELS)
        canvas.sigDeviceRangeChanged.connect(self._resized)

    def boundingRect(self) -> QRectF:
        return QRectF(0, 0, self._canvas.width(), _HEIGHT)

    def shapes(self) -> list[QRectF] | list[QPainterPath]:
        """Each connection's cell, or the shaft of its arrow."""
        if self.kind == GRAPH:
            places = self._places()
            return [self._shaft(places[a], places[b]) for a, b in self.pairs]
        rows, columns, side = self._grid()
        cell = QRectF(_TITLE + self.margin, _TITLE + self.margin, side, side)
        return [cell.translated(side * columns[b], side * rows[a]) for a, b in self.pairs]

    def connection_at(self, point: QPointF) -> int | None:
        """The one that a click there means."""

        def away(shape: QRectF | QPainterPath) -> float:
            if isinstance(shape, QRectF):
                return 0 if shape.contains(point) else math.inf
            along = (shape.pointAtPercent(share) - point for share in np.linspace(0, 1, 60))
            return min(map(_length, along))

        distances = list(map(away, self.shapes()))
        return (
            int(np.argmin(distances)) if min(distances, default=math.inf) <= _PICK_PIXELS else None
        )

    def paint(self, painter: QPainter, *_: object) -> None:
        if self.pairs:
            painter.setFont(self.font)
            painter.setRenderHint(QPainter.RenderHint.Antialiasing, self.kind == GRAPH)
            ink = self._canvas.getAxis("left").textPen().color()
            (self._draw_graph if self.kind == GRAPH else self._draw_matrix)(painter, ink)

    def _resized(self, *_: object) -> None:
        self.prepareGeometryChange()

    def _grid(self) -> tuple[dict[int, int], dict[int, int], float]:
        """The row of each node that sends, the column of each that receives, and a cell's side."""
        rows, columns = (
            {node: at for at, node in enumerate(n for n in self.order if n in side)}
            for side in zip(*self.pairs, strict=True)
        )
        room = self.boundingRect().adjusted(_TITLE + self.margin, _TITLE + self.margin, -2, -2)
        side = min(room.width() / len(columns), room.height() / len(rows), _LARGEST_CELL)
        return rows, columns, side

    def _draw_matrix(self, painter: QPainter, ink: QColor) -> None:
        (rows, columns, side), start = self._grid(), _TITLE + self.margin
        width, height, faint = side * len(columns), side * len(rows), QColor(ink)
        faint.setAlphaF(0.25)
        painter.setPen(faint)
        for at in range(len(rows) + 1):
            painter.drawLine(QPointF(start, y := start + at * side), QPointF(start + width, y))
        for at in range(len(columns) + 1):
            painter.drawLine(QPointF(x := start + at * side, start), QPointF(x, start + height))
        for at, (cell, weight) in enumerate(zip(self.shapes(), self.weights, strict=True)):
            share = math.log(weight) / math.log(max(*self.weights, 2))
            colour = QColor.fromHsvF(QColor(BLUE).hueF(), 0.25 + 0.6 * share, 0.95)
            painter.fillRect(cell, QColor(ORANGE) if at == self.chosen else colour)
            if painter.fontMetrics().horizontalAdvance(str(weight)) <= side:
                painter.setPen(QColor("black"))
                painter.drawText(cell, _CENTRED | Qt.TextFlag.TextDontClip, str(weight))
        painter.setPen(ink)
        _turned(painter, QPointF(0, start + height / 2), -90, "From", QRectF(-50, 0, 100, _TITLE))
        painter.drawText(QRectF(start + width / 2 - 50, 0, 100, _TITLE), _CENTRED, "To")
        for node, at in rows.items():
            self._draw_node(painter, node, QPointF(start - 6, start + (at + 0.5) * side), 180, 3)
        for node, at in columns.items():
            self._draw_node(painter, node, QPointF(start + (at + 0.5) * side, start - 6), -90, 3)

    def _places(self) -> dict[int, QPointF]:
        """Around a circle, on which no node hides another."""
        box = self.boundingRect()
        radius, turn = min(box.width(), box.height()) / 2 - self.margin, math.tau / len(self.order)
        return {
            node: box.center() - radius * QPointF(math.cos(at * turn), math.sin(at * turn))
            for at, node in enumerate(self.order)
        }

    def _shaft(self, start: QPointF, end: QPointF) -> QPainterPath:
        """It bends inwards, and to one side, so that the arrow back lies beside it."""
        path, inwards = QPainterPath(start), _unit(self.boundingRect().center() - (start + end) / 2)
        if start == end:
            across = 22 * QPointF(inwards.y(), -inwards.x())
            first, last = (start + 45 * inwards + side for side in (across, -across))
            path.cubicTo(first, last, end + _NODE * _unit(last - end))
        else:
            along, middle = _unit(end - start), (start + end) / 2
            depth = min(45, _length(self.boundingRect().center() - middle))
            bend = middle + depth * inwards + 14 * QPointF(along.y(), -along.x())
            path.quadTo(bend, end + _NODE * _unit(bend - end))
        return path

    def _draw_graph(self, painter: QPainter, ink: QColor) -> None:
        shafts, most = self.shapes(), max(*self.weights, 3)
        for at in sorted(range(len(shafts)), key=lambda at: (at == self.chosen, -at)):
            shaft, colour = shafts[at], QColor(ORANGE if at == self.chosen else BLUE)
            assert isinstance(shaft, QPainterPath)
            width = 1 + 3 * (self.weights[at] - 1) / (most - 1)
            painter.strokePath(shaft, QPen(colour, width, cap=Qt.PenCapStyle.FlatCap))
            tip = shaft.pointAtPercent(1)
            back = (_HEAD + width) * _unit(shaft.pointAtPercent(0.9) - tip)
            wing = 0.4 * QPointF(back.y(), -back.x())
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(colour)
            painter.drawPolygon(QPolygonF([tip, tip + back + wing, tip + back - wing]))
            if self.weights[at] > 1 and (len(shafts) <= _MOST_NODES or at == self.chosen):
                painter.setPen(ink)
                along = _unit(shaft.pointAtPercent(0.55) - shaft.pointAtPercent(0.45))
                beside = shaft.pointAtPercent(0.5) + 11 * QPointF(along.y(), -along.x())
                _turned(painter, beside, 0, str(self.weights[at]), QRectF(-30, -10, 60, 20))
        painter.setPen(ink)
        for node, place in self._places().items():
            out = place - self.boundingRect().center()
            self._draw_node(painter, node, place, math.degrees(math.atan2(out.y(), out.x())), _NODE)

    def _draw_node(
        self, painter: QPainter, node: int, place: QPointF, angle: float, radius: float
    ) -> None:
        """A dot, and its name in the direction of `angle`, never upside down."""
        name, colour = self.nodes[node]
        painter.save()
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(colour)
        painter.drawEllipse(place, radius, radius)
        painter.restore()
        room = round(self.margin - radius - 5)
        text = painter.fontMetrics().elidedText(name, Qt.TextElideMode.ElideMiddle, room)
        box = QRectF(radius + 3, -10, room, 20)
        if abs(angle) <= 90:
            _turned(painter, place, angle, text, box, _LEFT)
        else:
            _turned(
                painter, place, angle + 180, text, box.translated(-2 * box.center().x(), 0), _RIGHT
            )


def _turned(
    painter: QPainter, at: QPointF, angle: float, text: str, box: QRectF, side: Any = _CENTRED
) -> None:
    painter.save()
    painter.translate(at)
    painter.rotate(angle)
    painter.drawText(box, side, text)
    painter.restore()


def _neighbours_together(pairs: list[list[int]]) -> list[int]:
    import networkx

    return list(networkx.dfs_preorder_nodes(networkx.Graph([*map(tuple, pairs)])))


def _length(vector: QPointF) -> float:
    return math.hypot(vector.x(), vector.y())


def _unit(vector: QPointF) -> QPointF:
    return vector / max(_length(vector), 1e-9)
