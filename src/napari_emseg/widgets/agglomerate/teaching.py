"""The page on which the user answers the edges that would teach the classifier most."""

from collections.abc import Callable
from functools import partial

import numpy as np
from napari.layers import Labels, Layer
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QWidget

from napari_emseg.proofread import LearningRound, Question, TeachingSession, fragments_in
from napari_emseg.widgets.agglomerate.answers import Answers
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls.basic import Action, Text, form_on, row
from napari_emseg.widgets.common.drawing.questions import ANSWER_KEYS, Glance, two_parts_look
from napari_emseg.widgets.common.layers.camera import go_to, turn_to
from napari_emseg.widgets.common.layers.own_layers import Fader
from napari_emseg.widgets.common.layers.views import NeuronView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

_ROLE = "question"
_FADED = 0.15
_INVITATION = "With no ground truth: say whether doubtful pairs are one neuron, and it learns."


def _with_key(title: str, tooltip: str, on_click: Callable[[], None], glance: Glance) -> Action:
    """A button with the key that it has in the review queue. A held key answers once."""
    button = Action(f"{title}  {ANSWER_KEYS[title]}", tooltip, on_click)
    shortcut = QShortcut(QKeySequence(ANSWER_KEYS[title]), button)
    shortcut.setAutoRepeat(False)
    shortcut.activated.connect(lambda: glance.taken() and button.click())
    return button


class TeachingPage(QWidget):
    """Each answer retrains the classifier, and is obeyed."""

    def __init__(self, dock: ChainDock, answers: Answers) -> None:
        super().__init__()
        self._dock, self._answers = dock, answers
        self.question: Question | None = None
        self._session: TeachingSession | None = None
        self._skipped: list[Question] = []
        self._before: tuple[Layer, tuple[int, ...]] | None = None
        self._fader = Fader(_FADED)
        self.ask_button = Action("Ask me", "Go to the pair that would teach most.", self._advance)
        self._glance = glance = Glance()
        self.answer_buttons = [
            _with_key("Yes", "The two are one neuron.", partial(self._answer, True), glance),
            _with_key("No", "They are different neurons.", partial(self._answer, False), glance),
            _with_key("Skip", "Ask another.", self._skip, glance),
        ]
        self.undo_button = Action("Undo", "Take back the last answer.", self._undo)
        self.end_button = Action("End", "Stop asking. What was learnt stays.", self.end)
        self.text = Text(_INVITATION)
        self._asking = row(*self.answer_buttons, self.undo_button, self.end_button)
        form = form_on(self)
        for widget in (self.ask_button, self._asking, self.text):
            form.addRow(widget)

    def refresh(self) -> None:
        """Follow the dock. Another result, or none, ends the questions."""
        dock, session = self._dock, self._session
        neurons = dock.neurons
        if session and not (neurons and neurons.segmentation.membranes is session.start.membranes):
            self._session, self._skipped = None, []
            self.end()
        asking, missing = self.question is not None, dock.missing()
        self.ask_button.setVisible(not asking)
        self.ask_button.set_missing(missing if neurons else "merge first")
        self._asking.setVisible(asking)
        for button in self.answer_buttons:
            button.set_missing(missing)
        self.undo_button.set_missing(missing if neurons and self._answers.undoable else "")
        self.end_button.set_missing(missing)

    def end(self) -> None:
        """Put the view back as it was."""
        viewer, before = self._dock.viewer, self._before
        self.question, self._before = None, None
        self.text.setText(_INVITATION)
        if before is not None:
            raw, order = before
            self._fader.hold(None)
            if marks := find_derived(viewer, raw, _ROLE):
                marks.visible = False
            if len(order) == viewer.dims.ndim:
                viewer.dims.order = order
            self.refresh()

    def _answer(self, same: bool) -> None:
        assert self.question is not None
        if self._answers.give(self.question, same):
            self._advance()

    def _skip(self) -> None:
        assert self.question is not None
        self._skipped.append(self.question)
        self._advance()

    def _undo(self) -> None:
        self._answers.undo()
        self._advance()

    def _advance(self) -> None:
        dock, neurons = self._dock, self._dock.neurons
        assert neurons is not None
        session = self._session = self._session or TeachingSession(neurons.segmentation)
        work = partial(session.round, dock.constraints(), tuple(self._skipped), neurons.threshold)
        dock.start(work, partial(self._show, session, dock.raw.required))

    def _show(self, session: TeachingSession, raw: Layer, found: LearningRound) -> None:
        dock, viewer, (result, model, question) = self._dock, self._dock.viewer, found
        if session is not self._session:
            return
        assert dock.neurons is not None
        layer = dock.neurons.layer
        dock.neurons.hand_over(result)
        dock.registry.keep(session, f"Taught on {raw.name}", model)
        self._answers.report()
        if question is None:
            self.end()
            self.text.setText("There are no more questions.")
            return
        self._before = self._before or (raw, viewer.dims.order)
        self.question = question
        self._fader.hold(layer)
        table = np.zeros(result.graph.node_count, np.uint8)
        table[np.concatenate(fragments_in(question))] = 1, 2
        view = NeuronView(layer.data.fragments, table)
        show_derived(viewer, raw, _ROLE, view, Labels, **two_parts_look())
        viewer.dims.ndisplay = 2
        turn_to(viewer, question.axis)
        go_to(viewer, layer, question.centre, span=140)
        self.text.setText("Are blue and orange one neuron?")
        self._glance.begin()
        self.refresh()
