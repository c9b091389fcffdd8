"""Opening an address, and taking a box out of a volume that is too large to read."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Shapes
from qtpy.QtWidgets import QLineEdit, QWidget

from napari_emseg.core.blocks import Box, corner_of, moved, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.placement import with_voxel_size
from napari_emseg.core.progress import Progress, Report, notify, pass_on
from napari_emseg.core.volume import VoxelSize, describe
from napari_emseg.io.volumes.access import is_too_large_to_fetch, open_contents, require_fetchable
from napari_emseg.io.volumes.addresses import is_address
from napari_emseg.io.volumes.boxes import as_text, at_level, bounds_of, voxels_in, within
from napari_emseg.io.volumes.stored import Contents
from napari_emseg.io.volumes.streaming import read_reporting
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls.basic import (
    ORANGE,
    Action,
    Choice,
    Fold,
    MessageLabel,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.layers.camera import go_to, turn_to
from napari_emseg.widgets.common.layers.stored_layers import (
    LOADED_BYTES,
    address_layer,
    contents_under,
    lacks_overview,
    layer_data,
)
from napari_emseg.widgets.common.layers.volumes import (
    LayerData,
    file_of,
    part_of_file,
    place_of,
    remove_layers,
    tagged,
    volume_of,
)

_FEWEST_SECTIONS, _MOST_SECTIONS = 8, 128
_HOW_TO_DRAW = "Drag a rectangle over the tissue. The box reaches to both sides of this section."
_STRIPES = "the volume has no level that is coarse enough for a view from afar"


class AddressField(Fold):
    """What is pasted becomes a layer, which is fetched as it comes on screen."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__(content := QWidget())
        self.describe("Open an address", "Browse a volume on a server, and segment a box of it.")
        self._dock = dock
        self.field = QLineEdit(placeholderText="https://, gs:// or s3://")
        self.field.setToolTip("Precomputed, zarr or N5, as in a neuroglancer layer's Source tab.")
        self.button = Action("Open", "Contact this address.", self._open)
        self.field.returnPressed.connect(self.button.click)
        form_on(content).addRow(row(self.field, self.button))

    def _open(self) -> None:
        name = self.field.text()

        def work(progress: Progress) -> LayerData:
            progress(Report("Contacting the server", 0.0))
            if not is_address(name):
                raise InputError("that is no address", "give one with https://, gs:// or s3://")
            contents = open_contents(name)
            pass_on(progress, *contents.notices)
            if (layer := address_layer(contents))[2] == "image":
                # Fetched here, the first view does not hold up the window, nor fail in it.
                coarsest = layer[0][-1] if isinstance(layer[0], list) else layer[0]
                coarsest[..., (coarsest.shape[-3] - 1) // 2, :, :]
            if lacks_overview(layer):
                notify(progress, _STRIPES, "zoom in until the stripes give way")
            return layer

        self._dock.start(work, self._add_layer)

    def _add_layer(self, found: LayerData) -> None:
        dock, layer = self._dock, Layer.create(*found)
        self.field.setText(file_of(layer))
        self.heading.setChecked(False)
        dock.viewer.add_layer(layer)
        shape = np.array(volume_of(layer).data.shape[-3:])
        go_to(dock.viewer, layer, (0, *((shape - 1) // 2).tolist()), 1.05 * max(shape[-2:]))
        if found[2] == "image":
            dock.raw.pick(layer)


class BoxPanel(QWidget):
    """It shows while there is an unread raw layer. A box of that becomes the new raw layer."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock = dock
        self._whole: Layer | None = None
        self._drawn: Shapes | None = None
        self._level = 0
        self.level = Choice("The level of the pyramid to read. 0 is the finest.")
        self.field = QLineEdit(placeholderText="Z0:Z1,Y0:Y1,X0:X1")
        self.field.setToolTip("In the voxels of that level, counted as in neuroglancer.")
        self.draw_button = Action("Draw a box", "Drag a rectangle on this section.", self._draw)
        self.open_button = Action("Open the box", "Make a layer of it, for any dock.", self.open)
        self.size_note = MessageLabel()
        self._form = form_on(self)
        self._form.addRow("Level", self.level)
        self._form.addRow("Box", self.field)
        self._form.addRow(self.size_note)
        self._form.addRow(row(self.draw_button, self.open_button))
        self.level.activated.connect(self._follow_level)
        self.field.textEdited.connect(self._follow_text)

    @property
    def is_wanted(self) -> bool:
        """Whether the raw layer is the unread one, and a box of it is given."""
        return self._dock.raw.layer is self._whole is not None and bool(self.field.text().strip())

    @property
    def missing(self) -> str | None:
        """Why the raw layer cannot be segmented as it is."""
        if self.is_wanted:
            return None if self._box() else "correct the box"
        contents = contents_under(self._dock.raw.layer)
        return "draw a box" if contents and is_too_large_to_fetch(contents) else None

    def refresh(self) -> None:
        """Follow the dock. After a box has been opened, another can be drawn."""
        dock, raw = self._dock, self._dock.raw.layer
        kept = (
            self._whole
            if self._whole in dock.viewer.layers and contents_under(self._whole)
            else None
        )
        if (layer := raw if contents_under(raw) else kept) is not self._whole:
            self._follow(layer)
        self.setVisible(layer is not None)
        self.draw_button.set_missing(dock.missing())
        self.open_button.set_missing(dock.missing() if layer and self._box() else "")

    def open(self, then: Callable[[], None] = lambda: None) -> None:
        """Read the box, and make it the raw layer."""
        dock, layer, box = self._dock, self._whole, self._box()
        assert layer is not None
        assert box is not None
        dock.settle_sizes(layer)
        part = within(self._contents, box)
        volume = with_voxel_size(part.volume, self._voxel_size)
        look: dict[str, Any] = {
            "metadata": part_of_file(layer, as_text(bounds_of(part)), self._level)
        }
        if isinstance(layer, Image):
            look["contrast_limits"] = layer.contrast_limits

        def work(progress: Progress) -> LayerData:
            progress(Report("Reading the box", 0.0))
            require_fetchable(part)
            data = volume.data  # a larger box stays unread, and is segmented by blocks
            if data.size * data.dtype.itemsize <= LOADED_BYTES:
                data = read_reporting(data, "Reading the box", progress)
            read = dataclasses.replace(volume, data=data)
            return layer_data(read, f"{layer.name} box", labels=False, **look)

        def show(found: LayerData) -> None:
            self._remove_drawing()
            opened = dock.viewer.add_layer(Layer.create(*found))
            shape = volume.data.shape[-3:]
            go_to(dock.viewer, opened, (0, *(n // 2 for n in shape)), round(1.3 * max(shape[1:])))
            dock.raw.pick(opened)
            then()

        dock.start(work, show)

    @property
    def _contents(self) -> Contents:
        contents = contents_under(self._whole)
        assert contents is not None
        return at_level(contents, self._level)

    @property
    def _voxel_size(self) -> VoxelSize | None:
        """That of the chosen level. The user may have given the layer another than its source."""
        contents = contents_under(self._whole)
        assert self._whole is not None
        assert contents is not None
        if (size := place_of(self._whole).voxel_size) == contents.volume.voxel_size:
            return self._contents.volume.voxel_size
        return size and tuple(np.multiply(size, self._factors).tolist())

    @property
    def _factors(self) -> np.ndarray:
        """How many of the layer's voxels one of the chosen level spans."""
        contents = contents_under(self._whole)
        assert contents is not None
        return np.rint(np.divide(contents.levels[0].shape, self._contents.levels[0].shape))[-3:]

    def _box(self) -> Box | None:
        """As indices of the chosen level."""
        with suppress(InputError):
            return voxels_in(self._contents, self.field.text())
        return None

    def _follow(self, layer: Layer | None) -> None:
        self._whole, contents = layer, contents_under(layer)
        self.level.clear()
        self.field.clear()
        for grid in contents.all_grids if contents else ():
            size = at_level(contents, grid.level).volume.voxel_size if contents else None
            self.level.addItem(
                f"{grid.level}" + f": {describe(size or ())} nm" * bool(size), grid.level
            )
        self._level = self.level.currentData() or 0
        self._form.setRowVisible(self.level, self.level.count() > 1)
        self._remove_drawing()
        if contents:
            self._describe()

    def _follow_level(self) -> None:
        box, factors = self._box(), self._factors
        self._level = self.level.currentData()
        if box:
            self._set(*(np.array([(side.start, side.stop) for side in box]).T * factors))
        self._describe()

    def _follow_text(self) -> None:
        self._describe()
        self._dock.raw.pick(self._whole)
        if box := self._box():
            low = corner_of(box) * self._factors - 0.5
            corners = np.array([low, low + shape_of(box) * self._factors])[:, 1:]
            drawn = self._drawing()
            with drawn.events.data.blocker():
                drawn.data = []
                drawn.add_rectangles(corners)

    def _draw(self) -> None:
        viewer = self._dock.viewer
        viewer.dims.ndisplay = 2
        turn_to(viewer, 0)
        self._dock.raw.pick(self._whole)
        viewer.layers.selection.active = drawn = self._drawing()
        drawn.mode = "add_rectangle"
        self.size_note.setText(_HOW_TO_DRAW)

    def _follow_drawing(self, event: object) -> None:
        """The sections are those around the one on screen, as deep as the rectangle is wide."""
        drawn, layer, action = self._drawn, self._whole, getattr(event, "action", "")
        if drawn is None or layer is None or action not in ("added", "changed") or not drawn.data:
            return
        world = map(drawn.data_to_world, drawn.data[-1])
        corners = np.array([layer.world_to_data((0, *at))[-2:] for at in world]) + 0.5
        low, high = corners.min(axis=0), corners.max(axis=0)
        if (box := self._box()) and action == "changed":
            first, end = box[0].start * self._factors[0], box[0].stop * self._factors[0]
        else:
            width = ((high - low) * layer.scale[-2:]).min() / layer.scale[-3]
            depth = np.clip(
                width, *np.multiply((_FEWEST_SECTIONS, _MOST_SECTIONS), self._factors[0])
            )
            z = layer.world_to_data(self._dock.viewer.dims.point)[-3]
            first = np.clip(
                round(z - depth / 2), 0, max(volume_of(layer).data.shape[-3] - depth, 0)
            )
            end = first + depth
        self._set(np.r_[first, low], np.r_[end, high])
        if len(drawn.data) > 1:
            with drawn.events.data.blocker():
                drawn.data = drawn.data[-1:]
        self._describe()
        self._dock.raw.pick(layer)

    def _set(self, low: np.ndarray, high: np.ndarray) -> None:
        """From corners in the layer's own voxels."""
        shape = np.array(self._contents.levels[0].shape[-3:])
        start = np.rint(low / self._factors).clip(0, shape - 1).astype(int)
        end = np.rint(high / self._factors).clip(start + 1, shape).astype(int)
        box = tuple(map(slice, start.tolist(), end.tolist()))
        self.field.setText(as_text(moved(box, corner_of(bounds_of(self._contents)))))

    def _describe(self) -> None:
        text, colour = f"The whole is {as_text(bounds_of(self._contents))}.", ""
        if box := self._box():
            text = f"{describe(shape_of(box))} voxels"
            if size := self._voxel_size:
                text += (
                    f", {describe(np.round(np.multiply(shape_of(box), size) / 1e3, 1).tolist())} µm"
                )
        elif self.field.text().count(":") >= 3:
            try:
                voxels_in(self._contents, self.field.text())
            except InputError as error:
                text, colour = for_the_window(error), f"color: {ORANGE}"
        self.size_note.setText(text)
        self.size_note.setStyleSheet(colour)

    def _drawing(self) -> Shapes:
        """It has no z, and so shows on every section."""
        viewer, layer = self._dock.viewer, self._whole
        assert layer is not None
        if self._drawn is None or self._drawn not in viewer.layers:
            place = {name: getattr(layer, name)[-2:] for name in ("scale", "translate", "units")}
            self._drawn = Shapes(
                ndim=2,
                name="box",
                metadata=tagged("box"),
                face_color="transparent",
                edge_color="yellow",
                edge_width=3 / (viewer.scene.camera.zoom * layer.scale[-1]),
                axis_labels=layer.axis_labels[-2:],
                **place,
            )
            self._drawn.events.data.connect(self._follow_drawing)
            viewer.add_layer(self._drawn)
        return self._drawn

    def _remove_drawing(self) -> None:
        drawn, self._drawn = self._drawn, None
        remove_layers(self._dock.viewer, [drawn])
