"""Outlining by clicks in the window: consent to the download, and work ahead of the user."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QMessageBox, QWidget

from napari_emseg.core.blocks import moved
from napari_emseg.core.progress import Progress, Report, silent
from napari_emseg.painting.clicks import sam
from napari_emseg.painting.clicks.outliner import Outliner
from napari_emseg.painting.clicks.points import OutlineMethod
from napari_emseg.pipeline.job import Job
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.camera import box_in_view

Task = tuple[Callable[[Outliner, Progress], Any], Callable[[Any], object]]
"""What a worker is to do with the outliner, and what takes its result."""
_SETTLE_MS = 120
DOWNLOAD, FOLDER, WITHOUT = "Download", "Choose a folder…", "Do without"


def ask_for_weights(parent: QWidget) -> str:
    """One of the three answers, or "" if the question is closed."""
    box = QMessageBox(parent)
    box.setWindowTitle("Outline with one click")
    box.setText(
        f"Segment Anything outlines an organelle from one click. It needs {sam.NAME}, by Meta, "
        f"under the Apache 2.0 licence.\n\nDownload its {sam.MEGABYTES} MB from huggingface.co? "
        "Your images stay on this computer. Without it, a click outlines a whole cell."
    )
    role = QMessageBox.ButtonRole.ActionRole
    answers = {box.addButton(answer, role): answer for answer in (DOWNLOAD, FOLDER, WITHOUT)}
    # It opens on a key, and a further Space or Enter is no consent.
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
    box.exec()
    return answers.get(box.clickedButton(), "")


class _MadeOnce:
    """The outliner, which the first worker that needs it makes."""

    def __init__(self, method: OutlineMethod, job: Job) -> None:
        self._make, self._lock = partial(method.outliner, job), threading.Lock()
        self.made: Outliner | None = None

    def __call__(self, progress: Progress) -> Outliner:
        with self._lock:
            self.made = self.made or self._make(progress)
            return self.made


class Clicker(QObject):
    """Answers clicks in their order. In between, it prepares the view and the next sections.

    Attributes:
        doing: What a click would now have to wait for, or "".
    """

    changed, failed = Signal(), Signal()

    def __init__(self, dock: ChainDock) -> None:
        super().__init__(dock)
        self._dock, self.doing, self._watching = dock, "", False
        self._weights: OutlineMethod | None = None
        self._method = OutlineMethod("membranes")
        self._outliner: tuple[object, _MadeOnce] | None = None
        self._waiting: deque[Callable[[], Task | None]] = deque()
        self._answering, self._ahead = Runner(self), Runner(self)
        for runner in (self._answering, self._ahead):
            runner.reported.connect(self._report)
            runner.failed.connect(self._fail)
        self._timer = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self._timer.timeout.connect(self._go_on)

    @property
    def busy(self) -> bool:
        """Whether a click is still to be answered."""
        return self._answering.busy or bool(self._waiting)

    def choose(self, outline_by: str) -> str:
        """Take "sam" or "membranes", asking if need be. Returns what was taken, or ""."""
        if outline_by == "sam" and self._weights is None:
            answer = None if sam.weights_at_hand() else ask_for_weights(self._dock)
            title = f"A folder with the {sam.WEIGHTS} of {sam.NAME}"
            folder = saving.ask_for_folder(self._dock, title) if answer == FOLDER else None
            if "" in (answer, folder):
                return ""
            if answer == WITHOUT:
                outline_by = "membranes"
            else:
                self._weights = OutlineMethod("sam", folder, answer == DOWNLOAD)
        self._method = (outline_by == "sam" and self._weights) or OutlineMethod("membranes")
        return outline_by

    def outliner(self) -> _MadeOnce:
        """That of the dock's present settings."""
        dock, request = self._dock, self._dock.request()
        model = request.own_model if self._method.outline_by == "membranes" else None
        image = dock.registry.folder_of(dock.raw.required), dock.mask_choice.layer
        settings = self._method, model, image, request.raw.voxel_size, request.options
        if self._outliner is None or self._outliner[0] != settings:
            self._outliner = settings, _MadeOnce(self._method, request.job())
        return self._outliner[1]

    def watch(self, watching: bool) -> None:
        """Start or end the work ahead."""
        if watching != self._watching:
            self._watching, viewer = watching, self._dock.viewer
            camera = viewer.scene.camera.events
            for event in (camera.center, camera.zoom, viewer.dims.events.point):
                (event.connect if watching else event.disconnect)(self._view_moved)
        if watching:
            self._go_on()

    def ask(self, task: Callable[[], Task | None]) -> None:
        """Do a task in its turn. It is worked out only then, from what the last has left."""
        self._waiting.append(task)
        self._go_on()

    def stop(self) -> None:
        """Drop all work, and what has been prepared."""
        self.watch(False)
        self._waiting.clear()
        for runner in (self._answering, self._ahead):
            runner.cancel()
        self._outliner, self.doing = None, ""

    def _view_moved(self, _: object) -> None:
        self._timer.start()

    def _go_on(self, *_: object) -> None:
        while self._waiting and not self._answering.busy:
            if task := self._waiting.popleft()():
                self._answer(*task)
        if self._watching and not (self._answering.busy or self._ahead.busy):
            self._work_ahead()
        if not (self._answering.busy or self._ahead.busy):
            self.doing = ""
        self.changed.emit()

    def _answer(
        self, work: Callable[[Outliner, Progress], Any], take: Callable[[Any], object]
    ) -> None:
        outliner = self.outliner()

        def finish(result: object) -> None:
            take(result)
            self._go_on()

        self._answering.start(lambda progress: work(outliner(progress), progress), finish)

    def _work_ahead(self) -> None:
        """One crop at a time, so that a click never waits for more."""
        dock, raw = self._dock, self._dock.raw.layer
        if raw is None or not dock.voxel_size.usable:
            return
        outliner = self.outliner()
        if (made := outliner.made) is None:
            self._ahead.start(outliner, self._go_on)
            return
        view = box_in_view(dock.viewer, raw, made.shape)
        if view is None or view[0].stop - view[0].start > 1:
            return
        for step in (0, 1, -1):
            inside = 0 <= view[0].start + step < made.shape[0]
            if crops := inside and made.crops_ahead(moved(view, (step, 0, 0))):
                self.doing = "" if step else self.doing
                work = partial(made.prepare, crops[0])
                # No click waits for another section, so nothing is said of that.
                self._ahead.start(partial(_unreported, work) if step else work, self._go_on)
                return

    def _report(self, report: Report) -> None:
        self._dock.show_notice(report)
        if report.stage != self.doing:
            self.doing = report.stage
            self.changed.emit()

    def _fail(self, error: Exception) -> None:
        self._waiting.clear()
        self.doing = ""
        if self._outliner is None or self._outliner[1].made is None:
            self._weights = None  # so that another folder can be chosen
            self.stop()
            self.failed.emit()
        self.changed.emit()
        self._dock.show_error(error)


def _unreported(work: Callable[[Progress], object], _: Progress) -> object:
    return work(silent)
