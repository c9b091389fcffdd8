"""Small controls that every dock uses, so that they all look and behave alike."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import ComboBox, FloatSpinBox, Select, SpinBox
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QTabBar,
    QVBoxLayout,
    QWidget,
)

from napari_emseg.core.options import Option, Options, names_in


class Text(QLabel):
    """A wrapping label. It never reads its text as HTML, since names come from users."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # a long path must not widen the dock
        self.setText(text)


class Message(Text):
    """Text that takes no room while it is empty."""

    def setText(self, text: str) -> None:
        super().setText(text)
        self.setHidden(not text)


class Choice(QComboBox):
    """A combo box that a long entry does not widen."""

    def __init__(self, tooltip: str) -> None:
        super().__init__()
        self.setToolTip(tooltip)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(8)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)


class Action(QPushButton):
    """A button that, while disabled, says what is missing."""

    def __init__(self, title: str, tooltip: str, on_click: Callable[[], None]) -> None:
        super().__init__(title)
        self._title = title
        self.setToolTip(tooltip)
        self.clicked.connect(lambda: on_click())

    def set_missing(self, missing: str | None) -> None:
        """Enable the button, or disable it with the reason on its face."""
        self.setEnabled(missing is None)
        self.setText(f"{self._title}: {missing}" if missing else self._title)


class Tabs(QWidget):
    """Pages under a row of tabs. Unlike Qt's own, it is only as tall as the page in front."""

    def __init__(self, pages: dict[str, QWidget]) -> None:
        super().__init__()
        self.bar, self._pages = QTabBar(drawBase=False), list(pages.values())
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 6, 0, 0)
        for widget in (self.bar, *self._pages):
            column.addWidget(widget)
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
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def form_on(widget: QWidget) -> QFormLayout:
    """The layout of labelled rows that all docks share."""
    form = QFormLayout(widget)
    form.setContentsMargins(0, 0, 0, 0)
    form.setVerticalSpacing(4)
    form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return form


class OptionFields:
    """magicgui fields for sets of options, with their declared ranges, defaults and help.

    Args:
        main, folded: The forms for the options named in `shown`, and for the rest.
        without: Options that the dock offers in another way.
    """

    def __init__(
        self,
        classes: Sequence[type[Options]],
        main: QFormLayout,
        folded: QFormLayout,
        shown: Sequence[str] = (),
        without: Sequence[str] = (),
    ) -> None:
        self._options = [o for cls in classes for o in cls.describe() if o.name not in without]
        self.fields = {option.name: _field(option) for option in self._options}
        for option in self._options:
            label = option.name.replace("_", " ").capitalize()
            (main if option.name in shown else folded).addRow(
                label, self.fields[option.name].native
            )

    def values(self) -> dict[str, Any]:
        """The keywords for a call. None stands for "auto"."""
        values = {option.name: self.fields[option.name].value for option in self._options}
        for option in self._options:
            if option.several:
                values[option.name] = option.checked(values[option.name])
            elif option.limits and values[option.name] < option.limits[0]:
                values[option.name] = None
            else:
                values[option.name] = option.kind(values[option.name])
        return values

    def offer(self, cls: type[Options], shown: bool) -> None:
        """Show or hide the rows of one set of options."""
        for field in (self.fields[option.name].native for option in cls.describe()):
            if field.isHidden() == shown:
                field.setVisible(shown)
                field.parent().layout().labelForField(field).setVisible(shown)

    def show(self, values: dict[str, Any]) -> None:
        """Set the fields that `values` name."""
        for name in self.fields.keys() & values.keys():
            self.fields[name].value = values[name]


def _field(option: Option) -> Any:
    if option.several:
        field = Select(choices=list(option.choices or ()), value=list(names_in(option.default)))
        rows = field.native
        rows.setSelectionMode(rows.SelectionMode.MultiSelection)  # a click switches just one
        rows.setFixedHeight(min(rows.count(), 6) * rows.sizeHintForRow(0) + 10)
    elif option.choices is not None:
        field = ComboBox(choices=list(option.choices), value=option.default or option.choices[0])
    else:
        assert option.limits is not None
        low, high = option.limits
        step = 1 if option.kind is int else 0.01
        # magicgui's box for whole numbers cannot show a word.
        kind = SpinBox if option.kind is int and option.default is not None else FloatSpinBox
        # One step below its range, an optional number reads "auto".
        lowest = low - step if option.default is None else low
        value = lowest if option.default is None else option.default
        field = kind(value=value, min=lowest, max=high, step=step)
        if high > 1:
            field.native.setSingleStep(1)
        if option.default is None:
            field.native.setSpecialValueText("auto")
            field.native.setDecimals(0 if option.kind is int else 2)
    field.tooltip = option.help
    field.native.setMinimumWidth(80)
    return field
