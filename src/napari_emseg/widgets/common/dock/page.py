"""One page of a dock that has several under `Tabs`."""

from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_emseg.widgets.common.controls.basic import Fold, form_on
from napari_emseg.widgets.common.dock.base import Dock


class DockPage(QWidget):
    """A subclass fills `form` and `folded`. Its jobs and messages are those of its `dock`."""

    def __init__(self, dock: Dock) -> None:
        super().__init__()
        self.dock, shown, folded = dock, QWidget(), QWidget()
        self.form, self.folded = form_on(shown), form_on(folded)
        self.more = Fold(folded)
        self.more.describe("More options", "Settings that seldom need changing.")
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(shown)
        column.addWidget(self.more)

    def refresh(self) -> None:
        """Bring the buttons up to date with the chosen layers and the dock's job."""
        raise NotImplementedError
