"""A rectangle of a page, on which to set words, lists, curves, pictures and legends."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from qtpy.QtCore import QLineF, QPointF, QRect, QRectF, Qt
from qtpy.QtGui import QColor, QFont, QFontMetrics, QPainter, QPen, QPolygonF

from napari_emseg.widgets.common.drawing.pixels import image_of, packed

LEFT, CENTRE, RIGHT = (
    Qt.AlignmentFlag.AlignLeft,
    Qt.AlignmentFlag.AlignHCenter,
    Qt.AlignmentFlag.AlignRight,
)
_LINE = 1.4
_MOST_POINTS = 1000


def round_length(most: float) -> float:
    """The longest of 1, 2, 5, 10, 20 and so on that is no more than `most`."""
    decade = 10.0 ** math.floor(math.log10(most))
    return decade * next((step for step in (5, 2) if step * decade <= most), 1)


def ticks_between(low: float, high: float) -> np.ndarray:
    """Two to seven round numbers."""
    step = round_length((high - low) / 2.5)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)


def number_in_words(value: float) -> str:
    """With no exponent, and no noughts after the point."""
    return f"{value + 0:,.10f}".rstrip("0").rstrip(".")


@dataclass(frozen=True)
class Panel:
    """Colours are names that Qt knows, such as "#3d9be9".

    Attributes:
        ink: The colour that reads on the page's background.
        letters: The height of the lettering, in pixels.
    """

    painter: QPainter
    box: QRect
    ink: str
    letters: int

    @property
    def shape(self) -> tuple[int, int]:
        """Its height and width."""
        return max(self.box.height(), 1), max(self.box.width(), 1)

    @property
    def line(self) -> int:
        """The height of a line of words."""
        return round(_LINE * self.letters)

    def part(self, left: float, top: float, width: float, height: float) -> "Panel":
        """One at this place within it."""
        box = QRect(*map(round, (left, top, width, height)))
        return dataclasses.replace(self, box=box.translated(self.box.topLeft()))

    def rows(self, *shares: float) -> list["Panel"]:
        """Parts one under another, whose heights are in these proportions."""
        return [self.part(0, at, self.shape[1], size) for at, size in self._spans(shares, 0)]

    def columns(self, *shares: float) -> list["Panel"]:
        """Parts side by side, whose widths are in these proportions."""
        return [self.part(at, 0, size, self.shape[0]) for at, size in self._spans(shares, 1)]

    def width_of(self, words: str) -> int:
        """In pixels."""
        return QFontMetrics(self._font()).horizontalAdvance(words) + 1

    def text(
        self,
        words: str,
        colour: str | None = None,
        bold: bool = False,
        align: Qt.AlignmentFlag = LEFT,
    ) -> None:
        """Lines that are too long are set smaller, and never cut."""
        font, width = self._font(bold), self.box.width()
        while font.pixelSize() > 1 and QFontMetrics(font).size(0, words).width() > width:
            font.setPixelSize(font.pixelSize() - 1)
        self.painter.setFont(font)
        self.painter.setPen(QColor(colour or self.ink))
        self.painter.drawText(self.box, Qt.AlignmentFlag.AlignVCenter | align, words)

    def picture(self, pixels: np.ndarray) -> None:
        """Pixels of its `shape`."""
        self.painter.drawImage(self.box.topLeft(), image_of(pixels))

    def listing(self, title: str, entries: Sequence[tuple[str, str | None]]) -> None:
        """Words and their colour, line by line, as far as there is room."""
        self._on_line(0).text(title, bold=True)
        room = max(self.shape[0] // self.line - 1, 1)
        if len(entries) > room:
            entries = [*entries[: room - 1], (f"and {len(entries) - room + 1:,} more", None)]
        for at, (words, colour) in enumerate(entries, 1):
            self._on_line(at).text(words, colour)

    def key(self, title: str, entries: Sequence[tuple[str, str]]) -> None:
        """A legend of names and their colours. A long one is set smaller, so that it is whole."""
        fitting = int(self.shape[0] / (len(entries) + 1) / _LINE)
        panel = dataclasses.replace(self, letters=max(min(self.letters, fitting), 1))
        panel._on_line(0).text(title, bold=True)
        side = 0.8 * panel.letters
        for at, (name, colour) in enumerate(entries, 1):
            swatch = panel.part(0, (at + 0.5) * panel.line - side / 2, side, side)
            self.painter.fillRect(swatch.box, QColor(colour))
            panel._on_line(at, indent=1.5 * side).text(name)

    def colour_bar(self, title: str, rgb: np.ndarray, ticks: Mapping[float, str]) -> None:
        """A legend of (n, 3) colours from bottom to top, with words at places from 0 to 1."""
        self._on_line(0).text(title, bold=True)
        top, side = 1.6 * self.line, self.letters
        height = max(self.shape[0] - top - self.line / 2, 1)
        bar = self.part(0, top, side, height)
        self.painter.drawImage(bar.box, image_of(packed(rgb[::-1])[:, None]))
        for place, words in ticks.items():
            y, thick = top + (1 - place) * (height - 1), max(side // 16, 1)
            self.painter.fillRect(self.part(side, y, side / 4, thick).box, QColor(self.ink))
            self.part(1.5 * side, y - side, self.shape[1] - 1.5 * side, 2 * side).text(words)

    def curve(
        self,
        series: Mapping[str, tuple[ArrayLike, str]],
        at: int,
        x_label: str = "merges",
        y_label: str = "",
    ) -> None:
        """Named values for 0, 1, 2 and so on, with their colours. They are faint beyond `at`."""
        curves = [(np.asarray(values, float), colour) for values, colour in series.values()]
        known = np.concatenate([values[np.isfinite(values)] for values, _ in curves])
        low, high = (known.min(), known.max()) if len(known) else (0, 1)
        spare = 0.05 * (high - low) or 1
        low, high, last = low - spare, high + spare, max(max(len(v) for v, _ in curves) - 1, 1)
        heading = [(y_label, self.ink)] * bool(y_label)
        if len(series) > 1 or not y_label:
            heading += [(name, colour) for name, (_, colour) in series.items()]
        widths = [self.width_of(words) * 1.2 for words, _ in heading]
        first_line = self.part(0, 0, min(sum(widths) + 4 * self.letters, self.shape[1]), self.line)
        for part, (words, colour) in zip(first_line.columns(*widths), heading, strict=True):
            part.text(words, colour, bold=True)
        y_ticks = {tick: number_in_words(tick) for tick in ticks_between(low, high)}
        left, line = max(map(self.width_of, y_ticks.values())) + self.letters / 2, self.line
        plot = self.part(left, 1.3 * line, self.shape[1] - left - line, self.shape[0] - 3.4 * line)
        (height, width), frame = plot.shape, QRectF(plot.box)

        def point(x: float, y: float) -> QPointF:
            return frame.topLeft() + QPointF(x / last * width, (high - y) / (high - low) * height)

        for tick, words in y_ticks.items():
            y = (high - tick) / (high - low) * height
            plot.part(-left, y - line / 2, left - self.letters / 3, line).text(words, align=RIGHT)
            self._stroke(self.ink, 0.04, 40).drawLine(QLineF(point(0, tick), point(last, tick)))
        for tick in ticks_between(0, max(last, 3)):
            if tick <= last:
                under = plot.part(tick / last * width - 3 * line, height, 6 * line, line)
                under.text(number_in_words(tick), align=CENTRE)
        plot.part(0, height + line, width, line).text(x_label, align=CENTRE)
        self.painter.save()
        self.painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        axes = frame.topLeft(), frame.bottomLeft(), frame.bottomRight()
        self._stroke(self.ink, 0.06).drawPolyline(QPolygonF(list(axes)))
        for values, colour in curves:
            for end, thickness, alpha in ((len(values), 0.08, 90), (at + 1, 0.16, 255)):
                xs = np.flatnonzero(np.isfinite(values[:end]))
                xs = np.r_[xs[:: len(xs) // _MOST_POINTS + 1], xs[-1:]].tolist()
                points = [point(x, values[x]) for x in xs]
                self._stroke(colour, thickness, alpha).drawPolyline(QPolygonF(points))
            if points:
                self._stroke(colour, 0.6).drawPoint(points[-1])
        self.painter.restore()

    def _stroke(self, colour: str, letters_thick: float, alpha: int = 255) -> QPainter:
        ink = QColor(colour)
        ink.setAlpha(alpha)
        pen = QPen(ink, max(letters_thick * self.letters, 1))
        pen.setCapStyle(Qt.PenCapStyle.RoundCap)
        pen.setJoinStyle(Qt.PenJoinStyle.RoundJoin)
        self.painter.setPen(pen)
        return self.painter

    def _on_line(self, number: int, indent: float = 0) -> "Panel":
        return self.part(indent, number * self.line, self.shape[1] - indent, self.line)

    def _spans(self, shares: Sequence[float], axis: int) -> list[tuple[float, float]]:
        gap = self.letters / 2
        sizes = np.divide(shares, sum(shares)) * (self.shape[axis] - gap * (len(shares) - 1))
        return list(zip(np.cumsum(sizes + gap) - sizes - gap, sizes, strict=True))

    def _font(self, bold: bool = False) -> QFont:
        font = QFont()
        font.setPixelSize(self.letters)
        font.setBold(bold)
        font.setStyleStrategy(QFont.StyleStrategy.NoSubpixelAntialias)
        return font
