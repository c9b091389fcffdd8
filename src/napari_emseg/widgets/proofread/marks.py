"""Points and lines that are drawn over every view, and the captions and scale bars of the views."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qtpy.QtCore import QLineF, QPointF, QRect, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen

from napari_emseg.widgets.common.drawing.page import length_in_words
from napari_emseg.widgets.common.drawing.panel import round_length
from napari_emseg.widgets.common.drawing.pixels import image_of, packed

AXIS_COLOURS = ("#6aa9ff", "#6fe36f", "#ff6b6b")
"""Of z, y and x: blue, green and red, as in neuroglancer."""
_CROSSHAIR_GAP, _NEAR = 9, 0.2
_LONGEST_BAR, _BAR_LEFT = 120, 64
_CROWD, _THRONG = 200, 3000


class Marks(NamedTuple):
    """(z, y, x) voxels as dots, rings, one line, or segments in pairs. `radius` is in pixels."""

    voxels: ArrayLike
    colour: str
    style: Literal["dots", "rings", "line", "segments"] = "dots"
    radius: float = 5.0
    caption: str = ""

    @property
    def points(self) -> np.ndarray:
        """The voxels as an (n, 3) array."""
        return np.asarray(self.voxels, float).reshape(-1, 3)

    @property
    def joined(self) -> bool:
        """Whether they are drawn as lines."""
        return self.style in ("line", "segments")


def draw_marks(painter: QPainter, marks: Marks, pixels: np.ndarray, strength: np.ndarray) -> None:
    """Draw each mark at its (x, y), with an opacity from 0 to 1."""
    if marks.joined:
        step = 2 if marks.style == "segments" else 1
        lines = np.hstack([pixels[:-1:step], pixels[1::step]])
        near = np.maximum(strength[:-1:step], strength[1::step]) > _NEAR
        near |= bool(marks.caption)
        # What lies in other sections shows too, faintly, as if from above.
        for chosen, opacity, rim in ((~near, 0.35, 0.0), (near, 1.0, 2.0)):
            painter.setOpacity(opacity)
            drawn = [QLineF(*line) for line in lines[chosen].tolist()]
            for colour, width in [("black", rim)] * bool(rim) + [(marks.colour, 0.0)]:
                painter.setPen(round_pen(colour, 2 * marks.radius + width))
                if drawn:
                    painter.drawLines(drawn)
        if marks.caption:
            x, y = pixels[pixels[:, 0].argmax()] + (9, 4)
            draw_text(painter, x, y, marks.caption, marks.colour)
    else:
        (xs, ys), window = pixels.T, painter.window()
        seen = (
            (strength > 0) & (xs >= 0) & (ys >= 0) & (xs < window.width()) & (ys < window.height())
        )
        if marks.style == "dots" and np.count_nonzero(seen) > _CROWD:
            _stamp(painter, marks.colour, xs[seen], ys[seen], strength[seen])
            return
        for (x, y), opacity in zip(pixels[seen].tolist(), strength[seen].tolist(), strict=True):
            painter.setOpacity(opacity)
            filled = marks.style == "dots"
            painter.setBrush(QColor(marks.colour) if filled else Qt.BrushStyle.NoBrush)
            pens = [("black", 1.0)] if filled else [("black", 4.0), (marks.colour, 2.0)]
            for colour, width in pens:
                painter.setPen(round_pen(colour, width))
                painter.drawEllipse(QPointF(x, y), marks.radius, marks.radius)
            if marks.caption:
                draw_text(painter, x + marks.radius + 4, y + 4, marks.caption, marks.colour)
    painter.setOpacity(1)
    painter.setBrush(Qt.BrushStyle.NoBrush)


def _stamp(
    painter: QPainter, colour: str, xs: np.ndarray, ys: np.ndarray, strength: np.ndarray
) -> None:
    """Dots in a crowd: as one picture, which is quick, and smaller, so that they hide less."""
    width, height = painter.window().width(), painter.window().height()
    opacity = np.zeros((height + 2, width + 2), np.uint8)
    at = ys.astype(np.intp) * (width + 2) + xs.astype(np.intp)
    np.maximum.at(opacity.ravel(), at, (255 * strength).astype(np.uint8))
    side = 1 if len(xs) > _THRONG else 3
    for _ in range(side - 1):
        opacity[1:] = np.maximum(opacity[1:], opacity[:-1])
        opacity[:, 1:] = np.maximum(opacity[:, 1:], opacity[:, :-1])
    shades = packed(np.tile(QColor(colour).getRgbF()[:3], (256, 1)), np.arange(256) / 255)
    painter.drawImage(-(side // 2), -(side // 2), image_of(shades.take(opacity)))


def draw_cross(painter: QPainter, at: np.ndarray, arms: dict[int, np.ndarray]) -> None:
    """A line each way along each axis's (x, y) arm. The middle is left clear, to be looked at."""
    for axis, arm in arms.items():
        if (length := np.hypot(*arm)) > _CROSSHAIR_GAP:
            painter.setPen(QPen(QColor(AXIS_COLOURS[axis]), 1))
            for way in (arm, -arm):
                painter.drawLine(QLineF(*(at + way * _CROSSHAIR_GAP / length), *(at + way)))


def draw_scale_bar(painter: QPainter, view: QRect, pixel: float, *, in_nm: bool) -> None:
    """At the foot of a view, in which one pixel is so long, in nm or else in voxels."""
    length = round_length(pixel * min(_LONGEST_BAR, max(view.width() / 3, 1)))
    bar = QRectF(_BAR_LEFT, view.height() - 14, length / pixel, 4)
    painter.fillRect(bar.adjusted(-1, -1, 1, 1), QColor(0, 0, 0, 150))
    painter.fillRect(bar, QColor("white"))
    draw_text(painter, bar.right() + 7, view.height() - 8, length_in_words(length, in_nm))


def draw_text(painter: QPainter, x: float, y: float, text: str, colour: str = "white") -> None:
    """Text that can be read on any ground."""
    box = painter.fontMetrics().boundingRect(text).translated(round(x), round(y))
    painter.fillRect(box.adjusted(-2, 0, 3, 0), QColor(0, 0, 0, 150))
    painter.setPen(QColor(colour))
    painter.drawText(QPointF(x, y), text)


def round_pen(colour: str, width: float) -> QPen:
    """One with round ends and corners."""
    pen = QPen(QColor(colour), width)
    pen.setCapStyle(Qt.PenCapStyle.RoundCap)
    pen.setJoinStyle(Qt.PenJoinStyle.RoundJoin)
    return pen
