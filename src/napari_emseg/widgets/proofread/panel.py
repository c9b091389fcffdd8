"""The controls for an open project. Each action is one row of a table: title, key and effect."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QGridLayout,
    QLineEdit,
    QPlainTextEdit,
    QPushButton,
    QTextEdit,
    QVBoxLayout,
    QWidget,
)

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edit import STATUSES
from napari_emseg.proofread.review import Question, fragments_in
from napari_emseg.widgets.common.camera import go_to, turn_to
from napari_emseg.widgets.common.controls import Text
from napari_emseg.widgets.common.messages import for_the_window
from napari_emseg.widgets.common.questions import ANSWER_KEYS
from napari_emseg.widgets.proofread.mesh import LiveMesh
from napari_emseg.widgets.proofread.mouse import TOOLS, MouseTools
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.table import NeuronTable
from napari_emseg.widgets.proofread.tracing import Tracing

KEYS = {
    **dict(zip(TOOLS, "VMDSBE", strict=True)),
    "Apply": "Enter",
    "Smaller": "[",
    "Larger": "]",
    "Undo": "Ctrl+Z",
    "Redo": "Ctrl+Y",
    "Clear": "Esc",
    "Review": "R",
    **ANSWER_KEYS,
    "Its errors": "O",
    "Next end": "J",
    "True end": "X",
    "Path": "P",
    "Alone": "A",
    "3D": "G",
    "Note": "W",
    "To do": "T",
    "Done": "F",
    "Unsure": "U",
}
_OTHER_KEYS = {"Apply": ["Return"], "Redo": ["Ctrl+Shift+Z"]}
_LARGEST_BRUSH = 50
_NO_MORE = {
    "all": "There are no more questions.",
    "neuron": "There are no more questions about this neuron.",
    "end": "Nothing is left to try at this end. X if it is a true end, J for the next.",
}
_ANSWERS = {
    "confirm same": "your answer that they are one neuron",
    "confirm different": "your answer that they are two neurons",
}


class ToolPanel(QWidget):
    """Tools, questions and the table. While it is visible, its keys work over any layer."""

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self.session, self.mouse, self.mesh = session, MouseTools(session), LiveMesh(session)
        self.table, self.message, self.asking = NeuronTable(session), Text(), Text()
        self.question: Question | None = None
        self.tracing, self.tally = Tracing(session), Text()
        self._scope: Literal["all", "neuron", "end"] = "all"
        self._resting = False
        self.buttons: dict[str, QPushButton] = {}
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(4)
        self._add_actions(
            *((tool, tip, partial(self._use, tool)) for tool, tip in TOOLS.items()),
            ("Apply", "Make the split that the preview shows.", self.mouse.apply_split),
            ("Smaller", "A smaller brush.", partial(self._resize, -1)),
            ("Larger", "A larger brush.", partial(self._resize, 1)),
            ("Undo", "Take back the last edit or answer.", partial(self._step, "undo")),
            ("Redo", "Make it again.", partial(self._step, "redo")),
            ("Clear", "Drop the seeds, question and selection; back to the sections.", self._clear),
        )
        self._column.addWidget(self.message)
        self._add_actions(
            ("Review", "Go to the likeliest large error.", partial(self._ask, "all")),
            ("Yes", "The two parts are one neuron.", partial(self._answer, True)),
            ("No", "They are different neurons.", partial(self._answer, False)),
            ("Skip", "Leave it for another day.", partial(self._answer, None)),
            columns=4,
        )
        self._column.addWidget(self.asking)
        self._column.addWidget(self.tally)
        self._add_actions(
            ("Its errors", "Review only the selected neuron.", partial(self._ask, "neuron")),
            ("Next end", "Go to the selected neuron's next open end.", self._next_end),
            ("True end", "The neuron really ends here.", self._true_end),
            ("Path", "Show the way between the last two places clicked.", self.tracing.show_path),
            columns=2,
        )
        self._add_actions(
            ("Alone", "Show only the selected neuron.", self._toggle_alone),
            ("3D", "Show the selected neuron as a mesh.", self._toggle_mesh),
            ("Note", "Write a note on the selected neuron.", self._write_note),
            *(
                (
                    s.capitalize(),
                    f"Mark the selected neuron {s}. Done locks it.",
                    partial(self._mark, s),
                )
                for s in STATUSES
            ),
        )
        self._column.addWidget(self.table)
        for title in (*TOOLS, "Alone", "3D"):
            self.buttons[title].setCheckable(True)
        for text in (self.message, self.asking):  # room for two lines, so that buttons stay put
            text.setMinimumHeight(2 * text.fontMetrics().lineSpacing())
        session.said.connect(self.message.setText)
        session.edited.connect(self._after_edit)
        session.selected.connect(self._refresh)
        self.mouse.changed.connect(self._refresh)
        self.tracing.arrived.connect(self._at_end)
        self.mouse.use("Select")
        self._order = session.viewer.dims.order
        QApplication.instance().focusChanged.connect(self._arm_keys)

    def release(self) -> None:
        """Give the viewer back, and close the project."""
        self.mesh.close()
        self.tracing.clear()
        self.mouse.close()
        self._leave_review()
        self._turn_back()
        self.session.close()

    def rest(self) -> None:
        """Behind another tab, neither clicks nor keys may edit."""
        self._resting = True
        if self.mouse.tool != "Select" or self.question is not None:
            self._use("Select")
        self._arm_keys()

    def wake(self) -> None:
        """In front again."""
        self._resting = False
        self._arm_keys()

    def _arm_keys(self, *_: object) -> None:
        """Text fields claim letters by themselves, but not Enter or Esc."""
        focused = QApplication.focusWidget()
        typing = isinstance(focused, QLineEdit | QAbstractSpinBox | QTextEdit | QPlainTextEdit)
        for shortcut in self.findChildren(QShortcut):
            shortcut.setEnabled(not (typing or self._resting))

    def _add_actions(self, *actions: tuple[str, str, Callable[[], None]], columns: int = 3) -> None:
        grid = QGridLayout()
        grid.setSpacing(3)
        for index, (title, tooltip, action) in enumerate(actions):
            button = self.buttons[title] = QPushButton(f"{title}  {KEYS[title]}")
            button.setToolTip(tooltip)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.setMinimumWidth(60)
            button.clicked.connect(partial(self._run, action))
            for key in (KEYS[title], *_OTHER_KEYS.get(title, ())):
                # As the button's child, the key is inactive while that is hidden or disabled.
                QShortcut(QKeySequence(key), button).activated.connect(partial(self._run, action))
            grid.addWidget(button, *divmod(index, columns))
        self._column.addLayout(grid)

    def _run(self, action: Callable[[], None], *_: object) -> None:
        try:
            action()
        except InputError as error:
            self.session.say(for_the_window(str(error)))
        self._refresh()

    def _refresh(self) -> None:
        checked = {tool: tool == self.mouse.tool for tool in TOOLS}
        checked |= {"Alone": bool(self.session.view.alone), "3D": self.mesh.on}
        for title, on in checked.items():
            self.buttons[title].setChecked(on)
        for title in ("Yes", "No", "Skip"):
            self.buttons[title].setEnabled(self.question is not None)
        self.buttons["Apply"].setEnabled(all(self.mouse.seeds))
        self.buttons["True end"].setEnabled(self.tracing.end is not None)
        if self.question is None:
            self.asking.setText("Review takes you to the errors that matter most.")

    def _use(self, tool: str) -> None:
        self._leave_review()
        if tool != "Select":
            self.mesh.switch(False)
        self.mouse.use(tool)

    def _clear(self) -> None:
        self._use("Select")
        self.mesh.switch(False)
        self._turn_back()
        self.tracing.clear()
        self.session.select(None)

    def _resize(self, by: int) -> None:
        self.mouse.radius = min(max(self.mouse.radius + by, 1), _LARGEST_BRUSH)
        self.session.say(f"The brush is {2 * self.mouse.radius - 1} voxels wide.")

    def _step(self, event: str) -> None:
        if event == "undo" and self.mouse.take_back_seed():
            self.session.say("Took back the last seed.")
            return
        edit = self.session.store.step(event)
        if edit is None:
            self.session.say(f"There is nothing to {event}.")
            return
        self.session.after_edit()
        what = _ANSWERS.get(edit.action, edit.action)
        self.session.say(f"{'Undone' if event == 'undo' else 'Redone'}: {what}.")

    def _selected(self) -> int:
        if not self.session.neuron:
            raise InputError("select a neuron first")
        return self.session.neuron

    def _toggle_alone(self) -> None:
        self._selected()
        self.session.show_alone(not self.session.view.alone)

    def _toggle_mesh(self) -> None:
        if not self.mesh.on:
            self._selected()
            self._use("Select")
        self.mesh.switch(not self.mesh.on)
        self.session.say(
            "Drag to turn it, and press G to go back." if self.mesh.on else TOOLS["Select"]
        )

    def _write_note(self) -> None:
        self._selected()
        self.table.write_note()

    def _mark(self, status: str) -> None:
        self.session.project.mark(neuron := self._selected(), status=status)
        self.session.after_edit()
        self.session.say(f"Neuron {neuron}: {status}.")

    def _after_edit(self) -> None:
        if self.question is not None:  # any edit may change what is worth asking
            self._show_question()
        else:
            self.session.highlight(None)
            self.tally.setText("")

    def _next_end(self) -> None:
        self._selected()
        self._use("Select")
        self.mesh.switch(False)
        self.tracing.next_end()

    def _at_end(self) -> None:
        self._scope = "end"
        self._run(self._show_question)

    def _true_end(self) -> None:
        assert self.tracing.end is not None
        self._leave_review()
        self.session.project.mark_end(self.tracing.end)
        self.session.after_edit()
        self._next_end()

    def _ask(self, scope: Literal["all", "neuron"]) -> None:
        if scope == "neuron":
            self._selected()
        self._scope = scope
        self.tracing.clear()
        self.mesh.switch(False)
        self.session.viewer.dims.ndisplay = 2
        self.mouse.use("Select")
        self.session.say("Y for one neuron, N for two, K to skip. ← and → go through the sections.")
        self._show_question()

    def _answer(self, same: bool | None) -> None:
        assert self.question is not None
        question = self.question
        self.session.project.answer(question, same)
        yes, no = (
            ("Merged.", "Kept apart.") if question.kind == "merge" else ("Kept joined.", "Split.")
        )
        self.session.say("Skipped." if same is None else yes if same else no)
        if same and self._scope == "end":  # the neuron goes on, so this is an end no more
            self._leave_review()
            self.tracing.clear()
        self.session.after_edit()

    def _next_question(self) -> Question | None:
        project, neuron, end = self.session.project, self.session.neuron, self.tracing.end
        if self._scope == "all":
            return project.next_question()
        if self._scope == "neuron":
            return project.next_question(neuron) if neuron else None
        return next(iter(project.continuations(end)), None) if end is not None else None

    def _show_tally(self) -> None:
        answers, mended, remaining = self.session.project.tally()
        self.tally.setText(f"Answers {answers}, mended {mended}, about {remaining:.2f} bits left")

    def _show_question(self) -> None:
        session = self.session
        self._show_tally()
        if (question := self._next_question()) is None:
            self._leave_review()
            session.say(_NO_MORE[self._scope])
            return
        self.question = question
        turn_to(session.viewer, question.axis)
        go_to(session.viewer, session.layer, question.centre, span=140)
        session.highlight(fragments_in(question))
        now = "apart" if question.kind == "merge" else "joined"
        self.asking.setText(
            f"Are blue and orange one neuron? They are {now} now; "
            f"the chance that this is wrong is {question.probability:.0%}."
        )

    def _leave_review(self) -> None:
        if self.question is not None:
            self.question = None
            self.session.highlight(None)

    def _turn_back(self) -> None:
        if len(self._order) == self.session.viewer.dims.ndim:
            self.session.viewer.dims.order = self._order
