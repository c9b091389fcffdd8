"""Asking which copies of a project to combine."""

from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QListWidget, QVBoxLayout, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import SUFFIX, require_project, require_room
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, Text, row
from napari_emseg.widgets.common.controls.messages import for_the_window

_ABOUT_COMBINING = (
    "Add the folder of each copy. Their edits are joined in a new project, and the copies stay as "
    "they are. Where they disagree, you will be asked."
)


class CombineDialog(QDialog):
    """Gathers the `copies`, and is accepted once the result has its `output`."""

    def __init__(self, parent: QWidget, first: Path | None) -> None:
        super().__init__(parent, windowTitle="Combine copies of a project")
        self.copies = [] if first is None else [first.resolve()]
        self.output = ""
        self.list, self.message = QListWidget(), Text(_ABOUT_COMBINING)
        self.list.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.add_button = Action("Add a copy…", f"Its {SUFFIX} folder.", self._add)
        self.remove_button = Action("Remove", "Take the chosen copy off the list.", self._remove)
        self.combine_button = Action("Combine…", "Choose where to keep the result.", self._finish)
        column = QVBoxLayout(self)
        column.addWidget(self.message)
        column.addWidget(self.list)
        column.addWidget(row(self.add_button, self.remove_button))
        column.addWidget(row(self.combine_button, Action("Cancel", "", self.reject)))
        self.resize(480, 280)
        self._show_copies()

    def _add(self) -> None:
        if name := saving.ask_for_folder(self, "Add a copy"):
            try:
                require_project(path := Path(name).resolve())
            except InputError as error:
                self.message.setText(for_the_window(error))
                return
            self.copies = list(dict.fromkeys([*self.copies, path]))
            self._show_copies()

    def _remove(self) -> None:
        del self.copies[self.list.currentRow()]
        self._show_copies()

    def _finish(self) -> None:
        kinds = {SUFFIX: "Projects"}
        if name := saving.ask_where_to_save(self, "Keep the combined project", kinds, "combined"):
            self.output = name.removesuffix(SUFFIX) + SUFFIX
            try:
                require_room(Path(self.output), overwrite=False)
            except InputError as error:  # said here, so that the list need not be made again
                self.message.setText(for_the_window(error, {"overwrite": "choose another name"}))
                return
            self.accept()

    def _show_copies(self) -> None:
        self.message.setText(_ABOUT_COMBINING)
        self.list.clear()
        self.list.addItems(list(map(str, self.copies)))
        self.list.setCurrentRow(len(self.copies) - 1)
        self.remove_button.setEnabled(bool(self.copies))
        self.combine_button.set_missing("add two copies or more" if len(self.copies) < 2 else None)
