"""The table of neurons. It reads the project's arrays, so half a million rows cost nothing."""

import numpy as np
from qtpy.QtCore import QModelIndex, Qt, QTimer
from qtpy.QtGui import QColor, QGuiApplication

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edits.edit import Annotation
from napari_emseg.proofread.voxels import voxel_of
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.proofread.rows import Rows, Table
from napari_emseg.widgets.proofread.session import ProofreadSession

_ID, _SIZE, _STATUS, _NOTE = range(4)


class NeuronRows(Rows):
    """A sorted list of the neurons, as of the last `reload`."""

    titles, editable = ("Neuron", "Voxels", "Status", "Note"), _NOTE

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
        self._notes, bodies = dict(state.annotations), np.flatnonzero(self._sizes)
        if self._column in (_ID, _SIZE):
            keys = (self._ids, self._sizes)[self._column]
        else:  # few neurons have notes, so rank those texts and leave the rest at the default's
            part = self._column - _STATUS
            texts = sorted({Annotation()[part], *(note[part] for note in self._notes.values())})
            ranks = {text: rank for rank, text in enumerate(texts)}
            keys = np.full(len(self._ids), ranks[Annotation()[part]])
            for body, note in self._notes.items():
                keys[body : body + 1] = ranks[note[part]]
        self.bodies = bodies[np.argsort(keys[bodies])[:: -1 if self._descending else 1]]
        self.endResetModel()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self._column, self._descending = column, order == Qt.SortOrder.DescendingOrder
        self.reload()

    def rowCount(self, parent: object = None) -> int:
        return len(self.bodies)

    def texts(self, row: int) -> tuple[str, ...]:
        body = int(self.bodies[row])
        return (
            str(self._ids[body]),
            f"{self._sizes[body]:,}",
            *self._notes.get(body, Annotation())[:2],
        )

    def data(self, index: QModelIndex, role: int = 0) -> object:
        if role == Qt.ItemDataRole.DecorationRole and index.column() == _ID:
            return QColor.fromRgbF(*self._session.view.colours.rgb(self.neuron_in(index.row())))
        return super().data(index, role)

    def setData(self, index: QModelIndex, value: str, role: int = 2) -> bool:
        try:
            self._session.project.mark(self.neuron_in(index.row()), note=value)
        except InputError as error:
            self._session.say(f"The note was not kept. {for_the_window(error)}")
            return False
        self._session.after_edit()
        return True

    def neuron_in(self, row: int) -> int:
        """The id in a row."""
        return int(self._ids[self.bodies[row]])


class NeuronTable(Table):
    """Sorts by any column. A click goes to the neuron, and a double click edits its note."""

    def __init__(self, session: ProofreadSession) -> None:
        self._session, self.rows = session, NeuronRows(session)
        tooltip = "Click to go there, Shift-click to pin it in 3D. Double-click a note to write it."
        super().__init__(self.rows, tooltip, (80, 80, 60))
        self.horizontalHeader().setSortIndicator(_SIZE, Qt.SortOrder.DescendingOrder)
        self.setSortingEnabled(True)
        # Sorting may take a moment, so it waits until the edit itself has been drawn.
        self._soon = QTimer(self, singleShot=True, interval=150)
        self._soon.timeout.connect(self.rows.reload)
        self.rows.modelReset.connect(self._follow_selection)
        self.visited.connect(self._visit)
        session.edited.connect(self._soon.start)
        session.selected.connect(self._follow_selection)

    def write_note(self) -> None:
        """Open the selected neuron's note for typing."""
        self._soon.stop()
        self.rows.reload()
        self.edit(self.rows.index(self.currentIndex().row(), _NOTE))

    def _visit(self, row: int) -> None:
        session, body = self._session, int(self.rows.bodies[row])
        if self._soon.isActive():  # the row may stand for a neuron that is gone
            return
        if not QGuiApplication.keyboardModifiers() & Qt.KeyboardModifier.ShiftModifier:
            session.visit(body)
            return
        try:
            session.toggle_pin(voxel_of(session.state, body))
        except InputError as error:
            session.say(f"No change. {for_the_window(error)}")

    def _follow_selection(self) -> None:
        rows = np.flatnonzero(self.rows.bodies == self._session.body).tolist()
        if not rows:
            self.clearSelection()
        elif self.currentIndex().row() != rows[0] or not self.selectedIndexes():
            self.selectRow(rows[0])
