"""The rows of a form that set options."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import ComboBox, FloatSpinBox, Select, SpinBox
from qtpy.QtWidgets import QFormLayout

from napari_emseg.core.options import Option, Options, caption_of, caption_of_choice, names_in
from napari_emseg.widgets.common.controls.basic import WheelGuard

_AUTO = "auto"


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
        self._options = [o for cls in classes for o in _in_order(cls) if o.name not in without]
        self.fields = {option.name: _field(option) for option in self._options}
        for option in self._options:
            form, field = main if option.name in shown else folded, self.fields[option.name].native
            form.addRow(caption_of(option.name), field)
            form.labelForField(field).setToolTip(field.toolTip())
        self._withheld: set[str] = set()
        for name in self.fields.keys() & _leading(self._options):
            self.fields[name].native.currentIndexChanged.connect(self._show_those_that_apply)
        self._show_those_that_apply()

    def values(self) -> dict[str, Any]:
        """The keywords for a call. None stands for "auto"."""
        values = {option.name: self.fields[option.name].value for option in self._options}
        for option in self._options:
            if option.several:
                values[option.name] = option.checked(values[option.name])
            elif _is_auto(option, values[option.name]):
                values[option.name] = None
            else:
                values[option.name] = option.kind(values[option.name])
        return values

    def offer(self, cls: type[Options], shown: bool) -> None:
        """Show or hide the rows of one set of options."""
        names = {option.name for option in cls.describe()}
        self._withheld = self._withheld - names if shown else self._withheld | names
        self._show_those_that_apply()

    def show(self, values: dict[str, Any]) -> None:
        """Set the fields that `values` name."""
        for name in self.fields.keys() & values.keys():
            self.fields[name].value = values[name]
        self._show_those_that_apply()

    def _show_those_that_apply(self, *_: object) -> None:
        for option in self._options:
            name, field = option.name, self.fields[option.name]
            other, values = option.only_with or ("", ())
            applies = other not in self.fields or self.fields[other].value in values
            shown, row = applies and name not in self._withheld, field.native
            if row.isHidden() == shown:
                row.setVisible(shown)
                row.parent().layout().labelForField(row).setVisible(shown)


def _leading(options: Sequence[Option]) -> set[str]:
    return {option.only_with[0] for option in options if option.only_with}


def _in_order(cls: type[Options]) -> list[Option]:
    """An option that others depend on comes before them."""
    leading = _leading(cls.describe())
    return sorted(cls.describe(), key=lambda option: option.name not in leading)


def _is_auto(option: Option, value: Any) -> bool:
    return value < option.limits[0] if option.limits else option.default is None and value == _AUTO


def _captioned(option: Option) -> list[tuple[str, str]]:
    return [(caption_of_choice(option.name, value), value) for value in option.choices or ()]


def _field(option: Option) -> Any:
    if option.several:
        field = Select(choices=_captioned(option), value=list(names_in(option.default)))
        rows = field.native
        rows.setSelectionMode(rows.SelectionMode.MultiSelection)  # a click switches just one
        rows.setFixedHeight(min(rows.count(), 6) * rows.sizeHintForRow(0) + 10)
    elif option.choices is not None:
        # A dock always names a method. Any other choice can be left to the model.
        auto = [_AUTO] * (option.default is None and not option.name.endswith("method"))
        choices = [*zip(auto, auto, strict=True), *_captioned(option)]
        field = ComboBox(choices=choices, value=option.default or choices[0][1])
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
            field.native.setSpecialValueText(_AUTO)
            field.native.setDecimals(0 if option.kind is int else 2)
    field.tooltip = f"{option.help} ({option.flag})"
    field.native.setMinimumWidth(80)
    WheelGuard(field.native)
    return field
