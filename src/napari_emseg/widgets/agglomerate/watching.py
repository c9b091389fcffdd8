"""The page on which a run is played with its graph and queues, and its next merge is decided."""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.steering import Decision, Queues, Replay
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.pipeline.graphs import HeldGraph
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.proofread import Question, question_about
from napari_emseg.widgets.agglomerate import wording
from napari_emseg.widgets.agglomerate.answers import Answers
from napari_emseg.widgets.agglomerate.picture import GraphScene
from napari_emseg.widgets.agglomerate.queue_lists import QueueLists
from napari_emseg.widgets.agglomerate.section_graph import (
    Cut,
    SectionGraph,
    Voxel,
    largest_contact,
    where_it_shows,
)
from napari_emseg.widgets.agglomerate.sheet import GraphSheet
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.chain.contacts import MergeMarker, bring_into_view, contact_voxels
from napari_emseg.widgets.common.chain.neurons import Neurons
from napari_emseg.widgets.common.chain.result_controls import MergePlayer
from napari_emseg.widgets.common.controls.basic import Action, Text, form_on, row
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.own_layers import Fader

_FADED = 0.2
_SHARE_BEFORE_THE_DEMO_STOPS = 0.6  # of the edges that wait in the first round


def as_shown(neurons: Neurons) -> Segmentation:
    """The result at the slider's threshold, for which the history must be exact."""
    options = neurons.segmentation.options.updated({"threshold": neurons.threshold})
    return dataclasses.replace(neurons.segmentation, options=options, history=neurons.history)


def replay_of(result: Segmentation) -> Replay:
    """A new one, for a thread of its own."""
    return Replay(result.graph, result.forest, result.options, result.history)


class _Choice(NamedTuple):
    """After `steps` merges, the edge between two `fragments`' regions, or else the next merge.

    Attributes:
        example: In place of the next merge, take the waiting edge that shows the method best.
    """

    steps: int
    fragments: np.ndarray | None = None
    voxel: Voxel | None = None
    visit: bool = False
    example: bool = False


class _State(NamedTuple):
    """What a worker has found for a choice."""

    queues: Queues
    edge: int
    voxel: Voxel | None
    graph: SectionGraph | None


class _NextMerge(MergeMarker):
    """Where the player would go to the last merge, this page goes to the next."""

    wanted = Signal()

    def draw(self, result: Segmentation, history: MergeHistory, step: int, visit: bool) -> None:
        if visit or self.isChecked():
            self.wanted.emit()


