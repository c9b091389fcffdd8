"""Painting a section's graph with its caption and key, for the canvas and for the film."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QFont, QImage, QPainter, QPen, QPolygonF, QTransform

from napari_emseg.agglomerate.greedy import Standing
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.steering import Queues
from napari_emseg.core.blocks import corner_of
from napari_emseg.widgets.agglomerate import wording
from napari_emseg.widgets.agglomerate.section_graph import Cut, SectionGraph, Voxel

WAITING, RETURNED, FORBIDDEN, CHOSEN = "#ff9a1f", "#18e6ff", "#ff4040", "#ffff40"
_SPECIAL = {
    Standing.WAITING: WAITING,
    Standing.RETURNED: RETURNED,
    Standing.FORBIDDEN: FORBIDDEN,
    Standing.ACCEPTED: CHOSEN,
}
# At scores of 0, the threshold, just above it, and 1.
_SCALE = np.array([[0, 255, 70], [215, 255, 190], [255, 215, 255], [205, 70, 235]])
_TINTS = np.array([[0, 0, 0, 0], [255, 255, 255, 110], [255, 255, 64, 110]], np.uint8)
GROUND, _SHADE = QColor(17, 17, 17), QColor(0, 0, 0, 205)
_MOST_LABELS, _CAPTION_HEIGHT = 6, 64
_WRAPPED = int(Qt.TextFlag.TextWordWrap)


class GraphScene(NamedTuple):
    """All that is drawn over a section.

    Attributes:
        last: How many merges the run has in all.
        chosen, ring: An edge or -1, and a voxel of its contact.
    """

    graph: SectionGraph
    options: AgglomerationOptions
    last: int
    chosen: int = -1
    ring: Voxel | None = None


def colour_of(queues: Queues, edge: int) -> QColor:
    """That of its standing if this is special, and otherwise that of its score."""
    if special := _SPECIAL.get(queues.edges.standings[edge]):
        return QColor(special)
    return _colour_of_score(queues.edges.scores[edge], queues.threshold)


def _font(pixels: int, bold: bool = False) -> QFont:
    font = QFont()
    font.setPixelSize(pixels)
    font.setBold(bold)
    return font


def on_screen(points: np.ndarray, mapping: QTransform) -> np.ndarray:
    """Many points at once."""
    turn = [[mapping.m11(), mapping.m12()], [mapping.m21(), mapping.m22()]]
    return points @ np.array(turn) + (mapping.dx(), mapping.dy())


def mapping_of(cut: Cut, to_pixels: Callable[[np.ndarray], np.ndarray]) -> QTransform:
    """From the points of a graph to pixels, given what turns (z, y, x) voxels into (x, y)."""
    across, down, along = cut.axes
    voxels = np.zeros((3, 3))
    voxels[:, across] = cut.box[across].start
    voxels[1, along] = voxels[2, down] = 1
    pixels = to_pixels(voxels)
    return QTransform(*(pixels[1:] - pixels[0]).ravel().tolist(), *pixels[0].tolist())


def paint(painter: QPainter, scene: GraphScene, mapping: QTransform) -> None:
    """The graph, with the rule above it and the key below."""
    _paint_graph(painter, scene, mapping)
    _paint_caption(painter, scene, painter.window().width())
    _paint_key(painter, scene, painter.window().width(), painter.window().height())


def _paint_graph(painter: QPainter, scene: GraphScene, mapping: QTransform) -> None:
    graph, queues = scene.graph, scene.graph.queues
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    if scene.chosen >= 0:
        _tint(painter, graph, queues.edges.ends[scene.chosen], mapping)
    paths, standings = on_screen(graph.paths, mapping), queues.edges.standings[graph.edges]
    for path in np.argsort(standings, kind="stable").tolist():
        line, edge = QPolygonF([QPointF(*at) for at in paths[path].tolist()]), graph.edges[path]
        width = {Standing.BEYOND: 1.0, Standing.ACTIVE: 2.5}.get(standings[path], 4.0)
        if standings[path] != Standing.BEYOND:
            painter.setPen(_pen(_SHADE, width + 2))
            painter.drawPolyline(line)
        painter.setPen(_pen(colour_of(queues, edge), width))
        painter.drawPolyline(line)
    painter.setPen(_pen(_SHADE, 1))
    painter.setBrush(QColor("white"))
    for node in on_screen(graph.nodes, mapping).tolist():
        painter.drawEllipse(QPointF(*node), 3.0, 3.0)
    taken: list[QRectF] = []
    across, down, along = graph.cut.axes
    if scene.ring is not None and scene.ring[across] == graph.cut.box[across].start:
        at = mapping.map(QPointF(scene.ring[along], scene.ring[down]))
        painter.setBrush(Qt.BrushStyle.NoBrush)
        for pen in (_pen(_SHADE, 5), _pen(QColor(CHOSEN), 3)):
            painter.setPen(pen)
            painter.drawEllipse(at, 14.0, 14.0)
        _label(
            painter, queues, scene.chosen, at - QPointF(0, 14), taken, scene.chosen == queues.next
        )
    delayed = np.isin(standings, (Standing.WAITING, Standing.RETURNED))
    labelled = {scene.chosen} if taken else set()
    rise = (queues.edges.scores - queues.edges.before)[graph.edges]
    for path in sorted(np.flatnonzero(delayed).tolist(), key=rise.__getitem__):
        if (edge := int(graph.edges[path])) not in labelled and len(taken) < _MOST_LABELS:
            labelled.add(edge)
            _label(painter, queues, edge, QPointF(*paths[path, 1].tolist()), taken)


def _paint_caption(painter: QPainter, scene: GraphScene, width: float) -> None:
    rule = wording.rule(scene.options, scene.graph.queues)
    painter.setFont(_font(13))
    room = painter.boundingRect(QRectF(8, 26, width - 16, 200), _WRAPPED, rule)
    painter.fillRect(QRectF(0, 0, width, room.bottom() + 5), _SHADE)
    painter.setPen(QColor("white"))
    painter.drawText(room, _WRAPPED, rule)
    painter.setFont(_font(16, bold=True))
    painter.drawText(QPointF(8, 20), wording.heading(scene.options, scene.graph.queues, scene.last))


def _paint_key(painter: QPainter, scene: GraphScene, width: float, height: float) -> None:
    queues = scene.graph.queues
    entries = [
        (f"score ≤ {queues.threshold:.2f}: likely one neuron", _colour_of_score(0, 1)),
        ("higher: a membrane", _colour_of_score(1, 0)),
        *[("waits", QColor(WAITING)), ("is back", QColor(RETURNED))]
        * wording.delays(scene.options),
    ]
    if (queues.edges.standings == Standing.FORBIDDEN).any():
        entries.append(("forbidden", QColor(FORBIDDEN)))
    painter.setFont(_font(13))
    x, line, places = 8.0, 0, []
    for words, _ in entries:
        span = 22 + painter.fontMetrics().horizontalAdvance(words)
        x, line = (8.0, line + 1) if x + span > width else (x, line)
        places.append((x, line))
        x += span + 12
    top = height - 20 * (line + 1) - 4
    painter.fillRect(QRectF(0, top, width, height - top), _SHADE)
    painter.setPen(QColor("white"))
    for (words, colour), (x, line) in zip(entries, places, strict=True):
        painter.fillRect(QRectF(x, top + 20 * line + 10, 17, 4), colour)
        painter.drawText(QPointF(x + 22, top + 20 * line + 17), words)


def _colour_of_score(score: float, threshold: float) -> QColor:
    if score <= threshold:
        low, high, share = *_SCALE[:2], score / max(threshold, 1e-9)
    else:
        low, high, share = *_SCALE[2:], min((score - threshold) / max(1 - threshold, 1e-9), 1)
    return QColor(*np.rint(low + share * (high - low)).astype(int).tolist())


def _pen(colour: QColor, width: float) -> QPen:
    style, cap, join = Qt.PenStyle.SolidLine, Qt.PenCapStyle.RoundCap, Qt.PenJoinStyle.RoundJoin
    return QPen(colour, width, style, cap, join)


def _tint(painter: QPainter, graph: SectionGraph, ends: np.ndarray, mapping: QTransform) -> None:
    """The two regions of an edge."""
    pixels = _TINTS[(graph.regions == ends[0]) + 2 * (graph.regions == ends[1])]
    height, width = graph.regions.shape
    data = pixels.tobytes()  # the image does not keep it alive
    image = QImage(data, width, height, QImage.Format.Format_RGBA8888)
    top, left = (corner_of(graph.cut.box)[list(graph.cut.axes[1:])] - graph.stride / 2).tolist()
    painter.save()
    painter.setTransform(mapping, True)
    painter.drawImage(QRectF(left, top, width * graph.stride, height * graph.stride), image)
    painter.restore()


def _label(
    painter: QPainter,
    queues: Queues,
    edge: int,
    at: QPointF,
    taken: list[QRectF],
    is_next: bool = False,
) -> None:
    """An edge's scores above a point, unless they would cover another's."""
    waits = queues.edges.standings[edge] == Standing.WAITING and queues.round > 0
    words = "next: " * is_next + "waits: " * bool(waits) + wording.score_of(queues, edge)
    painter.setFont(_font(13, bold=True))
    width, view = painter.fontMetrics().horizontalAdvance(words) + 10, painter.window()
    box = QRectF(at.x() - width / 2, at.y() - 25, width, 19)
    if not view.contains(at.toPoint()):
        return
    box.moveLeft(min(max(box.left(), 0), view.width() - width))
    box.moveTop(max(box.top(), _CAPTION_HEIGHT))
    if not any(box.intersects(other) for other in taken):
        taken.append(box)
        painter.fillRect(box, _SHADE)
        painter.setPen(colour_of(queues, edge))
        painter.drawText(box, Qt.AlignmentFlag.AlignCenter, words)
