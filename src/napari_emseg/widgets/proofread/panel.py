"""The controls for an open project. Each is one `Act`, whose key is in `actions.KEYS`."""

import html
from contextlib import suppress
from functools import partial

import numpy as np
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QTabWidget, QVBoxLayout, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edits.edit import STATUSES
from napari_emseg.proofread.review.ranking import BY_CONNECTIONS, BY_VOLUME
from napari_emseg.proofread.storage.places import FOUR, SHAPES, LastView
from napari_emseg.widgets.common.controls.basic import Text
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.proofread.actions import Act, Actions
from napari_emseg.widgets.proofread.bookmarks import BookmarkTable
from napari_emseg.widgets.proofread.go_to import GoToField
from napari_emseg.widgets.proofread.history import ANSWERS, HistoryTable
from napari_emseg.widgets.proofread.mouse import TOOLS, MouseTools
from napari_emseg.widgets.proofread.reviewing import Reviewer
from napari_emseg.widgets.proofread.rows import page_of
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.synapses import PartnerTable
from napari_emseg.widgets.proofread.table import NeuronTable
from napari_emseg.widgets.proofread.team import AuthorField
from napari_emseg.widgets.proofread.tracing import OpenEnds, PathFinder
from napari_emseg.widgets.proofread.views import Views

_KEEPING_MS = 2000


