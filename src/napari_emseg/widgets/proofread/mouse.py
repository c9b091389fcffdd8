"""The mouse tools. They listen to the viewer, so they work whichever layer is active."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from napari import Viewer
from napari.layers import Points
from napari.utils.events import Event
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import gestures
from napari_emseg.proofread.voxels import voxel_of
from napari_emseg.widgets.common.questions import FIRST, SECOND
from napari_emseg.widgets.common.voxel_picker import CLICK_PIXELS
from napari_emseg.widgets.proofread.session import ProofreadSession

TOOLS = {
    "Select": "Click a neuron to select it.",
    "Merge": "Click two neurons to join them.",
    "Detach": "Click a fragment to take it out of its neuron.",
    "Split": "Click for a blue seed and Shift-click for an orange one, on any sections.",
    "Brush": "Drag to paint the selected neuron, or a new one if none is selected.",
    "Eraser": "Drag to erase.",
}

_Seed = tuple[tuple[int, ...], int]  # a voxel, and 0 for blue or 1 for orange
_Sides = tuple[list[tuple[int, ...]], list[tuple[int, ...]]]


def _by_colour(placed: list[_Seed]) -> _Sides:
    return [at for at, colour in placed if not colour], [at for at, colour in placed if colour]


class MouseTools(QObject):
    """Turns clicks and drags into calls on the project."""

    changed = Signal()

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session = session
        self.tool, self.radius = "Select", 3
        self._placed: list[_Seed] = []
        self._first: tuple[int, ...] | None = None
        session.viewer.mouse_drag_callbacks.append(self._on_press)
        session.edited.connect(self.clear)
        session.pointed_out.connect(self._show_selection)

    @property
    def seeds(self) -> _Sides:
        """The blue and the orange seeds of a split."""
        return _by_colour(self._placed)

    def close(self) -> None:
        """Give the mouse back to napari."""
        self.use("Select")
        self._session.viewer.mouse_drag_callbacks.remove(self._on_press)

    def use(self, tool: str) -> None:
        """Switch tools, which drops a half-made merge or split."""
        session = self._session
        self.clear()
        session.highlight(None)
        self.tool = tool
        if tool != "Select" and session.layer in session.viewer.layers:
            # No other layer's brush may act too.
            session.viewer.layers.selection.active = session.layer
        session.layer.mouse_pan = tool not in ("Brush", "Eraser")
        session.say(TOOLS[tool])
        self.changed.emit()

    def clear(self) -> None:
        """Forget the seeds and the first click of a merge."""
        self._placed, self._first = [], None
        self._show_points([], [], 1)
        self.changed.emit()

    def take_back_seed(self) -> bool:
        """Remove the last seed. Returns whether there was one."""
        if not (placed := self._placed):
            return False
        self.clear()
        self._session.highlight(None)
        self._show_seeds(placed[:-1])
        return True

    def apply_split(self) -> None:
        """Make the split that the preview shows."""
        if not all(self.seeds):
            raise InputError("place seeds of both colours first")
        self._session.project.split(*self.seeds)
        self._done("Split.")

    def _on_press(self, viewer: Viewer, event: Event) -> Iterator[None]:
        if event.button != 1:
            return
        start, shifted = np.array(event.pos), "Shift" in event.modifiers
        path, dragged = [self._position(event)], False
        painting = self.tool in ("Brush", "Eraser") and viewer.dims.ndisplay == 2
        yield
        while event.type == "mouse_move":
            dragged |= np.abs(event.pos - start).max() > CLICK_PIXELS
            if painting:
                path.append(self._position(event))
                self._show_points(_joined_up(path, self.radius / 2), ["white"], 2 * self.radius)
            yield
        try:
            if viewer.dims.ndisplay == 3 and self.tool != "Select":
                self._session.say("No edit: edits are made on sections. Leave the 3D view first.")
            elif self.tool != "Select" and not self._session.layer.visible:
                raise InputError("the neurons are hidden; show their layer first")
            elif painting:
                self._paint(path)
            elif dragged and self.tool != "Select":
                self._session.say("No edit: that was a drag, which pans.")
            elif not dragged and viewer.dims.ndisplay == 2:
                self._click(tuple(np.rint(path[0]).astype(int).tolist()), shifted)
        except InputError as error:
            self._session.say(f"No edit: {error}.")
            if painting:
                self.clear()

    def _position(self, event: Event) -> np.ndarray:
        return np.array(self._session.layer.world_to_data(event.position))

    def _click(self, voxel: tuple[int, ...], shifted: bool) -> None:
        session, labels = self._session, self._session.project.labels
        inside = all(0 <= at < n for at, n in zip(voxel, labels.shape, strict=True))
        if not inside or not labels[voxel]:
            if self.tool == "Select":
                self.clear()
                session.select(None)
            session.say("There is no neuron there.")
        elif self.tool == "Select":
            session.point_out(voxel)
        elif self.tool == "Detach":
            session.project.detach(voxel)
            self._done("Detached.")
        elif self.tool == "Split":
            self._show_seeds([*self._placed, (voxel, int(shifted))])
        elif self._first is None:
            self._first = voxel
            session.show_alone(False)
            session.select(voxel)
            self._show_points([voxel], [FIRST], 5)
            session.say(f"Now click the neuron to join to {session.neuron}.")
        elif labels[voxel] == labels[self._first]:
            session.say("No edit: that is the same neuron. Click another, or press Esc.")
        else:
            session.project.merge(self._first, voxel)
            self._done("Merged.")

    def _show_selection(self, voxel: tuple[int, ...]) -> None:
        if self.tool == "Select" and self._session.viewer.dims.ndisplay == 2:
            self._show_points([voxel], ["yellow"], 5)

    def _show_seeds(self, placed: list[_Seed]) -> None:
        session, state = self._session, self._session.state
        seeds = _by_colour(placed)
        if len({int(session.project.labels[seed]) for seed in (*seeds[0], *seeds[1])}) > 1:
            raise InputError("that seed is in another neuron; place them all in the one to split")
        if all(seeds):
            edit = gestures.split(state, *seeds)
            leaving, body = edit.moves[:, 0], edit.moves[0, 1]
            added = len(state.body.rows) + np.arange(len(edit.new_fragments))
            staying = np.setdiff1d(np.r_[state.members(body), added], leaving)
            blue_leaves = edit.decisions[0, 7] in leaving
            session.highlight((leaving, staying) if blue_leaves else (staying, leaving), edit)
            session.say("This is a preview. Press Enter to split, or add seeds to move the cut.")
        self._placed = placed
        self._show_points(
            [*seeds[0], *seeds[1]], [FIRST] * len(seeds[0]) + [SECOND] * len(seeds[1]), 5
        )
        self.changed.emit()

    def _paint(self, path: list[np.ndarray]) -> None:
        session = self._session
        plane = [axis - session.viewer.dims.ndim + 3 for axis in session.viewer.dims.displayed]
        voxels = _stroke(path, self.radius, plane, session.layer.scale)
        voxels = voxels[np.all((voxels >= 0) & (voxels < session.project.labels.shape), axis=1)]
        if not len(voxels):
            raise InputError("the stroke lies outside the volume")
        revision, erasing = session.state.revision, self.tool == "Eraser"
        session.project.paint(voxels, 0 if erasing else session.neuron or None)
        if revision == session.state.revision:
            raise InputError("the stroke changes nothing; neurons that are done are locked")
        self._done("Erased." if erasing else "Painted.")
        if not erasing and not session.neuron:  # the next stroke goes on with the new neuron
            session.select(voxel_of(session.state, len(session.state.ids.rows) - 1))

    def _done(self, message: str) -> None:
        self._session.after_edit()
        self._session.say(message)

    def _show_points(
        self, points: Sequence[tuple[int, ...]] | np.ndarray, colours: list[str], size: float
    ) -> None:
        session = self._session
        if len(points):
            layer = session.own_layer("marks", Points, np.zeros((0, 3)), border_color="black")
            layer.data, layer.size, layer.face_color = np.array(points), size, colours
            layer.border_width = 0 if len(colours) < len(points) else 0.15
            layer.selected_data, layer.editable = set(), False
        elif (layer := session.existing_layer("marks")) is not None and len(layer.data):
            layer.data = np.zeros((0, 3))


def _joined_up(path: list[np.ndarray], spacing: float) -> np.ndarray:
    """Points along the path, since a quick mouse reports only every so often."""
    steps = [
        np.linspace(a, b, int(np.linalg.norm(b - a) / spacing) + 2)[1:]
        for a, b in itertools.pairwise(path)
    ]
    return np.vstack([path[0], *steps])


def _stroke(path: list[np.ndarray], radius: int, plane: list[int], scale: np.ndarray) -> np.ndarray:
    """The voxels within `radius` of the path, in its plane and round in the tissue."""
    reach = [np.arange(-radius, radius + 1) if axis in plane else [0] for axis in range(3)]
    offsets = np.stack(np.meshgrid(*reach), -1).reshape(-1, 3)
    disc = offsets[np.linalg.norm(offsets * scale, axis=1) < radius * scale[plane].min()]
    centres = np.unique(np.rint(_joined_up(path, max(radius / 4, 0.5))).astype(int), axis=0)
    return (centres[:, None] + disc).reshape(-1, 3)