class WatchPage(QWidget):
    """`state` is that of the step on screen, as soon as a worker has found it."""

    def __init__(self, dock: ChainDock, answers: Answers, film_button: Action) -> None:
        super().__init__()
        self._dock, self._answers, self.runner = dock, answers, Runner(self)
        self._neurons: Neurons | None = None
        self._result: Segmentation | None = None
        self._replay: Replay | None = None
        self._choice, self._stale, self._stop_at = _Choice(0), False, -1
        self.state: _State | None = None
        self._fader = Fader(_FADED)  # among the neurons' full colours, the edges would be lost
        self._undoable: list[tuple[Segmentation, Segmentation, int]] = []
        self._soon = QTimer(self, singleShot=True)
        self._soon.timeout.connect(self._look)
        self.sheet, self.lists, self.account = GraphSheet(dock.viewer), QueueLists(), Text()
        self.account.setFixedHeight(2 * self.account.fontMetrics().lineSpacing() + 6)
        self.slowly = _NextMerge()
        self.slowly.setText("Play slowly")
        self.slowly.setToolTip("The view then goes to each merge.")
        self.delay_button = Action(
            "Next delay", "Step on until an edge is set aside, or comes back.", self._next_delay
        )
        self.player = MergePlayer(self.slowly, self.delay_button)
        self.player.summary.hide()
        self.visit_button = Action("Go there", "Show the section of this edge.", self._visit)
        self.accept_button = Action(
            "Accept", "Merge across this edge now, and go on.", partial(self._decide, True)
        )
        self.forbid_button = Action(
            "Forbid", "Never join these two regions, and go on.", partial(self._decide, False)
        )
        self.undo_button = Action("Undo", "Take back your last decision.", self._undo)
        self.graph_box = QCheckBox("Draw graph", checked=True)
        self.graph_box.setToolTip("A node for each region, and an edge where two touch.")
        form = form_on(self)
        deciding = row(self.visit_button, self.accept_button, self.forbid_button, self.undo_button)
        for widget in (self.player, self.lists, self.account, deciding):
            form.addRow(widget)
        form.addRow(row(self.graph_box, self.slowly, film_button))
        self.slowly.wanted.connect(self._visit_the_next)
        self.graph_box.toggled.connect(self._follow_neurons)
        self.sheet.moved.connect(self._outdate)
        self.sheet.picked.connect(self._pick_path)
        self.lists.picked.connect(self._pick_row)
        self.runner.failed.connect(dock.show_error)

    @property
    def settled(self) -> bool:
        """Whether all that it shows is up to date."""
        return not (self._stale or self.runner.busy)

    def follow(self, neurons: Neurons | None) -> None:
        """Show these from now on. With none, it leaves the viewer as it was."""
        if neurons is not self._neurons:
            if self._neurons is not None:
                self._neurons.changed.disconnect(self._follow_neurons)
            self._neurons, self._result, self._stop_at = neurons, None, -1
            self.player.pause()
            self.player.follow(neurons)
            if neurons is not None:
                neurons.changed.connect(self._follow_neurons)
            self._follow_neurons()
        self._enable()

    def demonstrate(self) -> None:
        """Play from the start, and if any edge waits, stop partway at a good example."""
        if (neurons := self._neurons) is None or not neurons.exact:
            return
        self.graph_box.setChecked(True)
        self.player.pause()
        neurons.set_steps(0)
        _, since, until = neurons.history.set_aside
        if len(since):
            first_round = since[until == until.min()]
            self._stop_at = int(np.quantile(first_round, _SHARE_BEFORE_THE_DEMO_STOPS))
        self.player.play.click()

    def _follow_neurons(self, *_: object) -> None:
        neurons, shown = self._neurons, self._result
        live = neurons if neurons is not None and neurons.exact else None
        was = shown and (shown.history, shown.options.threshold)
        if live is None or was != (live.history, live.threshold):
            self.runner.cancel()
            self._result = as_shown(live) if live else None
            self._replay = replay_of(self._result) if self._result else None
            self.state, self._choice = None, _Choice(-1)
            self.sheet.draw(None)
        drawn = live if self.graph_box.isChecked() else None
        self._fader.hold(drawn.layer if drawn and drawn.steps < drawn.last_step else None)
        if drawn is None:
            self.sheet.close_up()
        else:
            self.sheet.open(drawn.layer)
        if live is not None:
            if live.steps != self._choice.steps:
                self._choice = _Choice(live.steps)
            if 0 <= self._stop_at <= live.steps:
                self._stop_at, self._choice = -1, _Choice(live.steps, visit=True, example=True)
                self.player.pause()
        self._outdate()
        self._enable()

    def _enable(self) -> None:
        result, state, idle = self._result, self.state, not self._dock.runner.busy
        method = METHODS[str(result.options.method)] if result else None
        steerable = method is not None and (method.by_section or not method.voxels)
        for button in (self.accept_button, self.forbid_button):
            button.setEnabled(idle and steerable and state is not None and state.edge >= 0)
        self.visit_button.setEnabled(state is not None and state.voxel is not None)
        if method is not None:
            self.lists.setVisible(bool(method.rule or method.first_phase))
        self.undo_button.setEnabled(idle and result is not None and self._answers.undoable)
        self.delay_button.setEnabled(idle and bool(result and wording.delays(result.options)))
        self.lists.setEnabled(state is not None)

    def _choose(self, choice: _Choice) -> None:
        self._choice = choice
        self._outdate()

    def _visit(self) -> None:
        if (state := self.state) is not None and state.edge >= 0:
            self._pick_row(state.edge)

    def _visit_the_next(self) -> None:
        if self._neurons is not None:
            self._choose(_Choice(self._neurons.steps, visit=True))

    def _pick_path(self, path: int) -> None:
        if (state := self.state) is not None and state.graph is not None:
            if path < 0:
                self._choose(_Choice(self._choice.steps))
            else:
                self._pick(state.queues, state.graph.edges[path], state.graph.voxel_of(path))

    def _pick_row(self, edge: int) -> None:
        if self.state is not None:
            self._pick(self.state.queues, edge, None)

    def _pick(self, queues: Queues, edge: int, voxel: Voxel | None) -> None:
        self._pause_at(queues.steps)
        self._choose(_Choice(queues.steps, queues.edges.ends[edge], voxel, visit=voxel is None))

    def _pause_at(self, steps: int) -> None:
        """The player may be a little ahead of what the user has seen."""
        assert self._neurons is not None
        self._stop_at = -1
        self.player.pause()
        self._neurons.set_steps(steps)

    def _outdate(self) -> None:
        self._stale = self._result is not None
        self._soon.start()

    def _look(self) -> None:
        """One worker at a time has the replay. Of what is asked meanwhile, the last counts."""
        if self._stale and not self.runner.busy and self._result and self._replay:
            self._stale, choice = False, self._choice
            work = partial(_state_of, self._result, self._replay, choice, self.sheet.cut())
            self.runner.start(work, partial(self._show, choice))

    def _show(self, choice: _Choice, state: _State) -> None:
        result, replay, neurons = self._result, self._replay, self._neurons
        assert result is not None
        assert replay is not None
        assert neurons is not None
        self.state, queues, options = state, state.queues, result.options
        self.lists.follow(queues, state.edge)
        self.account.setText(wording.account_of(queues, state.edge))
        graph = state.graph
        self.sheet.draw(graph and GraphScene(graph, options, replay.last, state.edge, state.voxel))
        if choice is self._choice:
            self._choice = choice._replace(voxel=state.voxel, visit=False)
        if choice.visit and state.voxel is not None:
            bring_into_view(self._dock.viewer, neurons.layer, state.voxel)
        self._enable()
        self._look()

    def _next_delay(self) -> None:
        result, neurons, self._stop_at = self._result, self._neurons, -1
        if result is None or neurons is None:
            return
        self.player.pause()
        steps = neurons.steps * (neurons.steps < neurons.last_step)  # from the end, it starts anew

        def show(found: tuple[int, np.ndarray] | None) -> None:
            if found is None:
                self._dock.status.setText("From here on, no edge is set aside or comes back.")
            elif result is self._result:
                self._pause_at(found[0])
                self._choose(_Choice(*found, visit=True))

        self._dock.start(partial(replay_of(result).next_delay, steps), show)

    def _decide(self, same: bool) -> None:
        result, state, dock = self._result, self.state, self._dock
        if result is None or state is None or state.edge < 0:
            return
        self._pause_at(steps := state.queues.steps)

        def show(found: tuple[Segmentation, Question]) -> None:
            if result is not self._result:
                dock.status.setText("The result has changed meanwhile, so decide again.")
            elif self._answers.give(found[1], same):
                self._undoable.append((result, found[0], steps))
                self._go_on(found[0], steps + same)
                self._answers.report()

        dock.start(partial(_decided, result, state.queues, state.edge, same), show)

    def _undo(self) -> None:
        assert self._neurons is not None
        self._answers.undo()
        if self._undoable and self._undoable[-1][1] is self._neurons.segmentation:
            before, _, steps = self._undoable.pop()
            if self._undoable and self._undoable[-1][1].history is before.history:
                before = self._undoable[-1][1]
            self._go_on(before, steps)
        else:  # it was taken before this run
            self._undoable.clear()
            self._dock.run_again()
        self._answers.report()

    def _go_on(self, result: Segmentation, steps: int) -> None:
        assert self._neurons is not None
        self._neurons.hand_over(result)  # and so the dock has this page follow new neurons
        self._pause_at(steps)