class Lines(Text):
    """Text of a fixed height, so that no button moves when it changes."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count
        self.setAlignment(Qt.AlignmentFlag.AlignTop)

    def setText(self, text: str) -> None:
        super().setText(text)
        self.setToolTip(f"<p>{html.escape(text)}</p>")  # in case a narrow dock cuts it short

    def event(self, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.Polish, QEvent.Type.FontChange):
            self.setFixedHeight(self._count * self.fontMetrics().lineSpacing() + 8)
        return super().event(event)


class ToolPanel(QWidget):
    """Views, tools and questions, over pages. While it is visible, its keys work over any layer."""

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self.session, self.mouse, self.reviewer = session, MouseTools(session), Reviewer(session)
        self.views = Views(session, self.mouse)
        self.ends, self.path = OpenEnds(session, self._ends_wanted), PathFinder(session)
        self.acts = Actions(session, self)
        self.buttons = self.acts.buttons
        self.go_to, self.table = GoToField(session), NeuronTable(session)
        self.bookmarks, self.history = BookmarkTable(session), HistoryTable(session)
        self.partners, self.author = PartnerTable(session), AuthorField(session)
        self.message, self.asking, self.tally = Lines(3), Lines(4), Lines(1)
        self.with_notes = QCheckBox("Include my notes", focusPolicy=Qt.FocusPolicy.NoFocus)
        self.with_notes.setToolTip("Export them with GLB meshes, skeletons and for neuroglancer.")
        self.pages = QTabWidget(focusPolicy=Qt.FocusPolicy.NoFocus, documentMode=True)
        self.pages.tabBar().setDrawBase(False)
        self.pages.tabBar().setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(3)
        for add in (self._add_views, self._add_tools, self._add_review, self._add_pages):
            add()
        self._axis = session.navigator.place.axis
        self.opening_view = self.bookmarks.rows.places.view
        # Later, as napari fits its camera to a first layer only after telling us of it.
        self._resuming = QTimer(self, singleShot=True)
        self._keeping = QTimer(self, singleShot=True, interval=_KEEPING_MS)
        self._connect()
        self.mouse.use("Select")
        self._show_question()
        self._resuming.start()

    def add_page(self, title: str, page: QWidget) -> None:
        """Add a tab. `rows.page_of` lays one out, and `acts` makes its buttons."""
        self.pages.addTab(page, title)

    def add_synapse_page(self, importing: Act, exporting: Act) -> None:
        """Add that tab, given the two acts that are the dock's jobs."""
        session, mouse, partners = self.session, self.mouse, self.partners
        self.synapse_count = Lines(1)
        grid = self.acts.grid(
            importing,
            Act(
                "Add",
                TOOLS["Synapse"],
                self._add_synapses,
                checked=lambda: mouse.tool == "Synapse",
                writes=True,
            ),
            Act("Delete", "Delete the synapse that is ringed.", partners.delete, writes=True),
        )
        results = self.acts.grid(
            exporting,
            Act(
                "Rank by connections",
                "Review first the errors that change the most connections, not the most tissue.",
                self._switch_ranking,
                checked=lambda: session.project.rank_by == BY_CONNECTIONS,
            ),
            columns=2,
        )
        self.add_page("Synapses", page_of(grid, results, self.synapse_count, partners))
        partners.summed_up.connect(self.synapse_count.setText)
        mouse.picked.connect(partners.choose_at)
        mouse.synapse_added.connect(self._show_synapse)

    def last_view(self) -> LastView:
        """All that is needed to show the project as it is shown now."""
        session = self.session
        looks = self.views.layout, session.outlines, session.anchor, tuple(session.pins)
        return LastView(session.navigator.place, *looks)

    def release(self) -> None:
        """Give the viewer back, and close the project."""
        self._keep_view()
        self.session.viewer.layers.events.removing.disconnect(self._keep_view)
        self._resuming.stop()
        self.acts.rest(True)
        self.ends.close()
        self.path.clear()
        self.views.close()
        self._turn_back()
        self.session.close()

    def rest(self) -> None:
        """Behind another tab, neither clicks nor keys may edit."""
        self._keep_view()
        if self.mouse.tool != "Select" or self.reviewer.question is not None:
            self._use("Select")
        self._set_resting(True)

    def wake(self) -> None:
        """In front again."""
        self._set_resting(False)

    def eventFilter(self, window: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Close:
            self._keep_view()
        return False

    def _connect(self) -> None:
        session, navigator = self.session, self.session.navigator
        session.said.connect(self.message.setText)
        for signal in (session.selected, self.mouse.changed, self.ends.changed, navigator.moved):
            signal.connect(self.acts.refresh)
        for signal in (session.selected, session.restyled, self.views.changed, navigator.moved):
            signal.connect(self._keeping.start)
        self.reviewer.changed.connect(self._show_question)
        self.ends.arrived.connect(lambda: self.reviewer.ask("end", self.ends.end))
        self.views.changed.connect(self._follow_layout)
        self.views.shapes.meshes.changed.connect(self.ends.follow)
        for signal in (self.go_to.left, self.author.left, self.acts.clicked):
            signal.connect(self.views.canvas.setFocus)  # or a text field would keep the keys
        self._resuming.timeout.connect(self._resume)
        self._keeping.timeout.connect(self._keep_view)
        self.views.canvas.window().installEventFilter(self)
        session.viewer.layers.events.removing.connect(self._keep_view)

    def _add_views(self) -> None:
        session, views, navigator = self.session, self.views, self.session.navigator

        def layout(title: str, tooltip: str, name: str) -> Act:
            toggle = partial(views.toggle, name)
            return Act(title, tooltip, toggle, checked=lambda: views.layout == name)

        grid = self.acts.grid(
            layout("Four views", "Three planes through the crosshair, and 3D.", FOUR),
            layout("3D", "The selected and the pinned neurons in 3D alone.", SHAPES),
            Act(
                "Outlines",
                "Outlines in place of fills.",
                lambda: session.restyle(outlines=not session.outlines),
                checked=lambda: session.outlines,
            ),
            Act(
                "Bare",
                "Hold this to see the image with nothing over it.",
                lambda: session.restyle(bare=True),
                let_go=lambda: session.restyle(bare=False),
            ),
            Act("Alone", "Show only the selected neuron.", self._alone, checked=self._is_alone),
            Act("Pin", "Keep the selected neuron in 3D.", self._pin, checked=self._is_pinned),
        )
        self._column.addLayout(grid)
        way = QHBoxLayout()
        way.setSpacing(2)
        for title, face, back in (("Back", "◀", True), ("Forward", "▶", False)):
            act = Act(
                title,
                "Back to where the last jump started." if back else "Forward again.",
                partial(navigator.retrace, back),
                partial(getattr, navigator, "behind" if back else "ahead"),
            )
            way.addWidget(self.acts.button(act, face))
        way.addWidget(self.acts.button(Act("Go to", "Type an id or a place.", self.go_to.begin)))
        self.buttons["Go to"].setMinimumWidth(64)
        way.addWidget(self.go_to, 1)
        self._column.addLayout(way)
        for title, by in (("Section before", -1), ("Section after", 1)):
            self.acts.key(Act(title, "", partial(self._step_section, by), repeats=True))

    def _add_tools(self) -> None:
        mouse = self.mouse

        def tool(name: str) -> Act:
            use, writes = partial(self._use, name), name != "Select"
            return Act(name, TOOLS[name], use, checked=lambda: mouse.tool == name, writes=writes)

        tools = self.acts.grid(
            *(tool(name) for name in TOOLS if name != "Synapse"),  # which is on its own page
            Act("Smaller", "A smaller brush.", partial(mouse.resize, -1), repeats=True),
            Act("Larger", "A larger brush.", partial(mouse.resize, 1), repeats=True),
            columns=4,
        )
        steps = self.acts.grid(
            Act("Apply", "Make the split in preview.", mouse.apply_split, lambda: all(mouse.seeds)),
            Act("Undo", "Take back the last edit.", partial(self._step, "undo"), writes=True),
            Act("Redo", "Make it again.", partial(self._step, "redo"), writes=True),
            Act("Clear", "Drop the seeds, question, path and selection.", self._clear),
            columns=4,
        )
        self._column.addLayout(tools)
        self._column.addLayout(steps)
        self._column.addWidget(self.message)

    def _add_review(self) -> None:
        reviewer = self.reviewer

        def answer(title: str, tooltip: str, same: bool | None) -> Act:
            give = partial(reviewer.answer, same)
            return Act(title, tooltip, give, lambda: reviewer.question, writes=same is not None)

        grid = self.acts.grid(
            Act("Review", "Go to the likeliest large error.", partial(self._ask, False)),
            Act("Its errors", "Review only the selected neuron.", partial(self._ask, True)),
            Act("Next end", "Go to the selected neuron's next open end.", self._next_end),
            Act("Path", "Show the way between the last two places clicked.", self._find_path),
            answer("Yes", "The two parts are one neuron.", True),
            answer("No", "They are different neurons.", False),
            answer("Skip", "Leave it for another day.", None),
            Act("True end", "It really ends here.", self._true_end, self._at_end, writes=True),
            columns=4,
        )
        self._column.addLayout(grid)
        self._column.addWidget(self.asking)
        self._column.addWidget(self.tally)

    def _add_pages(self) -> None:
        session, grid = self.session, self.acts.grid

        def mark(status: str) -> Act:
            tooltip = f"Mark the selected neuron {status}. Done locks it."
            return Act(status.capitalize(), tooltip, partial(self._mark, status), writes=True)

        note = Act("Note", "Write a note on the selected neuron.", self._write_note, writes=True)
        self.add_page("Neurons", page_of(grid(*map(mark, STATUSES), note, columns=4), self.table))
        buttons = grid(
            Act("Bookmark", "Keep this place, with a note.", self._bookmark, writes=True),
            Act("Remove", "Delete the chosen bookmark.", self.bookmarks.remove, writes=True),
        )
        self.add_page("Bookmarks", page_of(buttons, self.bookmarks))
        signing = QHBoxLayout()
        signing.addWidget(QLabel("Your name"))
        signing.addWidget(self.author, 1)
        self.add_page("History", page_of(signing, self.history))
        self.acts.key(Act("Unpin all", "", lambda: session.pin([])))
        self._column.addWidget(self.pages, 1)

    def _set_resting(self, resting: bool) -> None:
        self.session.resting = resting
        self.session.restyle()  # another dock needs the fills, as our outlines are not drawn
        self.acts.rest(resting)
        self.views.rest(resting)

    def _resume(self) -> None:
        """Show the project as it was left."""
        session, places = self.session, self.bookmarks.rows.places
        if (view := self.opening_view) is not None:
            self.views.show(view.layout)
            session.navigator.show(view.place)
            session.restyle(outlines=view.outlines)
            session.select(view.selected)
            with suppress(InputError):
                session.pin(view.pinned)
        if (conflicts := self.reviewer.conflicts) and not session.view.read_only:
            if view is None and not session.resting:  # it has only just been combined
                self.acts.run("Review")
            else:
                session.say(f"Conflicts between the copies: {conflicts:,}. Press R to see them.")
        if places.notice:
            session.say(for_the_window(places.notice))
        if not session.resting:
            self.views.canvas.setFocus()

    def _keep_view(self) -> None:
        session = self.session
        self._keeping.stop()
        # Behind another dock, or without the layer, the camera is no longer the project's.
        ours = session.layer in session.viewer.layers and not session.resting
        if ours and session.store.writable and not self._resuming.isActive():
            with suppress(InputError):  # on a full disk, the next edit says so
                self.bookmarks.rows.keep_view(self.last_view())

    def _show_question(self) -> None:
        self.asking.setText(self.reviewer.text)
        self.tally.setText(self.reviewer.tally)
        self.views.show_inset(self.reviewer.question is not None)
        self.ends.follow()
        self.acts.refresh()

    def _follow_layout(self) -> None:
        self.reviewer.turning = not self.views.quartered
        if self.views.quartered and self.reviewer.question is not None:
            self._turn_back()
        self.ends.follow()
        self.acts.refresh()

    def _ends_wanted(self) -> bool:
        passing = self.reviewer.question is not None and self.reviewer.scope == "all"
        meshes = self.views.shapes.meshes
        return meshes.on and not meshes.busy and not passing

    def _at_end(self) -> bool:
        return self.ends.end is not None and self.ends.end in (self.ends.ends or ())

    def _is_alone(self) -> bool:
        return bool(self.session.view.alone)

    def _is_pinned(self) -> bool:
        return bool(self.session.body) and self.session.body in self.session.pinned

    def _alone(self) -> None:
        self.session.required_neuron()
        self.session.show_alone(not self._is_alone())

    def _pin(self) -> None:
        self.session.required_neuron()
        assert self.session.anchor is not None
        self.session.toggle_pin(self.session.anchor)

    def _step_section(self, by: int) -> None:
        if axes := self.views.under_mouse.axes:
            self.session.navigator.step(axes[0], by)

    def _use(self, tool: str) -> None:
        self.reviewer.leave()
        self.mouse.use(tool)
        if self.mouse.paints:
            self.views.show_sections()

    def _add_synapses(self) -> None:
        self.pages.setCurrentWidget(self.partners.parentWidget())
        self._use("Select" if self.mouse.tool == "Synapse" else "Synapse")

    def _show_synapse(self, sites: np.ndarray) -> None:
        self.pages.setCurrentWidget(self.partners.parentWidget())  # no other page draws it
        self.partners.choose(sites)

    def _switch_ranking(self) -> None:
        project = self.session.project
        project.rank_by = BY_VOLUME if project.rank_by == BY_CONNECTIONS else BY_CONNECTIONS
        self.session.say(f"Review now ranks the errors by their effect on {project.rank_by}.")
        self.reviewer.ask_again()

    def _clear(self) -> None:
        self._use("Select")
        self._turn_back()
        self.ends.leave()
        self.path.clear()
        self.partners.choose(None)
        self.session.select(None)

    def _turn_back(self) -> None:
        """To the plane that was shown before the questions."""
        session = self.session
        if session.layer in session.viewer.layers and session.navigator.axes:
            session.navigator.turn(self._axis)

    def _step(self, event: str) -> None:
        if event == "undo" and self.mouse.take_back_seed():
            self.session.say("Took back the last click.")
        elif (edit := self.session.store.step(event)) is None:
            self.session.say(f"There is nothing to {event}.")
        else:
            self.session.after_edit()
            what = ANSWERS.get(edit.action, edit.action)
            self.session.say(f"{'Undone' if event == 'undo' else 'Redone'}: {what}.")

    def _write_note(self) -> None:
        self.session.required_neuron()
        self.pages.setCurrentWidget(self.table.parentWidget())
        self.table.write_note()

    def _bookmark(self) -> None:
        self.pages.setCurrentWidget(self.bookmarks.parentWidget())
        self.bookmarks.add()

    def _mark(self, status: str) -> None:
        self.session.project.mark(neuron := self.session.required_neuron(), status=status)
        self.session.after_edit()
        self.session.say(f"Neuron {neuron}: {status}.")

    def _ask(self, one_neuron: bool) -> None:
        if one_neuron:
            self.session.required_neuron()
        self._look_at_sections()
        self.ends.leave()
        self.session.say("Y for one neuron, N for two, K to skip. ← and → go through the sections.")
        self.reviewer.ask(*(("neuron", self.session.anchor) if one_neuron else ("all", None)))

    def _next_end(self) -> None:
        self.session.required_neuron()
        self._look_at_sections()
        self.ends.next_end()

    def _true_end(self) -> None:
        end = self.ends.end
        assert end is not None
        if not self.ends.glance.taken():
            raise InputError("that came before the end could be seen, and was not taken")
        self.reviewer.leave()
        self.session.project.mark_end(end)
        self.session.after_edit()
        self._next_end()

    def _find_path(self) -> None:
        self.path.find()
        self.reviewer.leave()

    def _look_at_sections(self) -> None:
        self._use("Select")
        self.path.clear()
        self.views.show_sections()
