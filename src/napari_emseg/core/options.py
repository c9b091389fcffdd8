"""Options as frozen dataclasses, from which the CLI, the forms and the model file derive.

Modules that define options import nothing heavy, so that `emseg --help` stays quick.
"""

import dataclasses
import numbers
import typing
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting, as_flag

_captions: dict[str, str] = {}
_choice_captions: dict[str, Mapping[str, str]] = {}


@dataclass(frozen=True)
class Option:
    """The description of one option. A `default` of None means "decided from the input"."""

    name: str
    kind: type
    default: Any
    help: str
    limits: tuple[float, float] | None
    choices: Collection[str] | None
    several: bool
    caption: str
    only_with: tuple[str, Sequence[str]] | None

    @property
    def flag(self) -> str:
        """The option's name on the command line."""
        return as_flag(Setting(self.name))

    def checked(self, value: Any) -> Any:
        """`value` as this option's type, or an `InputError`."""
        if value is None and self.default is None:
            return None
        if self.several and isinstance(value, str | list | tuple):
            return self._checked_list(names_in(value) if isinstance(value, str) else value)
        self._require_choice(value)
        accepted = {int: numbers.Integral, float: numbers.Real}.get(self.kind, self.kind)
        if not isinstance(value, accepted):
            raise InputError(
                (Setting(self.name), f" takes {self.kind.__name__} values, not {value!r}")
            )
        if self.limits and not self.limits[0] <= self.kind(value) <= self.limits[1]:
            low, high = self.limits
            raise InputError(
                (Setting(self.name), f" is {value}"), f"give a value from {low:g} to {high:g}"
            )
        return self.kind(value)

    def _checked_list(self, names: Sequence[str]) -> str:
        for name in names:
            self._require_choice(name)
        return ",".join(name for name in self.choices or () if name in names) or "none"

    def _require_choice(self, value: object) -> None:
        if self.choices is not None and value not in self.choices:
            raise InputError(
                (Setting(self.name), f" cannot be {value!r}"), f"choose {', '.join(self.choices)}"
            )


def caption_of(name: str) -> str:
    """What the window calls an option. One with no caption goes by its own name."""
    return _captions.get(name) or name.replace("_", " ").capitalize()


def caption_of_choice(name: str, value: object) -> str:
    """What the window calls one value of an option."""
    return _choice_captions.get(name, {}).get(str(value), str(value))


def names_in(listed: str) -> tuple[str, ...]:
    """The choices in the value of an option that takes several."""
    return tuple(name for part in listed.split(",") if (name := part.strip()) not in ("", "none"))


def option(
    default: Any,
    help: str,
    *,
    limits: tuple[float, float] | None = None,
    choices: Sequence[str] | Mapping[str, str] | None = None,
    several: bool = False,
    caption: str = "",
    only_with: tuple[str, Sequence[str]] | None = None,
) -> Any:
    """Declare a field of an `Options` class.

    Args:
        choices: Its values, or a mapping from each to what the window calls it.
        several: Any number of the choices may be given, joined by commas, or "none".
        caption: What the window calls it, if its name will not do.
        only_with: Another option, and those of its values under which this one has an effect.
    """
    metadata: dict[str, Any] = {
        "help": help,
        "limits": limits,
        "choices": choices,
        "several": several,
    }
    metadata |= {"caption": caption, "only_with": only_with}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of every set of options: checks each value against its declaration."""

    kept_in_model: ClassVar[bool] = False
    """Whether a model stores these, so that its values are the defaults when it is applied."""

    def __init_subclass__(cls) -> None:
        for name, field in vars(cls).items():
            if not isinstance(field, dataclasses.Field):
                continue
            if field.metadata["caption"]:
                _captions[name] = field.metadata["caption"]
            if isinstance(field.metadata["choices"], Mapping):
                _choice_captions[name] = field.metadata["choices"]

    def __post_init__(self) -> None:
        for described in self.describe():
            value = described.checked(getattr(self, described.name))
            object.__setattr__(self, described.name, value)

    @classmethod
    def describe(cls) -> list[Option]:
        """Every option of the class, in the order declared."""
        return [
            Option(
                field.name,
                (typing.get_args(field.type) or (field.type,))[0],  # `X | None` is an X
                field.default,
                **field.metadata,
            )
            for field in dataclasses.fields(cls)
        ]

    @classmethod
    def pick(cls, values: Mapping[str, object]) -> Self:
        """These options from the `values` that name them; None leaves the default."""
        return cls().updated(values)

    def updated(self, values: Mapping[str, object]) -> Self:
        """A copy, changed by the `values` that name these options and are not None."""
        names = {field.name for field in dataclasses.fields(self)}
        changes = {k: v for k, v in values.items() if k in names and v is not None}
        return dataclasses.replace(self, **changes)


_Set = TypeVar("_Set", bound=Options)


@dataclass(frozen=True, kw_only=True)
class OptionGroups:
    """The base of all that one call takes. Each field is a set of `Options`.

    Attributes:
        of_methods: The sets that the registered methods bring, which have no field.
    """

    of_methods: tuple[Options, ...] = ()

    def groups(self) -> list[Options]:
        """All of the sets."""
        return [*self._named().values(), *self.of_methods]

    def of(self, cls: type[_Set]) -> _Set:
        """The set of this class."""
        return next(group for group in self.groups() if isinstance(group, cls))

    def updated(self, values: Mapping[str, object]) -> Self:
        """A copy, changed by a call's keywords."""
        groups: dict[str, Any] = {name: own.updated(values) for name, own in self._named().items()}
        others = tuple(group.updated(values) for group in self.of_methods)
        return dataclasses.replace(self, **groups, of_methods=others)

    def values(self) -> dict[str, object]:
        """Every option, under its keyword."""
        return {name: value for group in self.groups() for name, value in vars(group).items()}

    def _named(self) -> dict[str, Options]:
        return {name: group for name, group in vars(self).items() if isinstance(group, Options)}


def declared_by(classes: Sequence[type[Options]], values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `values` that are options of `classes`."""
    known = _names_of(classes)
    return {name: value for name, value in values.items() if name in known}


def _names_of(classes: Sequence[type[Options]]) -> set[str]:
    return {described.name for cls in classes for described in cls.describe()}


def require_boolean(**values: object) -> None:
    """Raise `InputError` unless each keyword is True or False, as "no" would count as True."""
    for name, value in values.items():
        # NumPy's are told by their type's name, as this module imports nothing heavy.
        if type(value).__name__ != "bool":
            raise InputError(f"{name} cannot be {value!r}", "give True or False")


def refuse_unknown(values: Mapping[str, object], classes: Sequence[type[Options]]) -> None:
    """Raise `TypeError`, as any function would, for a keyword that no class declares."""
    known = _names_of(classes)
    if unknown := sorted(values.keys() - known):
        raise TypeError(f"unknown option {unknown[0]!r}; there are {', '.join(sorted(known))}")
