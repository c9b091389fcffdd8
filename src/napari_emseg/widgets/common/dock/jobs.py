"""Running one computation at a time in a napari worker."""

import queue
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.boundaries.method import LearningCurve
from napari_emseg.core.compiling import is_compiling
from napari_emseg.core.errors import Cancelled, StopTraining
from napari_emseg.core.progress import Progress, Report

Result = TypeVar("Result")
_POLL_MS = 20
_REST_S, _LONGEST_REST_S, _REST_TO_WORK = 0.15, 0.5, 3


@dataclass(eq=False, repr=False)  # napari prints it at the end, when its widgets may be deleted
class _Job:
    """The worker and the window share only this. A dropped job's messages are never read."""

    on_result: Callable[[Any], object]
    messages: queue.SimpleQueue[tuple[str, Any]] = field(default_factory=queue.SimpleQueue)
    worker: Any = None
    stop_training: bool = False
    seen: set[tuple[str, type]] = field(default_factory=set)
    held: dict[type, Report] = field(default_factory=dict)  # the latest, by the type of preview
    due: float = 0.0

    def report(self, report: Report) -> None:
        if self.worker.abort_requested:
            raise Cancelled
        self.messages.put(("report", report))
        if self.stop_training and isinstance(report.preview, LearningCurve):
            raise StopTraining

    def run(self, work: Callable[[Progress], object]) -> None:
        try:
            self.messages.put(("result", work(self.report)))
        except Exception as error:
            self.messages.put(("error", error))


class Runner(QObject):
    """Starts jobs, and hands their reports and results over on the window's thread.

    Args:
        paced: A report outdates the last of its kind, so only a few a second are handed over.
            Each redraws the whole window, on cores that the job needs.
    """

    reported = Signal(object)
    failed = Signal(object)
    busy_changed, compiling = Signal(), Signal()

    def __init__(self, parent: QObject | None = None, *, paced: bool = False) -> None:
        super().__init__(parent)
        self._paced = paced
        self._job: _Job | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MS)
        self._timer.timeout.connect(self._deliver)

    @property
    def busy(self) -> bool:
        """Whether a result is awaited."""
        return self._job is not None

    def start(
        self, work: Callable[[Progress], Result], on_result: Callable[[Result], object]
    ) -> None:
        """Run `work(progress)`. A job that is still running is dropped."""
        self.cancel()
        job = self._job = _Job(on_result)
        job.worker = create_worker(job.run, work, _start_thread=False)  # type: ignore[arg-type]
        # Closing the window deletes the runner, and would leave the worker to run on.
        # No lambda: the garbage collector may empty one before it deletes the runner.
        self._on_deletion = self.destroyed.connect(job.worker.quit)
        job.worker.start()
        self._timer.start()
        self.busy_changed.emit()

    def stop_training(self) -> None:
        """End the job's training loop early. The job goes on from there."""
        if self._job is not None:
            self._job.stop_training = True

    def cancel(self) -> None:
        """Drop the job. Its worker ends at its next report."""
        if self._job is not None:
            self._job.worker.quit()
            self._finish()

    def _finish(self) -> None:
        self._job = None
        self.destroyed.disconnect(self._on_deletion)
        self._timer.stop()
        self.busy_changed.emit()

    def _deliver(self) -> None:
        job, deadline = self._job, time.monotonic() + _POLL_MS / 1000
        if job is not None and job.messages.empty() and is_compiling():
            self.compiling.emit()
        while job is not None and job is self._job and not job.messages.empty():
            kind, value = job.messages.get()
            if job.worker.abort_requested:  # napari asks this of every worker as it quits
                self._finish()
            elif kind != "report" or not self._hold(job, value):
                self._release(job)
                self._hand_over(job, kind, value)
            if time.monotonic() > deadline:
                return  # let the window draw before the next
        if job is not None and job.held and time.monotonic() > job.due:
            self._release(job)

    def _hold(self, job: _Job, report: Report) -> bool:
        """Keep it for later, unless it is a notice, adds up, or is the first of its kind."""
        kind = report.stage, type(report.preview)
        needed = report.message or (report.preview is not None and report.preview.adds_up)
        if not self._paced or needed or kind not in job.seen:
            job.seen.add(kind)
            return False
        job.held.pop(kind[1], None)
        job.held[kind[1]] = report
        return True

    def _release(self, job: _Job) -> None:
        held, job.held, start = job.held, {}, time.monotonic()
        for report in held.values():
            self._hand_over(job, "report", report)
        now = time.monotonic()
        job.due = now + min(_REST_S + _REST_TO_WORK * (now - start), _LONGEST_REST_S)

    def _hand_over(self, job: _Job, kind: str, value: Any) -> None:
        if job is not self._job:  # a listener has cancelled it
            return
        if kind == "report":
            self.reported.emit(value)
            return
        self._finish()
        if kind == "result":
            job.on_result(value)
        else:
            self.failed.emit(value)
