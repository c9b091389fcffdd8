"""The controls that move a result through thresholds and merges, save it, and pass it on."""

from qtpy.QtCore import QSignalBlocker, Qt, QTimer
from qtpy.QtWidgets import QSlider, QWidget

from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.chain.contacts import SLOW_SECONDS, MergeMarker
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, Neurons
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, Text, form_on, row
from napari_emseg.widgets.common.dock.handover import ProofreadNeurons, hand_over
from napari_emseg.widgets.common.layers.volumes import volume_of

_TICKS = 100
_FRAME_MS = 40
_FRAMES_PER_PLAY = 250


class _Follower(QWidget):
    """A control that shows one `Neurons`, and is hidden while there is none."""

    def __init__(self) -> None:
        super().__init__()
        self.neurons: Neurons | None = None
        self.hide()

    def follow(self, neurons: Neurons | None) -> None:
        """Show and drive `neurons`."""
        if neurons is self.neurons:
            return
        if self.neurons is not None:
            self.neurons.changed.disconnect(self._changed)
        self.neurons = neurons
        self.setVisible(neurons is not None)
        if neurons is not None:
            neurons.changed.connect(self._changed)
            self._changed()

    def _changed(self) -> None:
        if self.neurons is not None:
            self._show(self.neurons)

    def _show(self, neurons: Neurons) -> None:
        raise NotImplementedError


class ThresholdSlider(_Follower):
    """Merge less or more, with a line that says just what is on screen."""

    def __init__(self) -> None:
        super().__init__()
        self.slider = QSlider(Qt.Orientation.Horizontal, maximum=_TICKS)
        self.slider.setToolTip("The threshold: boundaries that score this or less are dissolved.")
        self.slider.valueChanged.connect(self._move)
        self.summary = Text()
        form = form_on(self)
        form.addRow(row(_caption("Merge less"), self.slider, _caption("more")))
        form.addRow(self.summary)

    def _move(self, tick: int) -> None:
        if self.neurons is not None:
            self.neurons.set_threshold(tick / _TICKS)

    def _show(self, neurons: Neurons) -> None:
        with QSignalBlocker(self.slider):
            self.slider.setValue(round(neurons.threshold * _TICKS))
        method = neurons.segmentation.options.method
        setting = f"({method}, threshold {neurons.threshold:.2f})"
        if not neurons.exact:
            self.summary.setText(f"Preview; computing… {setting}")
        elif neurons.steps < neurons.last_step:
            self.summary.setText(f"{neurons.count:,} pieces so far {setting}")
        else:
            self.summary.setText(f"{neurons.count:,} neurons {setting}")


class MergePlayer(_Follower):
    """Play or step through the merges that lead to the threshold. `buttons` join its own."""

    def __init__(self, latest: MergeMarker, *buttons: Action) -> None:
        super().__init__()
        self.latest, self._stepping = latest, False
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setToolTip("How many of the merges have been made.")
        self.back = Action("Back", "Take back one merge.", lambda: self._step(-1))
        self.play = Action("Play", "Watch the fragments merge into neurons.", self._toggle)
        self.forward = Action("Step", "Make the next merge.", lambda: self._step(1))
        self.summary = Text()
        self._timer = QTimer(self, interval=_FRAME_MS)
        self._timer.timeout.connect(self._next_frame)
        self.slider.valueChanged.connect(self._go)
        form = form_on(self)
        self.slider_row = row(_caption("Merges"), self.slider)
        form.addRow(self.slider_row)
        form.addRow(row(self.back, self.play, self.forward, *buttons))
        form.addRow(self.summary)
        latest.toggled.connect(self._set_pace)

    def follow(self, neurons: Neurons | None) -> None:
        if neurons is not self.neurons:
            self.latest.clear()
        super().follow(neurons)

    def pause(self) -> None:
        """Stop at the merge that is shown."""
        self._set_playing(False)

    def hideEvent(self, event: object) -> None:
        self.pause()

    def _go(self, steps: int) -> None:
        self._set_playing(False)
        if self.neurons is not None:
            self.neurons.set_steps(steps)

    def _step(self, by: int) -> None:
        self._stepping = True
        self._go(self.slider.value() + by)
        self._stepping = False

    def _set_pace(self, slow: bool) -> None:
        self._timer.setInterval(round(1000 * SLOW_SECONDS) if slow else _FRAME_MS)

    def _toggle(self) -> None:
        playing = not self._timer.isActive()
        if playing and self.slider.value() == self.slider.maximum():
            self._go(0)
        self._set_playing(playing)

    def _set_playing(self, playing: bool) -> None:
        (self._timer.start if playing else self._timer.stop)()
        self.play.setText("Pause" if playing else "Play")

    def _next_frame(self) -> None:
        if self.neurons is not None:
            stride = max(self.neurons.last_step // _FRAMES_PER_PLAY, 1)
            self.neurons.set_steps(self.neurons.steps + (1 if self.latest.isChecked() else stride))

    def _show(self, neurons: Neurons) -> None:
        steps, last, history = neurons.steps, neurons.last_step, neurons.history
        with QSignalBlocker(self.slider):
            self.slider.setMaximum(last)
            self.slider.setValue(steps)
        self.setEnabled(neurons.exact)
        playing = self._timer.isActive()
        # At full speed the outlines would only flicker, and the last state is a result.
        watched = self.latest.isChecked() if playing else steps < last or self._stepping
        if watched and neurons.exact:
            self.latest.draw(neurons.segmentation, history, steps, self._stepping)
        else:
            self.latest.clear()
        if steps == last:
            self._set_playing(False)
        text = f"Merge {steps:,} of {last:,}"
        if steps:
            text += f", score {history.scores[steps - 1]:.2f}"
        self.summary.setText(text)


def _caption(text: str) -> Text:
    caption = Text(text)
    caption.setWordWrap(False)
    caption.setMinimumWidth(0)
    return caption


class ResultButtons(QWidget):
    """Save and Proofread, which show once the dock has a finished result."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__(dock)
        self._dock = dock
        self.save = Action("Save neurons…", "Write the labels as they are shown.", self._save)
        self.proofread = Action(
            "Proofread…", "Start a project from the neurons as they are shown.", self._proofread
        )
        form_on(self).addRow(row(self.save, self.proofread))
        self.hide()

    def refresh(self) -> None:
        """Follow the dock."""
        self.setVisible(self._dock.neurons is not None)
        for button in (self.save, self.proofread):
            button.set_missing(self._dock.missing())

    def _proofread(self) -> None:
        if (neurons := self._dock.neurons) is not None:
            hand_over(self._dock.viewer, ProofreadNeurons(neurons.layer))

    def _save(self) -> None:
        dock = self._dock
        path = saving.ask_where_to_save(dock, "Save neurons", saving.VOLUME_KINDS, "neurons")
        if path is None or (neurons := dock.neurons) is None:
            return
        if not neurons.exact:
            dock.status.setText(STILL_A_PREVIEW)
            return
        # Under its own name, so that saving into a data file never replaces its true `labels`.
        dock.save_volume(path, volume_of(neurons.layer), "neurons")
