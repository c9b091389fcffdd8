"""The table of neurons. It reads the project's arrays, so half a million rows cost nothing."""

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt, QTimer
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edit import Note
from napari_emseg.proofread.voxels import voxel_of
from napari_emseg.widgets.common.camera import go_to
from napari_emseg.widgets.proofread.session import ProofreadSession

_ID, _SIZE, _STATUS, _NOTE = range(4)
_TITLES = ("Neuron", "Voxels", "Status", "Note")
_SHOWN = (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.EditRole)


class NeuronRows(QAbstractTableModel):
    """A sorted list of the neurons, as of the last `reload`."""

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session = session
        self._column, self._descending = _SIZE, True
        self.reload()

    def reload(self) -> None:
        """Read the project again."""
        state = self._session.state
        self.beginResetModel()
        self._ids, self._sizes = state.ids.rows.copy(), state.network.body_size
        self._notes, bodies = dict(state.notes), np.flatnonzero(self._sizes)
        if self._column in (_ID, _SIZE):
            keys = (self._ids, self._sizes)[self._column]
        else:  # few neurons have notes, so rank those texts and leave the rest at the default's
            part = self._column - _STATUS
            texts = sorted({Note()[part], *(note[part] for note in self._notes.values())})
            ranks = {text: rank for rank, text in enumerate(texts)}
            keys = np.full(len(self._ids), ranks[Note()[part]])
            for body, note in self._notes.items():
                keys[body : body + 1] = ranks[note[part]]
        self.bodies = bodies[np.argsort(keys[bodies])[:: -1 if self._descending else 1]]
        self.endResetModel()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self._column, self._descending = column, order == Qt.SortOrder.DescendingOrder
        self.reload()

    def rowCount(self, parent: object = None) -> int:
        return len(self.bodies)

    def columnCount(self, parent: object = None) -> int:
        return len(_TITLES)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> str | None:
        return (
            _TITLES[section]
            if role in _SHOWN and orientation == Qt.Orientation.Horizontal
            else None
        )

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if index.column() == _NOTE else flags

    def data(self, index: QModelIndex, role: int = 0) -> str | None:
        if role not in _SHOWN:
            return None
        body = int(self.bodies[index.row()])
        row = str(self._ids[body]), f"{self._sizes[body]:,}", *self._notes.get(body, Note())
        return row[index.column()]

    def setData(self, index: QModelIndex, value: str, role: int = 2) -> bool:
        try:
            self._session.project.mark(self.neuron_in(index.row()), note=value)
        except InputError as error:
            self._session.say(f"The note was not kept: {error}.")
            return False
        self._session.after_edit()
        return True

    def neuron_in(self, row: int) -> int:
        """The id in a row."""
        return int(self._ids[self.bodies[row]])


class NeuronTable(QTableView):
    """Sorts by any column. A click goes to the neuron, and a double click edits its note."""

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.rows = session, NeuronRows(session)
        self.setModel(self.rows)
        self.setToolTip("Click a row to go there. Double-click a note to write it.")
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setEditTriggers(QAbstractItemView.EditTrigger.DoubleClicked)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(20)
        header = self.horizontalHeader()
        header.setDefaultSectionSize(72)
        header.setStretchLastSection(True)
        header.setSortIndicator(_SIZE, Qt.SortOrder.DescendingOrder)
        self.setSortingEnabled(True)
        self.setMinimumHeight(240)
        # Sorting may take a moment, so it waits until the edit itself has been drawn.
        self._soon = QTimer(self, singleShot=True, interval=150)
        self._soon.timeout.connect(self.rows.reload)
        self.rows.modelReset.connect(self._follow_selection)
        self.clicked.connect(self._visit)
        session.edited.connect(self._soon.start)
        session.selected.connect(self._follow_selection)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        """The keys that mark a neuron must mean the row that the arrows have gone to."""
        before = self.currentIndex().row()
        super().keyPressEvent(event)
        if self.currentIndex().row() != before:
            self._visit(self.currentIndex())

    def write_note(self) -> None:
        """Open the selected neuron's note for typing."""
        self._soon.stop()
        self.rows.reload()
        self.edit(self.rows.index(self.currentIndex().row(), _NOTE))

    def _visit(self, index: QModelIndex) -> None:
        session, body = self._session, int(self.rows.bodies[index.row()])
        if not self._soon.isActive():  # else the row may stand for a neuron that is gone
            voxel = voxel_of(session.state, body)
            session.point_out(voxel)
            go_to(session.viewer, session.layer, voxel)

    def _follow_selection(self) -> None:
        rows = np.flatnonzero(self.rows.bodies == self._session.body).tolist()
        if not rows:
            self.clearSelection()
        elif self.currentIndex().row() != rows[0] or not self.selectedIndexes():
            self.selectRow(rows[0])
