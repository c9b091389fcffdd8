"""Small controls that every dock uses, so that they all look and behave alike."""

from collections.abc import Callable

from qtpy.QtCore import QEvent, QObject, QPoint, Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap, QPolygon
from qtpy.QtWidgets import (
    QComboBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QTabBar,
    QVBoxLayout,
    QWidget,
)

# These read on both a dark and a light ground.
BLUE, ORANGE, GREY = "#3d9be9", "#e8832a", "#8a8f98"
_EMPHASIS = """
QPushButton:enabled { background: #2667ab; color: white }
QPushButton:enabled:hover { background: #3279c2 }
"""
_TALLEST_FOOTER = 150


class Text(QLabel):
    """A wrapping label. It never reads its text as HTML, since names come from users."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # a long path must not widen the dock
        self.setText(text)


class MessageLabel(Text):
    """Text that takes no room while it is empty."""

    def setText(self, text: str) -> None:
        super().setText(text)
        self.setHidden(not text)


class Footer(QScrollArea):
    """Messages under a dock's controls, where they move no button. Past a height they scroll."""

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
            needed = min(max(text, 0), _TALLEST_FOOTER) + rim
            # If it shrank, a dock that is scrolled to its end would slide down under the mouse.
            held = dock.underMouse() and event.type() != QEvent.Type.Leave
            self.setFixedHeight(max(needed, self.height() * held))
        return super().eventFilter(watched, event)


class Key(QLabel):
    """What each colour stands for. The names are our own, and so may be set as HTML."""

    def __init__(self, colours: dict[str, str]) -> None:
        entries = (f'<font color="{colour}">■</font> {name}' for name, colour in colours.items())
        super().__init__(" &nbsp; ".join(entries))
        self.setMinimumWidth(1)


class Choice(QComboBox):
    """A combo box that a long entry does not widen."""

    def __init__(self, tooltip: str) -> None:
        super().__init__()
        self.setToolTip(tooltip)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(8)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        WheelGuard(self)


class WheelGuard(QObject):
    """The wheel scrolls the dock past a field, and changes only one that has been clicked."""

    def __init__(self, field: QWidget) -> None:
        super().__init__(field)
        field.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        field.installEventFilter(self)

    def eventFilter(self, field: QWidget, event: QEvent) -> bool:
        if passing := event.type() == QEvent.Type.Wheel and not field.hasFocus():
            event.ignore()
        return passing


class Fold(QWidget):
    """A heading that unfolds `content`. superqt's caps its height, and squeezes wrapping text."""

    def __init__(self, content: QWidget) -> None:
        super().__init__()
        self.heading, self._content = QPushButton(checkable=True), content
        self.heading.setStyleSheet("text-align: left; background: transparent")
        self.heading.toggled.connect(self._show)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.heading)
        layout.addWidget(content)
        self._show(False)

    def describe(self, title: str, tooltip: str) -> None:
        """Say what is inside."""
        self.heading.setText(title)
        self.heading.setToolTip(tooltip)

    def expand(self) -> None:
        """Unfold it."""
        self.heading.setChecked(True)

    def _show(self, unfolded: bool) -> None:
        down, right = ((2, 6), (30, 6), (16, 28)), ((6, 2), (6, 30), (28, 16))
        self.heading.setIcon(_arrow(*(down if unfolded else right)))
        self._content.setVisible(unfolded)


def _arrow(*corners: tuple[int, int]) -> QIcon:
    picture = QPixmap(32, 32)
    picture.fill(Qt.GlobalColor.transparent)
    with QPainter(picture) as painter:
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(QColor(GREY))
        painter.drawPolygon(QPolygon([QPoint(*corner) for corner in corners]))
    return QIcon(picture)


class Action(QPushButton):
    """A button that, while disabled, says what is missing."""

    def __init__(self, title: str, tooltip: str, on_click: Callable[[], None]) -> None:
        super().__init__(title)
        self._title = title
        self.setToolTip(tooltip)
        self.clicked.connect(lambda: on_click())

    def emphasise(self) -> None:
        """Mark it as the one to press."""
        self.setStyleSheet(_EMPHASIS)

    def retitle(self, title: str) -> None:
        """Have it read otherwise, from the next `set_missing` on."""
        self._title = title

    def set_missing(self, missing: str | None) -> None:
        """Enable the button, or disable it with the reason on its face."""
        self.setEnabled(missing is None)
        reason = f" ({missing})" if self._title.endswith(("?", "…")) else f": {missing}"
        self.setText(self._title + reason * bool(missing))


class Tabs(QWidget):
    """Pages under a row of tabs. Unlike Qt's own, it is only as tall as the page in front."""

    def __init__(self, pages: dict[str, QWidget]) -> None:
        super().__init__()
        self.bar, self._pages = QTabBar(drawBase=False), list(pages.values())
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 6, 0, 0)
        for widget in (self.bar, *self._pages):
            layout.addWidget(widget)
        self.bar.currentChanged.connect(self._show_page)
        for title in pages:
            self.bar.addTab(title)

    def _show_page(self, index: int) -> None:
        for at, page in enumerate(self._pages):
            page.setHidden(at != index)


def row(*widgets: QWidget) -> QWidget:
    """Widgets side by side."""
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    # Buttons share the row equally, so that one whose text changes does not move the rest.
    equal = all(isinstance(widget, QPushButton) for widget in widgets)
    for widget in widgets:
        layout.addWidget(widget, int(equal))
    return holder


def column(*widgets: QWidget) -> QWidget:
    """Widgets one under another."""
    holder = QWidget()
    layout = QVBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def form_on(widget: QWidget) -> QFormLayout:
    """The layout of labelled rows that all docks share."""
    form = QFormLayout(widget)
    form.setContentsMargins(0, 0, 0, 0)
    form.setVerticalSpacing(4)
    form.setRowWrapPolicy(QFormLayout.RowWrapPolicy.WrapLongRows)
    form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return form
