"""What the user can do, as buttons and as keys that work wherever in the window the focus is."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from napari.utils.theme import get_theme
from qtpy.QtCore import QEvent, QObject, QSize, Qt, Signal
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QApplication,
    QHBoxLayout,
    QLineEdit,
    QPlainTextEdit,
    QPushButton,
    QTextEdit,
    QToolButton,
    QWidget,
)

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.drawing.questions import ANSWER_KEYS
from napari_emseg.widgets.proofread import icons
from napari_emseg.widgets.proofread.session import ProofreadSession

KEYS = {
    "four_views": "Q",
    "3d": "G",
    "outlines": "L",
    "bare": "H",
    "alone": "A",
    "pin": "C",
    "unpin_all": "Shift+C",
    "skeleton": "Shift+G",
    "section_before": "Left",
    "section_after": "Right",
    "go_to": "I",
    "back": "Alt+Left",
    "forward": "Alt+Right",
    "bookmark": "Z",
    "select": "V",
    "merge": "M",
    "detach": "D",
    "split": "S",
    "brush": "B",
    "eraser": "E",
    "ruler": "Shift+R",
    "synapse": "Shift+S",
    "apply": "Enter",
    "smaller": "[",
    "larger": "]",
    "undo": "Ctrl+Z",
    "redo": "Ctrl+Y",
    "clear": "Esc",
    "review": "R",
    **{answer.lower(): key for answer, key in ANSWER_KEYS.items()},
    **{f"candidate_{number}": str(number) for number in range(1, 5)},
    "reverse": "Shift+Y",
    "next_candidate": "Tab",
    "review_neuron": "O",
    "next_end": "J",
    "true_end": "X",
    "path": "P",
    "note": "W",
    "type": "Shift+T",
    "to_do": "T",
    "done": "F",
    "unsure": "U",
}
"""By the id of each action."""
_OTHER_KEYS = {"apply": ["Return"], "redo": ["Ctrl+Shift+Z"]}
READ_ONLY = "This project is open read-only, so nothing can be changed in this window."
_ICON_STYLE = """
QToolButton {{ background: transparent; border: none; border-radius: 4px; padding: 3px; }}
QToolButton:hover {{ background: {hover}; }}
QToolButton:checked, QToolButton:pressed {{ background: {chosen}; }}
"""


class ToolAction(NamedTuple):
    """One thing that the user can do.

    Attributes:
        id: Its name in `KEYS` and among the icons, which no rewording changes.
        enabled, checked: Asked after every change.
        writes: It changes the project, and so needs one that is not read-only.
        repeats: A key that is held does it again. That is only for what changes nothing.
        let_go: Makes it last only while its key or button is down.
    """

    id: str
    caption: str
    tooltip: str
    do: Callable[[], object]
    enabled: Callable[[], object] = lambda: True
    checked: Callable[[], object] | None = None
    writes: bool = False
    repeats: bool = False
    let_go: Callable[[], object] | None = None


def job_of(
    dock: Dock, action_id: str, caption: str, tooltip: str, do: Callable[[], object]
) -> ToolAction:
    """One that waits for the dock's running job."""
    return ToolAction(action_id, caption, tooltip, do, lambda: not dock.runner.busy)