def _state_of(
    result: Segmentation, replay: Replay, choice: _Choice, cut: Cut | None, progress: Progress
) -> _State:
    queues, voxel = replay.queues(choice.steps), choice.voxel
    edge = queues.next if choice.fragments is None else int(queues.find(choice.fragments[None])[0])
    if choice.example and len(queues.waiting):
        edge = _best_example(result, queues)
    if edge >= 0 and voxel is None:
        voxel = where_it_shows(result, queues, edge, cut.axes[0] if cut else 0, progress)
    return _State(queues, edge, voxel, cut and SectionGraph.of(queues, result.fragments, cut))


def _best_example(result: Segmentation, queues: Queues) -> int:
    """A waiting edge whose score has fallen far, between regions that are large enough to see."""
    volumes = np.bincount(queues.table, result.graph.region_statistics[:, 0])
    edges, waiting = queues.edges, queues.waiting
    fall = np.nan_to_num(edges.before[waiting] - edges.scores[waiting])
    return int(waiting[(fall * np.sqrt(volumes[edges.ends[waiting]].min(axis=1))).argmax()])


def _decided(
    result: Segmentation, queues: Queues, edge: int, same: bool, progress: Progress
) -> tuple[Segmentation, Question]:
    """The result that obeys, and what the user has in effect answered."""
    if (contact := largest_contact(result, queues, edge, progress)) < 0:
        raise InputError("these two regions do not touch in this stack", "choose another edge")
    graph, pair = result.graph, result.graph.edges[contact]
    decision = Decision(queues.steps, int(pair[0]), int(pair[1]), same)
    history = replay_of(result).steered(decision, progress, result.prepared)
    centre = tuple(contact_voxels(result, progress)[contact].tolist())
    question = question_about(result, contact, centre)
    together, apart = ([pair] * wanted for wanted in (same, not same))
    bound = dataclasses.replace(
        graph,
        together=np.vstack([graph.together, *together]),
        apart=np.vstack([graph.apart, *apart]),
    )
    constraints = (*result.constraints, Constraint(*question.points, same))
    steered = dataclasses.replace(
        result, measured=HeldGraph(bound), history=history, constraints=constraints
    )
    return steered, question
