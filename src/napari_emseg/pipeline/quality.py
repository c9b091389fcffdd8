"""A result that is plainly wrong: why, and what to do next."""

from dataclasses import dataclass
from enum import Enum, auto

from napari_emseg.core.messages import Kind, Message, Text
from napari_emseg.core.progress import CHECKING, Preview, Progress, Report


class Remedy(Enum):
    """The next steps that a dock can take for the user."""

    SET_THRESHOLD = auto()
    USE_BUNDLED = auto()
    USE_GENERAL = auto()
    OUTLINE_CELLS = auto()
    CHOOSE_IMAGE = auto()


@dataclass(frozen=True)
class QualityWarning(Preview):
    """The `cure` says in words what the `step` does. Only one step has a `threshold`."""

    cause: str
    cure: Text
    step: Remedy
    threshold: float | None = None

    def tell(self, progress: Progress) -> None:
        """As a notice, whose preview is the warning itself."""
        progress(Report(CHECKING, 1.0, Message(self.cause, self.cure, Kind.DOUBTFUL_RESULT), self))
