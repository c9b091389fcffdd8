"""How a long job reports, shows early results, and is cancelled."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from napari_emseg.core.errors import warn
from napari_emseg.core.messages import Kind, Message, Text

CHECKING = "Checking the input"


class Preview:
    """The base of the early results that a job may report. Each stage has its own."""

    adds_up: ClassVar[bool] = False
    """Whether it adds to those before it. If not, it outdates them, and they may be skipped."""


@dataclass(frozen=True)
class Report:
    """One message from a running job.

    Attributes:
        stage: What the job is doing, in the user's words.
        fraction: How much of that stage is done, from 0 to 1.
        message: The `notice`, as data.
        preview: An early result for the docks to show.
    """

    stage: str
    fraction: float
    message: Message | None = None
    preview: Preview | None = None

    @property
    def notice(self) -> str:
        """If not empty, a guess or conversion that the user should know of."""
        return "" if self.message is None else str(self.message)


Progress = Callable[[Report], None]
"""Called often by a long job. Raising `Cancelled` from it ends the job."""


def unwatched(report: Report) -> None:
    """The `progress` of a caller who gave none: notices become warnings."""
    if report.message:
        warn(report.message)


def silent(report: Report) -> None:
    """The `progress` of work whose notices have been given already."""


def notify(progress: Progress, cause: Text, cure: Text = "", kind: Kind = Kind.NOTE) -> None:
    """Tell the user of a guess or a conversion."""
    pass_on(progress, Message(cause, cure, kind))


def pass_on(progress: Progress, *messages: Message) -> None:
    """The same, for messages that are made already."""
    for message in messages:
        progress(Report(CHECKING, 1.0, message))


def as_part(
    progress: Progress, stage: str, index: int, count: int, *, notices: bool = True
) -> Progress:
    """Report a whole sub-job as part `index` of the `count` equal parts of `stage`.

    Args:
        notices: False for a trial or a repeat, whose notices do not concern the user's result.
    """
    return lambda report: progress(
        Report(stage, (index + report.fraction) / count, report.message if notices else None)
    )


TaskMap = Callable[[Callable[[Any], Any], Sequence[Any], str], list[Any]]
"""Maps a function over items under a stage's name, here or on a cluster, so both must pickle."""


def one_by_one(progress: Progress) -> TaskMap:
    """The `TaskMap` that needs no cluster."""

    def map_tasks(function: Callable[[Any], Any], items: Sequence[Any], stage: str) -> list[Any]:
        return [function(item) for item in reported(items, stage, progress)]

    return map_tasks


def reported(items: Sequence[Any], stage: str, progress: Progress) -> Iterator[Any]:
    """`items`, with a report before each and after the last."""
    for done, item in enumerate(items):
        progress(Report(stage, done / len(items)))
        yield item
    progress(Report(stage, 1.0))
