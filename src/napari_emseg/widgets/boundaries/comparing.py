"""Two classifiers' membranes on the view, parted by a wipe, with what each one cost."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image, Layer
from napari.utils import Colormap
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QSlider, QWidget

from napari_emseg.boundaries.methods import CAPTIONS
from napari_emseg.core.affinities import boundary_bytes
from napari_emseg.core.blocks import (
    Box,
    corner_of,
    grown,
    middle_box,
    moved,
    relative,
    shape_of,
    shared_part,
)
from napari_emseg.core.device_log import CPU_NAME, described, log_mark, uses_since
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, as_part, silent
from napari_emseg.model.model import Model, contents_of
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.running import with_network_chosen
from napari_emseg.pipeline.steps.preparing import lazy_image
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock, Request
from napari_emseg.widgets.common.controls.basic import (
    Action,
    Choice,
    Key,
    MessageLabel,
    column,
    form_on,
)
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.views import BoxView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

WIPE = "comparison"
_LEFT, _RIGHT = "#00c8ff", "#ff8c1a"
_TOP, _LINE = 255, 300  # a map's highest value; the left one is negative
_COLOURS = Colormap(
    [_LEFT, _LEFT, f"{_LEFT}00", f"{_RIGHT}00", _RIGHT, "white"],
    controls=np.array([-_LINE, -_TOP, -30, 30, _TOP, _LINE]) / (2 * _LINE) + 0.5,
    name="left and right",
)
_WIDEST, _WARM_UP = 1024, 16
_TICKS, _SETTLE_MS = 1000, 300


class Contender(NamedTuple):
    """A model, and if it has two networks the one to use."""

    name: str
    model: Model
    network: str | None = None


class Trial(NamedTuple):
    """The (z, y, x) uint8 membranes that one found in a box, and at what cost."""

    membranes: np.ndarray
    method: str
    seconds: float
    device: str


def tried(request: Request, contender: Contender, box: Box, progress: Progress) -> Trial:
    """Only what the classifier sees around `box` is read. Loading and compiling are not timed."""
    options = request.options | ({"network": contender.network} if contender.network else {})
    request = dataclasses.replace(request, own_model=contender.model, options=options)
    job = with_network_chosen(request.job(merging=False), progress)
    run = Run(lazy_image(job, job.options.run, job.voxel_size, progress), job.voxel_size)
    outer, mark = grown(box, 1, run.shape), log_mark()  # the edges that leave a box are not valid
    small = moved(middle_box(shape_of(outer), _WARM_UP), corner_of(outer))
    predict_boundaries(run, job.model, job.options, silent, small)
    started = time.perf_counter()
    found = predict_boundaries(run, job.model, job.options, progress, outer)
    seconds = time.perf_counter() - started
    assert job.model.boundaries is not None
    return Trial(
        boundary_bytes(found.affinities)[relative(box, outer)],
        CAPTIONS[job.model.boundaries.method],
        seconds,
        described(uses_since(mark)) or CPU_NAME,
    )


def wiped(left: np.ndarray, right: np.ndarray, axis: int, share: float) -> np.ndarray:
    """`-left` for a `share` of the way along `axis`, then a line, and then `right`."""
    at = round(share * left.shape[axis])
    both = right.astype(np.int16)
    columns = np.moveaxis(both, axis, 0)
    columns[:at] = -np.moveaxis(left, axis, 0)[:at].astype(np.int16)
    if 0 < at < len(columns):
        columns[at : at + 1 + len(columns) // 400] = _LINE
    return both


class ComparePage(QWidget):
    """Once there is a comparison, it follows to any other section."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock, self.form = dock, form_on(self)
        self._contenders: list[Contender] = []
        self._compared: tuple[Layer, Box, int] | None = None
        self.trials: Sequence[Trial] = ()
        self.sides = [
            Choice(f"What finds the membranes {s} the wipe.") for s in ("before", "after")
        ]
        self.costs = [MessageLabel(), MessageLabel()]
        keys = {"Left": _LEFT}, {"Right": _RIGHT}
        for key, side, cost in zip(keys, self.sides, self.costs, strict=True):
            self.form.addRow(Key(key), column(side, cost))
            self.form.labelForField(side.parentWidget()).setMinimumWidth(0)
            cost.setToolTip("The time for this view alone, with all that it looks at around it.")
            side.activated.connect(self._follow_sides)
        self.button = Action("Compare on this view", "Apply both to what is on screen.", self._run)
        self.wipe = QSlider(Qt.Orientation.Horizontal, maximum=_TICKS, value=_TICKS // 2)
        self.wipe.setToolTip("Drag the line across the view.")
        self.wipe.valueChanged.connect(self._draw)
        self.agreement = MessageLabel()
        self.form.addRow(self.button)
        self.form.addRow("Wipe", self.wipe)
        self.form.addRow(self.agreement)
        self._soon = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self._soon.timeout.connect(self._follow_view)
        dock.viewer.dims.events.connect(self._view_moved)
        dock.registry.offered.connect(self.refresh)

    def refresh(self) -> None:
        """Bring the controls up to date with the dock and the window's models."""
        self._list_contenders()
        self.button.set_missing(self._dock.missing((self._dock.raw, NO_RAW)))
        if self._layer is None:
            self._forget()
        self.form.setRowVisible(self.wipe, bool(self.trials))

    def choose(self, model: Model) -> None:
        """Put `model` on the right."""
        self._list_contenders()
        if (at := next((i for i, c in enumerate(self._contenders) if c.model is model), -1)) >= 0:
            self.sides[1].setCurrentIndex(at)
            self._dock.own_layers.hide(self._layer)
            self._forget()
            self.refresh()

    def stop_following(self) -> None:
        """The dock is being closed."""
        self._soon.stop()
        self._dock.viewer.dims.events.disconnect(self._view_moved)

    @property
    def _layer(self) -> Layer | None:
        raw = self._dock.raw.layer
        compared = self._compared is not None and self._compared[0] is raw
        return find_derived(self._dock.viewer, raw, WIPE) if compared else None

    def _forget(self) -> None:
        self._compared, self.trials = None, ()
        for label in (*self.costs, self.agreement):
            label.setText("")

    def _list_contenders(self) -> None:
        """At first the left is the bundled model's first network, and the right the newest."""
        found = []
        for name, model in self._dock.registry.models:
            if contents_of(model).general is not None:
                found += [Contender(f"{name}, {n} network", model, n) for n in ("fly", "general")]
            elif contents_of(model).boundaries is not None:
                found.append(Contender(name, model))
        names, known = [one.name for one in found], [one.name for one in self._contenders]
        self._contenders = found
        if names != known:
            wanted = self.sides[0].currentText(), names[-1]
            for side, name in zip(self.sides, wanted, strict=True):
                side.clear()
                side.addItems(names)
                side.setCurrentText(name)
            self._dock.own_layers.hide(self._layer)
            self._forget()

    def _in_view(self, raw: Layer) -> Box | None:
        dock = self._dock
        return box_in_view(dock.viewer, raw, dock.registry.folder_of(raw).shape, _WIDEST)

    def _follow_sides(self) -> None:
        if self.trials:
            self._run()

    def _view_moved(self, _: Any) -> None:
        self._soon.start()

    def _follow_view(self) -> None:
        dock, layer = self._dock, self._layer
        if self._compared and layer and layer.visible and self.button.isEnabled():
            box, compared = self._in_view(dock.raw.required), self._compared[1]
            if box and 0 in shape_of(shared_part(box, compared)[0]):
                self._run()

    def _run(self) -> None:
        dock, raw = self._dock, self._dock.raw.required
        request = dock.request()
        if (box := self._in_view(raw)) is None:
            dock.show_error(InputError("no section of the image is on screen", "show one in 2D"))
            return
        across = dock.viewer.dims.displayed[-1] - dock.viewer.dims.ndim + 3
        self._list_contenders()  # a painted model changes unannounced
        chosen = [self._contenders[side.currentIndex()] for side in self.sides]

        def work(progress: Progress) -> list[Trial]:
            parts = (as_part(progress, f"Applying {c.name}", i, 2) for i, c in enumerate(chosen))
            return [tried(request, one, box, part) for one, part in zip(chosen, parts, strict=True)]

        def show(trials: list[Trial]) -> None:
            if raw is not dock.raw.layer:
                return
            self._compared, self.trials = (raw, box, across), trials
            for cost, trial in zip(self.costs, trials, strict=True):
                cost.setText(f"{trial.method}: {trial.seconds:.2f} s on {trial.device}")
            left, right = (trial.membranes > _TOP / 2 for trial in trials)
            self.agreement.setText(
                f"Colour marks membrane: {left.mean():.0%} of the view by the left one, and "
                f"{right.mean():.0%} by the right. They disagree on {np.mean(left != right):.0%}."
            )
            dock.device.setText("")  # each side names its own
            self._draw()
            if (whole := find_derived(dock.viewer, raw, "boundaries")) is not None:
                dock.own_layers.cover(whole)
            self.refresh()

        dock.start(work, show)

    def _draw(self) -> None:
        if self._compared is not None:
            (raw, box, across), (left, right) = self._compared, self.trials
            both = wiped(left.membranes, right.membranes, across, self.wipe.value() / _TICKS)
            view = BoxView(both, box, self._dock.registry.folder_of(raw).shape, min(raw.ndim, 3))
            look = {"colormap": _COLOURS, "contrast_limits": (-_LINE, _LINE), "opacity": 0.8}
            show_derived(self._dock.viewer, raw, WIPE, view, Image, **look)
