"""A grid of small grey patches, one of which can be picked."""

import math

import numpy as np
from qtpy.QtCore import QRect, Signal
from qtpy.QtGui import QColor, QImage, QMouseEvent, QPainter, QPen
from qtpy.QtWidgets import QSizePolicy, QWidget

LIT = "#ffe119"


class Mosaic(QWidget):
    """It makes its patches as large as `height` allows, and is hidden while it has none."""

    picked = Signal(int)

    def __init__(self, height: int, tooltip: str) -> None:
        super().__init__()
        self.setToolTip(tooltip)
        self.setFixedHeight(height)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.show_patches(np.empty((0, 1, 1), np.uint8))

    def show_patches(
        self,
        patches: np.ndarray,
        order: np.ndarray | None = None,
        colours: np.ndarray | None = None,
    ) -> None:
        """Show (patch, y, x) uint8 in an `order`, with none picked, and framed in RGB `colours`."""
        self.patches, self.current, self._colours = np.ascontiguousarray(patches), -1, colours
        self._order = np.arange(len(patches)) if order is None else order
        self._places = np.argsort(self._order)
        self.setVisible(len(patches) > 0)
        self.resizeEvent(None)

    def mark(self, index: int) -> None:
        """Ring a patch, or with -1 none."""
        self.current = index
        self.update()

    def square_of(self, index: int) -> QRect:
        """Where a patch is drawn, with its frame."""
        row, column = divmod(int(self._places[index]), self._columns)
        return QRect(column * self._pitch, row * self._pitch, self._pitch, self._pitch)

    def resizeEvent(self, event: object) -> None:
        count, columns = max(len(self.patches), 1), np.arange(1, self.width() + 2)
        pitches = np.minimum(self.width() // columns, self.height() // -(-count // columns))
        self._columns, self._pitch = int(columns[pitches.argmax()]), max(int(pitches.max()), 1)
        self.update()

    def paintEvent(self, event: object) -> None:
        painter, (height, width) = QPainter(self), self.patches.shape[1:]
        rim = math.ceil(self._pitch / 12) * (self._pitch > 4)
        for index, patch in enumerate(self.patches):
            square, picture = self.square_of(index), patch.tobytes()
            if self._colours is not None:
                painter.fillRect(square, QColor.fromRgbF(*self._colours[index].tolist()))
            grey = QImage(picture, width, height, width, QImage.Format.Format_Grayscale8)
            painter.drawImage(square.adjusted(rim, rim, -rim, -rim), grey)
        if self.current >= 0:
            painter.setPen(QPen(QColor(LIT), 3))
            painter.drawRect(self.square_of(self.current).adjusted(1, 1, -2, -2))
        painter.end()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        row, column = event.pos().y() // self._pitch, event.pos().x() // self._pitch
        if column < self._columns and (place := row * self._columns + column) < len(self.patches):
            self.picked.emit(int(self._order[place]))
