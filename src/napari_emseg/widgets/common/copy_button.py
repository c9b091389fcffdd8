"""The button that copies a dock's last job as a command."""

from collections.abc import Callable

from napari import Viewer
from napari.layers import Layer

from napari_emseg.core.volume import Volume
from napari_emseg.widgets.common.command import Command
from napari_emseg.widgets.common.controls import Action
from napari_emseg.widgets.common.views import BoundaryView, NeuronView


class CopyButton(Action):
    """It shows once a job has a command."""

    def __init__(self, viewer: Viewer, on_click: Callable[[], None]) -> None:
        tooltip = "Copy the last run as an emseg command, for a script, a cluster or a paper."
        super().__init__("Copy as command", tooltip, on_click)
        self._viewer = viewer
        self.offer(None)

    def offer(self, command: Command | None) -> None:
        """Stand for `command` from now on."""
        self.command = command
        self.setVisible(command is not None)

    def forget(self, layer: Layer) -> None:
        """Let go of a removed layer's voxels, which may be gigabytes."""
        volumes = self.command.unnamed.values() if self.command else ()
        gone = _voxels_of(layer.data)
        if any(_voxels_of(other.data) is gone for other in self._viewer.layers):
            return
        if any(isinstance(one, Volume) and _voxels_of(one.data) is gone for one in volumes):
            self.offer(None)


def _voxels_of(data: object) -> object:
    if isinstance(data, NeuronView):
        return data.fragments
    return data.snapshot() if isinstance(data, BoundaryView) else data
