"""What a dock has to say, under its controls, so that no message moves a button."""

from collections.abc import Callable

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget

from napari_emseg.pipeline.doubts import Doubt, Step
from napari_emseg.widgets.common.controls.basic import ORANGE, Action, Text

_TALLEST = 150
_TITLES = {
    Step.SET_THRESHOLD: "Set the threshold to {}",
    Step.USE_BUNDLED: "Use the bundled model",
    Step.USE_GENERAL: "Use the general network",
    Step.OUTLINE_CELLS: "Outline some cells",
    Step.CHOOSE_IMAGE: "Choose another image",
}


class Footer(QScrollArea):
    """It is as tall as its messages, up to a limit beyond which they scroll."""

    def __init__(self, dock: QWidget, *messages: QWidget) -> None:
        super().__init__(widgetResizable=True, frameShape=QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        content = QWidget()
        self._column = QVBoxLayout(content)
        self._column.setContentsMargins(6, 2, 6, 2)
        self._column.setSpacing(2)
        for message in messages:
            self._column.addWidget(message)
        self._column.addStretch()
        self.setFixedHeight(0)
        self.setWidget(content)
        dock.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        kinds = (QEvent.Type.LayoutRequest, QEvent.Type.Resize, QEvent.Type.Leave)
        if event.type() in kinds and (dock := self.parentWidget()) is not None:
            rim = 2 * self.frameWidth()  # which napari's style sheet adds
            text = self._column.totalHeightForWidth(dock.width() - rim)
            needed = min(max(text, 0), _TALLEST) + rim
            # If it shrank, a dock that is scrolled to its end would slide down under the mouse.
            held = dock.underMouse() and event.type() != QEvent.Type.Leave
            self.setFixedHeight(max(needed, self.height() * held))
        return super().eventFilter(watched, event)


class DoubtBanner(QFrame):
    """Hidden until there is a doubt. Its button hands that to `take_step`."""

    def __init__(self, take_step: Callable[[Doubt], None]) -> None:
        super().__init__(objectName="doubt")
        self.setStyleSheet(f"#doubt {{ border: 2px solid {ORANGE}; border-radius: 4px; }}")
        self._take_step, self._doubt = take_step, Doubt("", "", Step.USE_BUNDLED)
        self.text, self.button = Text(), Action("", "Take the step that is advised.", self._take)
        self.text.setStyleSheet("font-weight: bold")
        column = QVBoxLayout(self)
        for widget in (self.text, self.button):
            column.addWidget(widget)
        self.hide()

    def warn(self, doubt: Doubt, message: str) -> None:
        """Show `message`, and offer the doubt's step."""
        self._doubt = doubt
        self.text.setText(message)
        self.button.setText(_TITLES[doubt.step].format(doubt.threshold))
        self.show()

    def _take(self) -> None:
        self.hide()
        self._take_step(self._doubt)
