"""What the panel's parts are laid out with, so that no message moves a button."""

import html
from collections.abc import Callable

from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QDialog, QLayout, QStackedWidget, QVBoxLayout, QWidget

from napari_emseg.widgets.common.controls.basic import Text


class Lines(Text):
    """Text of a fixed height."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count
        self.setAlignment(Qt.AlignmentFlag.AlignTop)

    def setText(self, text: str) -> None:
        super().setText(text)
        self.setToolTip(f"<p>{html.escape(text)}</p>")  # in case a narrow dock cuts it short

    def event(self, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.Polish, QEvent.Type.FontChange):
            self.setFixedHeight(self._count * self.fontMetrics().lineSpacing() + 8)
        return super().event(event)


class Rack(QWidget):
    """Rows of controls, one above the other."""

    def fill(self, *parts: QWidget | QLayout, growing: QWidget | None = None) -> None:
        """Lay these out. `growing` goes under them, and takes the room that is left."""
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 2, 0, 0)
        column.setSpacing(2)
        for part in parts:
            (column.addLayout if isinstance(part, QLayout) else column.addWidget)(part)
        if growing is None:
            column.addStretch()
        else:
            column.addWidget(growing, 1)

    def bring_forward(self) -> None:
        """For a page under tabs."""
        pages = self.parentWidget()
        assert isinstance(pages, QStackedWidget)
        pages.parentWidget().setCurrentWidget(self)


def steady(row: QLayout) -> QWidget:
    """A row that keeps its height, whichever of its controls show."""
    holder = QWidget()
    holder.setLayout(row)
    row.setContentsMargins(0, 0, 0, 0)
    holder.setFixedHeight(holder.fontMetrics().lineSpacing() + 10)
    return holder


def ask(dialog: QDialog, then: Callable[[], None]) -> None:
    """Open a dialog, and call `then` if it is accepted."""
    dialog.accepted.connect(then)
    dialog.finished.connect(dialog.deleteLater)
    dialog.open()
