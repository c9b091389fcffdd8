"""Tables whose rows are made as they come on screen, so that any number costs nothing."""

from collections.abc import Container, Sequence

from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt, Signal
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QAbstractItemView, QSizePolicy, QTableView

_SHOWN = (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.EditRole)


class TextRows(QAbstractTableModel):
    """A subclass gives `rowCount` and `texts`."""

    titles: tuple[str, ...]
    editable: Container[int] = ()

    def texts(self, row: int) -> Sequence[str]:
        """One for each column."""
        raise NotImplementedError

    def text(self, row: int, column: int) -> str:
        """One of them. A subclass whose columns are costly gives this instead."""
        return self.texts(row)[column]

    def columnCount(self, parent: object = None) -> int:
        return len(self.titles)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> str | None:
        titled = role in _SHOWN and orientation == Qt.Orientation.Horizontal
        return self.titles[section] if titled else None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if index.column() in self.editable else flags

    def data(self, index: QModelIndex, role: int = 0) -> object:
        return self.text(index.row(), index.column()) if role in _SHOWN else None


class RowTable(QTableView):
    """Takes whatever height is left. A click on a row, or an arrow key, makes it `visited`."""

    visited = Signal(int)

    def __init__(self, rows: TextRows, tooltip: str, widths: Sequence[int]) -> None:
        super().__init__()
        self.setModel(rows)
        self.setToolTip(tooltip)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setEditTriggers(QAbstractItemView.EditTrigger.DoubleClicked)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(64)
        self.setWordWrap(False)
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(20)
        self.verticalHeader().setDefaultSectionSize(20)
        self.horizontalHeader().setStretchLastSection(True)
        for column, width in enumerate(widths):
            self.setColumnWidth(column, width)
        self.clicked.connect(lambda index: self.visited.emit(index.row()))

    def keyPressEvent(self, event: QKeyEvent) -> None:
        """The keys that mark a neuron must mean the row that the arrows have gone to."""
        before = self.currentIndex().row()
        super().keyPressEvent(event)
        if self.currentIndex().row() != before:
            self.visited.emit(self.currentIndex().row())
