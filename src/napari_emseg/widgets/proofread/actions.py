"""Buttons with keys, which work wherever in the window the focus is."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QGridLayout,
    QLineEdit,
    QPlainTextEdit,
    QPushButton,
    QTextEdit,
    QWidget,
)

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.drawing.questions import ANSWER_KEYS
from napari_emseg.widgets.proofread.session import ProofreadSession

KEYS = {
    "Four views": "Q",
    "3D": "G",
    "Outlines": "L",
    "Bare": "H",
    "Alone": "A",
    "Pin": "C",
    "Unpin all": "Shift+C",
    "Section before": "Left",
    "Section after": "Right",
    "Go to": "I",
    "Back": "Alt+Left",
    "Forward": "Alt+Right",
    "Bookmark": "Z",
    "Select": "V",
    "Merge": "M",
    "Detach": "D",
    "Split": "S",
    "Brush": "B",
    "Eraser": "E",
    "Add": "Shift+S",
    "Apply": "Enter",
    "Smaller": "[",
    "Larger": "]",
    "Undo": "Ctrl+Z",
    "Redo": "Ctrl+Y",
    "Clear": "Esc",
    "Review": "R",
    **ANSWER_KEYS,
    "Its errors": "O",
    "Next end": "J",
    "True end": "X",
    "Path": "P",
    "Note": "W",
    "To do": "T",
    "Done": "F",
    "Unsure": "U",
}
_OTHER_KEYS = {"Apply": ["Return"], "Redo": ["Ctrl+Shift+Z"]}
READ_ONLY = "This project is open read-only, so nothing can be changed in this window."


class Act(NamedTuple):
    """One thing that the user can do.

    Attributes:
        enabled, checked: Asked after every change.
        writes: It changes the project, and so needs one that is not read-only.
        repeats: A key that is held does it again. That is only for what changes nothing.
        let_go: Makes it last only while its key or button is down.
    """

    title: str
    tooltip: str
    do: Callable[[], object]
    enabled: Callable[[], object] = lambda: True
    checked: Callable[[], object] | None = None
    writes: bool = False
    repeats: bool = False
    let_go: Callable[[], object] | None = None


class Actions(QObject):
    """The keys work while `owner` shows, whichever of its pages is in front."""

    clicked = Signal()

    def __init__(self, session: ProofreadSession, owner: QWidget) -> None:
        super().__init__(owner)
        self._session, self._owner = session, owner
        self.buttons: dict[str, QPushButton] = {}
        self._acts: dict[str, Act] = {}
        self._shortcuts: list[QShortcut] = []
        self._held: Act | None = None
        self._resting = False
        QApplication.instance().focusChanged.connect(self._arm_keys)

    def grid(self, *acts: Act, columns: int = 3) -> QGridLayout:
        """Buttons for these, in rows."""
        grid = QGridLayout()
        grid.setSpacing(2)
        for index, act in enumerate(acts):
            grid.addWidget(self.button(act), *divmod(index, columns))
        return grid

    def button(self, act: Act, face: str | None = None) -> QPushButton:
        """A button for it, which shows its key if `KEYS` has one."""
        self.key(act)
        key = KEYS.get(act.title, "")
        face = face or (act.title if "+" in key else None)  # there is no room for a long key
        button = self.buttons[act.title] = QPushButton(face or f"{act.title}  {key}".strip())
        button.setToolTip(f"{act.tooltip} ({key})" if face and key else act.tooltip)
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.setCheckable(act.checked is not None)
        button.setStyleSheet("QPushButton { padding: 2px 1px; }")
        button.setMinimumWidth(24)
        if act.let_go is None:
            button.clicked.connect(partial(self._clicked, act))
        else:
            button.pressed.connect(act.do)
            button.released.connect(act.let_go)
        return button

    def key(self, act: Act) -> None:
        """Its key alone."""
        self._acts[act.title] = act
        for key in filter(None, (KEYS.get(act.title), *_OTHER_KEYS.get(act.title, ()))):
            shortcut = QShortcut(QKeySequence(key), self._owner)
            shortcut.setAutoRepeat(act.repeats)
            shortcut.activated.connect(partial(self.run, act.title))
            self._shortcuts.append(shortcut)

    def run(self, title: str) -> None:
        """Do it if it is enabled. Bad input becomes a message."""
        act = self._acts[title]
        try:
            if act.writes and self._session.view.read_only:
                self._session.say(READ_ONLY)
            elif act.enabled():
                act.do()
                if act.let_go is not None:
                    self._held = act
                    QApplication.instance().installEventFilter(self)
        except InputError as error:
            self._session.say(for_the_window(error))
        self.refresh()

    def refresh(self) -> None:
        """Bring the buttons up to date."""
        for title, button in self.buttons.items():
            act = self._acts[title]
            button.setEnabled(
                bool(act.enabled()) and not (act.writes and self._session.view.read_only)
            )
            if act.checked is not None:
                button.setChecked(bool(act.checked()))

    def rest(self, resting: bool) -> None:
        """Behind another dock, no key is ours."""
        self._resting = resting
        self._let_go()
        self._arm_keys()

    def eventFilter(self, target: QObject, event: QEvent) -> bool:
        """While a key is held. Its release may go to any widget, or to another program."""
        if event.type() == QEvent.Type.WindowDeactivate:
            self._let_go()
        elif event.type() == QEvent.Type.KeyRelease and self._held and not event.isAutoRepeat():
            ours = QKeySequence(event.key()) == QKeySequence(KEYS[self._held.title])
            # On a keyboard in another script, the release names another letter than the press.
            if ours or event.text().isalpha():
                self._let_go()
        return False

    def _let_go(self) -> None:
        if self._held is not None and self._held.let_go is not None:
            QApplication.instance().removeEventFilter(self)
            self._held.let_go()
            self._held = None

    def _clicked(self, act: Act, *_: object) -> None:
        self.clicked.emit()
        self.run(act.title)

    def _arm_keys(self, *_: object) -> None:
        """Text fields claim letters by themselves, but not Enter or Esc."""
        focused = QApplication.focusWidget()
        typing = isinstance(focused, QLineEdit | QAbstractSpinBox | QTextEdit | QPlainTextEdit)
        for shortcut in self._shortcuts:
            shortcut.setEnabled(not (typing or self._resting))
