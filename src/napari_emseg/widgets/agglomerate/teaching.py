"""The page on which the user answers the edges that would teach the classifier most."""

from collections.abc import Callable
from functools import partial

import numpy as np
from napari.layers import Labels, Layer
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QWidget

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.errors import InputError
from napari_emseg.proofread.review.active_learning import LearningRound, TeachingSession
from napari_emseg.proofread.review.queue import Question, fragments_in
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls.basic import Action, Text, form_on, row
from napari_emseg.widgets.common.drawing.questions import ANSWER_KEYS, Glance, two_parts_look
from napari_emseg.widgets.common.layers.camera import go_to, turn_to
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
    """Answers go to the project over the raw layer, or else to that image's folder."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock = dock
        self.question: Question | None = None
        self._session: TeachingSession | None = None
        self._skipped: list[Question] = []
        self._unsaved: InputError | None = None
        self._before: tuple[Layer, Layer, float, tuple[int, ...]] | None = None
        self.ask_button = Action("Ask me", "Go to the pair that would teach most.", self._advance)
        self._glance = glance = Glance()
        self.answer_buttons = [
            _with_key("Yes", "The two are one neuron.", partial(self._answer, True), glance),
            _with_key("No", "They are different neurons.", partial(self._answer, False), glance),
            _with_key("Skip", "Ask another.", self._skip, glance),
        ]
        dock.covered.connect(self.end)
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
        self.ask_button.set_missing(missing if neurons else "agglomerate first")
        self._asking.setVisible(asking)
        for button in self.answer_buttons:
            button.set_missing(missing)
        loose = neurons and not dock.project_view() and dock.registry.answers_on(dock.raw.required)
        self.undo_button.set_missing(missing if loose else "")
        self.end_button.set_missing(missing)

    def end(self) -> None:
        """Put the view back as it was."""
        viewer, before = self._dock.viewer, self._before
        self.question, self._before = None, None
        self.text.setText(_INVITATION)
        if before is not None:
            raw, layer, opacity, order = before
            layer.opacity = opacity
            if marks := find_derived(viewer, raw, _ROLE):
                marks.visible = False
            if len(order) == viewer.dims.ndim:
                viewer.dims.order = order
            self.refresh()

    def _answer(self, same: bool) -> None:
        dock, question = self._dock, self.question
        assert question is not None
        if (view := dock.project_view()) is None:
            self._change_answers(lambda given: given.append(Constraint(*question.points, same)))
        else:
            try:
                view.project.answer(question, same)
            except InputError as error:
                dock.show_error(error)
                return
            view.after_edit()
        self._advance()

    def _skip(self) -> None:
        assert self.question is not None
        self._skipped.append(self.question)
        self._advance()

    def _undo(self) -> None:
        self._change_answers(list.pop)
        self._advance()

    def _change_answers(self, change: Callable[[list[Constraint]], object]) -> None:
        """An answer that cannot be saved still counts, and is saved with the next."""
        file = self._dock.registry.answer_file(self._dock.raw.required)
        change(file.answers)
        try:
            file.save()
            self._unsaved = None
        except InputError as error:
            self._unsaved = error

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
        if self._unsaved is not None:
            dock.show_error(self._unsaved)
        if question is None:
            self.end()
            self.text.setText("There are no more questions.")
            return
        self._before = self._before or (raw, layer, layer.opacity, viewer.dims.order)
        self.question, layer.opacity = question, _FADED
        table = np.zeros(result.graph.node_count, np.uint8)
        table[np.concatenate(fragments_in(question))] = 1, 2
        view = NeuronView(layer.data.fragments, table)
        show_derived(viewer, raw, _ROLE, view, Labels, **two_parts_look())
        viewer.dims.ndisplay = 2
        turn_to(viewer, question.axis)
        go_to(viewer, layer, question.centre, span=140)
        where = "in the project"
        if dock.project_view() is None:
            where = (
                "not saved" if self._unsaved else f"saved in {dock.registry.folder_of(raw).path}"
            )
        self.text.setText(
            "Are blue and orange one neuron?\n"
            f"Answers so far: {len(result.constraints):,}, {where}."
        )
        self._glance.begin()
        self.refresh()
