"""The buttons, keys and clicks that check and correct objects."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
from napari import Viewer
from napari.layers import Points
from napari.utils.events import Event
from qtpy.QtWidgets import QPushButton, QWidget

from napari_emseg.core.blocks import grown
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message
from napari_emseg.core.progress import Progress
from napari_emseg.painting.clicks import sam
from napari_emseg.painting.clicks.outliner import Outliner, Prompt
from napari_emseg.painting.regions import Region
from napari_emseg.widgets.annotate.clicking import Clicker, Task
from napari_emseg.widgets.annotate.object_session import ObjectSession
from napari_emseg.widgets.annotate.tab import Tab
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls.basic import Action, Choice, MessageLabel, form_on, row
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.voxel_picker import CLICK_PIXELS
from napari_emseg.widgets.common.layers.volumes import find_derived, mark, remove_layers

Voxel = tuple[int, ...]
TOOLS = {
    "Outline": (
        "O",
        "Click an object, or Shift-drag a box around it. Then Shift-click to add a part, and "
        "right-click to take one away.",
    ),
    "Merge": ("M", "Click the object that belongs with the yellow one."),
    "Split": ("S", "Click once in each of the two parts, in any sections."),
    "Brush": ("B", "Paint from an object outwards to add to it, or elsewhere for a new one."),
    "Erase": ("E", "Rub out a part of an object."),
}
"""The key of each, and its hint."""
_MODES = {"Brush": "paint", "Erase": "erase"}
_MOST_CARRIED = 50
_BOX_DOTS = 25


class ObjectTools(QWidget):
    """With no tool, a click chooses an object. The keys are those of `tab`."""

    def __init__(self, dock: ChainDock, tab: Tab) -> None:
        super().__init__()
        self._dock, self.tool, self._listening = dock, "", False
        self.session: ObjectSession | None = None
        self._stepping = False
        self._visited: set[Voxel] = set()
        self._first: Voxel | None = None
        self._prompt: tuple[Prompt, object, int | None] | None = None  # the ids and choice after it
        self.clicker = Clicker(dock)
        self.clicker.changed.connect(self.refresh)
        self.clicker.failed.connect(partial(self.use, ""))
        self.next_button = Action(
            "Check next", "Go to the most doubtful object that is not checked.", self._go_on
        )
        self.accept_button = Action(
            "Accept", "The yellow object is right, in all its sections.", partial(self._judge, True)
        )
        self.reject_button = Action(
            "Reject", "Leave the yellow object out.", partial(self._judge, False)
        )
        self.carry_button = Action(
            "Carry", "Outline the yellow object in the sections before and after it.", self._carry
        )
        self.undo_button = Action("Undo", "Take back a correction.", partial(self._travel, True))
        self.redo_button = Action("Redo", "Make it again.", partial(self._travel, False))
        self.tools = {name: QPushButton(name, checkable=True) for name in TOOLS}
        for name, (key, hint) in TOOLS.items():
            self.tools[name].setToolTip(hint)
            self.tools[name].clicked.connect(lambda on, name=name: self.use(name * on))
            tab.add_key(dock, key, self.tools[name])
        keys = {"R": self.next_button, "Y": self.accept_button, "N": self.reject_button}
        keys |= {"C": self.carry_button, "Ctrl+Z": self.undo_button, "Ctrl+Y": self.redo_button}
        for key, button in keys.items():
            tab.add_key(dock, key, button)
        for key, button in (keys | {TOOLS[name][0]: x for name, x in self.tools.items()}).items():
            button.setText(button.text() + f" ({key})" * (len(key) == 1))
        tab.add_key(dock, "Ctrl+Shift+Z", self.redo_button.click)
        tab.add_key(dock, "Esc", self._let_go)
        self.outline_by = Choice("Segment Anything suits organelles, and membranes whole cells.")
        if sam.installed():
            self.outline_by.addItem("Segment Anything", "sam")
        self.outline_by.addItem("Membranes, for whole cells", "membranes")
        self.outline_by.activated.connect(lambda: self.use(self.tool))
        self.hint = MessageLabel()
        self._lay_out()

    def attach(self, session: ObjectSession | None) -> None:
        """Work on these objects from now on."""
        self.listen(False)
        self.clicker.stop()
        self.session, self._prompt, self._stepping = session, None, False
        self._visited.clear()
        if session is not None:
            session.changed.connect(self.refresh)
            session.painted.connect(self._take_stroke)
        self.refresh()

    def listen(self, listening: bool) -> None:
        """Take the clicks on the canvas, or give them back to napari."""
        if listening != self._listening:
            callbacks, self._listening = self._dock.viewer.mouse_drag_callbacks, listening
            (callbacks.append if listening else callbacks.remove)(self._on_press)
        if not listening:
            self.use("")

    def use(self, tool: str) -> None:
        """Take up one of `TOOLS`, or with "" none."""
        session = self.session
        if session is None or (tool == "Outline" and not self._choose_outliner()):
            tool = ""
        self.tool, self._first = tool, None
        self._show_dots([], 1)
        if session is not None and (layer := session.show() if tool else session.layer):
            layer.mode = _MODES.get(tool, "pan_zoom")
        self.clicker.watch(tool == "Outline")
        self.refresh()

    def refresh(self) -> None:
        """Bring the controls up to date with the objects."""
        session = self.session
        self.setEnabled(session is not None and self._dock.voxel_size.usable)
        for name, button in self.tools.items():
            button.setChecked(name == self.tool)
        for widget in self._for_objects:
            widget.setVisible(bool(session and session.objects.rows))
        history = session and session.objects.history
        self._history_row.setVisible(bool(history and (history.done or history.undone)))
        self._method_row.setVisible(self.tool == "Outline")
        if session is None:
            self.hint.setText("")
            return
        objects, chosen = session.objects, session.chosen is not None
        self.next_button.setEnabled(not all(row.checked for row in objects.rows.values()))
        for button in (self.accept_button, self.reject_button):
            button.setEnabled(chosen)
        self.carry_button.setEnabled(chosen and not self._dock.runner.busy)
        self.undo_button.setEnabled(bool(objects.history.done))
        self.redo_button.setEnabled(bool(objects.history.undone))
        self.hint.setText("\n".join(filter(None, (_about(session), self._advice()))))

    def click(self, voxel: Voxel, further: bool | None = None, end: Voxel | None = None) -> None:
        """Apply the tool to a (z, y, x) voxel.

        Args:
            further: Whether it adds to the chosen object's outline, or takes away. None if neither.
            end: The far corner, if a box was dragged.
        """
        session = self._active
        objects, first, self._first = session.objects, self._first, None
        self._show_dots([], 1)
        self._dock.status.setText("")
        if self.tool == "Outline":
            self.clicker.ask(partial(self._outlining, voxel, further, end))
            return
        id, chosen = int(objects.labels[voxel]), session.chosen
        if self.tool and not id:
            self._first = first
            raise InputError("no object lies there", "click inside one")
        if self.tool == "Merge" and chosen:
            objects.merge(chosen, id)
            session.edited(chosen)
            self.use("")
        elif self.tool == "Split" and first:
            objects.split(first, voxel)
            session.edited(int(objects.labels[first]))
            self.use("")
        else:
            if self.tool == "Split":
                self._first = voxel
                self._show_dots([voxel], 10)
            self._stepping &= id == chosen
            session.choose(id)

    @property
    def _active(self) -> ObjectSession:
        assert self.session is not None
        return self.session

    def _advice(self) -> str:
        if self.tool == "Merge" and self._active.chosen is None:
            return "Click the first of the two objects."
        if self.clicker.doing and (self.tool == "Outline" or self.clicker.busy):
            return f"{self.clicker.doing}…"
        if self.tool == "Outline" and not sam.installed():
            return f"{TOOLS[self.tool][1]} {for_the_window(Message(*sam.NO_EXTRA))}"
        return TOOLS[self.tool][1] if self.tool else ""

    def _choose_outliner(self) -> bool:
        if taken := self.clicker.choose(self.outline_by.currentData()):
            self.outline_by.setCurrentIndex(self.outline_by.findData(taken))
        return bool(taken)

    def _let_go(self) -> None:
        if self.session is not None:
            self.use("")
            self.session.choose(None)

    def _go_on(self) -> None:
        """Objects that were passed over come again once all have been seen."""
        session, self._stepping = self._active, True
        places = {session.objects.rows[id].place: id for id in session.objects.unchecked()}
        if self._visited.issuperset(places):
            self._visited.clear()
        if self.tool in ("Merge", "Split"):
            self.use("")
        if (place := next((at for at in places if at not in self._visited), None)) is None:
            session.choose(None)
            self._dock.status.setText(
                "All are checked. Look through the sections for any that were missed."
            )
        else:
            self._visited.add(place)
            session.go_to(places[place])

    def _judge(self, right: bool) -> None:
        session = self._active
        assert session.chosen is not None
        (session.objects.accept if right else session.objects.reject)(session.chosen)
        session.edited(None)
        if self._stepping:
            self._go_on()

    def _travel(self, back: bool) -> None:
        session = self._active
        id = session.objects.travel(back)
        if id is not None and id != session.chosen:
            session.go_to(id)
        session.edited(id)

    def _take_stroke(self) -> None:
        """It goes to the chosen object if it touches that, and else to the one that it is in."""
        session = self._active
        objects, strokes = session.objects, session.view.strokes
        session.view.strokes = {True: [], False: []}
        if not (regions := [*strokes[True], *strokes[False]]):
            return

        def ids_under(reach: tuple[int, ...]) -> np.ndarray:
            boxes = (grown(region.box, reach, objects.labels.shape) for region in regions)
            ids = np.concatenate([objects.labels[box].ravel() for box in boxes])
            return ids[ids > 0]

        reach = (1, 1, 1) if strokes[True] else (0, 0, 0)
        id, met = session.chosen, ids_under((0, *reach[1:]))
        if id not in ids_under(reach):
            id = int(np.bincount(met).argmax()) if len(met) else None
        session.edited(objects.repaint(id, strokes[True], strokes[False]))

    def _outlining(self, voxel: Voxel, further: bool | None, end: Voxel | None) -> Task | None:
        session, (z, pixel) = self._active, (voxel[0], voxel[1:])
        objects, id = session.objects, session.chosen
        if further is None:
            corners = (pixel, end[1:]) if end else ()
            middle = (z, *np.mean(corners or [pixel], axis=0).astype(int).tolist())
            id, prompt = (
                int(objects.labels[middle]) or None,
                Prompt(z, (pixel,) * (not end), (), corners),
            )
        else:
            prompt = self._prompt_so_far(z)
            if further:
                prompt = prompt._replace(inside=(*prompt.inside, pixel))
            elif prompt.inside or prompt.corners:
                prompt = prompt.without(pixel, objects.region(id).section(z) if id else None)
            else:
                self._dock.status.setText("There is no yellow outline here to take that from.")
                return None

        def take(outline: Region | None) -> None:
            if outline is None:
                self._dock.status.setText("Nothing was found there. Try a box, or the brush.")
            elif session.objects is objects and (id is None or id in objects.rows):
                self._stepping &= id == session.chosen
                session.edited(objects.redraw(id, outline, prompt.outside))
                self._prompt = prompt, objects.labels, session.chosen

        return lambda outliner, progress: outliner.outline(prompt, progress), take

    def _prompt_so_far(self, z: int) -> Prompt:
        """The clicks that gave the chosen object's outline, or else one in its middle."""
        objects, id = self._active.objects, self._active.chosen
        if self._prompt is not None:
            prompt, labels, chosen = self._prompt
            if labels is objects.labels and (prompt.z, chosen) == (z, id):
                return prompt
        outline = objects.region(id).section(z) if id else None
        return Prompt(z, (outline.widest(objects.size)[0][1:],) if outline else ())

    def _carry(self) -> None:
        session = self._active
        objects, id = session.objects, session.chosen
        if id is None or not self._choose_outliner():
            return
        whole, outliner, taken = objects.region(id), self.clicker.outliner(), objects.labels
        ends = {-1: whole.box[0].start, 1: whole.box[0].stop - 1}

        def along(made: Outliner, step: int, progress: Progress) -> Iterator[Region]:
            outlines = made.carried(cast(Region, whole.section(ends[step])), step, taken, progress)
            return itertools.islice(outlines, _MOST_CARRIED)

        def take(outlines: list[Region]) -> None:
            if (
                outlines
                and session is self.session
                and session.objects is objects
                and id in objects.rows
            ):
                session.edited(objects.repaint(id, outlines))
            count = len(outlines)
            self._dock.status.setText(
                f"Carried into {count} more section{'s' * (count != 1)}. "
                "It stops where the outline changes much, or meets another object."
            )

        self._dock.start(
            lambda progress: [
                x for step in ends for x in along(outliner(progress), step, progress)
            ],
            take,
        )

    def _on_press(self, viewer: Viewer, event: Event) -> Iterator[None]:
        session, active = self.session, viewer.layers.selection.active
        if session is None or session.layer is None or (active and active.mode != "pan_zoom"):
            return

        def voxel() -> Voxel:
            at = np.rint(session.raw.world_to_data(event.position))
            return (0, *at.astype(int).tolist())[-3:]

        pressed, start, outlining = np.array(event.pos), voxel(), self.tool == "Outline"
        adds, takes = "Shift" in event.modifiers, event.button == 2 or "Control" in event.modifiers
        layer = session.layer
        layer.mouse_pan = not (outlining and adds)  # Shift may be let go before the button
        yield
        while event.type == "mouse_move":
            if outlining and adds:
                self._show_dots(_rim_of(start, voxel()), 3)
            yield
        layer.mouse_pan = True
        shape, dims = session.objects.labels.shape, viewer.dims
        dragged, end = np.abs(event.pos - pressed).max() > CLICK_PIXELS, None
        if dragged and outlining and adds:
            start, end = map(tuple, np.clip([start, voxel()], 0, np.subtract(shape, 1)).tolist())
        elif dragged or not all(0 <= at < n for at, n in zip(start, shape, strict=True)):
            return
        if dims.ndisplay == 3 or (outlining and min(dims.displayed) < dims.ndim - 2):
            self._dock.status.setText("Click in an x-y section, in 2D." * bool(self.tool))
        elif session is self.session:
            further = None if end or not (adds or takes) else not takes
            try:
                self.click(start, further, end)
            except InputError as error:
                self._dock.show_error(error)

    def _show_dots(self, voxels: list[Voxel], size: int) -> None:
        """Show a half-made split or box."""
        viewer, layer = self._dock.viewer, self.session and self.session.layer
        dots = find_derived(viewer, layer, "marker")
        if layer and voxels and dots is None:
            dots = mark(viewer, layer, voxels[0], "click")
            viewer.layers.selection.active = layer
        if not voxels:
            remove_layers(viewer, [dots])
        elif isinstance(dots, Points):
            dots.data, dots.size = np.array(voxels)[:, -dots.ndim :], size

    def _lay_out(self) -> None:
        form, tools, self._method_row = form_on(self), self.tools, QWidget()
        self._for_objects = (
            row(self.next_button, self.accept_button, self.reject_button),
            row(tools["Merge"], tools["Split"], tools["Erase"]),
            self.carry_button,
        )
        self._history_row = row(self.undo_button, self.redo_button)
        form_on(self._method_row).addRow("Outline by", self.outline_by)
        drawing = row(tools["Outline"], self.carry_button, tools["Brush"])
        for widget in (*self._for_objects[:2], drawing, self._history_row, self._method_row):
            form.addRow(widget)
        form.addRow(self.hint)


def _about(session: ObjectSession) -> str:
    if (chosen := session.objects.rows.get(session.chosen or 0)) is None:
        return ""
    first, last = chosen.box[0].start, chosen.box[0].stop - 1
    where = f"only at z = {first}" if first == last else f"from z = {first} to {last}"
    state = "checked" if chosen.checked else f"with a doubt of {chosen.doubt:.2f}"
    return f"Object {session.chosen} is {where}, {state}."


def _rim_of(start: Voxel, end: Voxel) -> list[Voxel]:
    (z, top, left), (_, bottom, right) = start, end
    corners = np.array([(top, left), (top, right), (bottom, right), (bottom, left), (top, left)])
    sides = (np.linspace(a, b, _BOX_DOTS) for a, b in itertools.pairwise(corners))
    return [(z, *pixel) for side in sides for pixel in side.tolist()]
