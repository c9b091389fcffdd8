"""How a long job reports, shows early results, and is cancelled."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from napari_emseg.core.errors import InputWarning

CHECKING = "Checking the input"


@dataclass(frozen=True)
class Report:
    """One message from a running job.

    Attributes:
        stage: What the job is doing, in the user's words.
        fraction: How much of that stage is done, from 0 to 1.
        notice: If not empty, a guess or conversion that the user should know of.
        preview: An early result for the docks to show. Its type is the stage's own.
    """

    stage: str
    fraction: float
    notice: str = ""
    preview: object = None


Progress = Callable[[Report], None]
"""Called often by a long job. Raising `Cancelled` from it ends the job."""


def unwatched(report: Report) -> None:
    """The `progress` of a caller who gave none: notices become warnings."""
    if report.notice:
        warnings.warn(report.notice, InputWarning, stacklevel=2)


def silent(report: Report) -> None:
    """The `progress` of work whose notices have been given already."""


def notify(progress: Progress, notice: str) -> None:
    """Tell the user of a guess or a conversion."""
    progress(Report(CHECKING, 1.0, notice))


def as_part(progress: Progress, stage: str, index: int, count: int) -> Progress:
    """Report a whole sub-job as part `index` of the `count` equal parts of `stage`."""
    return lambda report: progress(Report(stage, (index + report.fraction) / count))


Spread = Callable[[Callable[[Any], Any], Sequence[Any], str], list[Any]]
"""Maps a function over items under a stage's name, here or on a cluster, so both must pickle."""


def one_by_one(progress: Progress) -> Spread:
    """The `Spread` that needs no cluster."""

    def spread(function: Callable[[Any], Any], items: Sequence[Any], stage: str) -> list[Any]:
        return [function(item) for item in reported(items, stage, progress)]

    return spread


def reported(items: Sequence[Any], stage: str, progress: Progress) -> Iterator[Any]:
    """`items`, with a report before each and after the last."""
    for done, item in enumerate(items):
        progress(Report(stage, done / len(items)))
        yield item
    progress(Report(stage, 1.0))
