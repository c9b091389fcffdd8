"""Progress on standard error: a bar on a terminal, and a line for each stage in a log."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console

from napari_emseg.core.errors import InputWarning
from napari_emseg.core.progress import CHECKING, Progress, Report


@contextmanager
def terminal_progress() -> Iterator[Progress]:
    """A `progress` for one command."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = bars.TextColumn("{task.description}"), bars.BarColumn(), bars.TaskProgressColumn()
    logged: dict[str, int] = {}
    with bars.Progress(
        *columns, console=console, transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("Starting", total=1.0)

        def show(report: Report) -> None:
            quarter = int(report.fraction * 4)
            if report.notice:
                console.print(f"note: {report.notice}", emoji=False)
            elif not bar.disable:
                bar.update(task, description=report.stage, completed=report.fraction)
            # Bad input is found while checking, and its one line should stand alone.
            elif report.stage != CHECKING and quarter > logged.get(report.stage, -1):
                logged[report.stage] = quarter
                console.print(f"{report.stage}: {report.fraction:.0%}")

        yield show


@contextmanager
def warnings_as_notes(has_voxel_size: bool) -> Iterator[None]:
    """Reading takes no `progress`, so its notices come as warnings.

    Args:
        has_voxel_size: The user has given one, and needs no word on the file's.
    """
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *where, **more)
        elif not (has_voxel_size and str(message).endswith("--voxel-size")):
            print(f"note: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=InputWarning)
        warnings.showwarning = show
        yield
