"""The list of classes: choose one to paint with, rename it, or give it another colour."""

from collections.abc import Sequence

from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from napari_emseg.boundaries.classes import USUAL_NAMES
from napari_emseg.painting.strokes import PaintClass

_MOST_ROWS = 6
_ROW_HEIGHT = 20


class ClassList(QTreeWidget):
    """Classes are numbered from 1 in both signals."""

    picked = Signal(int)
    renamed = Signal(int, str)

    def __init__(self) -> None:
        super().__init__(columnCount=2, headerHidden=True, rootIsDecorated=False)
        self.setToolTip("Click a class to paint it, and double-click to rename it.")
        self.header().setStretchLastSection(False)
        self.header().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.header().setSectionResizeMode(1, QHeaderView.ResizeMode.ResizeToContents)
        self.setEditTriggers(QTreeWidget.EditTrigger.NoEditTriggers)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # napari's keys stay with the brush
        self._fit(len(USUAL_NAMES))
        self.itemClicked.connect(lambda item: self.picked.emit(self._number(item)))
        self.itemDoubleClicked.connect(lambda item: self.editItem(item, 0))
        self.itemChanged.connect(lambda item: self.renamed.emit(self._number(item), item.text(0)))

    def show_classes(
        self, classes: Sequence[PaintClass], counts: Sequence[int], brush: int
    ) -> None:
        """Rows are changed in place, so that a name that is being typed is not disturbed."""
        self.blockSignals(True)
        while self.topLevelItemCount() > len(classes):
            self.takeTopLevelItem(len(classes))
        for index, (name, colour) in enumerate(classes):
            if (item := self.topLevelItem(index)) is None:
                item = QTreeWidgetItem(self)
                item.setSizeHint(0, QSize(1, _ROW_HEIGHT))
                item.setFlags(item.flags() | Qt.ItemFlag.ItemIsEditable)
            if item.data(0, Qt.ItemDataRole.UserRole) != colour:
                item.setData(0, Qt.ItemDataRole.UserRole, colour)
                item.setIcon(0, _swatch(colour))
            count = counts[index] if index < len(counts) else 0
            item.setText(0, name)
            item.setText(1, f"{count:,} px" if count else "")
            item.setSelected(index + 1 == brush)
        self.blockSignals(False)
        self._fit(len(classes))

    def _fit(self, rows: int) -> None:
        self.setFixedHeight(min(rows, _MOST_ROWS) * _ROW_HEIGHT + 2 * self.frameWidth() + 4)

    def _number(self, item: QTreeWidgetItem) -> int:
        return self.indexOfTopLevelItem(item) + 1


def _swatch(colour: str) -> QIcon:
    square, icon = QPixmap(14, 14), QIcon()
    square.fill(QColor(colour))
    for mode in (QIcon.Mode.Normal, QIcon.Mode.Selected):
        icon.addPixmap(square, mode)
    return icon
