"""Progress on standard error: a bar on a terminal, and a line for each stage in a log."""

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console

from napari_emseg.core.compiling import COMPILING, is_compiling
from napari_emseg.core.errors import InputWarning
from napari_emseg.core.messages import Kind, Message, Wording, as_flag, as_keyword
from napari_emseg.core.progress import CHECKING, Progress, Report
from napari_emseg.core.time_left import TimeLeft

_POLL_SECONDS, _QUIET_SECONDS, _LOG_SECONDS = 0.2, 2.0, 20.0


def progress_bar() -> AbstractContextManager[Progress]:
    """Use in a `with`. It gives a `progress` that shows each stage, its time left, and notices."""
    return terminal_progress(as_keyword)


@contextmanager
def terminal_progress(wording: Wording = as_flag) -> Iterator[Progress]:
    """A `progress` for one command."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = bars.TextColumn("{task.description}"), bars.BarColumn(), bars.TaskProgressColumn()
    logged: dict[str, int] = {}
    time_left = TimeLeft()
    stage, last_line, done = CHECKING, time.monotonic(), threading.Event()
    with bars.Progress(
        bars.SpinnerColumn(),
        *columns,
        bars.TextColumn("{task.fields[left]}"),
        console=console,
        transient=True,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("Starting", total=1.0, left="")

        def log(line: str) -> None:
            nonlocal last_line
            last_line = time.monotonic()
            console.print(line, emoji=False)

        def show(report: Report) -> None:
            nonlocal stage
            stage, quarter = report.stage, int(report.fraction * 4)
            left = time_left.after(report)
            is_overdue = left and time.monotonic() > last_line + _LOG_SECONDS
            if report.message:
                log(f"note: {report.message.worded(wording)}")
            elif not bar.disable:
                bar.update(task, description=stage, completed=report.fraction, left=left)
            # Bad input is found while checking, and its one line should stand alone.
            elif stage not in (CHECKING, COMPILING) and (
                quarter > logged.get(stage, -1) or is_overdue
            ):
                logged[stage] = quarter
                log(f"{stage}: {report.fraction:.0%}" + f", {left}" * bool(left))

        def show_compiling() -> None:
            while not done.wait(_POLL_SECONDS):
                if not bar.disable:
                    bar.update(task, description=COMPILING if is_compiling() else stage)
                elif logged and is_compiling() and time.monotonic() > last_line + _QUIET_SECONDS:
                    log(COMPILING)

        watcher = threading.Thread(target=show_compiling, daemon=True)
        watcher.start()
        try:
            yield show
        finally:
            done.set()
            watcher.join()


@contextmanager
def warnings_as_notes(has_voxel_size: bool) -> Iterator[None]:
    """Reading takes no `progress`, so its notices come as warnings.

    Args:
        has_voxel_size: The user has given one, and needs no word on the file's.
    """
    usual, shown = warnings.showwarning, set[Message]()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if not isinstance(message, InputWarning):
            usual(message, category, *where, **more)
        elif message.message not in shown:
            shown.add(message.message)
            if not (has_voxel_size and message.message.kind is Kind.VOXEL_SIZE):
                print(f"note: {message.message.worded(as_flag)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=InputWarning)
        warnings.showwarning = show
        yield