class ToolActions(QObject):
    """Makes the buttons. The keys work while `owner` shows, whichever of its pages is in front."""

    clicked = Signal()

    def __init__(self, session: ProofreadSession, owner: QWidget) -> None:
        super().__init__(owner)
        self._session, self._owner = session, owner
        self.buttons: dict[str, QAbstractButton] = {}
        self._actions: dict[str, ToolAction] = {}
        self._shortcuts: list[QShortcut] = []
        self._held: ToolAction | None = None
        self._resting, self._stressed = False, ""
        QApplication.instance().focusChanged.connect(self._arm_keys)
        session.viewer.events.theme.connect(self._follow_theme)

    def text_row(self, *actions: ToolAction) -> QHBoxLayout:
        """Buttons with their captions, side by side."""
        row = QHBoxLayout()
        row.setSpacing(2)
        for action in actions:
            button = QPushButton(action.caption)
            button.setStyleSheet("QPushButton { padding: 2px 4px; }")
            button.setMinimumWidth(24)
            row.addWidget(self._bound(button, action))
        return row

    def icon_row(self, *actions: ToolAction) -> QHBoxLayout:
        """Buttons with their icons, side by side."""
        row = QHBoxLayout()
        row.setSpacing(2)
        for action in actions:
            button = QToolButton(text=action.caption, iconSize=QSize(icons.SIDE, icons.SIDE))
            row.addWidget(self._bound(button, action))
            self._draw_icon(action.id)
        return row

    def stress(self, action_id: str) -> None:
        """Make a text button stand out, as the one to begin with."""
        self._stressed = action_id
        self._follow_theme()

    def add_key(self, action: ToolAction) -> None:
        """Its key, with no button."""
        self._actions[action.id] = action
        for key in filter(None, (KEYS.get(action.id), *_OTHER_KEYS.get(action.id, ()))):
            shortcut = QShortcut(QKeySequence(key), self._owner)
            shortcut.setAutoRepeat(action.repeats)
            shortcut.activated.connect(partial(self.run, action.id))
            self._shortcuts.append(shortcut)

    def run(self, action_id: str) -> None:
        """Do it if it is enabled. Bad input becomes a message."""
        action = self._actions[action_id]
        try:
            if action.writes and self._session.view.read_only:
                self._session.say(READ_ONLY)
            elif action.enabled():
                action.do()
                if action.let_go is not None:
                    self._held = action
                    QApplication.instance().installEventFilter(self)
        except InputError as error:
            self._session.say(for_the_window(error))
        self.refresh()

    def refresh(self) -> None:
        """Bring the buttons up to date."""
        for action_id, button in self.buttons.items():
            action = self._actions[action_id]
            allowed = not (action.writes and self._session.view.read_only)
            button.setEnabled(bool(action.enabled()) and allowed)
            if action.checked is not None:
                button.setChecked(bool(action.checked()))

    def rest(self, resting: bool) -> None:
        """Behind another dock, no key is ours."""
        self._resting = resting
        self._let_go()
        self._arm_keys()

    def close(self) -> None:
        """Stop for good."""
        self.rest(True)
        self._session.viewer.events.theme.disconnect(self._follow_theme)

    def eventFilter(self, target: QObject, event: QEvent) -> bool:
        """While a key is held. Its release may go to any widget, or to another program."""
        if event.type() == QEvent.Type.WindowDeactivate:
            self._let_go()
        elif event.type() == QEvent.Type.KeyRelease and self._held and not event.isAutoRepeat():
            ours = QKeySequence(event.key()) == QKeySequence(KEYS[self._held.id])
            # On a keyboard in another script, the release names another letter than the press.
            if ours or event.text().isalpha():
                self._let_go()
        return False

    def _bound(self, button: QAbstractButton, action: ToolAction) -> QAbstractButton:
        self.add_key(action)
        self.buttons[action.id] = button
        key = QKeySequence(KEYS.get(action.id, "")).toString(QKeySequence.SequenceFormat.NativeText)
        button.setToolTip(f"{action.caption}{f' ({key})' * bool(key)}\n{action.tooltip}")
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.setCheckable(action.checked is not None)
        if action.let_go is None:
            button.clicked.connect(partial(self._clicked, action))
        else:
            button.pressed.connect(action.do)
            button.released.connect(action.let_go)
        return button

    def _draw_icon(self, action_id: str) -> None:
        button, theme = self.buttons[action_id], get_theme(self._session.viewer.theme)
        ink, hover, chosen = (
            colour.as_hex() for colour in (theme.text, theme.primary, theme.current)
        )
        button.setIcon(icons.icon_of(action_id, ink, self._owner.devicePixelRatioF()))
        button.setStyleSheet(_ICON_STYLE.format(hover=hover, chosen=chosen))

    def _follow_theme(self) -> None:
        for action_id, button in self.buttons.items():
            if isinstance(button, QToolButton):
                self._draw_icon(action_id)
            elif action_id == self._stressed:
                colour = get_theme(self._session.viewer.theme).current.as_hex()
                button.setStyleSheet(f"QPushButton {{ padding: 2px 4px; background: {colour}; }}")

    def _let_go(self) -> None:
        if self._held is not None and self._held.let_go is not None:
            QApplication.instance().removeEventFilter(self)
            self._held.let_go()
            self._held = None

    def _clicked(self, action: ToolAction, *_: object) -> None:
        self.clicked.emit()
        self.run(action.id)

    def _arm_keys(self, *_: object) -> None:
        """Text fields claim letters by themselves, but not Enter or Esc."""
        focused = QApplication.focusWidget()
        typing = isinstance(focused, QLineEdit | QAbstractSpinBox | QTextEdit | QPlainTextEdit)
        for shortcut in self._shortcuts:
            shortcut.setEnabled(not (typing or self._resting))
