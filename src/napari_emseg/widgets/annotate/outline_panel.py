"""The controls for outlining cells, which are one tab of the Annotate dock."""

import weakref
from collections.abc import Callable, Iterator, MutableSet
from contextlib import suppress
from typing import TypeGuard

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer, Points
from napari.utils.events import Event
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton

from napari_emseg.core.blocks import Box, box_at, grown
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import Progress, silent
from napari_emseg.core.volume import Volume
from napari_emseg.painting.clicks.membranes import cells_in
from napari_emseg.painting.file import OutlineFile
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.painting.outlines import OutlinedSection, whole_cells
from napari_emseg.widgets.annotate.paint_layers import KeptView
from napari_emseg.widgets.annotate.tab import Tab
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import (
    Action,
    MessageLabel,
    Text,
    column,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.voxel_picker import CLICK_PIXELS
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.colours import SectionColours
from napari_emseg.widgets.common.layers.volumes import find_derived, mark, show_derived

TOOLS = {
    "Keep": "Click a cell to outline and keep it. A second click drops it again.",
    "Merge": "Click two parts of one cell, and it is kept whole.",
    "Cut": "Drag a line along a missed membrane, from edge to edge. Then keep the parts.",
}
_AROUND, _WIDEST = (0, 384, 384), (1, 1024, 1024)
_BYTES_PER_VOXEL = 16


class OutlinePanel(Tab):
    """Outlines cells on the dock's raw layer. `train` fine-tunes a network on them."""

    roles = ("guess", "outlines")

    def __init__(self, dock: ChainDock, train: Callable[[Volume], None]) -> None:
        super().__init__()
        self._dock, self._tool = dock, ""
        self._first: tuple[int, ...] | None = None
        self.guess_button = Action(
            "Guess this view", "Outline the cells on screen, as the model sees them.", self._guess
        )
        self.tools = {name: QPushButton(name, checkable=True) for name in TOOLS}
        for name, button in self.tools.items():
            button.setToolTip(TOOLS[name])
            button.clicked.connect(lambda on, name=name: self.use(name * on))
        self.hint, self.kept_in = MessageLabel(), MessageLabel()
        self._recalled: MutableSet[ImageFolder] = weakref.WeakSet()
        self._soon = QTimer(self, singleShot=True)  # not while napari changes its list of layers
        self._soon.timeout.connect(self._recall)
        self.train_button = Action(
            "Train on the kept cells",
            "A few dozen cells in two or three sections are enough.",
            lambda: train(dock.volume(self._layers[1])),
        )
        self.save_button = Action("Save outlines…", "A copy, as for emseg train.", self._save)
        form = form_on(self)
        invitation = Text("Keep the cells that the model outlines well, and mend a few others.")
        for widget in (invitation, self.guess_button, row(*self.tools.values()), self.hint):
            form.addRow(widget)
        self.train_row = column(row(self.train_button, self.save_button))
        form.addRow(self.train_row)
        dock.folded.addRow(self.kept_in)
        dock.covered.connect(lambda: self.use(""))

    def refresh(self) -> None:
        """Bring the controls up to date with the dock."""
        dock, ready = self._dock, self.ready
        if self._tool and (self.isHidden() or not ready):
            self.use("")
        self.guess_button.set_missing(dock.missing((dock.raw, NO_RAW)))
        for name, button in self.tools.items():
            button.setEnabled(ready or (name == "Keep" and self.guess_button.isEnabled()))
        for action in (self.train_button, self.save_button):
            action.set_missing(dock.missing() if ready else "")
        self.kept_in.setText(f"Outlines are saved in {self._file.path.parent}" if ready else "")
        if not ready and not self.isHidden():
            self._soon.start()

    def bring_forward(self, in_front: bool) -> None:
        for layer in self._layers:
            if in_front:
                layer.visible = True
            else:
                self._dock.own_layers.hide(layer)

    def stop(self) -> None:
        self.use("")

    def use(self, tool: str) -> None:
        """Take up one of `TOOLS`, or with "" give the mouse back to napari."""
        if tool and not self.ready and not self._add_layers(self._dock.raw.required):
            tool = ""
        callbacks, self._first = self._dock.viewer.mouse_drag_callbacks, None
        if bool(tool) != bool(self._tool):
            (callbacks.append if tool else callbacks.remove)(self._on_press)
        self._tool = tool
        for name, button in self.tools.items():
            button.setChecked(name == tool)
        self.hint.setText(TOOLS.get(tool, ""))
        for layer in self._layers[1:]:
            if tool:  # so that no brush acts too, and undo takes back the last click
                self._dock.viewer.layers.selection.active, layer.mode = layer, "pan_zoom"
            layer.mouse_pan = tool != "Cut" and layer.mode == "pan_zoom"

    @property
    def ready(self) -> bool:
        """Whether there is a guess to work on."""
        return len(self._layers) == 2

    @property
    def _layers(self) -> list[Labels]:
        """The guess and the kept cells of the raw layer's present data, or neither."""
        viewer, raw = self._dock.viewer, self._dock.raw.layer
        guess, kept = (find_derived(viewer, raw, role) for role in ("guess", "outlines"))
        return [guess, kept] if isinstance(guess, Labels) and _is_on(kept, raw) else []

    @property
    def _file(self) -> OutlineFile:
        file: OutlineFile = self._layers[1].data.file
        return file

    def _recall(self) -> None:
        """Bring back the outlines that this image has. Once, so that they can be removed."""
        dock, raw = self._dock, self._dock.raw.layer
        if raw is None or self.ready or self.parent() is None:
            return
        if (folder := dock.registry.folder_of(raw)) not in self._recalled:
            self._recalled.add(folder)
            if folder.exists() and folder.outlines.exists() and self._add_layers(raw):
                sections = sorted({corner[0] for corner in self._file.labels.squares})
                where = ", ".join(map(str, sections))
                dock.status.setText(f"Your outlines are back, at z = {where}." * bool(where))

    def _add_layers(self, raw: Layer) -> bool:
        """Show the guess and the kept cells, unless the file of those cannot be read."""
        dock, viewer, folder = self._dock, self._dock.viewer, self._dock.registry.folder_of(raw)
        self._recalled.add(folder)
        file = None
        try:
            require_memory(folder.shape, _BYTES_PER_VOXEL, "outlining cells in")
            if not _is_on(find_derived(viewer, raw, "outlines"), raw):
                file = OutlineFile.resume(folder.outlines, folder.shape, dock.volume(raw))
        except InputError as error:
            dock.show_error(error)
            return False
        if not self.ready:
            show_derived(
                viewer, raw, "guess", np.zeros(folder.shape[-raw.ndim :], np.uint32), Labels
            )
        if file is not None:
            view = KeptView(file, min(raw.ndim, 3), raw)
            # Undo would write another image's cells into this one.
            show_derived(viewer, raw, "outlines", view, Labels)._reset_history()
        guess, kept = self._layers
        guess.contour, guess.opacity, kept.opacity, kept.editable = 1, 1.0, 0.45, True
        guess.visible = kept.visible = True
        guess.colormap = SectionColours().colormap()
        kept.colormap = SectionColours().colormap()
        for role in ("neurons", "boundaries", "trial"):
            if covering := find_derived(viewer, raw, role):
                dock.own_layers.cover(covering)
        dock.refresh()
        return True

    def _guess(self, clicked: tuple[int, ...] | None = None) -> None:
        """In the view, or around a voxel, whose cell is then kept."""
        dock, raw = self._dock, self._dock.raw.required
        folder = dock.registry.folder_of(raw)
        shape = folder.shape
        try:
            require_memory(shape, _BYTES_PER_VOXEL, "outlining cells in")
            box = self._section_in_view(raw, shape)
        except InputError as error:
            dock.show_error(error)
            return
        request, box = dock.request(), grown(box_at(clicked), _AROUND, shape) if clicked else box

        def work(progress: Progress) -> np.ndarray:
            neurons = cells_in(request.job().checked(silent), box, progress).neurons
            return whole_cells(neurons[0], box[1:], shape[1:])

        dock.start(work, lambda cells: self._show_guess(folder, box, cells, clicked))

    def _section_in_view(self, raw: Layer, shape: tuple[int, ...]) -> Box:
        box = box_in_view(self._dock.viewer, raw, shape, _WIDEST) if raw.ndim < 4 else None
        if box is None or not self._shows_sections:
            raise InputError("no x-y section of the raw layer is on screen", "show one in 2D")
        return box

    @property
    def _shows_sections(self) -> bool:
        dims = self._dock.viewer.dims
        return sorted(dims.displayed) == [dims.ndim - 2, dims.ndim - 1]

    def _show_guess(
        self, folder: ImageFolder, box: Box, cells: np.ndarray, clicked: tuple[int, ...] | None
    ) -> None:
        raw = self._dock.raw.layer
        if raw and self._dock.registry.folder_of(raw) is folder and self._add_layers(raw):
            guess = self._layers[0]
            section = guess.data.reshape(folder.shape)[box[0].start]
            if clicked:  # cells that have been mended stay as they are
                cells = cells * (section[box[1:]] == 0)
            section[box[1:]] = np.where(cells > 0, cells + section.max(), section[box[1:]])
            guess.refresh(extent=False)
            self.use("Keep")
            if clicked and section[clicked[1:]] and self._shows_sections:
                self.act([clicked])
            elif clicked:
                self._dock.status.setText("No whole cell was found there. Use the brush.")

    def _on_press(self, viewer: Viewer, event: Event) -> Iterator[None]:
        layer = self._layers[1]
        if event.button != 1 or layer.mode != "pan_zoom":
            return

        def voxel() -> tuple[int, ...]:
            return (0, *np.rint(layer.world_to_data(event.position)).astype(int).tolist())[-3:]

        pressed, path = np.array(event.pos), [voxel()]
        yield
        while event.type == "mouse_move":
            if self._tool == "Cut":
                path.append(voxel())
                self._ring(path, 2)
            yield
        dragged = np.abs(event.pos - pressed).max() > CLICK_PIXELS
        if self._tool and (self._tool == "Cut" or not dragged):
            try:
                self.act(path)
            except InputError as error:
                self._dock.show_error(error)

    def act(self, path: list[tuple[int, ...]]) -> None:
        """Apply the tool to a click's (z, y, x) voxel, or to those of a drag."""
        (guess, kept), first, self._first = self._layers, self._first, None
        self._ring([], 1)
        shape, (z, *pixel) = (1, *kept.data.shape)[-3:], path[0]
        inside = all(0 <= at < n for at, n in zip(path[0], shape, strict=True))
        if not (self._shows_sections and (inside or (self._tool == "Cut" and 0 <= z < shape[0]))):
            raise InputError("that is outside the x-y sections", "click a cell in one of them")
        with suppress(InputError):  # the edit is made all the same, and its save reports the fault
            self._file.catch_up(z)
        kept.refresh(extent=False)
        old = OutlinedSection(guess.data.reshape(shape)[z], self._file.labels[z])
        if self._tool == "Keep" and not any(ids[tuple(pixel)] for ids in old):
            self._guess(path[0])
            return
        if self._tool == "Merge" and (first is None or first[0] != z):
            self._first = path[0]
            self._ring(path, 8)
            return
        if self._tool == "Cut":
            new = old.cut([voxel[1:] for voxel in path])
        else:
            new = old.merged(first[1:], tuple(pixel)) if first else old.toggled(tuple(pixel))
        old.guess[...] = new.guess
        guess.refresh(extent=False)
        y, x = np.nonzero(new.kept != old.kept)
        if len(y):
            kept.data_setitem((np.full_like(y, z), y, x)[-kept.ndim :], new.kept[y, x])
        self._dock.status.setText(f"{_count(new.kept)} kept in this section.")

    def _ring(self, voxels: list[tuple[int, ...]], size: int) -> None:
        """Show a half-made merge or cut."""
        viewer, kept = self._dock.viewer, self._layers[1]
        if voxels and find_derived(viewer, kept, "marker") is None:
            mark(viewer, kept, voxels[0], "line")
            viewer.layers.selection.active = kept
        if isinstance(points := find_derived(viewer, kept, "marker"), Points):
            points.data = np.reshape(voxels, (-1, 3))[:, -kept.ndim :]
            points.size = size

    def _save(self) -> None:
        dock, volume = self._dock, self._dock.volume(self._layers[1])
        if path := saving.ask_where_to_save(dock, "Save outlines", saving.VOLUME_KINDS, "outlines"):
            dock.save_volume(path, volume, "outlines", labels=True)


def _is_on(kept: Layer | None, raw: Layer | None) -> TypeGuard[Labels]:
    view = kept and kept.data
    return raw is not None and isinstance(view, KeptView) and view.fits(raw)


def _count(kept: np.ndarray) -> str:
    count = np.count_nonzero(np.unique(kept))
    return "1 cell is" if count == 1 else f"{count:,} cells are"
