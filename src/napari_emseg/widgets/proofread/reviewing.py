"""Putting questions to the user: those of the review queue, and those at a neuron's open ends."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

from qtpy.QtCore import QObject, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import Question, Voxel
from napari_emseg.widgets.common.drawing.questions import Glance
from napari_emseg.widgets.proofread.actions import KEYS, ToolAction, ToolActions
from napari_emseg.widgets.proofread.controls import Lines, Rack, steady
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import (
    CLOSE_UP,
    PART_COLOURS,
    Highlight,
    ProofreadSession,
)
from napari_emseg.widgets.proofread.synapse_review import SynapseReviewer
from napari_emseg.widgets.proofread.tracing import TracedNeuron
from napari_emseg.widgets.proofread.views.arrangement import Views

Scope = Literal["all", "neuron", "end"]
_CANDIDATES = list(PART_COLOURS.items())[1:]
_INVITATION = "“Find errors” takes you to the likeliest large errors, one question at a time."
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
        self._expected, self._share_left, self._looking_at = (-1, 0.0), 1.0, 0
        session.edited.connect(self.ask_again)

    def ask(self, scope: Scope, about: Voxel | None = None) -> None:
        """Begin to ask about all neurons, about the one at a voxel, or about an open end."""
        self.scope, self._about = scope, about
        self._show_next()

    def answer(self, same: bool | None, candidate: int = 0) -> None:
        """Say Yes to a candidate on screen, or No to all, or skip. The next question follows."""
        session, question = self._session, self.question
        assert question is not None
        if not self._glance.taken():
            session.say("That came before the question could be seen, and was not taken.")
            return
        if ended := same and self.scope == "end":  # the neuron goes on, so this is an end no more
            self.leave()
        if same is not None and question.alternatives:
            session.project.choose(question, question.candidates[candidate] if same else None)
        elif session.project.answer(question, same) is None:
            self.ask_again()
        if ended:
            session.say("Merged. J goes to the next open end.")
            return
        yes, no = (
            ("Merged.", "Kept apart.") if question.kind == "merge" else ("Kept joined.", "Split.")
        )
        done = "Skipped." if same is None else yes if same else no
        session.say(done if self.question else f"{done} {_NO_MORE[self.scope]}")

    def look_at_next(self) -> None:
        """Go to where the next candidate touches blue, which may be in another section."""
        assert self.question is not None
        self._looking_at = at = (self._looking_at + 1) % len(self.question.candidates)
        candidate, session = self.question.candidates[at], self._session
        session.navigator.go_to(candidate.centre, None, candidate.axis if self.turning else None)
        neuron = session.neuron_at(candidate.points[1])
        session.say(f"Here blue touches {_CANDIDATES[at][0]}, neuron {neuron}.")

    def ask_again(self, *_: object) -> None:
        """An edit, or another order of the queue, may have changed what is worth asking."""
        if self.question is not None:
            self._show_next()
        elif self.tally:
            self.tally = ""
            self.changed.emit()

    def leave(self) -> None:
        """Stop asking."""
        if self.question is not None:
            self.question, self.text = None, _INVITATION
            self._session.highlight(None)
            self._mark_contacts(())
            self.changed.emit()

    def _next_question(self) -> Question | None:
        session, about = self._session, self._about
        if about is None:
            return session.project.next_question()
        if not (neuron := session.neuron_at(about)):
            return None
        if self.scope == "neuron":
            return session.project.next_question(neuron)
        return next(iter(session.project.continuations(about)), None)

    def _show_next(self) -> None:
        session = self._session
        self.tally = self._tally()
        if (question := self._next_question()) is None:
            self.leave()
            session.say(_NO_MORE[self.scope])
        else:
            self.question, self.text, self._looking_at = question, self._worded(question), 0
            # The keys for a neuron's status must mean one that the question shows.
            session.select(self._about or question.points[0])
            axis = question.axis if self.turning else None
            session.navigator.go_to(question.centre, CLOSE_UP, axis)
            session.highlight(Highlight(session.project.parts_of(question), question.centre))
            self._mark_contacts(question.candidates)
            self._glance.begin()
        self.changed.emit()

    def _mark_contacts(self, candidates: Sequence[Question]) -> None:
        """One is ringed in white. Several are numbered, as colours alone would not do for all."""
        alone = Marks(candidates[0].centre, "white", "rings", 14) if len(candidates) == 1 else None
        self._session.mark("contact", alone)
        for at, (name, colour) in enumerate(_CANDIDATES):
            shown = at < len(candidates) and alone is None
            ring = Marks(candidates[at].centre, colour, "rings", 10, str(at + 1)) if shown else None
            self._session.mark(f"{name} contact", ring)

    def _tally(self) -> str:
        if conflicts := self._session.project.conflicts:
            return f"Conflicts between the copies still open: {conflicts:,}"
        answers, mended, expected = self._session.project.tally()
        revision, before = self._expected
        if before and revision != self._session.project.revision:  # a skip mends nothing
            self._share_left *= expected / before
        self._expected, gain = (self._session.project.revision, expected), 1 - self._share_left
        progress = f" Expected error down {gain:.0%}." if gain >= 0.01 else ""
        return f"{answers:,} answered, {mended:,} corrected.{progress}"

    def _worded(self, question: Question) -> str:
        session = self._session
        blue, orange = map(session.neuron_at, question.points)
        if question.alternatives:
            offers = zip(_CANDIDATES, question.candidates, strict=False)
            chances = ", ".join(f"{name} {_percent(one.probability)}" for (name, _), one in offers)
            return f"Which continues blue {blue}? The chances: {chances}. Tab goes to each."
        parts = f"blue {blue} and orange {orange}" if blue != orange else "blue and orange"
        if question.remark:  # its probability is no estimate
            why = "Conflict: " * bool(session.project.conflicts) + question.remark
            return f"Are {parts} one neuron? {why}"
        now = "They are apart now" if blue != orange else f"Both are part of {blue} now"
        chance = f"the chance that this is wrong is {_percent(question.probability)}"
        return f"Are {parts} one neuron? {now}; {chance}."


def _percent(chance: float) -> str:
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"


class ReviewBox(Rack):
    """The buttons that start a review, the question, and its answers while there is one."""

    def __init__(
        self, session: ProofreadSession, mouse: MouseTools, views: Views, actions: ToolActions
    ) -> None:
        super().__init__()
        self._session, self._mouse, self._views, self._actions = session, mouse, views, actions
        self.reviewer, self.ends = Reviewer(session), TracedNeuron(session, self._ends_wanted)
        self.synapses = SynapseReviewer(session)
        self.asking, self.tally = Lines(3), Lines(1)
        self._axis = session.navigator.place.axis
        starts = actions.text_row(
            ToolAction(
                "review",
                "Find errors",
                "Go through the likeliest large errors of the whole volume.",
                partial(self._ask, "all"),
            ),
            ToolAction(
                "review_neuron",
                "Check this neuron",
                "Go through the likeliest errors of the selected neuron.",
                partial(self._ask, "neuron"),
            ),
            ToolAction(
                "next_end",
                "Next open end",
                "Go to a tip where the selected neuron may have been cut short.",
                self._next_end,
            ),
        )
        answers = actions.text_row(
            *map(self._choice, range(len(_CANDIDATES))),
            self._answer("yes", "The two parts are one neuron, or it is a synapse.", True),
            self._answer(
                "no",
                "They are different neurons, no candidate is right, or it is no synapse.",
                False,
            ),
            ToolAction(
                "reverse",
                f"Reverse ({KEYS['reverse']})",
                "It is a synapse, but from orange to blue.",
                partial(self.synapses.answer, "reverse"),
                lambda: self.synapses.question,
                writes=True,
            ),
            self._answer("skip", "Leave it for another day.", None),
            ToolAction(
                "true_end",
                "It ends here",
                "The neuron really ends here, so do not offer this end again.",
                self._true_end,
                self._at_end,
                writes=True,
            ),
        )
        reviewer = self.reviewer
        actions.add_key(
            ToolAction("next_candidate", "", "", reviewer.look_at_next, lambda: reviewer.question)
        )
        actions.stress("review")
        self.fill(starts, self.asking, steady(answers), self.tally)
        self.reviewer.changed.connect(self._show_question)
        self.synapses.changed.connect(self._show_question)
        self.ends.arrived.connect(lambda: self.reviewer.ask("end", self.ends.end))
        self.ends.changed.connect(self._show_answers)
        mouse.chosen.connect(self.drop_question)
        views.changed.connect(self._follow_layout)
        views.shapes.meshes.changed.connect(self.ends.follow)
        self._show_question()

    @property
    def asks(self) -> bool:
        """Whether there is a question on screen, about neurons or about a synapse."""
        return bool(self.reviewer.question or self.synapses.question)

    def check_synapses(self, *about: Voxel) -> None:
        """Ask about all, those of the neuron at a voxel, or those from it to another."""
        self._look_at_sections()
        self.ends.leave()
        self.synapses.ask(*about)

    def drop_question(self) -> None:
        """Stop asking, and leave the views as they are."""
        self.reviewer.leave()
        self.synapses.leave()

    def leave(self) -> None:
        """Stop asking, and turn back to the plane that was shown before the questions."""
        self.drop_question()
        self.ends.leave()
        self._turn_back()

    def skeleton_action(self) -> ToolAction:
        """For the toolbar."""
        traced, tooltip = self.ends, "Draw the selected neuron's skeleton in every view."
        return ToolAction(
            "skeleton",
            "Skeleton",
            tooltip,
            traced.toggle_skeleton,
            checked=lambda: traced.skeleton_shown,
        )

    def _answer(self, action_id: str, tooltip: str, same: bool | None) -> ToolAction:
        return ToolAction(
            action_id,
            f"{action_id.capitalize()} ({KEYS[action_id]})",
            tooltip,
            partial(self._reply, same),
            lambda: self.asks,
            writes=same is not None,
        )

    def _reply(self, yes: bool | None) -> None:
        if self.synapses.question is None:
            self.reviewer.answer(yes)
        else:
            self.synapses.answer(None if yes is None else "yes" if yes else "no")

    def _choice(self, at: int) -> ToolAction:
        return ToolAction(
            f"candidate_{at + 1}",
            f"{at + 1} {_CANDIDATES[at][0]}",
            "This one continues blue.",
            partial(self.reviewer.answer, True, at),
            lambda: self.reviewer.question and at < len(self.reviewer.question.candidates),
            writes=True,
        )

    def _show_question(self) -> None:
        asker = self.reviewer if self.synapses.question is None else self.synapses
        self.asking.setText(asker.text)
        self.tally.setText(asker.tally)
        self.ends.follow()
        self._show_answers()

    def _show_answers(self) -> None:
        buttons = self._actions.buttons
        count = len(self.reviewer.question.candidates) if self.reviewer.question else int(self.asks)
        for at in range(len(_CANDIDATES)):
            buttons[f"candidate_{at + 1}"].setVisible(count > 1 and at < count)
        for action_id, shown in (("yes", count == 1), ("no", count > 0), ("skip", count > 0)):
            buttons[action_id].setVisible(shown)
        buttons["no"].setText(f"{'None' if count > 1 else 'No'} ({KEYS['no']})")
        buttons["reverse"].setVisible(self.synapses.question is not None)
        buttons["true_end"].setVisible(self._at_end())
        self._actions.refresh()

    def _follow_layout(self) -> None:
        self.reviewer.turning = self.synapses.turning = not self._views.quartered
        if self._views.quartered and self.asks:
            self._turn_back()
        self.ends.follow()

    def _turn_back(self) -> None:
        session = self._session
        if session.layer in session.viewer.layers and session.navigator.axes:
            session.navigator.turn(self._axis)

    def _ends_wanted(self) -> bool:
        passing = self.reviewer.question is not None and self.reviewer.scope == "all"
        meshes = self._views.shapes.meshes
        return meshes.on and not meshes.busy and not (passing or self.synapses.question)

    def _at_end(self) -> bool:
        return self.ends.end is not None and self.ends.end in (self.ends.ends or ())

    def _ask(self, scope: Scope) -> None:
        session = self._session
        if scope == "neuron":
            session.required_neuron()
        self._look_at_sections()
        self.ends.leave()
        session.say("Answer with a key or a button. ← and → go through the sections.")
        self.reviewer.ask(scope, session.anchor if scope == "neuron" else None)

    def _next_end(self) -> None:
        self._session.required_neuron()
        self._look_at_sections()
        self.ends.next_end()

    def _true_end(self) -> None:
        end = self.ends.end
        assert end is not None
        if not self.ends.glance.taken():
            raise InputError("that came before the end could be seen, and was not taken")
        self.reviewer.leave()
        self._session.project.mark_end(end)
        self._next_end()

    def _look_at_sections(self) -> None:
        self._mouse.use("select")
        self._views.show_sections()
