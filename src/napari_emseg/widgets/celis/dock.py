"""The CELIS dock: watch the energy fall, go back along it, and look into it."""

import dataclasses
import math
from collections.abc import Container
from functools import partial

import numpy as np
from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QCheckBox

from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.agglomerate.celis.options import CelisOptions
from napari_emseg.agglomerate.methods import own_options
from napari_emseg.pipeline.options import SEGMENT_OPTIONS
from napari_emseg.widgets.celis.choice import ChoiceView
from napari_emseg.widgets.celis.curve import EnergyCurve
from napari_emseg.widgets.celis.film import SECONDS, film_of_descent
from napari_emseg.widgets.celis.heat import HEAT, HeatMap
from napari_emseg.widgets.celis.run import PausableDescent
from napari_emseg.widgets.celis.state import MergeState
from napari_emseg.widgets.celis.trial import EFFECT, TrialMerge
from napari_emseg.widgets.common.chain import contacts
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, Request
from napari_emseg.widgets.common.chain.contacts import LatestMerge
from napari_emseg.widgets.common.chain.merging_dock import MergingDock
from napari_emseg.widgets.common.chain.neurons import Neurons
from napari_emseg.widgets.common.chain.previews import ChainPreview
from napari_emseg.widgets.common.chain.result_controls import MergePlayer, ThresholdSlider
from napari_emseg.widgets.common.controls.basic import (
    Action,
    MessageLabel,
    column,
    row,
)
from napari_emseg.widgets.common.controls.choices import as_truth
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.dock.handover import LearnFromNeurons, hand_over
from napari_emseg.widgets.common.drawing.films import FilmButton, Maker
from napari_emseg.widgets.common.drawing.merges import run_of_neurons
from napari_emseg.widgets.common.drawing.on_screen import section_on_screen
from napari_emseg.widgets.common.layers.own_layers import LayerRoles

_OF_OTHER_METHODS = ("method", "threshold", "updates", "mitochondrion_level", "overlap", "veto")
_EARLY = 1 / 12  # of a run: the pieces are still large, and much is left to glow
_ABOUT = (
    "CELIS gives the whole segmentation an energy, which is low where its shapes are plausible. "
    "It starts from fragments, and always makes the merge that lowers the energy most."
)


