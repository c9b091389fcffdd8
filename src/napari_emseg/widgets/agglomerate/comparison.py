"""Two results side by side, in napari's grid."""

from collections.abc import Iterator, Sequence

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.layers import remove_layers, show_derived
from napari_emseg.widgets.common.neurons import Neurons, show_fragments_as_neurons

_RAW_LOOK = ("colormap", "contrast_limits", "gamma", "multiscale", "rgb")


class Comparison(QObject):
    """Each result over its own copy of the raw layer, at the threshold of `leader`.

    `close` puts the viewer back as it was.
    """

    changed = Signal()

    def __init__(
        self, viewer: Viewer, raw: Layer, leader: Neurons, results: Sequence[Segmentation]
    ) -> None:
        super().__init__()
        self._viewer, self._leader, grid = viewer, leader, viewer.canvas.grid
        self._hidden = [layer for layer in viewer.layers if layer.visible]
        self._active = viewer.layers.selection.active
        self._grid = {name: getattr(grid, name) for name in ("stride", "shape", "enabled")}
        self._layers: list[Layer] = []
        self.sides: list[Neurons] = []
        self.ready = False
        # napari takes a while over each layer, so the window gets a turn between them.
        steps, self._timer = self._build(raw, results), QTimer(self, interval=10)
        self._timer.timeout.connect(lambda: next(steps, None))
        self._timer.start()

    def _build(self, raw: Layer, results: Sequence[Segmentation]) -> Iterator[None]:
        viewer, look = self._viewer, {name: getattr(raw, name) for name in _RAW_LOOK}
        for result in results:
            method = str(result.options.method)
            self._layers.append(
                show_derived(viewer, raw, f"under {method}", raw.data, Image, **look)
            )
            yield
            fragments = np.asarray(result.fragments)
            self._layers.append(show_fragments_as_neurons(viewer, raw, method, fragments))
            self.sides.append(Neurons(self._layers[-1], result))
            self.sides[-1].changed.connect(self.changed)
            yield
            self._layers[-1].name_overlay.visible = True
            yield
        for layer in self._hidden:
            layer.visible = False
        # The grid pairs layers by their place in the list, so ours must start it.
        ours = [index for index, layer in enumerate(viewer.layers) if layer in self._layers]
        viewer.layers.move_multiple(ours, 0)
        yield
        grid = viewer.canvas.grid
        grid.stride, grid.shape, grid.enabled = 2, (1, len(results)), True
        viewer.fit_to_view()
        self._timer.stop()
        self.ready = True
        self._leader.changed.connect(self._follow_leader)
        self._follow_leader()

    @property
    def differing(self) -> int:
        """How many neurons of the first side have other fragments on the second."""
        first, second = (side.layer.data.table for side in self.sides)
        odd = first != second  # a neuron has the id of its largest fragment on either side
        return len(np.intersect1d(first, np.r_[first[odd], second[odd]]))

    def _follow_leader(self) -> None:
        for side in self.sides:
            side.set_threshold(self._leader.threshold)

    def close(self) -> None:
        """Remove the layers, and restore the grid and what was visible."""
        self._timer.stop()
        if self.ready:
            self._leader.changed.disconnect(self._follow_leader)
        for name, value in self._grid.items():
            setattr(self._viewer.canvas.grid, name, value)
        remove_layers(self._viewer, self._layers)
        for layer in self._hidden:
            layer.visible = True
        if self._active in self._viewer.layers:
            self._viewer.layers.selection.active = self._active
        self._viewer.fit_to_view()
