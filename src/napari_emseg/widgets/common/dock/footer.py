"""What a dock has to say, under its controls, so that no message moves a button."""

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget

_TALLEST = 150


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
