"""The page on which a click follows one neurite through the sections."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtWidgets import QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.pipeline.following import Followed, checked_voxel, followed, follower
from napari_emseg.pipeline.options import FOLLOW_OPTIONS
from napari_emseg.pipeline.running import segment_in_memory
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.chain_dock import Request
from napari_emseg.widgets.common.chain.merging_dock import MergingDock
from napari_emseg.widgets.common.controls.basic import Text, form_on
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.layers.camera import go_to_section
from napari_emseg.widgets.common.layers.views import NeuronView
from napari_emseg.widgets.common.layers.volumes import find_derived, remove_layers, show_derived

ROLE = "neurite"


class FollowPage(QWidget):
    """Membranes and fragments are kept from one click to the next."""

    def __init__(self, dock: MergingDock) -> None:
        super().__init__()
        self._dock = dock
        self._prepared: tuple[Sequence[object], Request, Segmentation] | None = None
        self.button = VoxelPicker(
            "Follow a neurite", "Click one, to trace it alone.", dock.viewer, dock.raw
        )
        form = form_on(self)
        form.addRow(Text("Trace one neurite from section to section, with the tracker of 3c."))
        form.addRow(self.button)
        self.button.toggled.connect(lambda on: dock.status.setText("Click a neurite." * on))
        self.button.picked.connect(self.follow_neurite)
        self.button.refused.connect(dock.status.setText)

    def end(self) -> None:
        """Take no more clicks."""
        self.button.setChecked(False)

    def follow_neurite(self, voxel: tuple[int, ...]) -> None:
        """Trace from a (z, y, x) `voxel`."""
        dock = self._dock
        raw, layers = dock.raw.required, (dock.boundaries.layer, dock.fragments.layer)
        try:
            checked_voxel(voxel, (1, *raw.data.shape[: raw.ndim])[-3:])
        except InputError:
            dock.status.setText("That is outside the volume.")
            return
        request = dock.request(*layers)
        options = request.options | {"method": follower()}
        request = dataclasses.replace(request, constraints=[], options=options)
        sources = [layer and layer.data for layer in (raw, dock.mask_choice.layer, *layers)]
        sources.append(request.model)
        known, preview = self._prepared_for(sources, request), _NeuritePreview(dock.viewer, raw)

        def work(progress: Progress) -> Followed:
            unmerged = known or segment_in_memory(request.job(), progress, merge=False)
            return followed(unmerged, voxel, progress)

        def show(neurite: Followed) -> None:
            self._prepared = sources, request, neurite.unmerged
            preview.show(neurite)
            count = len(np.unique(neurite.unmerged.prepared.places[0][neurite.mask]))
            dock.status.setText(f"Followed through {count:,} sections. Click another.")

        steps = {"boundaries": request.boundaries, "fragments": request.fragments}
        command = request.command("follow", "neurite.h5", FOLLOW_OPTIONS)
        dock.start(
            work, show, preview, command.given(voxel=tuple(voxel), model=dock.own_model, **steps)
        )

    def _prepared_for(self, sources: Sequence[object], request: Request) -> Segmentation | None:
        if self._prepared is None:
            return None
        earlier_sources, earlier, unmerged = self._prepared
        settings = [(r.options, r.raw.voxel_size) for r in (earlier, request)]
        same = all(a is b for a, b in zip(earlier_sources, sources, strict=True))
        return unmerged if same and settings[0] == settings[1] else None


class _NeuritePreview:
    """The neurite as it grows, with the view at its tip."""

    def __init__(self, viewer: Viewer, raw: Layer) -> None:
        self._viewer, self._raw = viewer, raw

    def show(self, preview: Any) -> None:
        if isinstance(preview, Followed) and self._raw in self._viewer.layers:
            section, mask = preview.section, preview.mask
            fragments = preview.unmerged.fragments[0 if self._raw.ndim == 2 else ...]
            view = NeuronView(fragments, mask.astype(np.uint8))
            look = {"opacity": 0.6, "colormap": {None: "transparent", 1: "yellow"}}
            show_derived(self._viewer, self._raw, ROLE, view, Labels, **look)
            go_to_section(self._viewer, self._raw, section)

    def discard(self) -> None:
        remove_layers(self._viewer, [find_derived(self._viewer, self._raw, ROLE)])
