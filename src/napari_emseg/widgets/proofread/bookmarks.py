"""The page of bookmarks, and keeping them and the last view in the project."""

from qtpy.QtCore import QModelIndex

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.storage.places import (
    Bookmark,
    LastView,
    Places,
    read_places,
    write_places,
)
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.proofread.coordinates import corner, spelt_out
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.rows import Rows, Table
from napari_emseg.widgets.proofread.session import ProofreadSession

_NOTE = 1


class BookmarkRows(Rows):
    """A change shows only once it is on disk."""

    titles = ("z, y, x", "Note")

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session = session
        self.places = read_places(session.store.path, session.view.shape)
        self.editable = None if session.view.read_only else _NOTE
        self._mark()

    def rowCount(self, parent: object = None) -> int:
        return len(self.places.bookmarks)

    def texts(self, row: int) -> tuple[str, str]:
        voxel, note = self.places.bookmarks[row]
        return ", ".join(map(str, corner(self._session.store.placement) + voxel)), note

    def setData(self, index: QModelIndex, value: str, role: int = 2) -> bool:
        bookmarks = list(self.places.bookmarks)
        bookmarks[index.row()] = bookmarks[index.row()]._replace(note=value)
        try:
            self._write(Places(tuple(bookmarks), self.places.view))
        except InputError as error:
            self._session.say(f"The note was not kept. {for_the_window(error)}")
            return False
        self.dataChanged.emit(index, index)
        return True

    def replace(self, bookmarks: tuple[Bookmark, ...]) -> None:
        """Keep these in place of those before."""
        self.beginResetModel()
        try:
            self._write(Places(bookmarks, self.places.view))
        finally:
            self.endResetModel()
        self._mark()

    def keep_view(self, view: LastView) -> None:
        """Keep this as the view in which the project opens."""
        if view != self.places.view:
            self._write(Places(self.places.bookmarks, view))

    def _write(self, places: Places) -> None:
        store = self._session.store
        if not store.writable:
            raise InputError("the project is open read-only")
        write_places(store.path, self._session.view.shape, places)
        self.places = places

    def _mark(self) -> None:
        voxels = [bookmark.voxel for bookmark in self.places.bookmarks]
        self._session.mark("bookmarks", Marks(voxels, "#ff7be5", "rings") if voxels else None)


class BookmarkTable(Table):
    """A click goes to a bookmark, and a double click edits its note."""

    def __init__(self, session: ProofreadSession) -> None:
        self._session, self.rows = session, BookmarkRows(session)
        super().__init__(self.rows, "Click to go there. Double-click a note to write it.", (110,))
        self.visited.connect(self._visit)

    def add(self) -> None:
        """Bookmark the crosshair, and open the note for typing."""
        voxel, bookmarks = self._session.navigator.in_view, self.rows.places.bookmarks
        self.rows.replace((*bookmarks, Bookmark(voxel)))
        self._session.say(f"Bookmarked {self._spelt_out(voxel)}. Type a note, and press Enter.")
        self.setCurrentIndex(index := self.rows.index(len(bookmarks), _NOTE))
        self.edit(index)

    def remove(self) -> None:
        """Delete the bookmark whose row is selected."""
        if not self.selectedIndexes():
            raise InputError("click a bookmark first")
        bookmarks = list(self.rows.places.bookmarks)
        voxel, note = bookmarks.pop(self.currentIndex().row())
        self.rows.replace(tuple(bookmarks))
        self._session.say(f"Removed the bookmark at {self._spelt_out(voxel)}. {note}")

    def _visit(self, row: int) -> None:
        voxel, note = self.rows.places.bookmarks[row]
        self._session.go_to(voxel)
        self._session.say(note or f"Went to {self._spelt_out(voxel)}.")

    def _spelt_out(self, voxel: tuple[int, ...]) -> str:
        return spelt_out(voxel, self._session.store.placement)
