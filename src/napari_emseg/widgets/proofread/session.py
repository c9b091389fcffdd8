"""An open project in a viewer: what is selected, highlighted and marked, in every view."""

from collections.abc import Sequence
from typing import NamedTuple

from napari import Viewer
from napari.layers import Labels
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, VoxelSize, describe
from napari_emseg.proofread import Change, NeuronMask, Voxel
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.drawing.questions import FIRST, SECOND
from napari_emseg.widgets.common.layers.project_view import ProjectView
from napari_emseg.widgets.common.layers.volumes import place_of, remove_layers
from napari_emseg.widgets.common.layers.voxel_sizes import set_voxel_size
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.navigator import Navigator

MOST_PINNED = 100
CLOSE_UP = 140
"""Voxels across a view of a contact or an end."""
PART_COLOURS = {
    "blue": FIRST,
    "orange": SECOND,
    "pink": "#ff5fd7",
    "green": "#3ddc6a",
    "yellow": "#fff04d",
}
"""Of a `Highlight`'s parts, by their names."""
_FADED = 0.08


class Highlight(NamedTuple):
    """The parts of a question, which meet near `contact`, or the two of a split.

    Attributes:
        faint: They alone are tinted, and have no outline, which would hide a synapse's cleft.
    """

    parts: Sequence[NeuronMask]
    contact: Voxel | None = None
    faint: bool = False


