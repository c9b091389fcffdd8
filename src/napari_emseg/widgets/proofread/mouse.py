"""The mouse tools. Every view hands them voxels, so each works in any plane."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import EditPreview, NeuronMask, Voxel
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.drawing.questions import FIRST, PRE, SECOND
from napari_emseg.widgets.proofread.go_to import spelt_out
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.session import Highlight, ProofreadSession

TOOLS = {
    "select": "Click a neuron to select it. Shift-click pins it in 3D.",
    "merge": "Click two neurons to join them.",
    "split": "Click for a blue seed and Shift-click for an orange one, in any view.",
    "detach": "Click a fragment to take it out of its neuron.",
    "brush": "Drag to paint the selected neuron, or a new one if none is selected.",
    "eraser": "Drag to erase from the selected neuron.",
    "ruler": "Click two places to measure between them, straight and along their neuron.",
    "synapse": "Click the presynaptic site, and then the postsynaptic one.",
}
"""How each is used, by its id."""
LOOKING = ("select", "ruler")
LARGEST_BRUSH = 50
_TINY_SHARE = 0.01

_Seed = tuple[Voxel, int]  # a voxel, and 0 for blue or 1 for orange
_Sides = tuple[list[Voxel], list[Voxel]]


def _by_colour(placed: list[_Seed]) -> _Sides:
    return [at for at, colour in placed if not colour], [at for at, colour in placed if colour]


class MouseTools(QObject):
    """Turns clicks and drags into calls on the project."""

    changed = Signal()
    chosen = Signal()
    """The user has taken up a tool, perhaps the same one."""
    picked = Signal(object)
    """The voxel of each click with Select, on a neuron or not."""
    ruled = Signal(object)
    """That of each click with the ruler."""
    synapse_added = Signal(object)

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session = session
        self.tool, self.radius, self.erases_any = "select", 3, False
        self.split: EditPreview | None = None
        self._placed: list[_Seed] = []
        self._first: Voxel | None = None
        self._warned_of: set[bytes] = set()
        session.edited.connect(self.clear)

    @property
    def seeds(self) -> _Sides:
        """The blue and the orange seeds of a split."""
        return _by_colour(self._placed)

    @property
    def paints(self) -> bool:
        """Whether a drag is a stroke."""
        return self.tool in ("brush", "eraser")

    @property
    def edits(self) -> bool:
        """Whether the tool changes the project."""
        return self.tool not in LOOKING

    @property
    def begun(self) -> bool:
        """Whether a click waits for another."""
        return bool(self._placed) or self._first is not None

    def use(self, tool: str) -> None:
        """Switch tools, which drops a half-made merge or split."""
        session = self._session
        self.clear()
        session.highlight(None)
        self.tool = tool
        if tool != "select" and session.layer in session.viewer.layers:
            # No other layer's brush may act too.
            session.viewer.layers.selection.active = session.layer
        session.say(TOOLS[tool])
        self.chosen.emit()
        self.changed.emit()

    def resize(self, radius: int) -> None:
        """Change the radius of the brush and the eraser."""
        self.radius = min(max(radius, 1), LARGEST_BRUSH)
        self._session.say(f"The brush is {2 * self.radius - 1} voxels wide.")
        self.changed.emit()

    def clear(self, *_: object) -> None:
        """Forget the seeds and the first click of a merge or a synapse."""
        self._placed, self._first, self._warned_of, self.split = [], None, set(), None
        self._mark([], [])
        self._session.mark("new synapse", None)
        self.changed.emit()

    def take_back_click(self) -> bool:
        """Remove the last seed, or a synapse's first site. Returns whether there was one."""
        if self.tool == "synapse" and self._first is not None:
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
        assert self.split is not None
        session.project.apply(self.split)
        blue, orange = (session.neuron_at(side[0]) for side in seeds)
        session.say(f"Split into neurons {blue} and {orange}.")

    def refuse(self, reason: str) -> None:
        """Say why a gesture has made no edit, if one was to be expected."""
        if self.edits:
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
            before, shown = session.anchor, (0, session.neuron_at(voxel), *session.pinned)
            if before is not None and session.neuron not in shown and not session.highlighted:
                session.pin([*session.pins, before])
            self._click(voxel, shifted)

    def stroke(self, path: list[np.ndarray], across: int) -> None:
        """Paint or erase along a path, in its section across this axis."""
        session = self._session
        with self._explained():
            self._require_visible()
            voxels = _stroke(path, self.radius, across, np.abs(session.navigator.pixels))
            voxels = voxels[np.all((voxels >= 0) & (voxels < session.view.shape), axis=1)]
            if not len(voxels):
                raise InputError("the stroke lies outside the volume")
            (self._erase if self.tool == "eraser" else self._paint)(voxels)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            what = "edit" if self.edits else "change"
            self._session.say(f"No {what}. {for_the_window(error)}")

    def _require_visible(self) -> None:
        if self.edits and not self._session.layer.visible:
            raise InputError("the neurons are hidden", "show their layer first")

    def _paint(self, voxels: np.ndarray) -> None:
        session, neuron = self._session, self._session.neuron
        if (change := session.project.paint(voxels, neuron or None)) is None:
            raise InputError("the stroke changes nothing", "neurons that are done are locked")
        session.say("Painted.")
        if not neuron:  # the next stroke goes on with the new neuron
            session.select(session.project.locate(change.neurons[0]))

    def _erase(self, voxels: np.ndarray) -> None:
        session, within = self._session, None if self.erases_any else self._session.neuron
        if within == 0:
            raise InputError("no neuron is selected", "select one, or tick “Any neuron”")
        if session.project.paint(voxels, 0, within=within) is not None:
            session.say("Erased.")
        elif within:
            raise InputError(f"the stroke misses neuron {within}", "tick “Any neuron” for others")
        else:
            raise InputError("the stroke changes nothing", "neurons that are done are locked")

    def _click(self, voxel: Voxel, shifted: bool) -> None:
        session, project = self._session, self._session.project
        if self.tool == "synapse" and all(
            0 <= at < n for at, n in zip(voxel, session.view.shape, strict=True)
        ):
            voxel = project.synapse_site(voxel) or voxel
        if self.tool == "ruler":
            self.ruled.emit(voxel)
        elif not (neuron := session.neuron_at(voxel)):
            if self.tool == "select" and not session.highlighted:
                session.select(None)
            session.say("There is no neuron there.")
        elif self.tool == "select":
            (session.toggle_pin if shifted else session.point_out)(voxel)
        elif self.tool == "synapse":
            self._place_synapse(voxel)
        elif self.tool == "detach":
            self._apply(project.preview_detach(voxel), "Detached as neuron {1}.")
        elif self.tool == "split":
            self._show_seeds([*self._placed, (voxel, int(shifted))])
        elif self._first is None:
            self._first = voxel
            session.show_alone(False)
            session.select(voxel)
            self._mark([voxel], [])
            session.say(f"Now click the neuron to join to {neuron}.")
            self.changed.emit()
        elif (merge := project.preview_merge(self._first, voxel)) is None:
            session.say("No edit: that is the same neuron. Click another, or press Esc.")
        else:
            self._apply(merge, "Merged {1} into {0}.")
        if self.tool == "select" and not shifted:
            self.picked.emit(voxel)

    def _place_synapse(self, voxel: Voxel) -> None:
        session, first = self._session, self._first
        if first is None:
            self._first = voxel
            session.mark("new synapse", Marks(voxel, PRE))
            session.say("Now click the postsynaptic site.")
            self.changed.emit()
            return
        if voxel == first:
            raise InputError("that is the presynaptic site again", "click across the cleft")
        if session.project.add_synapses([(first, voxel)], progress=lambda _: None) is None:
            self.clear()
            raise InputError("the project has that synapse already")
        pre, post = session.neuron_at(first), session.neuron_at(voxel)
        if session.neuron not in (pre, post):
            session.select(first)
        self.synapse_added.emit(np.array([first, voxel]))
        session.say(f"Added a synapse from {pre} to {'itself' if pre == post else post}.")

    def _apply(self, preview: EditPreview, message: str) -> None:
        """An edit that goes against an earlier decision needs its click twice."""
        session, parts = self._session, {part.key for part in preview.parts}
        if (warning := self._warn_of(preview)) and self._warned_of != parts:
            self._warned_of = parts
            session.say(f"No edit yet. {warning} Click again to overrule that, or press Esc.")
        else:
            session.say(message.format(*session.project.apply(preview).neurons))

    def _warn_of(self, preview: EditPreview) -> str:
        """Ring the decision that it would overrule, and give the words for that."""
        self._session.mark("overruled", None)
        if preview.overruled is None:
            return ""
        a, b, same = preview.overruled
        self._session.mark("overruled", Marks([a, b], "#ff5050", "rings", 8, "decided"))
        word = "are one neuron" if same else "are two neurons"
        place = spelt_out(a, self._session.project.placement)
        return f"You decided earlier, at {place}, that these {word}."

    def _show_seeds(self, placed: list[_Seed]) -> None:
        session, seeds = self._session, _by_colour(placed)
        if len({session.neuron_at(seed) for seed, _ in placed}) > 1:
            raise InputError("that seed is in another neuron", "place them all in the one to split")
        if placed and session.neuron != session.neuron_at(placed[0][0]):
            session.select(placed[0][0])
        self.split = session.project.preview_split(*seeds) if all(seeds) else None
        self._placed = placed
        self._mark(*seeds)
        if self.split is not None:
            session.highlight(Highlight(self.split.parts))
            warning = self._warn_of(self.split)
            advice = f"{warning} Enter splits." if warning else _advice_on(*self.split.parts)
            blue, orange = map(self._size_in_words, self.split.parts)
            session.say(f"Blue is {blue}, orange is {orange}. {advice}")
        self.changed.emit()

    def _size_in_words(self, part: NeuronMask) -> str:
        if (size := self._session.project.voxel_size) is None:
            return f"{part.count:,} voxels"
        volume = np.format_float_positional(part.count * np.prod(size) / 1e9, 3, fractional=False)
        return f"{volume.rstrip('.')} µm³"

    def _mark(self, blue: list[Voxel], orange: list[Voxel]) -> None:
        self._session.mark("overruled", None)
        for name, voxels, colour in (("blue", blue, FIRST), ("orange", orange, SECOND)):
            self._session.mark(f"{name} seeds", Marks(voxels, colour) if voxels else None)


def _advice_on(blue: NeuronMask, orange: NeuronMask) -> str:
    count, tiny = min((blue.count, "Blue"), (orange.count, "Orange"))
    if count < _TINY_SHARE * (blue.count + orange.count):
        voxels = f"{count:,} voxel{'s' * (count > 1)}"
        return f"{tiny} has only {voxels}: give it more seeds, or press Enter to split."
    return "Press Enter to split, or add seeds to move the cut."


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
