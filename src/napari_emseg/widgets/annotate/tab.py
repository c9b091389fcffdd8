"""What the tabs of the Annotate dock share: their face to the dock, and their keys."""

from collections.abc import Callable
from typing import ClassVar

from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QAbstractButton, QWidget

from napari_emseg.widgets.common.dock.base import Dock


class Tab(QWidget):
    """One tab.

    Attributes:
        roles: Those of its layers, which are hidden while another dock is in front.
        train_row: If it trains a network, the column that takes the field of minutes.
    """

    roles: ClassVar[tuple[str, ...]] = ()
    train_row: QWidget | None = None

    def refresh(self) -> None:
        """Bring the controls up to date with the dock."""
        raise NotImplementedError

    def bring_forward(self, in_front: bool) -> None:
        """The user has turned to this tab, or to another."""

    def stop(self) -> None:
        """The dock is being closed."""

    def add_key(self, dock: Dock, key: str, act: QAbstractButton | Callable[[], object]) -> None:
        """Have `key` press a button, or call a function, wherever the focus is while this shows."""
        if isinstance(act, QAbstractButton):
            native = QKeySequence(key).toString(QKeySequence.SequenceFormat.NativeText)
            act.setToolTip(f"{act.toolTip()} ({native})")
            act = act.click
        shortcut = QShortcut(QKeySequence(key), self)
        shortcut.setAutoRepeat(False)
        shortcut.activated.connect(act)
        dock.covered.connect(lambda: shortcut.setEnabled(False))
        dock.uncovered.connect(lambda: shortcut.setEnabled(True))
