"""The places that a project keeps: its bookmarks, and the view in which it was left."""

from contextlib import suppress

from qtpy.QtCore import QEvent, QModelIndex, QObject, QTimer, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import Bookmark, LastView, Places
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.tables import RowTable, TextRows
from napari_emseg.widgets.proofread.actions import ToolAction, ToolActions
from napari_emseg.widgets.proofread.controls import Rack
from napari_emseg.widgets.proofread.go_to import corner, spelt_out
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.views.arrangement import Views

_NOTE = 1
_KEEPING_MS = 2000


class ViewKeeper(QObject):
    """Shows the `opening` view, emits `resumed`, and from then on keeps the view in the project."""

    resumed = Signal()

    def __init__(self, session: ProofreadSession, views: Views) -> None:
        super().__init__()
        self._session, self._views = session, views
        self.opening = session.project.places.view
        # Later, as napari fits its camera to a first layer only after telling us of it.
        self._resuming = QTimer(self, singleShot=True)
        self._resuming.timeout.connect(self._resume)
        self._soon = QTimer(self, singleShot=True, interval=_KEEPING_MS)
        self._soon.timeout.connect(self.keep)
        for signal in (session.selected, session.restyled, views.changed, session.navigator.moved):
            signal.connect(self._soon.start)
        views.canvas.window().installEventFilter(self)
        session.viewer.layers.events.removing.connect(self.keep)
        self._resuming.start()

    @property
    def view(self) -> LastView:
        """All that is needed to show the project as it is shown now."""
        session = self._session
        looks = self._views.layout, session.outlines, session.anchor, tuple(session.pins)
        return LastView(session.navigator.place, *looks)

    def keep(self) -> None:
        """Write it now."""
        session, project = self._session, self._session.project
        self._soon.stop()
        # Behind another dock, or without the layer, the camera is no longer the project's.
        ours = session.layer in session.viewer.layers and not session.resting
        if ours and project.writable and not self._resuming.isActive():
            with suppress(InputError):  # on a full disk, the next edit says so
                if (places := project.places).view != self.view:
                    project.places = Places(places.bookmarks, self.view)

    def close(self) -> None:
        """Write it for the last time."""
        self.keep()
        self._session.viewer.layers.events.removing.disconnect(self.keep)
        self._resuming.stop()

    def eventFilter(self, window: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Close:
            self.keep()
        return False

    def _resume(self) -> None:
        session = self._session
        if (view := self.opening) is not None:
            self._views.show(view.layout)
            session.navigator.show(view.place)
            session.restyle(outlines=view.outlines)
            session.select(view.selected)
            with suppress(InputError):
                session.pin(view.pinned)
        self.resumed.emit()
        if notice := session.project.places.notice:
            session.say(for_the_window(notice))


class BookmarkRows(TextRows):
    """A change shows only once it is on disk."""

    titles = ("z, y, x", "Note")

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.bookmarks = session, session.project.places.bookmarks
        self.editable = () if session.view.read_only else (_NOTE,)
        self._mark()

    def rowCount(self, parent: object = None) -> int:
        return len(self.bookmarks)

    def texts(self, row: int) -> tuple[str, str]:
        voxel, note = self.bookmarks[row]
        return ", ".join(map(str, corner(self._session.project.placement) + voxel)), note

    def setData(self, index: QModelIndex, value: str, role: int = 2) -> bool:
        bookmarks = list(self.bookmarks)
        bookmarks[index.row()] = bookmarks[index.row()]._replace(note=value)
        try:
            self._write(tuple(bookmarks))
        except InputError as error:
            self._session.say(f"The note was not kept. {for_the_window(error)}")
            return False
        self.dataChanged.emit(index, index)
        return True

    def replace(self, bookmarks: tuple[Bookmark, ...]) -> None:
        """Keep these in place of those before."""
        self.beginResetModel()
        try:
            self._write(bookmarks)
        finally:
            self.endResetModel()
        self._mark()

    def _write(self, bookmarks: tuple[Bookmark, ...]) -> None:
        project = self._session.project
        project.places = Places(bookmarks, project.places.view)
        self.bookmarks = bookmarks

    def _mark(self) -> None:
        voxels = [bookmark.voxel for bookmark in self.bookmarks]
        self._session.mark("bookmarks", Marks(voxels, "#ff7be5", "rings") if voxels else None)


class BookmarkPage(Rack):
    """A click goes to a bookmark, and a double click edits its note."""

    def __init__(self, session: ProofreadSession, actions: ToolActions) -> None:
        super().__init__()
        self._session, self.rows = session, BookmarkRows(session)
        tooltip = "Click to go there. Double-click a note to write it."
        self.table = RowTable(self.rows, tooltip, (110,))
        self.table.visited.connect(self._visit)
        buttons = actions.text_row(
            ToolAction("bookmark", "Bookmark here", "With a note.", self._add, writes=True),
            ToolAction("remove_bookmark", "Remove", "The chosen one.", self._remove, writes=True),
        )
        self.fill(buttons, growing=self.table)

    def _add(self) -> None:
        self.bring_forward()
        voxel, bookmarks = self._session.navigator.in_view, self.rows.bookmarks
        self.rows.replace((*bookmarks, Bookmark(voxel)))
        self._session.say(f"Bookmarked {self._spelt_out(voxel)}. Type a note, and press Enter.")
        self.table.setCurrentIndex(index := self.rows.index(len(bookmarks), _NOTE))
        self.table.edit(index)

    def _remove(self) -> None:
        if not self.table.selectedIndexes():
            raise InputError("click a bookmark first")
        bookmarks = list(self.rows.bookmarks)
        voxel, note = bookmarks.pop(self.table.currentIndex().row())
        self.rows.replace(tuple(bookmarks))
        self._session.say(f"Removed the bookmark at {self._spelt_out(voxel)}. {note}")

    def _visit(self, row: int) -> None:
        voxel, note = self.rows.bookmarks[row]
        self._session.go_to(voxel)
        self._session.say(note or f"Went to {self._spelt_out(voxel)}.")

    def _spelt_out(self, voxel: tuple[int, ...]) -> str:
        return spelt_out(voxel, self._session.project.placement)
