"""The surfaces that 3D shows, made in the background, and again only for what an edit changes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.core.progress import Preview, Progress, Report
from napari_emseg.measure.colouring import palette
from napari_emseg.proofread import NeuronMask
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.drawing.pixels import rgb_of
from napari_emseg.widgets.common.drawing.surfaces import Surface, surface_of
from napari_emseg.widgets.proofread.session import PART_COLOURS, ProofreadSession


class Shape(NamedTuple):
    """A surface on screen. A part of a question or a split has the id 0."""

    surface: Surface
    rgb: np.ndarray
    neuron: int


@dataclass(frozen=True, eq=False)
class _Meshed(Preview):
    key: bytes
    surface: Surface


class _Wanted(NamedTuple):
    mask: NeuronMask
    rgb: np.ndarray
    neuron: int


class Meshes(QObject):
    """While it is `on`: any highlighted parts, and the selected and pinned neurons."""

    changed = Signal()

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.runner, self.on = session, Runner(self), False
        self.shapes: list[Shape] = []
        self._wanted: list[_Wanted] = []
        self._made: dict[bytes, Surface] = {}
        self._stale: list[Shape] = []
        self._parts: object = None
        self._soon = QTimer(self, singleShot=True)  # one gesture may change several things
        self._soon.timeout.connect(self._update)
        self.runner.reported.connect(self._add)
        self.runner.failed.connect(lambda error: session.say(f"No mesh. {for_the_window(error)}"))
        session.selected.connect(self._soon.start)
        session.restyled.connect(self._follow_parts)
        session.subject_changed.connect(self._drop_stale)
        session.view.news.restyled.connect(self._soon.start)
        session.edited.connect(self._follow_edit)
        session.resized.connect(self._forget)

    @property
    def busy(self) -> bool:
        """Whether `shapes` is about to change."""
        return self.runner.busy or self._soon.isActive()

    def switch(self, on: bool) -> None:
        """Meshes are made only while a view shows them."""
        if on != self.on:
            self.on = on
            self._soon.start()

    def close(self) -> None:
        """Stop for good."""
        self.on = False
        self._soon.stop()
        self.runner.cancel()

    def _forget(self) -> None:
        self.runner.cancel()
        self._made, self._stale = {}, []
        self._update()

    def _follow_parts(self) -> None:
        if self._session.highlighted is not self._parts:
            self._soon.start()

    def _follow_edit(self, _: object) -> None:
        self._stale = self.shapes if self._session.highlighted is None else []

    def _drop_stale(self) -> None:
        self._stale = []

    def _update(self) -> None:
        session, before = self._session, [one.mask.key for one in self._wanted]
        parts = session.highlighted
        if parts is not None and parts.contact is None:  # a split's preview, which may take a while
            self._stale = self.shapes
        self._parts, self._wanted = parts, self._list() if self.on else []
        keys = [one.mask.key for one in self._wanted]
        self._made = {key: self._made[key] for key in keys if key in self._made}
        if keys != before:
            self.runner.cancel()
        if not self.runner.busy and len(self._made) < len(keys):
            masks = {mask.key: mask for mask, *_ in self._wanted if mask.key not in self._made}
            size = session.voxel_size

            def work(progress: Progress) -> None:
                for key, mask in masks.items():
                    progress(Report("Meshing", 0.0))  # where a dropped job ends
                    progress(Report("Meshing", 0.0, preview=_Meshed(key, surface_of(mask, size))))

            self.runner.start(work, lambda _: self._show())
        self._show()

    def _list(self) -> list[_Wanted]:
        session = self._session
        parts = session.highlighted.parts if session.highlighted else ()
        wanted = [
            _Wanted(mask, rgb_of(c), 0)
            for mask, c in zip(parts, PART_COLOURS.values(), strict=False)
        ]
        left_out = {0, *(part.neuron for part in parts)}
        pinned = session.view.showing(np.array(session.pinned, np.uint64)).tolist()
        listed = dict.fromkeys(
            [*(session.pinned if session.view.alone else pinned), session.neuron]
        )
        neurons = [neuron for neuron in listed if neuron not in left_out]
        for neuron, rgb in zip(neurons, self._colours(neurons), strict=True):
            wanted.append(_Wanted(session.project.mask(neuron), rgb, neuron))
        return wanted

    def _colours(self, neurons: list[int]) -> np.ndarray:
        """Those of the sections. Two that are not chosen may be alike there, but not in 3D."""
        colours = self._session.view.colours
        own = colours.indices(neurons).tolist()
        spare = (row for row in range(1, len(palette())) if row not in own)
        automatic = (colours.palette == palette()).all(axis=1)
        taken = [row in own[:at] and automatic[row] for at, row in enumerate(own)]
        return colours.palette[
            [next(spare) if t else row for t, row in zip(taken, own, strict=True)]
        ]

    def _add(self, report: Report) -> None:
        if isinstance(report.preview, _Meshed):
            self._made[report.preview.key] = report.preview.surface
            self._show()

    def _show(self) -> None:
        if not self.runner.busy:
            self._stale = []
        # After an edit, the old shapes stay until all the new ones can take their place.
        made = (one for one in self._wanted if one.mask.key in self._made)
        self.shapes = self._stale or [Shape(self._made[w.mask.key], *w[1:]) for w in made]
        self.changed.emit()
