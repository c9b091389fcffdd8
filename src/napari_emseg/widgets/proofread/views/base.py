"""What a section's view and the 3D view share: telling a click from a drag."""

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QWidget

from napari_emseg.widgets.common.controls.voxel_picker import CLICK_PIXELS
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import ProofreadSession

LEFT = Qt.MouseButton.LeftButton
WHEEL_STEP, WHEEL_ZOOM = 120, 1.15


class BaseView(QWidget):
    """A subclass says what a `drag` and a `click` do. Positions are (x, y) in pixels."""

    def __init__(self, session: ProofreadSession, tools: MouseTools, parent: QWidget) -> None:
        super().__init__(parent)
        self.session, self.tools = session, tools
        self.trail: list[np.ndarray] = []
        self.dragged = False
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        for signal in (session.navigator.moved, session.marked, session.restyled, session.selected):
            signal.connect(self.update)

    @property
    def middle(self) -> np.ndarray:
        """The view's middle."""
        return np.array([self.width(), self.height()]) / 2

    def drag(self, by: np.ndarray, event: QMouseEvent) -> None:
        """The mouse has moved, with a button down."""
        raise NotImplementedError

    def release(self, event: QMouseEvent) -> None:
        """The button has come up, at the end of `trail`."""
        raise NotImplementedError

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self.trail, self.dragged = [position_of(event)], False

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        """Its second click must not confirm what the first has only just been warned of."""
        self.trail = []

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self.trail and event.buttons() != Qt.MouseButton.NoButton:
            last = self.trail[-1 if self.dragged else 0]
            self.trail.append(position := position_of(event))
            self.dragged |= bool(np.abs(position - self.trail[0]).max() > CLICK_PIXELS)
            if self.dragged:
                self.drag(position - last, event)

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        if self.trail:
            self.trail.append(position_of(event))
            self.dragged |= bool(np.abs(self.trail[-1] - self.trail[0]).max() > CLICK_PIXELS)
            try:
                self.release(event)
            finally:
                self.trail = []
                self.update()


def position_of(event: QMouseEvent) -> np.ndarray:
    """Where a mouse or wheel event took place."""
    return np.array([event.position().x(), event.position().y()])


def shifted(event: QMouseEvent) -> bool:
    """Whether Shift was down."""
    return bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier)
