"""Segment's "Prepare": what is tissue, aligning the sections, and evening out their flicker."""

import dataclasses
import weakref

import numpy as np
from napari.layers import Image, Labels, Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSlider, QWidget

from napari_emseg.core.arrays import RAW
from napari_emseg.core.placement import Extent
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.io.volumes.access import store_volume
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.job import checked_mask
from napari_emseg.pipeline.options import RESTORE_OPTIONS
from napari_emseg.pipeline.restoring import aligned, quality_report, restore, transforms_beside
from napari_emseg.restoration.transforms import Transforms
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import (
    Action,
    Fold,
    MessageLabel,
    Text,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.controls.plots import pixmap_of
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.layers import masks
from napari_emseg.widgets.common.layers.volumes import (
    find_derived,
    role_of,
    show_derived,
    source_of,
    stack_placed_like,
    volume_of,
)

_VIEW_HEIGHT = 90


class Prepare(Fold):
    """Under the rows of `content`, it makes aligned and restored layers, which docks take as raw.

    An aligned stack has a grid of its own, so it is a new original and is tied to no other layer.
    """

    def __init__(self, dock: ChainDock, content: QWidget) -> None:
        super().__init__(content)
        self.describe(
            "Prepare", "Leave out what is not tissue, align sections, and even out flicker."
        )
        self._dock, self.form = dock, content.layout()
        self.align_button = Action(
            "Align sections", "Shift and turn each section to lie on the one before.", self._align
        )
        self.run_button = Action(
            "Even out flicker", "Match the sections in brightness and contrast.", self._restore
        )
        self.views, self.figures = _SideViews(), MessageLabel()
        self.figures.setToolTip("Lower is better. NIQE says how unlike the sections a plane looks.")
        self.save_button = Action(
            "Save the stack…", "Write it to a file, with any transforms beside it.", self._save
        )
        self.options = OptionFields(RESTORE_OPTIONS, self.form, self.form)
        for widget in (
            row(self.align_button, self.run_button),
            self.views,
            self.figures,
            self.save_button,
        ):
            self.form.addRow(widget)
        self._made_here: Layer | None = None
        self._transforms: weakref.WeakKeyDictionary[Layer, Transforms] = weakref.WeakKeyDictionary()
        dock.registry.changed.connect(self._follow_model)
        self._follow_model()

    @property
    def original(self) -> Layer | None:
        """The dock's raw layer, or the one that it was restored from."""
        layer = self._dock.raw.layer
        return source_of(layer) if layer is not None and role_of(layer) else layer

    @property
    def restored(self) -> Layer | None:
        """The result for that layer, or None."""
        return find_derived(self._dock.viewer, self.original, "restored")

    def refresh(self) -> None:
        """Follow the dock."""
        missing = self._dock.missing((self._dock.raw, NO_RAW))
        if missing is None and (self.original is None or self.original.ndim != 3):
            missing = "needs a raw stack"
        self.run_button.set_missing(missing)
        is_aligned = self.original is not None and self.original in self._transforms
        if missing is None and (is_aligned or getattr(self.original, "rgb", False)):
            missing = "done" if is_aligned else "needs a grey stack"
        self.align_button.set_missing(missing)
        made = self.restored or (self.original if is_aligned else None)
        self.save_button.setVisible(made is not None)
        self.save_button.set_missing(self._dock.missing())
        if self._made_here is not made or made is None:
            self._made_here = None
            self.views.show_pair(None)
            self.figures.setText("")

    def _follow_model(self) -> None:
        self.options.show(vars(contents_of(self._dock.registry.model).restoration))

    def _align(self) -> None:
        dock, layer = self._dock, self.original
        assert isinstance(layer, Image)
        chosen = masks.chosen(dock.mask_choice.layer, layer)
        dock.settle_sizes(layer, chosen)
        raw, mask = volume_of(layer), volume_of(chosen) if chosen else None

        def work(progress: Progress) -> tuple[np.ndarray, Transforms, np.ndarray | None]:
            destination = Destination(None, False, "aligned")
            stack, transforms = aligned(raw, mask, destination, Scale(), progress)
            tissue = checked_mask(mask, Extent(raw, stack.shape, RAW), progress)
            moved = None if tissue is None else transforms.applied(tissue, blend=False)[...]
            return stack[...], transforms, moved

        def show(result: tuple[np.ndarray, Transforms, np.ndarray | None]) -> None:
            (stack, transforms, tissue), name = result, f"{layer.name} aligned"
            place, look = stack_placed_like(layer), {"contrast_limits": layer.contrast_limits}
            made = Image(stack, name=name, gamma=layer.gamma, **place, **look)
            self._transforms[made], layer.visible = transforms, False
            dock.viewer.add_layer(made)
            dock.raw.pick(made)
            if chosen is not None and tissue is not None:
                moved = Labels((tissue != 0).view(np.uint8), name=f"{name} tissue mask", **place)
                chosen.visible = moved.visible = False
                dock.viewer.add_layer(moved)
                dock.mask_choice.pick(moved)
            self._made_here = made
            self.views.show_pair((raw, stack))

        dock.start(
            work, show, command=Command("align", "aligned.h5", {"raw": raw}).given(mask=mask)
        )

    def _restore(self) -> None:
        dock, layer, options = self._dock, self.original, self.options.values()
        assert isinstance(layer, Image)
        chosen = masks.chosen(dock.mask_choice.layer, layer)
        dock.settle_sizes(layer, chosen)
        raw, mask = volume_of(layer), volume_of(chosen) if chosen else None

        def work(progress: Progress) -> tuple[np.ndarray, str]:
            restored = restore(raw, mask=mask, progress=progress, **options)
            return restored, quality_report(raw, restored, progress)

        def show(result: tuple[np.ndarray, str]) -> None:
            look = {name: getattr(layer, name) for name in ("rgb", "contrast_limits", "gamma")}
            self._made_here = show_derived(dock.viewer, layer, "restored", result[0], Image, **look)
            self.views.show_pair((raw, result[0]))
            self.figures.setText(result[1])
            dock.raw.pick(self._made_here)

        command = Command("restore", "restored.h5", {"raw": raw}).given(mask=mask)
        if layer.rgb:  # files keep colours first
            command = command.given(raw=dataclasses.replace(raw, data=np.moveaxis(raw.data, -1, 0)))
        dock.start(work, show, command=command.with_options(options, RESTORE_OPTIONS))

    def _save(self) -> None:
        dock, layer = self._dock, self.restored or self.original
        assert isinstance(layer, Image)
        transforms = self._transforms.get(source_of(layer) or layer)
        kind = role_of(layer) or "aligned"
        path = saving.ask_where_to_save(self, "Save the stack", saving.VOLUME_KINDS, kind)
        if path is None:
            return
        data = np.moveaxis(layer.data, -1, 0) if layer.rgb else layer.data
        volume, inputs = dataclasses.replace(volume_of(layer), data=data), dock.input_files()

        def work(progress: Progress) -> None:
            store_volume(
                path,
                volume,
                overwrite=True,
                inputs=inputs,
                dataset=kind,
                labels=False,
                progress=progress,
            )
            if transforms is not None:
                transforms.save(Output(transforms_beside(path), True, inputs))

        dock.start(work, lambda _: dock.status.setText(f"Saved {path}"))


class _SideViews(QWidget):
    """One x-z plane, before and after, in the same greys."""

    def __init__(self) -> None:
        super().__init__()
        self._pair: tuple[Volume, np.ndarray] | None = None
        self.pictures, form = (QLabel(), QLabel()), form_on(self)
        for title, picture in zip(("From the side, before", "After"), self.pictures, strict=True):
            picture.setScaledContents(True)
            picture.setMinimumWidth(1)
            picture.setFixedHeight(_VIEW_HEIGHT)
            form.addRow(Text(title))
            form.addRow(picture)
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setToolTip("The row at which the stack is cut.")
        self.slider.valueChanged.connect(self._draw)
        form.addRow("Cut at y", self.slider)

    def show_pair(self, pair: tuple[Volume, np.ndarray] | None) -> None:
        """Cut through the middle of a raw volume and what was made of it, or hide."""
        self._pair = pair
        self.setVisible(pair is not None)
        if pair is not None:
            self.slider.setMaximum(pair[1].shape[1] - 1)
            self.slider.setValue(pair[1].shape[1] // 2)
            self._draw()

    def _draw(self) -> None:
        if self._pair is None:
            return
        raw, restored = self._pair
        cuts = [np.asarray(data[:, self.slider.value()], float) for data in (raw.data, restored)]
        low, high = np.quantile(cuts[0], [0.002, 0.998])
        for picture, cut in zip(self.pictures, cuts, strict=True):
            grey = np.atleast_3d(cut)[..., :3].mean(axis=2)
            # Whole rows for each section, as smoothing between them would hide the flicker.
            rows = grey.repeat(max(2 * _VIEW_HEIGHT // len(grey), 1), axis=0)
            picture.setPixmap(pixmap_of((rows - low) / (high - low or 1)))
