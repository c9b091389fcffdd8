"""Along a neuron: its skeleton and open ends, paths and lengths. All are traced in a worker."""

import math
import threading
from collections.abc import Callable

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report
from napari_emseg.proofread import Tracer, Voxel
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.drawing.questions import Glance
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import CLOSE_UP, ProofreadSession

_SKELETON_COLOUR, _RULER_COLOUR = "#ffe98a", "#7dffb0"
_SMOOTHED = 4  # a line through every voxel of a path would show their steps
_SETTLING_MS = 300  # a skeleton cannot be cancelled, so none is begun for a neuron in passing


class TracedNeuron(QObject):
    """The selected neuron's skeleton, and its open ends, which are marked while they are `wanted`.

    `arrived` follows each move to one of them, the `end`.
    """

    arrived, changed = Signal(), Signal()

    def __init__(self, session: ProofreadSession, wanted: Callable[[], bool]) -> None:
        super().__init__()
        self._session, self._wanted, self.runner = session, wanted, Runner(self)
        self.end: Voxel | None = None
        self.ends: list[Voxel] | None = None
        self.glance, self.skeleton_shown = Glance(), False
        self._bones = np.zeros((0, 3))
        self._last: Voxel = ()
        self._tips: np.ndarray | None = None
        self._key, self._revision, self._stepping = b"", -1, False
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
        session, project = self._session, self._session.project
        key = project.mask(session.neuron).key if session.neuron else b""
        key += repr(session.voxel_size).encode()  # a skeleton depends on it
        if key != self._key:
            self._key, self._tips, self.ends, self._stepping = key, None, None, False
            self.runner.cancel()
            session.mark("open ends", None)
            self._mark_skeleton()
            self.changed.emit()
        if self._tips is not None and self._revision != project.revision:  # true ends may differ
            self._show(self._tips)
        elif self._tips is None and session.neuron and (self.skeleton_shown or self._wanted()):
            self._soon.start()

    def toggle_skeleton(self) -> None:
        """Draw that of whichever neuron is selected, or stop."""
        self.skeleton_shown = not self.skeleton_shown
        if self.skeleton_shown and not self._session.neuron:
            self._session.say("Select a neuron to see its skeleton.")
        self._mark_skeleton()
        self.follow()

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
        needed = self._stepping or self.skeleton_shown or self._wanted()
        if needed and self.ends is None and self._session.neuron and not self.runner.busy:
            tracer = self._session.project.tracer(self._session.neuron)
            lock = self._one_at_a_time

            def work(progress: Progress) -> tuple[Tracer, np.ndarray]:
                with lock:  # dropped skeletons would else pile up, and hold back the meshes
                    progress(Report("Finding open ends", 0.0))
                    return tracer, tracer.tips()

            self.runner.start(work, lambda traced: self._take(*traced))

    def _take(self, tracer: Tracer, tips: np.ndarray) -> None:
        points, _, parents = tracer.skeleton
        children = np.flatnonzero(parents >= 0)
        self._bones = points[np.c_[children, parents[children]]] / tracer.voxel_size
        self._show(tips)
        self._mark_skeleton()

    def _mark_skeleton(self) -> None:
        shown = self.skeleton_shown and self._tips is not None
        bones = Marks(self._bones, _SKELETON_COLOUR, "segments", 1) if shown else None
        self._session.mark("skeleton", bones)

    def _show(self, tips: np.ndarray) -> None:
        session, stepping = self._session, self._stepping
        self._tips, self._stepping = tips, False
        self._revision = session.project.revision
        ends = self.ends = session.project.tracer(session.neuron).open_ends(tips)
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

    begun = Signal()

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.runner = session, Runner(self)
        self._clicked: list[Voxel] = []
        self.runner.failed.connect(lambda error: session.say(f"No path. {for_the_window(error)}"))
        session.pointed_out.connect(self._remember)
        session.edited.connect(self.clear)  # it would show the neuron as it was

    def find(self) -> None:
        """Trace it, and go to its weakest link."""
        neurons = list(map(self._session.neuron_at, self._clicked))
        if len(neurons) < 2 or not neurons[0] == neurons[1] != 0:
            raise InputError("click two places in one neuron first")
        tracer, ends = self._session.project.tracer(neurons[0]), np.array(self._clicked)
        self.begun.emit()
        self._session.say("Tracing the path…")
        self.runner.start(lambda _: tracer.path(*ends), self._show)

    def clear(self, *_: object) -> None:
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
        if (link := session.project.weakest_link(path)) is None:
            session.say("The path is drawn in white. It stays in one fragment, so it has no link.")
            return
        session.mark("weakest link", Marks(link.after, "#ff5050", "rings", 10))
        session.go_to(link.after, CLOSE_UP)
        why = "a gap" if link.doubt is None else f"{link.doubt:.0%} like a membrane"
        session.say(f"The path is drawn in white. Its weakest link, ringed in red, is {why}.")


class Ruler(QObject):
    """Measures between each two clicks: straight, and along the skeleton if one neuron has both."""

    def __init__(self, session: ProofreadSession, mouse: MouseTools) -> None:
        super().__init__()
        self._session, self.runner = session, Runner(self)
        self._first: Voxel | None = None
        self.runner.failed.connect(lambda error: session.say(f"No path. {for_the_window(error)}"))
        mouse.ruled.connect(self._add)
        for signal in (mouse.chosen, session.edited, session.resized):
            signal.connect(self.clear)

    def clear(self, *_: object) -> None:
        """Stop, and remove the marks."""
        self.runner.cancel()
        self._first = None
        for name in ("ruler", "ruler's ends", "ruler's path"):
            self._session.mark(name, None)

    def _add(self, voxel: Voxel) -> None:
        session, first = self._session, self._first
        self.clear()
        session.mark("ruler's ends", Marks([first or voxel, voxel], _RULER_COLOUR, radius=3.5))
        if first is None:
            self._first = voxel
            session.say("Now click the other place, in any section.")
            return
        ends = np.array([first, voxel])
        straight = self._in_words(math.dist(*(ends * session.voxel_size)))
        session.mark("ruler", Marks(ends, _RULER_COLOUR, "line", 1, straight))
        if not (neuron := session.neuron_at(first)) or neuron != session.neuron_at(voxel):
            session.say(f"Straight: {straight}.")
            return
        tracer = session.project.tracer(neuron)

        def show(traced: tuple[list[Voxel], float]) -> None:
            along = self._in_words(traced[1])
            session.mark(
                "ruler's path", Marks([*traced[0][::_SMOOTHED], voxel], "white", "line", 1)
            )
            session.say(f"Straight: {straight}. Along the skeleton of {neuron}, in white: {along}.")

        session.say(f"Straight: {straight}. Tracing the skeleton…")
        self.runner.start(lambda _: (tracer.path(*ends), tracer.length(*ends)), show)

    def _in_words(self, nm: float) -> str:
        if self._session.project.voxel_size is None:
            return f"{nm / self._session.voxel_size[0]:,.1f} voxels"
        return f"{nm / 1000:,.{2 if nm >= 1000 else 3}f} µm"
