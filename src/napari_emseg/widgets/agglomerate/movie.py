"""Filming the canvas as it goes through a run of merges."""

from pathlib import Path

import numpy as np
from qtpy.QtCore import QTimer

from napari_emseg.core.blocks import bounding_box
from napari_emseg.io.movies import write_movie
from napari_emseg.widgets.common import saving
from napari_emseg.widgets.common.controls import Action
from napari_emseg.widgets.common.dock import Dock
from napari_emseg.widgets.common.neurons import STILL_A_PREVIEW
from napari_emseg.widgets.common.sliders import MergePlayer

_MOST_FRAMES, _WIDEST = 80, 1280
_KINDS = {".gif": "Animated GIF"}


class MovieButton(Action):
    """One frame is taken in each turn of the event loop, so the window stays alive."""

    def __init__(self, dock: Dock, player: MergePlayer) -> None:
        tooltip = "Film the view, from the fragments to the neurons, as an animated GIF."
        super().__init__("Save a movie…", tooltip, self._toggle)
        self._dock, self._player = dock, player
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._take_frame)
        self._frames: list[np.ndarray] = []

    @property
    def filming(self) -> bool:
        """Whether frames are being taken."""
        return self._timer.isActive()

    def stop(self) -> None:
        """Give up any filming, and show again what was shown before it."""
        if self.filming:
            self._timer.stop()
            self._frames = []
            if self._undisturbed():
                self._neurons.set_steps(self._shown)
            self._dock.status.setText("")
            self.set_missing(None)

    def _toggle(self) -> None:
        neurons = self._player.neurons
        if self.filming:
            self.stop()
        elif neurons is None or not neurons.exact:
            self._dock.status.setText(STILL_A_PREVIEW)
        elif path := saving.ask_where_to_save(self._dock, "Save a movie", _KINDS, "merges"):
            self._path, self._neurons, self._shown = Path(path), neurons, neurons.steps
            self._setting = neurons.history, neurons.threshold
            self._steps = np.unique(np.linspace(0, neurons.last_step, _MOST_FRAMES).astype(int))
            self._player.pause()
            neurons.layer.visible = True
            self.setText("Stop filming")
            self._timer.start()

    def _undisturbed(self) -> bool:
        neurons = self._neurons
        return self._player.neurons is neurons and self._setting == (
            neurons.history,
            neurons.threshold,
        )

    def _take_frame(self) -> None:
        dock, neurons, frames = self._dock, self._neurons, self._frames
        if dock.runner.busy or not self._undisturbed():
            self.stop()
            dock.status.setText("No movie was saved, as filming was disturbed.")
            return
        neurons.set_steps(int(self._steps[len(frames)]))
        picture = dock.viewer.screenshot(canvas_only=True, flash=False)
        step = -(-picture.shape[1] // _WIDEST)
        frames.append(picture[::step, ::step, :3].copy())
        dock.status.setText(f"Filming frame {len(frames)} of {len(self._steps)}…")
        if len(frames) == len(self._steps):
            self.stop()
            path = self._path
            dock.start(
                lambda progress: write_movie(path, _without_margins(frames), progress),
                lambda _: dock.status.setText(f"Saved {path}"),
            )


def _without_margins(frames: list[np.ndarray]) -> list[np.ndarray]:
    """Cut to what differs from the canvas's corner in any frame, unless the canvas was resized."""
    if len({frame.shape for frame in frames}) > 1:
        return frames
    shown = np.any([(frame != frames[0][0, 0]).any(axis=2) for frame in frames], axis=0)
    return [frame[bounding_box(shown[None])[1:]] for frame in frames] if shown.any() else frames
