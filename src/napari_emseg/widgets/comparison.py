"""Two results side by side, in napari's grid."""

from collections.abc import Sequence
from typing import Any

from napari_emseg.pipeline.chain import Segmentation
from napari_emseg.widgets.layers import show_derived
from napari_emseg.widgets.neurons import Neurons, show_fragments_as_neurons

_RAW_LOOK = ("colormap", "contrast_limits", "gamma", "multiscale", "rgb")


class Comparison:
    """Each result over its own copy of the raw layer. `close` puts the viewer back as it was."""

    def __init__(self, viewer: Any, raw: Any, results: Sequence[Segmentation]) -> None:
        self._viewer, grid = viewer, viewer.canvas.grid
        self._hidden = [layer for layer in viewer.layers if layer.visible]
        self._active = viewer.layers.selection.active
        self._grid = {name: getattr(grid, name) for name in ("stride", "shape", "enabled")}
        for layer in self._hidden:
            layer.visible = False
        self.sides: list[Neurons] = []
        self._layers = []
        look = {name: getattr(raw, name) for name in _RAW_LOOK}
        for result in results:
            method = str(result.options.method)
            self._layers.append(show_derived(viewer, raw, f"under {method}", raw.data, **look))
            self._layers.append(show_fragments_as_neurons(viewer, raw, method, result.fragments))
            self._layers[-1].name_overlay.visible = True
            self.sides.append(Neurons(self._layers[-1], result))
        # The grid pairs layers by their place in the list, so ours must start it.
        viewer.layers.move_multiple([viewer.layers.index(layer) for layer in self._layers], 0)
        grid.stride, grid.shape, grid.enabled = 2, (1, len(results)), True
        viewer.fit_to_view()

    def close(self) -> None:
        """Remove the layers, and restore the grid and what was visible."""
        for name, value in self._grid.items():
            setattr(self._viewer.canvas.grid, name, value)
        for layer in self._layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
        for layer in self._hidden:
            layer.visible = True
        if self._active in self._viewer.layers:
            self._viewer.layers.selection.active = self._active
        self._viewer.fit_to_view()