class CelisDock(MergingDock):
    """It shows its own unfinished run, or else any dock's finished result of `celis`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, fold_layers=True)  # the curve needs the room
        self.truth = self.add_layer_choice(
            "True neurons", as_truth, "To plot the error beside the energy.", "None", self.folded
        )
        classes = [
            cls for cls in SEGMENT_OPTIONS if cls is CelisOptions or cls not in own_options()
        ]
        self.add_options(classes, without=_OF_OTHER_METHODS)
        self.alone = QCheckBox("By shape alone")
        self.alone.setToolTip(
            "The thesis's method. Otherwise the edge classifier adds to the energy, which merges "
            "better."
        )
        self.run_button = Action(
            "Merge by shape", "Always make the merge that lowers the energy most.", self._run
        )
        self.example_button = Action(
            "Show an example", "Run to the end, then go back to an early merge.", self._show_example
        )
        self.pause_button = Action("Pause", "Halt after this merge.", self._pause)
        self.step_button = Action("Step", "Make one merge.", self._step)
        self.reset_button = Action("Reset", "Give up the paused run.", self._reset)
        self._transport = row(self.pause_button, self.step_button, self.reset_button)
        self.latest = LatestMerge(self, contacts.CELIS_ROLE)
        self.player = MergePlayer(self.latest)
        for widget in (self.player.slider_row, self.player.summary):
            widget.hide()  # the curve stands in for both
        start = row(self.run_button, self.alone)
        start.layout().setStretch(0, 1)
        self.inputs.addRow(column(start, self._transport, self.player))
        self.curve, self.choice, self.heat = EnergyCurve(), ChoiceView(), HeatMap(self)
        self.summary, self.trial, self.threshold = (
            MessageLabel(),
            TrialMerge(self),
            ThresholdSlider(),
        )
        self.film_button = FilmButton(self, "celis", self._film, SECONDS)
        for widget in (
            self.curve,
            self.choice,
            self.heat,
            self.summary,
            row(self.example_button, self.trial.pick, self.film_button),
            self.result_buttons,
        ):
            self.results.addRow(widget)
        self.add_banner(self.trial.text)
        for widget in (self.learn_button, self.threshold, self.latest):
            self.folded.insertRow(0, widget)
        self._live: _RunPreview | None = None
        self._followed: Neurons | None = None
        self._stepping = False
        self.covered.connect(self.player.pause)
        self.latest.toggled.connect(self._set_pace)
        self.curve.dragged.connect(self.go)
        self.choice.chosen.connect(self._visit)
        self.alone.clicked.connect(self._set_start)
        self.options.fields["celis_start"].changed.connect(self._follow_start)
        for runner in (self.curve.runner, self.choice.runner):
            runner.failed.connect(self.show_error)
        self.follow_layers()

    @property
    def merge_state(self) -> MergeState | None:
        """What is on screen."""
        if self._live is not None:
            return self._live.merge_state
        if (neurons := self.neurons) is None or not isinstance(neurons.history, EnergyHistory):
            return None
        return MergeState(neurons.segmentation, neurons.history, neurons.steps, neurons.last_step)

    @property
    def demo_button(self) -> Action:
        return self.example_button

    def end_demo(self, sample: Container[Layer]) -> None:
        """A run that was taken back goes to its end."""
        if self._live is None and (state := self.merge_state) is not None:
            self.go(state.last)

    def request(self, *layers: Layer | None) -> Request:  # type: ignore[override]
        request = super().request(*layers)
        return dataclasses.replace(request, options=request.options | {"method": "celis"})

    def refresh(self) -> None:
        super().refresh()
        if self._live and not self.runner.busy and not self._live.is_on_screen(self.raw.layer):
            self._live = None
        missing = self.missing((self.raw, NO_RAW))
        self._follow(self.neurons)
        self.run_button.set_missing(missing)
        self.example_button.setEnabled(missing is None)
        self.pause_button.setEnabled(self.runner.busy and self._live is not None)
        self.reset_button.setEnabled(missing is None and self._live is not None)
        self.draw()

    def layer_roles(self) -> LayerRoles:
        return super().layer_roles()._replace(own=(HEAT, EFFECT, contacts.CELIS_ROLE))

    def draw(self) -> None:
        """Bring the curve, the pairs and the heat map up to date with the state."""
        state, live = self.merge_state, self._live is not None
        ended = state is not None and not live and state.step == state.last
        self.step_button.setEnabled(self.missing((self.raw, NO_RAW)) is None and not ended)
        self.curve.score(state and state.result, self.truth.layer, self.raw.layer)
        for follower in (self.threshold, self.player):
            follower.follow(self.neurons if state and not live else None)
        self._transport.setVisible(self.player.neurons is None)
        if live and state:
            self.latest.draw(state.result, state.record, state.step, self._stepping)
        elif state is None:
            self.latest.clear()
        for part in (self.choice, self.heat, self.trial):
            part.follow(state)
        for widget in (self.curve, self.choice, self.heat, self.trial.pick, self.film_button):
            widget.setVisible(state is not None)
        self.film_button.set_missing("" if live or self.runner.busy else None)
        self.summary.setText(_ABOUT if state is None else "")
        if state is not None:
            self.curve.draw(state, finished=not live)

    def go(self, step: int) -> None:
        """Show the state after so many merges. This pauses a run."""
        if self._live is not None:
            self._pause()
            self._live.go(step)
        elif self.neurons is not None:
            self.player.pause()
            self.neurons.set_steps(step)

    def on_close(self) -> None:
        super().on_close()
        self._reset()
        self._follow(None)
        for follower in (self.choice, self.heat, self.trial, self.player):
            follower.follow(None)
        self.curve.score(None, None, None)

    def _follow(self, neurons: Neurons | None) -> None:
        if neurons is not self._followed:
            if self._followed is not None:
                self._followed.changed.disconnect(self.draw)
            if neurons is not None:
                neurons.changed.connect(self.draw)
            self._followed = neurons

    def _learn(self) -> None:
        hand_over(self.viewer, LearnFromNeurons(self.truth.layer, learn="celis"))

    def _set_start(self, alone: bool) -> None:
        self.options.show({"celis_start": "fragments" if alone else "auto"})

    def _follow_start(self, start: str) -> None:
        self.alone.setChecked(start != "auto")

    def _visit(self, edges: np.ndarray) -> None:
        self._pause()
        self.player.pause()
        self.heat.visit(edges)

    def _film(self) -> Maker:
        state, neurons = self.merge_state, self.neurons
        assert state is not None
        assert neurons is not None
        section = section_on_screen(self.viewer, self.raw.layer, neurons.layer)
        heat = self.heat.switch.isChecked()
        return partial(film_of_descent, state, section, run_of_neurons(neurons), heat)

    def _set_pace(self) -> None:
        if self._live is not None:
            self._live.run.seconds_a_merge = contacts.SLOW_SECONDS * self.latest.isChecked()

    def _run(self, merges: float = math.inf, example: bool = False) -> None:
        if self._live is None:
            request = self.request(self.boundaries.layer, self.fragments.layer)
            self._live = _RunPreview(self, PausableDescent(request), self.segment_command(request))
        live = self._live
        live.resume()
        self._set_pace()
        self.start(partial(live.run.advance, merges), partial(self._halted, live, example), live)

    def _show_example(self) -> None:
        if self._live is not None or (state := self.merge_state) is None:
            self._run(example=True)
        elif state.first < state.last:
            self.go(state.first + int(_EARLY * (state.last - state.first)))
            self._step()

    def _pause(self) -> None:
        if self._live is not None:
            self._live.run.pause.set()

    def _step(self) -> None:
        state = self.merge_state
        if state is not None and state.step < state.last:
            self._stepping = True
            self.go(state.step + 1)
            self._stepping = False
        else:
            self._run(1)

    def _reset(self) -> None:
        live, self._live = self._live, None
        if live is not None:
            live.discard()
            self.refresh()

    def _halted(
        self, live: "_RunPreview", example: bool, found: tuple[EnergyHistory, bool]
    ) -> None:
        record, ended = found
        assert live.run.start is not None
        if ended:
            self._live = None
            live.preview.finish(dataclasses.replace(live.run.start, history=record), live.command)
            self.copy_button.offer(live.command)
        else:
            self._live, self._stepping = live, not live.run.pause.is_set()
            live.show(record)
            self._stepping = False
            self.status.setText("Paused. Run to the end to keep the result.")
        self.refresh()
        if ended and example and self.merge_state is not None:
            self._show_example()


class _RunPreview:
    """An unfinished run on screen. It is the preview of each of its jobs."""

    def __init__(self, dock: CelisDock, run: PausableDescent, command: Command) -> None:
        self.command = command
        self._dock, self.run, self._raw = dock, run, dock.raw.required
        self.preview = ChainPreview(dock.viewer, self._raw)
        self.merge_state: MergeState | None = None
        self._rewound, self._discarded = False, False

    def is_on_screen(self, raw: Layer | None) -> bool:
        return raw is self._raw and not self._discarded and self.preview.owns_neurons()

    def resume(self) -> None:
        self.run.pause.clear()
        self._rewound = False

    def show(self, preview: object) -> None:
        if not isinstance(preview, EnergyHistory) or self.run.start is None:
            self.preview.show(preview)
            return
        step = self.merge_state.step if self.merge_state and self._rewound else len(preview)
        self._set(MergeState(self.run.start, preview, step, len(preview)))

    def go(self, step: int) -> None:
        if self.merge_state is not None:
            self._rewound = True
            self._set(self.merge_state._replace(step=min(max(step, 0), self.merge_state.last)))

    def discard(self) -> None:
        self._discarded = True
        if self.preview.owns_neurons() or self.merge_state is None:
            self.preview.discard()
        self._dock.refresh()

    def _set(self, state: MergeState) -> None:
        self.merge_state = state
        self.preview.show_table(state.record.table(state.step), state.result.graph)
        self._dock.draw()
