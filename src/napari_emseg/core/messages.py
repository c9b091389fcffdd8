"""What a notice or an error says, as data that each front puts into its own words."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Self


class Setting(NamedTuple):
    """An option that a message names, by its keyword, and perhaps the value to give it."""

    name: str
    value: object = None


Text = str | tuple[str | Setting, ...]
"""Words, among which options may be named. A user's own text is never looked into."""
Wording = Callable[[Setting], str]


class Kind(Enum):
    """What a message is about, for code that treats some messages apart."""

    NOTE = auto()
    REFUSAL = auto()
    VOXEL_SIZE = auto()
    """The size that a file gives is absent or unsure, which no longer matters once one is given."""
    DOUBTFUL_RESULT = auto()
    WORSE_MODEL = auto()
    """A new model measured clearly worse than the one in use."""
    OUT_OF_TIME = auto()


def as_keyword(setting: Setting) -> str:
    """As a Python call spells it."""
    return f"`{setting.name}{'' if setting.value is None else f'={setting.value!r}'}`"


def as_flag(setting: Setting) -> str:
    """As the command line spells it."""
    flag = "--" + setting.name.replace("_", "-")
    return flag if setting.value is None or setting.value is True else f"{flag} {setting.value}"


def joined(*texts: Text) -> tuple[str | Setting, ...]:
    """One text after the other."""
    return tuple(part for text in texts for part in ((text,) if isinstance(text, str) else text))


@dataclass(frozen=True)
class Message:
    """What happened, and what the user can do about it. As a string it is in Python's words."""

    cause: Text
    cure: Text = ""
    kind: Kind = Kind.NOTE

    @property
    def options(self) -> tuple[Setting, ...]:
        """Those that it concerns."""
        return tuple(part for part in joined(self.cause, self.cure) if isinstance(part, Setting))

    def about(self, subject: object) -> Self:
        """For a cause that begins with its verb: the same, said of `subject`."""
        return dataclasses.replace(self, cause=joined(f"{subject} ", self.cause))

    def worded(self, wording: Wording) -> str:
        """One line of the form "cause; cure"."""
        opening = "doubtful result: " * (self.kind is Kind.DOUBTFUL_RESULT)
        parts = joined(opening, self.cause, "; " * bool(self.cure), self.cure)
        return "".join(part if isinstance(part, str) else wording(part) for part in parts)

    def __str__(self) -> str:
        return self.worded(as_keyword)
