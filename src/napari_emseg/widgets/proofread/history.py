"""The edits so far: undo and redo, the page that lists them, and the name that new ones bear."""

from datetime import datetime
from functools import partial

from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtGui import QKeyEvent, QShowEvent
from qtpy.QtWidgets import QLabel, QLineEdit

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import Change, LogEntry
from napari_emseg.widgets.common.controls.basic import row
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.tables import RowTable, TextRows
from napari_emseg.widgets.proofread.actions import ToolAction
from napari_emseg.widgets.proofread.controls import Rack
from napari_emseg.widgets.proofread.go_to import spelt_out
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import ProofreadSession

_ANSWERS = {"confirm same": "answer: one neuron", "confirm different": "answer: two neurons"}


def undo_actions(session: ProofreadSession, mouse: MouseTools) -> list[ToolAction]:
    """Undo and redo. A click that waits for another is taken back before any edit."""

    def step(event: str) -> None:
        if event == "undo" and mouse.take_back_click():
            session.say("Took back the last click.")
        elif not (session.project.undo() if event == "undo" else session.project.redo()):
            session.say(f"There is nothing to {event}.")

    return [
        ToolAction("undo", "Undo", "Take back the last edit.", partial(step, "undo"), writes=True),
        ToolAction("redo", "Redo", "Make it again.", partial(step, "redo"), writes=True),
    ]


class HistoryRows(TextRows):
    """The project's log, the latest first."""

    titles = ("When", "By", "Edit", "Neurons")

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[LogEntry] = []

    def rowCount(self, parent: object = None) -> int:
        return len(self.entries)

    def texts(self, row: int) -> tuple[str, ...]:
        entry = self.entries[row]
        try:
            when = datetime.fromisoformat(entry.time).astimezone().strftime("%d %b %H:%M")
        except (ValueError, TypeError, OverflowError):
            when = str(entry.time)
        action = _ANSWERS.get(entry.action, entry.action)
        what = action if entry.event == "do" else f"{entry.event} {action}"
        return when, entry.author or "", what, ", ".join(map(str, entry.neurons))


class HistoryPage(Rack):
    """A click goes to the place of an edit. The log is read only while the page shows."""

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.rows, self.author = session, HistoryRows(), AuthorField(session)
        self.table = RowTable(self.rows, "Click an edit to go there.", (92, 60, 110))
        self.fill(row(QLabel("Your name"), self.author), growing=self.table)
        # A read-only window shows the neurons as they were on opening, and so must its list.
        self._fixed = session.project.history() if session.view.read_only else None
        self._soon = QTimer(self, singleShot=True, interval=150)
        self._soon.timeout.connect(self._reload)
        self.table.visited.connect(self._visit)
        session.edited.connect(self._follow)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._reload()

    def _follow(self, change: Change) -> None:
        """A tool that has made the edit says more afterwards. The console says nothing."""
        done = {"undo": "Undone", "redo": "Redone"}.get(change.event, "Edited")
        self._session.say(f"{done}: {_ANSWERS.get(change.action, change.action)}.")
        self._soon.start()

    def _reload(self) -> None:
        session = self._session
        if self.isVisible() and session.view.is_open:
            self.rows.beginResetModel()
            log = session.project.history() if self._fixed is None else self._fixed
            self.rows.entries = log[::-1]
            self.rows.endResetModel()

    def _visit(self, row: int) -> None:
        session, entry = self._session, self.rows.entries[row]
        when, author, what, _ = self.rows.texts(row)
        told = f"{what.capitalize()}, {when}{f', by {author}' * bool(author)}"
        if entry.voxel:
            session.go_to(entry.voxel)
            session.select(tuple(entry.voxel))
            session.say(f"{told}, at {spelt_out(entry.voxel, session.project.placement)}.")
        elif not entry.neurons:
            session.say(f"{told}. It has no one place to go to.")
        elif (neuron := entry.neurons[0]) in session.project:
            session.visit(neuron)
            session.say(f"{told}, of neuron {neuron}.")
        else:
            session.say(f"Neuron {neuron} has since been merged into another, or erased.")


class AuthorField(QLineEdit):
    """The name that new edits bear. `left` asks for the keys to be given back to the views."""

    left, renamed = Signal(), Signal(str)

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__(session.project.author)
        self._session = session
        self.setToolTip("The name that your edits bear. Type another, and press Enter.")
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setEnabled(not session.view.read_only)
        self.editingFinished.connect(self._rename)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.setText(self._session.project.author)
        super().keyPressEvent(event)
        if event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter, Qt.Key.Key_Escape):
            event.accept()
            self.left.emit()

    def _rename(self) -> None:
        session, project = self._session, self._session.project
        if self.text() != project.author:
            try:
                project.author = self.text()
                session.say(f"Your edits from here on are by {project.author}.")
                self.renamed.emit(project.author)
            except InputError as error:
                session.say(for_the_window(error))
            self.setText(project.author)
