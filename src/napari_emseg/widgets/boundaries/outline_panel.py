"""The controls for outlining cells, which are one tab of the Boundaries dock."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer, Points
from napari.utils.events import Event
from qtpy.QtWidgets import QPushButton, QWidget

from napari_emseg.core.arrays import RAW, lazy_stack
from napari_emseg.core.blocks import Box, corner_of, grown, middle_box, moved, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.core.volume import Volume
from napari_emseg.painting.outlines import Section, whole_cells
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, MessageLabel, column, form_on, row
from napari_emseg.widgets.common.controls.voxel_picker import CLICK_PIXELS
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.colours import SectionColours
from napari_emseg.widgets.common.layers.volumes import find_derived, mark, show_derived, volume_of

TOOLS = {
    "Keep": "Click each cell whose outline is right. A second click drops it again.",
    "Merge": "Click two parts of one cell, and it is kept whole.",
    "Cut": "Drag a line along a missed membrane, from edge to edge. Then keep the parts.",
}
_CONTEXT, _WIDEST = (4, 0, 0), (1, 1024, 1024)
_BYTES_PER_VOXEL = 16


class OutlinePanel(QWidget):
    """Outlines cells on the dock's raw layer. `train` fine-tunes a network on them."""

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
        self.hint = MessageLabel()
        self.train_button = Action(
            "Train on the kept cells",
            "A few dozen cells in two or three sections are enough.",
            lambda: train(volume_of(self._layers[1])),
        )
        self.save_button = Action("Save outlines…", "To keep, or for emseg train.", self._save)
        form = form_on(self)
        for widget in (self.guess_button, row(*self.tools.values()), self.hint):
            form.addRow(widget)
        self.train_row = column(row(self.train_button, self.save_button))
        form.addRow(self.train_row)
        dock.covered.connect(lambda: self.use(""))

    def refresh(self) -> None:
        """Bring the controls up to date with the dock."""
        dock, ready = self._dock, self.ready
        if self._tool and (self.isHidden() or not ready):
            self.use("")
        self.guess_button.set_missing(dock.missing((dock.raw, NO_RAW)))
        for button in self.tools.values():
            button.setEnabled(ready)
        for action in (self.train_button, self.save_button):
            action.set_missing(dock.missing() if ready else "")

    def use(self, tool: str) -> None:
        """Take up one of `TOOLS`, or with "" give the mouse back to napari."""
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
        """The guess and the kept cells, as far as they exist."""
        dock = self._dock
        found = (find_derived(dock.viewer, dock.raw.layer, role) for role in ("guess", "outlines"))
        return [layer for layer in found if isinstance(layer, Labels)]

    def _guess(self) -> None:
        dock, raw = self._dock, self._dock.raw.required
        shape = (1, *volume_of(raw).data.shape[: raw.ndim])[-3:]
        try:
            require_memory(shape, _BYTES_PER_VOXEL, "outlining cells in")
            box = self._section_in_view(raw, shape)
        except InputError as error:
            dock.show_error(error)
            return
        request, slab = dock.request(), grown(box, _CONTEXT, shape)

        def work(progress: Progress) -> np.ndarray:
            part = np.asarray(lazy_stack(request.raw.data, RAW)[slab])
            volume = dataclasses.replace(request.raw, data=part)
            trial = dataclasses.replace(request, raw=volume, constraints=[])
            neurons = trial.segment(as_part(progress, "Guessing", 0, 1, notices=False)).labels()
            return whole_cells(neurons[box[0].start - slab[0].start], box[1:], shape[1:])

        dock.start(work, lambda cells: self._show_guess(raw, shape, box, cells))

    def _section_in_view(self, raw: Layer, shape: tuple[int, ...]) -> Box:
        box = box_in_view(self._dock.viewer, raw, shape) if raw.ndim < 4 else None
        if box is None or not self._shows_sections:
            raise InputError("no x-y section of the raw layer is on screen", "show one in 2D")
        return moved(middle_box(shape_of(box), _WIDEST), corner_of(box))

    @property
    def _shows_sections(self) -> bool:
        dims = self._dock.viewer.dims
        return sorted(dims.displayed) == [dims.ndim - 2, dims.ndim - 1]

    def _show_guess(self, raw: Layer, shape: tuple[int, ...], box: Box, cells: np.ndarray) -> None:
        viewer = self._dock.viewer
        if raw is not self._dock.raw.layer:
            return
        for role in ("guess", "outlines"):
            old = find_derived(viewer, raw, role)
            if old is None or old.data.shape != shape[-raw.ndim :]:
                show_derived(viewer, raw, role, np.zeros(shape[-raw.ndim :], np.uint32), Labels)
        guess, kept = self._layers
        section = guess.data.reshape(shape)[box[0].start]
        section[box[1:]] = np.where(cells > 0, cells + section.max(), section[box[1:]])
        guess.contour, guess.opacity, kept.opacity, kept.editable = 1, 1.0, 0.45, True
        guess.visible = kept.visible = True
        guess.colormap = SectionColours().colormap()
        kept.colormap = SectionColours().colormap()
        for role in ("neurons", "boundaries", "trial"):
            if covering := find_derived(viewer, raw, role):
                self._dock.own_layers.cover(covering)
        self.refresh()
        self.use("Keep")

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
        old = Section(*(layer.data.reshape(shape)[z] for layer in (guess, kept)))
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
        dock, volume = self._dock, volume_of(self._layers[1])
        if path := saving.ask_where_to_save(dock, "Save outlines", saving.VOLUME_KINDS, "outlines"):
            dock.save_volume(path, volume, "outlines")


def _count(kept: np.ndarray) -> str:
    count = np.count_nonzero(np.unique(kept))
    return "1 cell is" if count == 1 else f"{count:,} cells are"
