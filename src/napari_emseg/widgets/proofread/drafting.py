"""Finding a draft's membranes in the background, and going on with the finished project."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtCore import QObject, Qt, QTimer
from qtpy.QtWidgets import QApplication, QLineEdit

from napari_emseg.proofread import discard_successor, is_draft, make_successor
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.proofread.panel import ToolPanel

_MEANWHILE = "You can edit already. Questions and splits get better once the membranes are found."
_WAITING = "The membranes are found. Press Esc to go on with them."
_POLL_MS = 200


class DraftFinisher(QObject):
    """Follows the panel that the dock has. It calls `switch` when that interrupts nothing.

    A draft that was left unfinished is taken up again in the same way, when it is next opened.
    """

    def __init__(
        self, dock: Dock, panel: Callable[[], ToolPanel | None], switch: Callable[[Path], None]
    ) -> None:
        super().__init__(dock)
        self._dock, self._panel_now, self._switch = dock, panel, switch
        self._panel: ToolPanel | None = None
        self._draft = Path()
        self._finding = self._found = False
        self._timer = QTimer(self, interval=_POLL_MS)
        self._timer.timeout.connect(self._step)
        dock.runner.busy_changed.connect(self._note_the_end)

    def watch(self) -> None:
        """The dock has a new panel."""
        self._timer.start()

    def _step(self) -> None:
        dock, panel = self._dock, self._panel_now()
        if self._panel is not None and panel is not self._panel:
            if self._finding:
                dock.runner.cancel()
            elif self._found:
                discard_successor(self._draft)
            self._panel, self._found = None, False
            dock.notices.setText("")
        project = panel.session.project if panel is not None else None
        if panel is None or project is None or not (project.writable and is_draft(project.folder)):
            self._timer.stop()
        elif dock.runner.busy:
            return
        elif self._panel is None:
            dock.start(partial(make_successor, project.folder), self._note_the_result)
            dock.notices.setText(_MEANWHILE)
            self._panel, self._draft, self._finding = panel, project.folder, True
        elif self._found and not (_at_work(panel) or _any_job(dock)):
            self._panel, self._found = None, False
            self._switch(self._draft)

    def _note_the_end(self) -> None:
        self._finding = False

    def _note_the_result(self, _: None) -> None:
        self._found = True
        self._dock.notices.setText(_WAITING)


def _any_job(dock: Dock) -> bool:
    """Another dock's may be reading the draft's files, or have an edit to make in it."""
    docks = dock.viewer.window.dock_widgets.values()
    return any(other.runner.busy for other in docks if isinstance(other, Dock))


def _at_work(panel: ToolPanel) -> bool:
    return bool(
        panel.mouse.tool != "select"
        or panel.review.asks
        or panel.session.resting
        or QApplication.mouseButtons() != Qt.MouseButton.NoButton
        or QApplication.activeModalWidget()
        or QApplication.activePopupWidget()
        or isinstance(QApplication.focusWidget(), QLineEdit)
    )