class ProofreadSession(QObject):
    """What the views and pages of the dock share.

    A page calls `project`, and hears through `edited` of every change, whoever has made it. It
    goes to a voxel with `go_to`, and puts points in all views with `mark`.
    """

    edited = Signal(object)
    """With the `Change`, after every edit, undo and redo."""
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
        self.project = self.view.project
        self.navigator = Navigator(viewer, layer)
        self.neuron = 0
        """The selected neuron's id, or 0. It follows the voxel `anchor`."""
        self.anchor: Voxel | None = None
        self.pins: list[Voxel] = []
        self.pinned: list[int] = []
        """The neurons that stay in 3D, whichever is selected. Each follows its voxel in `pins`."""
        self.highlighted: Highlight | None = None
        self.marks: dict[str, Marks] = {}
        self.outlines = self.bare = self.resting = False
        self._opacity = self._dimmed_to = layer.opacity
        self.selected.connect(self._publish)
        layer.editable, self.view.in_dock = False, True
        layer.help = viewer.help = ""  # it names napari's own brushes, which are off
        self._sizing = QTimer(self, singleShot=True)  # the scale and the units change one by one
        self._sizing.timeout.connect(self.take_layer_size)
        for event in (layer.events.scale, layer.events.units):
            event.connect(self._size_soon)
        self.view.news.changed.connect(self._follow)
        self.view.news.restyled.connect(self._redraw)
        self._size_soon()

    @property
    def voxel_size(self) -> VoxelSize:
        """The project's, or else the one that it assumes for shapes."""
        return self.project.voxel_size or ASSUMED_VOXEL_SIZE

    def neuron_at(self, voxel: Voxel) -> int:
        """The id at a voxel. 0 for none, as outside the volume."""
        inside = all(0 <= at < n for at, n in zip(voxel, self.view.shape, strict=True))
        return int(self.project.labels[voxel]) if inside else 0

    def required_neuron(self) -> int:
        """The selected neuron's id, for an action that needs one."""
        if not self.neuron:
            raise InputError("select a neuron first")
        return self.neuron

    def say(self, message: str) -> None:
        """Tell the user, in the dock and in the status bar."""
        self.viewer.status = message
        self.said.emit(message)

    def go_to(self, voxel: Sequence[int], span: int | None = None) -> None:
        """Centre every view on a voxel, zoomed so that `span` voxels show. Back returns."""
        self.navigator.go_to(tuple(map(int, voxel)), span)

    def visit(self, neuron: int) -> None:
        """Select a neuron, and go to a voxel well inside it."""
        voxel = self.project.locate(neuron)
        self.go_to(voxel)
        self.point_out(voxel)

    def mark(self, name: str, marks: Marks | None) -> None:
        """Draw points or lines in every view, in place of those of that name."""
        if marks is not None:
            self.marks[name] = marks
        elif self.marks.pop(name, None) is None:
            return
        self.marked.emit()

    def marks_in_order(self) -> list[Marks]:
        """As they are drawn: a skeleton under the lines along it, and those under the points."""
        return sorted(self.marks.values(), key=lambda one: (not one.joined, one.style == "line"))

    def select(self, voxel: Voxel | None) -> None:
        """Select the neuron at a voxel. Through later edits, the selection follows that voxel."""
        before, self.anchor = self.neuron, voxel
        self.neuron = 0 if voxel is None else self.neuron_at(voxel)
        if self.view.alone:
            self.show_alone(True)
        if self.neuron != before:
            self.subject_changed.emit()
        self.selected.emit()

    def point_out(self, voxel: Voxel) -> None:
        """Select it at the user's wish, and say so."""
        self.select(voxel)
        self.pointed_out.emit(voxel)
        self.say(f"Selected neuron {self.neuron}.")

    def pin(self, voxels: Sequence[Voxel]) -> None:
        """Keep the neurons at just these voxels in 3D."""
        by_neuron = {neuron: voxel for voxel in voxels if (neuron := self.neuron_at(voxel))}
        if len(by_neuron) > MOST_PINNED:
            raise InputError(f"3D holds at most {MOST_PINNED} pinned neurons", "unpin some first")
        self.pins, self.pinned = list(by_neuron.values()), list(by_neuron)
        self.subject_changed.emit()
        self.selected.emit()

    def toggle_pin(self, voxel: Voxel) -> None:
        """Pin the neuron at a voxel, or unpin it."""
        neuron = self.neuron_at(voxel)
        others = [pin for pin in self.pins if self.neuron_at(pin) != neuron]
        self.pin(others if neuron in self.pinned else [*others, voxel])
        state = "stays" if neuron in self.pinned else "no longer stays"
        self.say(f"Neuron {neuron} {state} in 3D.")

    def show_alone(self, alone: bool) -> None:
        """Hide every neuron but the selected one, or show all again."""
        if (neuron := self.neuron if alone else 0) != self.view.alone:
            self.view.alone = neuron
            self._redraw()

    def restyle(self, *, outlines: bool | None = None, bare: bool | None = None) -> None:
        """Draw outlines in place of fills, or nothing over the image."""
        self.outlines = self.outlines if outlines is None else outlines
        self.bare = self.bare if bare is None else bare
        if self.layer.opacity != self._dimmed_to:  # the user has moved napari's slider
            self._opacity = self.layer.opacity
        clear = self.outlines or self.bare or (self.highlighted and self.highlighted.faint)
        most = 0.0 if clear else 1.0 if self.highlighted is None else _FADED
        self._dimmed_to = self._opacity if self.resting else min(self._opacity, most)
        if self.layer.opacity != self._dimmed_to:
            self.layer.opacity = self._dimmed_to
        self.restyled.emit()

    def highlight(self, parts: Highlight | None) -> None:
        """Colour the parts, and fade the rest."""
        if parts is not self.highlighted:
            self.highlighted = parts
            if parts is not None and parts.contact is not None:
                self.subject_changed.emit()
            self.restyle()

    def take_layer_size(self) -> None:
        """Give the project the voxel size that its layer has been given."""
        try:
            self.view.take_size_of(self.layer)
        except InputError as error:
            self.say(f"The project did not take the voxel size. {for_the_window(error)}")

    def close(self) -> None:
        """Let go of the project, and remove its layer."""
        self.take_layer_size()
        self.view.news.changed.disconnect(self._follow)
        self.view.news.restyled.disconnect(self._redraw)
        for event in (self.layer.events.scale, self.layer.events.units):
            event.disconnect(self._size_soon)
        self.navigator.close()
        close_layer(self.viewer, self.layer)

    def _size_soon(self) -> None:
        self._sizing.start()

    def _redraw(self) -> None:
        self.layer.refresh(extent=False)
        self.restyled.emit()

    def _follow(self, change: Change) -> None:
        if change.event == "voxel size":
            self._follow_size()
            return
        self._follow_anchors()
        self.view.alone = self.neuron if self.view.alone else 0
        self.view.colours.show_in(self.layer)
        self.highlighted = None  # its parts may be gone
        self.edited.emit(change)
        self.restyle()
        self.selected.emit()

    def _follow_size(self) -> None:
        size, offset = self.project.placement
        assert size is not None
        if place_of(self.layer).voxel_size != size:  # it was set from Python
            set_voxel_size(self.viewer, self.layer, size, offset)
        self.resized.emit()
        self.say(f"The project's voxels are now {describe(size)} nm.")

    def _publish(self) -> None:
        self.view.shown = list(filter(None, dict.fromkeys([*self.pinned, self.neuron])))

    def _follow_anchors(self) -> None:
        if self.anchor is not None:
            self.anchor, self.neuron = self._followed(self.anchor, self.neuron)
        # A merge leaves both pins, so that undoing it shows both neurons again.
        followed = [self._followed(*pair) for pair in zip(self.pins, self.pinned, strict=True)]
        self.pins, self.pinned = [voxel for voxel, _ in followed], [one for _, one in followed]

    def _followed(self, voxel: Voxel, neuron: int) -> tuple[Voxel, int]:
        if (under := self.neuron_at(voxel)) or neuron not in self.project:
            return voxel, under
        return self.project.locate(neuron), neuron  # the eraser took that very voxel


def close_layer(viewer: Viewer, layer: Labels) -> None:
    """Close the project of a layer, and remove that."""
    layer.data.closed = True
    layer.data.project.close()
    # Later, as this may be called from within napari's own loop over layers to remove.
    QTimer.singleShot(0, lambda: remove_layers(viewer, [layer]))
