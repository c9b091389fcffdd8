"""The page that lists every edit, undo and redo."""

from datetime import datetime

from qtpy.QtCore import QTimer
from qtpy.QtGui import QShowEvent

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.storage.journal import LogEntry
from napari_emseg.widgets.proofread.coordinates import spelt_out
from napari_emseg.widgets.proofread.rows import Rows, Table
from napari_emseg.widgets.proofread.session import ProofreadSession

ANSWERS = {"confirm same": "answer: one neuron", "confirm different": "answer: two neurons"}


class HistoryRows(Rows):
    """The journal's log, the latest first."""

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
        action = ANSWERS.get(entry.action, entry.action)
        what = action if entry.event == "do" else f"{entry.event} {action}"
        return when, entry.author or "", what, ", ".join(map(str, entry.neurons))


class HistoryTable(Table):
    """A click goes to the place of an edit. The log is read only while the page shows."""

    def __init__(self, session: ProofreadSession) -> None:
        self._session, self.rows = session, HistoryRows()
        super().__init__(self.rows, "Click an edit to go there.", (92, 60, 110))
        # A read-only window shows the neurons as they were on opening, and so must its list.
        self._fixed = session.store.journal.log() if session.view.read_only else None
        self._soon = QTimer(self, singleShot=True, interval=150)
        self._soon.timeout.connect(self._reload)
        self.visited.connect(self._visit)
        session.edited.connect(self._soon.start)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._reload()

    def _reload(self) -> None:
        session = self._session
        if self.isVisible() and session.view.is_open:
            self.rows.beginResetModel()
            log = session.store.journal.log() if self._fixed is None else self._fixed
            self.rows.entries = log[::-1]
            self.rows.endResetModel()

    def _visit(self, row: int) -> None:
        session, entry = self._session, self.rows.entries[row]
        when, author, what, _ = self.rows.texts(row)
        told = f"{what.capitalize()}, {when}{f', by {author}' * bool(author)}"
        if entry.voxel:
            session.go_to(entry.voxel)
            session.select(tuple(entry.voxel))
            session.say(f"{told}, at {spelt_out(entry.voxel, session.store.placement)}.")
            return
        if not entry.neurons:
            session.say(f"{told}. It has no one place to go to.")
            return
        try:
            session.visit(session.store.body_of(entry.neurons[0]))
            session.say(f"{told}, of neuron {entry.neurons[0]}.")
        except InputError:
            session.say(f"Neuron {entry.neurons[0]} has since been merged into another, or erased.")
