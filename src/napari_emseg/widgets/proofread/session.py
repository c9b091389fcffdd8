"""An open project in a viewer: what is selected, highlighted and marked, in every view."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from napari import Viewer
from napari.layers import Labels
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import describe
from napari_emseg.proofread.edits.change import Change
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.storage.chunks import ChunkedVolume
from napari_emseg.proofread.voxels import Voxel, voxel_of
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.layers.project_view import ProjectView
from napari_emseg.widgets.common.layers.volumes import place_of, remove_layers
from napari_emseg.widgets.common.layers.voxel_sizes import set_voxel_size
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.navigator import Navigator

MOST_PINNED = 100
CLOSE_UP = 140
"""Voxels across a view of a contact or an end."""
_FADED = 0.08


class Parts(NamedTuple):
    """The blue and the orange part of a question, or of a split that is not yet made.

    Attributes:
        fragments, boxes, bodies: As the split would cut the fragments, and before it moves any.
        sides: For each fragment, 1 if it is blue, 2 if it is orange, and else 0.
        contact: Where a question's parts meet.
    """

    fragments: ChunkedVolume
    boxes: np.ndarray
    bodies: np.ndarray
    sides: np.ndarray
    contact: Voxel | None


class ProofreadSession(QObject):
    """What the views and pages of the dock share.

    A page reads `project` and `neuron`, calls `after_edit` once it has changed the project, goes
    to a voxel with `go_to`, and puts points in all views with `mark`.
    """

    edited = Signal()
    """After every change to the project."""
    selected = Signal()
    """After every edit too, and when neurons are pinned."""
    subject_changed = Signal()
    """Other neurons are to be shown, and not for an edit."""
    pointed_out = Signal(object)
    restyled, marked = Signal(), Signal()
    resized = Signal()
    """The project has another voxel size."""
    said = Signal(str)

    def __init__(self, viewer: Viewer, layer: Labels) -> None:
        super().__init__()
        self.viewer, self.layer = viewer, layer
        self.view: ProjectView = layer.data
        self.project, self.store = self.view.project, self.view.store
        self.state = self.store.state
        self.navigator = Navigator(viewer, layer)
        self.body = 0
        self.anchor: Voxel | None = None
        self.pins: list[Voxel] = []
        self.pinned: list[int] = []
        """The bodies that stay in 3D, whichever is selected. Each follows its voxel in `pins`."""
        self.parts: Parts | None = None
        self.marks: dict[str, Marks] = {}
        self.outlines = self.bare = self.resting = False
        self._opacity = self._dimmed_to = layer.opacity
        self.selected.connect(self._publish)
        layer.editable, self.view.after_edit = False, self.after_edit
        layer.help = viewer.help = ""  # it names napari's own brushes, which are off
        self._sizing = QTimer(self, singleShot=True)  # the scale and the units change one by one
        self._sizing.timeout.connect(self.take_layer_size)
        for event in (layer.events.scale, layer.events.units):
            event.connect(self._size_soon)
        self.project.changed.connect(self._follow_size)
        self._size_soon()

    @property
    def neuron(self) -> int:
        """The selected neuron's id, or 0."""
        return self.id_of(self.body)

    @property
    def has_synapses(self) -> bool:
        """Whether the project has any."""
        return bool(len(self.state.synapses.rows))

    def id_of(self, body: int) -> int:
        """The id by which the user knows a row of the state."""
        return int(self.state.ids.rows[body])

    def body_at(self, voxel: Voxel) -> int:
        """The state's row for the neuron at a voxel. 0 for none, as outside the volume."""
        inside = all(0 <= at < n for at, n in zip(voxel, self.view.shape, strict=True))
        return int(self.state.body.rows[self.state.fragments[voxel]]) if inside else 0

    def key_of(self, fragments: np.ndarray) -> bytes:
        """What changes whenever an edit changes the voxels of these fragments."""
        return np.r_[fragments, self.state.size.rows[fragments]].astype(np.int64).tobytes()

    def required_neuron(self) -> int:
        """The selected neuron's id, for an action that needs one."""
        if not self.body:
            raise InputError("select a neuron first")
        return self.neuron

    def say(self, message: str) -> None:
        """Tell the user, in the dock and in the status bar."""
        self.viewer.status = message
        self.said.emit(message)

    def go_to(self, voxel: Sequence[int], span: int | None = None) -> None:
        """Centre every view on a voxel, zoomed so that `span` voxels show. Back returns."""
        self.navigator.go_to(tuple(map(int, voxel)), span)

    def visit(self, body: int) -> None:
        """Select a neuron, and go to a voxel well inside it."""
        voxel = voxel_of(self.state, body)
        self.go_to(voxel)
        self.point_out(voxel)

    def mark(self, name: str, marks: Marks | None) -> None:
        """Draw points or a line in every view, in place of those of that name."""
        if marks is not None:
            self.marks[name] = marks
        elif self.marks.pop(name, None) is None:
            return
        self.marked.emit()

    def select(self, voxel: Voxel | None) -> None:
        """Select the neuron at a voxel. Through later edits, the selection follows that voxel."""
        before, self.anchor = self.body, voxel
        self.body = 0 if voxel is None else self.body_at(voxel)
        if self.view.alone:
            self.show_alone(True)
        if self.body != before:
            self.subject_changed.emit()
        self.selected.emit()

    def point_out(self, voxel: Voxel) -> None:
        """Select it at the user's wish, and say so."""
        self.select(voxel)
        self.pointed_out.emit(voxel)
        self.say(f"Selected neuron {self.neuron}.")

    def pin(self, voxels: Sequence[Voxel]) -> None:
        """Keep the neurons at just these voxels in 3D."""
        by_body = {body: voxel for voxel in voxels if (body := self.body_at(voxel))}
        if len(by_body) > MOST_PINNED:
            raise InputError(f"3D holds at most {MOST_PINNED} pinned neurons", "unpin some first")
        self.pins, self.pinned = list(by_body.values()), list(by_body)
        self.subject_changed.emit()
        self.selected.emit()

    def toggle_pin(self, voxel: Voxel) -> None:
        """Pin the neuron at a voxel, or unpin it."""
        body = self.body_at(voxel)
        others = [pin for pin in self.pins if self.body_at(pin) != body]
        self.pin(others if body in self.pinned else [*others, voxel])
        state = "stays" if body in self.pinned else "no longer stays"
        self.say(f"Neuron {self.id_of(body)} {state} in 3D.")

    def show_alone(self, alone: bool) -> None:
        """Hide every neuron but the selected one, or show all again."""
        if (neuron := self.neuron if alone else 0) != self.view.alone:
            self.view.alone = neuron
            self.layer.refresh(extent=False)
            self.restyled.emit()

    def restyle(self, *, outlines: bool | None = None, bare: bool | None = None) -> None:
        """Draw outlines in place of fills, or nothing over the image."""
        self.outlines = self.outlines if outlines is None else outlines
        self.bare = self.bare if bare is None else bare
        if self.layer.opacity != self._dimmed_to:  # the user has moved napari's slider
            self._opacity = self.layer.opacity
        most = 0.0 if self.outlines or self.bare else 1.0 if self.parts is None else _FADED
        self._dimmed_to = self._opacity if self.resting else min(self._opacity, most)
        if self.layer.opacity != self._dimmed_to:
            self.layer.opacity = self._dimmed_to
        self.restyled.emit()

    def after_edit(self) -> None:
        """Bring the screen up to date with the project."""
        self._follow_anchors()
        self.view.colours.update()
        self.view.alone = self.neuron if self.view.alone else 0
        self.layer.refresh(extent=False, thumbnail=False)
        self.parts = None  # their fragments may be gone
        self.edited.emit()
        self.restyle()
        self.selected.emit()

    def highlight(
        self,
        parts: tuple[np.ndarray, np.ndarray] | None,
        edit: Edit | None = None,
        contact: Voxel | None = None,
    ) -> None:
        """Colour two sets of fragments, as `edit` would leave them, and fade the rest."""
        if parts is None:
            if self.parts is None:
                return
            self.parts = None
        else:
            state, edit = self.state, edit or Edit(action="question", neurons=())
            fragments = copy.copy(state.fragments)
            for patch in edit.patches:
                fragments.push(patch)
            boxes, bodies = state.box.rows, state.body.rows
            if edit.patches:
                boxes = np.vstack([boxes, edit.new_fragments["box"]])
                bodies = np.r_[bodies, edit.new_fragments["body"]]
            sides = np.zeros(len(bodies), np.uint8)
            sides[parts[0]], sides[parts[1]] = 1, 2
            self.parts = Parts(fragments, boxes, bodies, sides, contact)
        if contact is not None:
            self.subject_changed.emit()
        self.restyle()

    def take_layer_size(self) -> None:
        """Give the project the voxel size that its layer has been given."""
        size = place_of(self.layer).voxel_size
        known = self.project.voxel_size
        if size is None or self.view.closed or (known and np.allclose(size, known, atol=0)):
            return
        try:
            self.project.voxel_size = size
        except InputError as error:
            self.say(f"The project did not take the voxel size. {for_the_window(error)}")

    def close(self) -> None:
        """Let go of the project, and remove its layer."""
        self.take_layer_size()
        self.project.changed.disconnect(self._follow_size)
        for event in (self.layer.events.scale, self.layer.events.units):
            event.disconnect(self._size_soon)
        self.navigator.close()
        close_layer(self.viewer, self.layer)

    def _size_soon(self) -> None:
        self._sizing.start()

    def _follow_size(self, change: Change) -> None:
        size, offset = self.store.placement
        if change.event == "voxel size" and size is not None:
            if place_of(self.layer).voxel_size != size:  # it was set from Python
                set_voxel_size(self.viewer, self.layer, size, offset)
            self.resized.emit()
            self.say(f"The project's voxels are now {describe(size)} nm.")

    def _publish(self) -> None:
        bodies = dict.fromkeys([*self.pinned, self.body])
        self.view.shown = [self.id_of(body) for body in bodies if body]

    def _follow_anchors(self) -> None:
        if self.anchor is not None:
            self.anchor, self.body = self._followed(self.anchor, self.body)
        # A merge leaves both pins, so that undoing it shows both neurons again.
        followed = [self._followed(*pair) for pair in zip(self.pins, self.pinned, strict=True)]
        self.pins, self.pinned = [voxel for voxel, _ in followed], [body for _, body in followed]

    def _followed(self, voxel: Voxel, body: int) -> tuple[Voxel, int]:
        sizes = self.state.network.body_size
        if (under := self.body_at(voxel)) or body >= len(sizes) or not body or not sizes[body]:
            return voxel, under
        return voxel_of(self.state, body), body  # the eraser took that very voxel


def close_layer(viewer: Viewer, layer: Labels) -> None:
    """Close the project of a layer, and remove that."""
    layer.data.closed = True
    layer.data.project.close()
    # Later, as this may be called from within napari's own loop over layers to remove.
    QTimer.singleShot(0, lambda: remove_layers(viewer, [layer]))
