"""Showing a running chain's results as they come."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.boundaries.method import Prediction
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.linking.links import Linked
from napari_emseg.pipeline.graphs import FragmentPreview
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.neurons import Neurons, show_fragments_as_neurons
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.layers.camera import go_to_section
from napari_emseg.widgets.common.layers.colours import TableColours
from napari_emseg.widgets.common.layers.masks import show_mask
from napari_emseg.widgets.common.layers.views import BoundaryView, NeuronView
from napari_emseg.widgets.common.layers.volumes import find_derived, remove_layers, show_derived

_WORKINGS = (
    "classes",
    "uncertainty",
    "centres",
    "occurrences",
    "merge probability",
    "energy",
    "energy change",
    "latest merge",
    "latest merge by shape",
    "neurite",
    "trial",
    "guess",
    "outlines",
)
_BOUNDARY_LOOK: dict[str, Any] = {
    "colormap": "magenta",
    "blending": "additive",
    "contrast_limits": (0, 1),
    "opacity": 0.7,
}
_MITOCHONDRION_LOOK = _BOUNDARY_LOOK | {"colormap": "green", "contrast_limits": (0, 255)}


class ChainPreview:
    """Membranes appear tile by tile, then fragments, which then merge into neurons."""

    def __init__(self, viewer: Viewer, raw: Layer) -> None:
        self._viewer, self._raw = viewer, raw
        self._unfinished: list[Layer] = []
        self._neurons: Labels | None = None
        self._view: NeuronView | None = None
        self._colours: TableColours | None = None

    def show(self, preview: object) -> None:
        """Show the preview of one `Report`."""
        if isinstance(preview, Prediction):
            view = BoundaryView(preview.affinities, min(self._raw.ndim, 3))
            layer = show_derived(
                self._viewer, self._raw, "boundaries", view, Image, **_BOUNDARY_LOOK
            )
            self._unfinished = [] if preview.complete else [layer]
            if preview.mitochondria is not None:
                found = preview.mitochondria.reshape(view.shape)
                show_derived(
                    self._viewer, self._raw, "mitochondria", found, Image, **_MITOCHONDRION_LOOK
                )
            self._hide(*_WORKINGS)
        elif isinstance(preview, FragmentPreview):
            self._show_fragments(preview.fragments)
        elif isinstance(preview, MergeHistory):
            self.show_table(preview.table(len(preview)))
        elif isinstance(preview, Linked):
            self.show(preview.history)
            go_to_section(self._viewer, self._raw, preview.section)

    def show_table(self, table: np.ndarray, graph: RegionGraph | None = None) -> None:
        """Show the fragments as these neurons. With their `graph`, the colours will stay."""
        assert self._neurons is not None
        assert self._view is not None
        self._view.table = table
        if self._colours is not None:
            self._colours.update(table)
        elif graph is not None:
            self._colours = TableColours(graph, table)
            self._neurons.colormap = self._colours.colormap()
        self._neurons.refresh(extent=False)

    def owns_neurons(self) -> bool:
        """Whether its neurons are there, and have been neither deleted nor replaced."""
        layer = self._neurons
        return layer is not None and layer in self._viewer.layers and layer.data is self._view

    def finish(self, segmentation: Segmentation, command: Command | None = None) -> None:
        """Hand the neurons layer over to the sliders. If it was deleted meanwhile, it returns."""
        if not self.owns_neurons():
            self._show_fragments(np.asarray(segmentation.fragments))
        self._unfinished = []
        show_mask(self._viewer, self._raw, segmentation.damage)
        assert self._neurons is not None
        Neurons(self._neurons, segmentation, command, self._colours)  # the layer keeps it

    def discard(self) -> None:
        """Remove what a cancelled run left half done, which could be mistaken for a result."""
        remove_layers(self._viewer, self._unfinished)

    def _show_fragments(self, fragments: np.ndarray) -> None:
        self._hide("boundaries", "mitochondria", *_WORKINGS)
        self._neurons = show_fragments_as_neurons(self._viewer, self._raw, "neurons", fragments)
        self._unfinished, self._view, self._colours = [self._neurons], self._neurons.data, None

    def _hide(self, *roles: str) -> None:
        for role in roles:
            if (layer := find_derived(self._viewer, self._raw, role)) and layer.visible:
                layer.visible = False
