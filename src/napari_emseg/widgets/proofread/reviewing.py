"""Putting the review queue's questions to the user."""

from typing import Literal

from qtpy.QtCore import QObject, Signal

from napari_emseg.proofread.review.queue import Question, fragments_in
from napari_emseg.proofread.voxels import Voxel
from napari_emseg.widgets.common.drawing.questions import Glance
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.session import CLOSE_UP, ProofreadSession

Scope = Literal["all", "neuron", "end"]
_INVITATION = "Review takes you to the errors that matter most."
_NO_MORE = {
    "all": "There are no more questions.",
    "neuron": "There are no more questions about this neuron.",
    "end": "Nothing is left to try at this end. X if it is a true end, J for the next.",
}


class Reviewer(QObject):
    """`changed` follows each new `question`, and the end of them, with its `text` and `tally`."""

    changed = Signal()

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self._glance = session, Glance()
        self.question: Question | None = None
        self.scope: Scope = "all"
        self.text, self.tally = _INVITATION, ""
        self.turning = True
        """Whether napari's canvas turns to the plane that shows a question best."""
        self._about: Voxel | None = None
        session.edited.connect(self._after_edit)

    @property
    def conflicts(self) -> int:
        """How many disagreements between combined copies are still open."""
        return len(self._session.state.open_conflicts())

    def ask(self, scope: Scope, about: Voxel | None = None) -> None:
        """Begin to ask about all neurons, about the one at a voxel, or about an open end."""
        self.scope, self._about = scope, about
        self._show_next()

    def answer(self, same: bool | None) -> None:
        """Answer the question on screen, or skip it, and go on to the next."""
        session, question = self._session, self.question
        assert question is not None
        if not self._glance.taken():
            session.say("That came before the question could be seen, and was not taken.")
            return
        session.project.answer(question, same)
        yes, no = (
            ("Merged.", "Kept apart.") if question.kind == "merge" else ("Kept joined.", "Split.")
        )
        session.say("Skipped." if same is None else yes if same else no)
        if same and self.scope == "end":  # the neuron goes on, so this is an end no more
            session.say("Merged. J goes to the next open end.")
            self.leave()
        session.after_edit()

    def ask_again(self) -> None:
        """The queue's order has changed."""
        self._after_edit()

    def leave(self) -> None:
        """Stop asking."""
        if self.question is not None:
            self.question, self.text = None, _INVITATION
            self._session.highlight(None)
            self._session.mark("contact", None)
            self.changed.emit()

    def _after_edit(self) -> None:
        if self.question is not None:  # any edit may change what is worth asking
            self._show_next()
        elif self.tally:
            self.tally = ""
            self.changed.emit()

    def _next_question(self) -> Question | None:
        session, about = self._session, self._about
        if about is None:
            return session.project.next_question()
        if not (body := session.body_at(about)):
            return None
        if self.scope == "neuron":
            return session.project.next_question(session.id_of(body))
        return next(iter(session.project.continuations(about)), None)

    def _show_next(self) -> None:
        session = self._session
        answers, mended, remaining = session.project.tally()
        self.tally = f"Answers {answers}, mended {mended}, about {remaining:.2f} bits left"
        if conflicts := self.conflicts:
            self.tally = f"Conflicts between the copies still open: {conflicts:,}"
        if (question := self._next_question()) is None:
            self.leave()
            session.say(_NO_MORE[self.scope])
        else:
            self.question, self.text = question, self._worded(question)
            # The keys for a neuron's status must mean one that the question shows.
            session.select(self._about or question.points[0])
            axis = question.axis if self.turning else None
            session.navigator.go_to(question.centre, CLOSE_UP, axis)
            session.highlight(fragments_in(question), contact=question.centre)
            session.mark("contact", Marks(question.centre, "white", "rings", 14))
            self._glance.begin()
        self.changed.emit()

    def _worded(self, question: Question) -> str:
        blue, orange = (int(self._session.project.labels[point]) for point in question.points)
        if question.remark:  # its probability is no estimate
            return f"Are blue {blue} and orange {orange} one neuron? Conflict: {question.remark}"
        if question.kind == "merge":
            asked = f"Are blue {blue} and orange {orange} one neuron? They are apart now"
        else:
            asked = f"Are blue and orange one neuron? Both are part of {blue} now"
        chance = f"the chance that this is wrong is {question.probability:.0%}"
        return f"{asked}; {chance}."
