"""The selected neuron's open ends, and the path between two voxels. Both are traced in a worker."""

import threading
from collections.abc import Callable

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report
from napari_emseg.proofread.review.tracing import weakest_link
from napari_emseg.proofread.voxels import Voxel
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.drawing.questions import Glance
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.session import CLOSE_UP, ProofreadSession

_SETTLING_MS = 300  # a skeleton cannot be cancelled, so none is begun for a neuron in passing


class OpenEnds(QObject):
    """Marks them while they are `wanted`. `arrived` follows each move to one, the `end`."""

    arrived, changed = Signal(), Signal()

    def __init__(self, session: ProofreadSession, wanted: Callable[[], bool]) -> None:
        super().__init__()
        self._session, self._wanted, self.runner = session, wanted, Runner(self)
        self.end: Voxel | None = None
        self.ends: list[Voxel] | None = None
        self.glance = Glance()
        self._last: Voxel = ()
        self._tips: np.ndarray | None = None
        self._key, self._true_ends, self._stepping = b"", b"", False
        self._one_at_a_time = threading.Lock()
        self._soon = QTimer(self, singleShot=True, interval=_SETTLING_MS)
        self._soon.timeout.connect(self._find)
        self.runner.failed.connect(
            lambda error: session.say(f"No skeleton. {for_the_window(error)}")
        )
        session.pointed_out.connect(self.leave)
        session.pointed_out.connect(self._start_over)
        session.selected.connect(self.follow)
        session.resized.connect(self.follow)

    def follow(self) -> None:
        """Forget ends that are out of date, and soon find those that are wanted."""
        session, state = self._session, self._session.state
        key = session.key_of(state.members(session.body)) if session.body else b""
        key += repr(state.voxel_size).encode()  # a skeleton depends on it
        if key != self._key:
            self._key, self._tips, self.ends, self._stepping = key, None, None, False
            self.runner.cancel()
            session.mark("open ends", None)
            self.changed.emit()
        if self._tips is not None and self._true_ends != state.true_ends.rows.tobytes():
            self._show(self._tips)
        elif self._tips is None and session.body and self._wanted():
            self._soon.start()

    def next_end(self) -> None:
        """Go to the open end after the last one, and round again after them all."""
        self._session.required_neuron()
        self.end, self._stepping = None, True
        if self._tips is not None:
            self._show(self._tips)
        else:
            self._session.say("Looking for open ends…")
            self._find()

    def leave(self, *_: object) -> None:
        """The user has turned to something else."""
        self.end, self._stepping = None, False
        self.changed.emit()

    def close(self) -> None:
        """Stop for good."""
        self._soon.stop()
        self.runner.cancel()

    def _start_over(self, _: Voxel) -> None:
        if self._last not in (self.ends or ()):  # it is of another neuron
            self._last = ()

    def _find(self) -> None:
        needed = self._stepping or self._wanted()
        if needed and self.ends is None and self._session.body and not self.runner.busy:
            tracer = self._session.store.tracer(self._session.neuron)
            lock = self._one_at_a_time

            def work(progress: Progress) -> np.ndarray:
                with lock:  # dropped skeletons would else pile up, and hold back the meshes
                    progress(Report("Finding open ends", 0.0))
                    return tracer.tips()

            self.runner.start(work, self._show)

    def _show(self, tips: np.ndarray) -> None:
        session, stepping = self._session, self._stepping
        self._tips, self._stepping = tips, False
        self._true_ends = session.state.true_ends.rows.tobytes()
        ends = self.ends = session.store.tracer(session.neuron).open_ends(tips)
        session.mark("open ends", Marks(ends, "yellow", radius=3))
        if stepping and ends:
            self.end = self._last = next((end for end in ends if end > self._last), ends[0])
            session.go_to(self.end, CLOSE_UP)
            number = ends.index(self.end) + 1
            session.say(f"Open end {number} of {len(ends)}. X if it is a true end, J for the next.")
            self.arrived.emit()
            self.glance.begin()
        elif stepping:
            session.say(f"Neuron {session.neuron} has no open ends. F marks it as done.")
        self.changed.emit()


class PathFinder(QObject):
    """Draws the way between the last two voxels that the user has pointed out."""

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.runner = session, Runner(self)
        self._clicked: list[Voxel] = []
        self.runner.failed.connect(lambda error: session.say(f"No path. {for_the_window(error)}"))
        session.pointed_out.connect(self._remember)
        session.edited.connect(self.clear)  # it would show the neuron as it was

    def find(self) -> None:
        """Trace it, and go to its weakest link."""
        if len(self._clicked) < 2:
            raise InputError("click two places in one neuron first")
        tracer, ends = self._session.store.tracer_between(*self._clicked)
        self._session.say("Tracing the path…")
        self.runner.start(lambda _: tracer.path(*ends), self._show)

    def clear(self) -> None:
        """Stop, and remove the marks."""
        self.runner.cancel()
        for name in ("path", "weakest link"):
            self._session.mark(name, None)

    def _remember(self, voxel: Voxel) -> None:
        self._clicked = [*self._clicked[-1:], voxel]

    def _show(self, path: list[Voxel]) -> None:
        session = self._session
        self.clear()
        session.mark("path", Marks(path, "white", "line", 1))
        if (link := weakest_link(session.state, path)) is None:
            session.say("The path is drawn in white. It stays in one fragment, so it has no link.")
            return
        session.mark("weakest link", Marks(link.after, "#ff5050", "rings", 10))
        session.go_to(link.after, CLOSE_UP)
        why = "a gap" if link.doubt is None else f"{link.doubt:.0%} like a membrane"
        session.say(f"The path is drawn in white. Its weakest link, ringed in red, is {why}.")
