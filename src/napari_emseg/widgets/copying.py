"""The button that copies a dock's last job as a command."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtWidgets import QApplication

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import Volume
from napari_emseg.model.model import Model
from napari_emseg.widgets import saving
from napari_emseg.widgets.command import Command
from napari_emseg.widgets.controls import Action
from napari_emseg.widgets.layers import file_of, volume_of
from napari_emseg.widgets.views import BoundaryView, NeuronView

if TYPE_CHECKING:
    from napari_emseg.widgets.dock import Dock


class CopyButton(Action):
    """It shows once a job has a command. What is in no file yet is saved, where the user says."""

    def __init__(self, dock: "Dock") -> None:
        tooltip = "Copy the last run as an emseg command, for a script, a cluster or a paper."
        super().__init__("Copy as command", tooltip, self._copy)
        self._dock = dock
        self.offer(None)

    def offer(self, command: Command | None) -> None:
        """Stand for `command` from now on."""
        self.command = command
        self.setVisible(command is not None)

    def forget(self, layer: Any) -> None:
        """Let go of a removed layer's voxels, which may be gigabytes."""
        volumes = self.command.unnamed.values() if self.command else ()
        gone = _voxels_of(layer.data)
        if any(_voxels_of(other.data) is gone for other in self._dock.viewer.layers):
            return
        if any(isinstance(one, Volume) and _voxels_of(one.data) is gone for one in volumes):
            self.offer(None)

    def _copy(self) -> None:
        assert self.command is not None
        try:
            command = self._dock.as_shown(self.command)
        except InputError as error:
            self._dock.show_error(error)
            return
        candidates = {key: self._file_of(value) for key, value in command.unnamed.items()}
        self._dock.start(lambda _: command.with_known_files(candidates), self._save_the_rest)

    def _file_of(self, value: Any) -> str | None:
        dock = self._dock
        if isinstance(value, Model):
            return dock.shelf.files.get(value)
        if isinstance(value, list):
            return dock.project_path()
        if not isinstance(value, Volume):
            return None
        layers = (layer for layer in dock.viewer.layers if file_of(layer))
        return next((file_of(x) for x in layers if volume_of(x).data is value.data), None)

    def _save_the_rest(self, command: Command) -> None:
        if not command.unnamed:
            self._finish(command)
            return
        title = f"A folder in which to save the command's {', '.join(command.unnamed)}"
        if folder := saving.ask_for_folder(self._dock, title):
            self._dock.start(lambda p: command.with_new_files(Path(folder), p), self._finish)

    def _finish(self, command: Command) -> None:
        QApplication.clipboard().setText(str(command))
        self._dock.status.setText(f"Copied:\n{command}")


def _voxels_of(data: Any) -> Any:
    if isinstance(data, NeuronView):
        return data.fragments
    return data.snapshot() if isinstance(data, BoundaryView) else data
