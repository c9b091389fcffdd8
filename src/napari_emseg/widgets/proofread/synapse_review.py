"""Putting the synapses that were found to the user, one at a time."""

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.volume import thick_sections
from napari_emseg.proofread import SynapseQuestion, Voxel
from napari_emseg.widgets.common.drawing.questions import Glance
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.session import CLOSE_UP, Highlight, ProofreadSession

_VIEW_NM = 1200  # enough for the vesicles and the density around a cleft
_SITES = "pre", "post"
_DONE = {"yes": "Confirmed.", "no": "Rejected.", "reverse": "Reversed.", None: "Skipped."}
_HOW = (
    "Look for vesicles in blue, and a dark, thick membrane in orange. "
    "← and → go through the sections, and H shows the bare image."
)
_SCOPES = "", " of this neuron", " of this connection"


class SynapseReviewer(QObject):
    """`changed` follows each new `question`, and the end of them."""

    changed = Signal()

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self._glance = session, Glance()
        self.question: SynapseQuestion | None = None
        self.turning = True
        """Whether napari's canvas turns to the plane that shows a question best."""
        self._about: tuple[Voxel, ...] = ()
        session.edited.connect(self.ask_again)

    @property
    def text(self) -> str:
        """The question in words."""
        assert self.question is not None
        _, (pre, post), score, status, _ = self.question
        asked = f"Is there a synapse from blue {pre} to orange {post}?"
        if pre == post:
            asked = f"Is there a synapse from “pre” to “post”, both in neuron {pre}?"
        if status == "disputed":
            return f"{asked} One copy of the project said Yes, and another No."
        chance = f" The detector gives it {min(score, 0.99):.0%}." if score else ""
        return asked + chance + " It counts only if you say Yes." * (status != "found")

    @property
    def tally(self) -> str:
        """How far the review has come."""
        assert self.question is not None
        return f"Synapses{_SCOPES[len(self._about)]} left to check: {self.question.left:,}"

    def ask(self, *about: Voxel) -> None:
        """Begin to ask about all, those of the neuron at a voxel, or those from it to another."""
        self._about = about
        self._session.say(_HOW)
        self._show_next()

    def answer(self, word: str | None) -> None:
        """As `Project.answer_synapse` takes it. The next question follows."""
        session = self._session
        assert self.question is not None
        if not self._glance.taken():
            session.say("That came before the question could be seen, and was not taken.")
            return
        if session.project.answer_synapse(self.question, word) is None:
            self.ask_again()
        session.say(_DONE[word] if self.question else f"{_DONE[word]} {self._no_more}")

    def ask_again(self, *_: object) -> None:
        """An edit may have changed what there is to ask."""
        if self.question is not None:
            self._show_next()

    def leave(self) -> None:
        """Stop asking."""
        if self.question is not None:
            self.question = None
            self._session.highlight(None)
            for name in _SITES:
                self._session.mark(f"{name} in question", None)
            self.changed.emit()

    @property
    def _no_more(self) -> str:
        return f"No found synapse{_SCOPES[len(self._about)]} is left to check."

    def _show_next(self) -> None:
        session, project, size = self._session, self._session.project, self._session.voxel_size
        neurons = [session.neuron_at(voxel) for voxel in self._about]
        if not all(neurons) or (question := project.next_synapse(*neurons)) is None:
            self.leave()
            session.say(self._no_more)
            return
        self.question, sites = question, np.array(question.sites)
        # The section along the line between the sites cuts across the cleft.
        axis = 0 if thick_sections(size) else int(np.abs((sites[0] - sites[1]) * size).argmin())
        centre, span = tuple((sites.sum(axis=0) // 2).tolist()), round(_VIEW_NM / size[2])
        session.select((*self._about, question.sites[0])[0])
        session.navigator.go_to(centre, max(span, CLOSE_UP), axis if self.turning else None)
        parts = list(map(project.mask, dict.fromkeys(question.neurons)))
        session.highlight(Highlight(parts, centre, faint=True))
        for name, site in zip(_SITES, sites, strict=True):
            session.mark(f"{name} in question", Marks(site, "white", "rings", 7, name))
        self._glance.begin()
        self.changed.emit()
