"""The Link sections dock: fusion and 3C as they go through the stack, and following a neurite."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtWidgets import QWidget

from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.linking.cross.options import CrossOptions, TrackerOptions
from napari_emseg.linking.fusion.options import FusionOptions
from napari_emseg.pipeline.following import Followed, checked_voxel, followed, follower
from napari_emseg.pipeline.options import FOLLOW_OPTIONS
from napari_emseg.pipeline.running import (
    segment_in_memory,
)
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, Request
from napari_emseg.widgets.common.chain.merging_dock import MergingDock, TrainingPage
from napari_emseg.widgets.common.chain.result_controls import ThresholdSlider
from napari_emseg.widgets.common.controls.basic import Action, Choice, Tabs, form_on
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.layers.camera import go_to_section
from napari_emseg.widgets.common.layers.own_layers import LayerRoles
from napari_emseg.widgets.common.layers.views import NeuronView
from napari_emseg.widgets.common.layers.volumes import find_derived, remove_layers, show_derived

_OPTIONS_OF = {"fusion": FusionOptions, "3c": CrossOptions}


class LinkDock(MergingDock):
    """From the membranes of thick sections to neurons."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.method = Choice(
            "fusion picks the best outlines of all sections together. "
            "3c has a network carry the neurites from each section to the next."
        )
        self.method.addItems(list(_OPTIONS_OF))
        self.inputs.addRow("Method", self.method)
        others = [
            option.name for option in AgglomerationOptions.describe() if option.name != "veto"
        ]
        self.add_options(
            [AgglomerationOptions, *_OPTIONS_OF.values(), *FOLLOW_OPTIONS], without=others
        )
        self.run_button = Action("Link", "Join the outlines of the sections.", self._run)
        self.inputs.addRow(self.run_button)
        self.threshold = ThresholdSlider()
        self.follow_button = VoxelPicker(
            "Follow a neurite", "Click one, to trace it alone.", self.viewer, self.raw
        )
        page = QWidget()
        form = form_on(page)
        for widget in (self.threshold, self.result_buttons, self.follow_button):
            form.addRow(widget)
        self.training = TrainingPage(self, TrackerOptions, ["tracker_steps"])
        self.tabs = Tabs({"Neurons": page, "Learn from neurons": self.training})
        self.results.addRow(self.tabs)
        self._prepared: tuple[Sequence[object], Request, Segmentation] | None = None
        self.method.currentIndexChanged.connect(self.refresh)
        self.follow_button.toggled.connect(self._invite)
        self.follow_button.picked.connect(self.follow_neurite)
        self.follow_button.refused.connect(self.status.setText)
        self.covered.connect(self._stop_picking)
        self.follow_layers()

    def request(self, *layers: Layer | None) -> Request:  # type: ignore[override]
        request = super().request(*layers)
        options = request.options | {"method": self.method.currentText()}
        return dataclasses.replace(request, options=options)

    def refresh(self) -> None:
        super().refresh()
        self.run_button.set_missing(self.missing((self.raw, NO_RAW)))
        self.threshold.follow(self.neurons)
        self.follow_button.setEnabled(self.raw.layer is not None)
        for name, kind in _OPTIONS_OF.items():
            self.options.offer(kind, name == self.method.currentText())
        self.training.options.offer(TrackerOptions, self.method.currentText() == "3c")
        self.training.refresh()

    def layer_roles(self) -> LayerRoles:
        return super().layer_roles()._replace(own=("neurite",))

    def on_close(self) -> None:
        super().on_close()
        self._stop_picking()

    def _stop_picking(self) -> None:
        self.follow_button.setChecked(False)

    def follow_neurite(self, voxel: tuple[int, ...]) -> None:
        """Trace from `voxel`. Membranes and fragments are kept for the next click."""
        raw, layers = self.raw.required, (self.boundaries.layer, self.fragments.layer)
        try:
            checked_voxel(voxel, (1, *raw.data.shape[: raw.ndim])[-3:])
        except InputError:
            self.status.setText("That is outside the volume.")
            return
        request = self.request(*layers)
        options = request.options | {"method": follower()}
        request = dataclasses.replace(request, constraints=[], options=options)
        sources = [layer and layer.data for layer in (raw, self.mask_choice.layer, *layers)]
        sources.append(request.model)
        known, preview = self._prepared_for(sources, request), _NeuritePreview(self.viewer, raw)

        def work(progress: Progress) -> Followed:
            unmerged = known or segment_in_memory(request.job(), progress, merge=False)
            return followed(unmerged, voxel, progress)

        def show(neurite: Followed) -> None:
            self._prepared = sources, request, neurite.unmerged
            preview.show(neurite)
            count = len(np.unique(neurite.unmerged.prepared.places[0][neurite.mask]))
            self.status.setText(f"Followed through {count:,} sections. Click another.")

        steps = {"boundaries": request.boundaries, "fragments": request.fragments}
        command = request.command("follow", "neurite.h5", FOLLOW_OPTIONS)
        self.start(
            work, show, preview, command.given(voxel=tuple(voxel), model=self.own_model, **steps)
        )

    def _prepared_for(self, sources: Sequence[object], request: Request) -> Segmentation | None:
        if self._prepared is None:
            return None
        earlier_sources, earlier, unmerged = self._prepared
        settings = [(r.options, r.raw.voxel_size) for r in (earlier, request)]
        same = all(a is b for a, b in zip(earlier_sources, sources, strict=True))
        return unmerged if same and settings[0] == settings[1] else None

    def _invite(self, on: bool) -> None:
        self.status.setText("Click a neurite." if on else "")

    def _run(self) -> None:
        self._stop_picking()
        self.segment(self.boundaries.layer, self.fragments.layer)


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
            show_derived(self._viewer, self._raw, "neurite", view, Labels, **look)
            go_to_section(self._viewer, self._raw, section)

    def discard(self) -> None:
        remove_layers(self._viewer, [find_derived(self._viewer, self._raw, "neurite")])
