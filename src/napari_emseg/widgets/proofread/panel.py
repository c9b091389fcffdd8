"""The controls for an open project: the toolbar, the questions, and the pages under them."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QTabWidget

from napari_emseg.widgets.proofread.actions import ToolAction, ToolActions
from napari_emseg.widgets.proofread.controls import Lines, Rack
from napari_emseg.widgets.proofread.history import HistoryPage
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.neurons import NeuronPage
from napari_emseg.widgets.proofread.places import BookmarkPage, ViewKeeper
from napari_emseg.widgets.proofread.reviewing import ReviewBox
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.synapses import SynapsePage
from napari_emseg.widgets.proofread.toolbar import Toolbar
from napari_emseg.widgets.proofread.tracing import PathFinder, Ruler
from napari_emseg.widgets.proofread.views.arrangement import Views


class ToolPanel(Rack):
    """Lays its parts out, and wires them. While it is visible, its keys work over any layer.

    Args:
        importing: Of synapses. It is one of the dock's jobs.
    """

    def __init__(self, session: ProofreadSession, importing: ToolAction) -> None:
        super().__init__()
        self.session, self.message = session, Lines(3)
        self.mouse, self.path = MouseTools(session), PathFinder(session)
        self.views, self.tool_actions = Views(session, self.mouse), ToolActions(session, self)
        self.buttons = self.tool_actions.buttons
        self.keeper = ViewKeeper(session, self.views)
        self.history = HistoryPage(session)
        self.ruler = Ruler(session, self.mouse)
        self.neurons = NeuronPage(session, self.tool_actions)
        self.bookmarks = BookmarkPage(session, self.tool_actions)
        self.synapses = SynapsePage(session, self.mouse, self.tool_actions, importing)
        # Last, so that the others have followed an edit when it asks the next question.
        self.review = ReviewBox(session, self.mouse, self.views, self.tool_actions)
        looks = self.neurons.pin_action(), self.review.skeleton_action()
        self.toolbar = Toolbar(session, self.mouse, self.views, self.path, self.tool_actions, looks)
        self.pages = QTabWidget(focusPolicy=Qt.FocusPolicy.NoFocus, documentMode=True)
        self.pages.tabBar().setDrawBase(False)
        self.pages.tabBar().setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.pages.addTab(self.neurons, "Neurons")
        self.pages.addTab(self.bookmarks, "Bookmarks")
        self.pages.addTab(self.history, "History")
        self.pages.addTab(self.synapses, "Synapses")
        self.fill(self.toolbar, self.message, self.review, growing=self.pages)
        self.tool_actions.add_key(ToolAction("clear", "", "", self._clear))
        self.starts_with_review = False
        self._connect()
        self.mouse.use("select")

    def release(self) -> None:
        """Give the viewer back, and close the project."""
        self.keeper.close()
        self.tool_actions.close()
        self.neurons.table.stop()
        self.path.clear()
        self.ruler.clear()
        self.review.leave()
        self.review.ends.close()
        self.views.close()
        self.session.close()

    def rest(self) -> None:
        """Behind another tab, neither clicks nor keys may edit."""
        self.keeper.keep()
        if self.mouse.tool != "select" or self.review.asks:
            self.mouse.use("select")
        self._set_resting(True)

    def wake(self) -> None:
        """In front again."""
        self._set_resting(False)

    def _connect(self) -> None:
        session, views, reviewer = self.session, self.views, self.review.reviewer
        session.said.connect(self.message.setText)
        for signal in (
            session.selected,
            session.navigator.moved,
            self.mouse.changed,
            views.changed,
        ):
            signal.connect(self.tool_actions.refresh)
        for signal in (
            self.history.author.left,
            self.neurons.table.condition.returnPressed,
            self.tool_actions.clicked,
        ):
            signal.connect(views.canvas.setFocus)  # or a text field would keep the keys
        self.keeper.resumed.connect(self._greet)
        self.synapses.reranked.connect(reviewer.ask_again)
        self.path.begun.connect(self.review.drop_question)
        for asker in (reviewer, self.review.synapses):
            asker.changed.connect(self._drop_path_for_question)
        self.synapses.check_asked.connect(lambda about: self.review.check_synapses(*about))

    def _drop_path_for_question(self) -> None:
        if self.review.asks:
            self.path.clear()

    def _greet(self) -> None:
        session = self.session
        conflicts = 0 if session.view.read_only else session.project.conflicts
        just_combined = conflicts and self.keeper.opening is None
        if self.review.synapses.question is not None:  # Results has opened the dock for it
            self.review.synapses.ask_again()
        elif (self.starts_with_review or just_combined) and not session.resting:
            self.tool_actions.run("review")
        elif conflicts:
            session.say(f"Conflicts between the copies: {conflicts:,}. Press R to see them.")
        if not session.resting:
            self.views.canvas.setFocus()

    def _set_resting(self, resting: bool) -> None:
        self.session.resting = resting
        self.session.restyle()  # another dock needs the fills, as our outlines are not drawn
        self.tool_actions.rest(resting)
        self.views.rest(resting)

    def _clear(self) -> None:
        self.mouse.use("select")
        self.review.leave()
        self.path.clear()
        self.synapses.partners.choose(None)
        self.session.select(None)
        self.neurons.choose_selected()
