"""The mouse tools. Every view hands them voxels, so each works in any plane."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edits import gestures
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.edits.gestures import overruled_by
from napari_emseg.proofread.voxels import Voxel, voxel_of
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.drawing.questions import FIRST, SECOND
from napari_emseg.widgets.proofread.coordinates import spelt_out
from napari_emseg.widgets.proofread.marks import PRE, Marks
from napari_emseg.widgets.proofread.session import ProofreadSession

TOOLS = {
    "Select": "Click a neuron to select it. Shift-click pins it in 3D.",
    "Merge": "Click two neurons to join them.",
    "Detach": "Click a fragment to take it out of its neuron.",
    "Split": "Click for a blue seed and Shift-click for an orange one, in any view.",
    "Brush": "Drag to paint the selected neuron, or a new one if none is selected.",
    "Eraser": "Drag to erase.",
    "Synapse": "Click the presynaptic site, and then the postsynaptic one.",
}
_LARGEST_BRUSH = 50

_Seed = tuple[Voxel, int]  # a voxel, and 0 for blue or 1 for orange
_Sides = tuple[list[Voxel], list[Voxel]]


def _by_colour(placed: list[_Seed]) -> _Sides:
    return [at for at, colour in placed if not colour], [at for at, colour in placed if colour]


class MouseTools(QObject):
    """Turns clicks and drags into calls on the project."""

    changed = Signal()
    picked = Signal(object)
    """The voxel of each click with Select, on a neuron or not."""
    synapse_added = Signal(object)

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session = session
        self.tool, self.radius = "Select", 3
        self._placed: list[_Seed] = []
        self._first: Voxel | None = None
        self._warned_of: bytes | None = None
        session.edited.connect(self.clear)

    @property
    def seeds(self) -> _Sides:
        """The blue and the orange seeds of a split."""
        return _by_colour(self._placed)

    @property
    def paints(self) -> bool:
        """Whether a drag is a stroke."""
        return self.tool in ("Brush", "Eraser")

    def use(self, tool: str) -> None:
        """Switch tools, which drops a half-made merge or split."""
        session = self._session
        self.clear()
        session.highlight(None)
        self.tool = tool
        if tool != "Select" and session.layer in session.viewer.layers:
            # No other layer's brush may act too.
            session.viewer.layers.selection.active = session.layer
        session.say(TOOLS[tool])
        self.changed.emit()

    def resize(self, by: int) -> None:
        """Change the radius of the brush and the eraser."""
        self.radius = min(max(self.radius + by, 1), _LARGEST_BRUSH)
        self._session.say(f"The brush is {2 * self.radius - 1} voxels wide.")

    def clear(self) -> None:
        """Forget the seeds and the first click of a merge or a synapse."""
        self._placed, self._first, self._warned_of = [], None, None
        self._mark([], [])
        self._session.mark("new synapse", None)
        self.changed.emit()

    def take_back_seed(self) -> bool:
        """Remove the last seed. Returns whether there was one."""
        if self.tool == "Synapse" and self._first is not None:
            self.clear()
            return True
        if not (placed := self._placed):
            return False
        self.clear()
        self._session.highlight(None)
        self._show_seeds(placed[:-1])
        return True

    def apply_split(self) -> None:
        """Make the split that the preview shows."""
        session, seeds = self._session, self.seeds
        session.project.split(*seeds)
        session.after_edit()
        blue, orange = (session.id_of(session.body_at(side[0])) for side in seeds)
        session.say(f"Split into neurons {blue} and {orange}.")

    def refuse(self, reason: str) -> None:
        """Say why a gesture has made no edit, if one was to be expected."""
        if self.tool != "Select":
            self._session.say(f"No edit: {reason}.")

    def click(self, voxel: Voxel, shifted: bool) -> None:
        """A click on a section, perhaps outside the volume."""
        with self._explained():
            self._require_visible()
            self._click(voxel, shifted)

    def click_on_mesh(self, voxel: Voxel, shifted: bool) -> None:
        """A click in 3D. No shape goes away under the mouse, as the selected one would."""
        session = self._session
        with self._explained():
            if self.paints:
                raise InputError("the brush and the eraser work on sections")
            before, shown = session.anchor, (0, session.body_at(voxel), *session.pinned)
            if before is not None and session.body not in shown and session.parts is None:
                session.pin([*session.pins, before])
            self._click(voxel, shifted)

    def stroke(self, path: list[np.ndarray], across: int) -> None:
        """Paint or erase along a path, in its section across this axis."""
        session, erasing = self._session, self.tool == "Eraser"
        with self._explained():
            self._require_visible()
            voxels = _stroke(path, self.radius, across, np.abs(session.navigator.pixels))
            voxels = voxels[np.all((voxels >= 0) & (voxels < session.view.shape), axis=1)]
            if not len(voxels):
                raise InputError("the stroke lies outside the volume")
            revision = session.state.revision
            session.project.paint(voxels, 0 if erasing else session.neuron or None)
            if revision == session.state.revision:
                raise InputError("the stroke changes nothing", "neurons that are done are locked")
            session.after_edit()
            session.say("Erased." if erasing else "Painted.")
            if not erasing and not session.neuron:  # the next stroke goes on with the new neuron
                session.select(voxel_of(session.state, len(session.state.ids.rows) - 1))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            what = "change" if self.tool == "Select" else "edit"
            self._session.say(f"No {what}. {for_the_window(error)}")

    def _require_visible(self) -> None:
        if self.tool != "Select" and not self._session.layer.visible:
            raise InputError("the neurons are hidden", "show their layer first")

    def _click(self, voxel: Voxel, shifted: bool) -> None:
        session = self._session
        if not (body := session.body_at(voxel)):
            if self.tool == "Select" and session.parts is None:
                session.select(None)
            session.say("There is no neuron there.")
        elif self.tool == "Select":
            (session.toggle_pin if shifted else session.point_out)(voxel)
        elif self.tool == "Synapse":
            self._place_synapse(voxel)
        elif self.tool == "Detach":
            self._commit(gestures.detach(session.state, voxel), "Detached as neuron {1}.")
        elif self.tool == "Split":
            self._show_seeds([*self._placed, (voxel, int(shifted))])
        elif self._first is None:
            self._first = voxel
            session.show_alone(False)
            session.select(voxel)
            self._mark([voxel], [])
            session.say(f"Now click the neuron to join to {session.neuron}.")
        elif body == session.body_at(self._first):
            session.say("No edit: that is the same neuron. Click another, or press Esc.")
        elif edit := gestures.merge(session.state, self._first, voxel):
            self._commit(edit, "Merged {1} into {0}.")
        if self.tool == "Select" and not shifted:
            self.picked.emit(voxel)

    def _place_synapse(self, voxel: Voxel) -> None:
        session, first = self._session, self._first
        if first is None:
            self._first = voxel
            session.mark("new synapse", Marks(voxel, PRE))
            session.say("Now click the postsynaptic site.")
            return
        if voxel == first:
            raise InputError("that is the presynaptic site again", "click across the cleft")
        revision, bodies = session.state.revision, [session.body_at(at) for at in (first, voxel)]
        session.project.add_synapses([(first, voxel)], progress=lambda _: None)
        if revision == session.state.revision:
            self.clear()
            raise InputError("the project has that synapse already")
        session.after_edit()
        if session.body not in bodies:
            session.select(first)
        self.synapse_added.emit(np.array([first, voxel]))
        pre, post = map(session.id_of, bodies)
        session.say(f"Added a synapse from {pre} to {'itself' if pre == post else post}.")

    def _commit(self, edit: Edit, message: str) -> None:
        """An edit that goes against an earlier decision needs its click twice."""
        session = self._session
        if (hint := self._hint(edit)) and self._warned_of != edit.moves.tobytes():
            self._warned_of = edit.moves.tobytes()
            session.say(f"No edit yet. {hint} Click again to overrule that, or press Esc.")
            return
        session.store.commit(edit)
        session.after_edit()
        session.say(message.format(*edit.neurons))

    def _hint(self, edit: Edit) -> str:
        overruled = overruled_by(self._session.state, edit)
        self._session.mark("overruled", None)
        if not len(overruled):
            return ""
        same, voxels = overruled["same"][-1], overruled["voxels"][-1].ravel().tolist()
        self._session.mark("overruled", Marks(voxels, "#ff5050", "rings", 8, "decided"))
        word = "are one neuron" if same else "are two neurons"
        place = spelt_out(voxels[:3], self._session.store.placement)
        return f"You decided earlier, at {place}, that these {word}."

    def _show_seeds(self, placed: list[_Seed]) -> None:
        session, state = self._session, self._session.state
        seeds = _by_colour(placed)
        if len({session.body_at(seed) for seed, _ in placed}) > 1:
            raise InputError("that seed is in another neuron", "place them all in the one to split")
        if placed and session.body != session.body_at(placed[0][0]):
            session.select(placed[0][0])
        edit = gestures.split(state, *seeds) if all(seeds) else None
        self._placed = placed
        self._mark(*seeds)
        if edit is not None:
            leaving, body = edit.moves["fragment"], edit.moves["before"][0]
            added = len(state.body.rows) + np.arange(len(edit.new_fragments))
            staying = np.setdiff1d(np.r_[state.members(body), added], leaving)
            blue_leaves = edit.decisions["fragments"][0, 0] in leaving
            session.highlight((leaving, staying) if blue_leaves else (staying, leaving), edit)
            advice = self._hint(edit) or "More seeds move the cut."
            session.say(f"This is a preview: press Enter to split. {advice}")
        self.changed.emit()

    def _mark(self, blue: list[Voxel], orange: list[Voxel]) -> None:
        self._session.mark("overruled", None)
        for name, voxels, colour in (("blue", blue, FIRST), ("orange", orange, SECOND)):
            self._session.mark(f"{name} seeds", Marks(voxels, colour) if voxels else None)


def _joined_up(path: list[np.ndarray], spacing: float) -> np.ndarray:
    """Points along the path, since a quick mouse reports only every so often."""
    steps = [
        np.linspace(a, b, int(np.linalg.norm(b - a) / spacing) + 2)[1:]
        for a, b in itertools.pairwise(path)
    ]
    return np.vstack([path[0], *steps])


def _stroke(path: list[np.ndarray], radius: int, across: int, scale: np.ndarray) -> np.ndarray:
    """The voxels within `radius` of the path, in its plane and round in the tissue."""
    reach = [[0] if axis == across else np.arange(-radius, radius + 1) for axis in range(3)]
    offsets = np.stack(np.meshgrid(*reach), -1).reshape(-1, 3)
    scale = (scale / np.delete(scale, across).min()).round(6)
    disc = offsets[np.linalg.norm(offsets * scale, axis=1) < radius]
    # Steps of half a voxel, or a stroke across thick sections would skip some.
    spacing = max(radius / 4 / np.delete(scale, across).max(), 0.5)
    centres = np.unique(np.rint(_joined_up(path, spacing)).astype(int), axis=0)
    return (centres[:, None] + disc).reshape(-1, 3)
