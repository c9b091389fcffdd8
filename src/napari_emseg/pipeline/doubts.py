"""A result that is plainly wrong: why, and what to do next."""

from enum import Enum, auto
from typing import NamedTuple

from napari_emseg.core.progress import CHECKING, Progress, Report

DOUBTFUL = "doubtful result:"


class Step(Enum):
    """The next steps that a dock can take for the user."""

    SET_THRESHOLD = auto()
    USE_BUNDLED = auto()
    USE_GENERAL = auto()
    OUTLINE_CELLS = auto()
    CHOOSE_IMAGE = auto()


class Doubt(NamedTuple):
    """The `cure` says in words what the `step` does. Only one step has a `threshold`."""

    cause: str
    cure: str
    step: Step
    threshold: float | None = None

    def tell(self, progress: Progress) -> None:
        """As a notice, whose preview is the doubt itself."""
        progress(Report(CHECKING, 1.0, f"{DOUBTFUL} {self.cause}; {self.cure}", self))
