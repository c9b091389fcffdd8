"""The Proofread dock: starting, opening and closing projects, around the panel of tools."""

import dataclasses
import html
from collections.abc import Container
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtWidgets import QAbstractButton, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message
from napari_emseg.core.progress import Progress, Report
from napari_emseg.measure.labels.options import LabelOptions
from napari_emseg.proofread import (
    Project,
    finish_draft,
    is_draft,
    needs_a_draft,
    start_draft,
    start_from_segmentation,
)
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, neurons_of
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, MessageLabel, Text, form_on, row
from napari_emseg.widgets.common.controls.choices import as_boundaries, as_raw, as_segmentation
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.handover import (
    ProofreadNeurons,
    ReviewSynapses,
    ShowProject,
)
from napari_emseg.widgets.common.layers.project_folders import new_project_folder
from napari_emseg.widgets.common.layers.project_view import (
    ProjectView,
    open_project,
    project_layers,
    project_on,
)
from napari_emseg.widgets.common.layers.volumes import (
    place_of,
    remove_layers,
    role_of,
    source_of,
    stack_placed_like,
    volume_of,
)
from napari_emseg.widgets.common.layers.voxel_sizes import set_voxel_size
from napari_emseg.widgets.proofread.actions import ToolAction, job_of
from napari_emseg.widgets.proofread.combining import CombineDialog
from napari_emseg.widgets.proofread.controls import ask
from napari_emseg.widgets.proofread.drafting import DraftFinisher
from napari_emseg.widgets.proofread.panel import ToolPanel
from napari_emseg.widgets.proofread.project_page import FilesPage
from napari_emseg.widgets.proofread.session import ProofreadSession, close_layer
from napari_emseg.widgets.proofread.synapse_import import SynapseImport

_WITHOUT_THE_MAP = "start again with Boundaries set to Find with the model"
_WHY_READ_ONLY = (
    "Another window or program has this project open, or its folder may not be written. "
    "Project > Open again shows the latest edits."
)
_COMBINING = "Join copies of one project that were edited apart."


def _as_startable(layer: Layer) -> int | None:
    if role_of(layer) == "proofread" or (rank := as_segmentation(layer)) is None:
        return None
    return rank + 1


def _same_project(first: Layer, second: Layer | None) -> bool:
    return (
        second is not None
        and first.data.project.folder.resolve() == second.data.project.folder.resolve()
    )


class ProofreadDock(Dock):
    """Shows the choices for a new project until one is open, and then the tools."""

    cures: ClassVar = {"map_membranes": f"if that is wrong, {_WITHOUT_THE_MAP}"}

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.panel: ToolPanel | None = None
        self._hidden: list[Layer] = []  # other neurons, whose colours would blend with ours
        self._in_front = True
        self._started_from: object = None
        self._author: str | None = None  # one that was typed in, which holds for the next project
        self._finisher = DraftFinisher(self, lambda: self.panel, self._leave_draft)
        self.covered.connect(self._rest)
        self.uncovered.connect(self._wake)
        self.title = MessageLabel()
        # The panel stands first and takes all spare height, so that no message moves its buttons.
        self._column = self.more.parentWidget().layout()
        self._column.insertWidget(0, self.title)
        self._column.insertWidget(1, size_row := QWidget())
        self.voxel_size = self.add_voxel_size(self._sized_layer, form=form_on(size_row))
        self.voxel_size.returnPressed.connect(self._back_to_the_canvas)
        self.results.parentWidget().hide()
        self.labels = self.add_layer_choice(
            "Neurons", _as_startable, "Labels from us, or any tool."
        )
        self.raw = self.add_layer_choice("Raw EM", as_raw, "The image under them.", "None")
        self.boundaries = self.add_layer_choice(
            "Boundaries",
            as_boundaries,
            "For labels from another tool.",
            "Find with the model",
            self.folded,
        )
        self.checking = OptionFields([LabelOptions], self.folded, self.folded)
        self.folder = Text()
        self.folder.setToolTip("The project's folder. Every edit is written there at once.")
        self._chosen_folder: Path | None = None
        self.folder_button = Action("Change…", "Keep it somewhere else.", self._choose_folder)
        self.inputs.addRow("Saved in", where := row(self.folder, self.folder_button))
        where.layout().setStretch(0, 1)
        self.start_button = Action("Start proofreading", "Make a project of these.", self._start)
        self.open_button = Action("Open a project…", "Go on where you left off.", self._open)
        self.combine_button = Action("Combine copies…", _COMBINING, self._choose_copies)
        self.inputs.addRow(self.start_button)
        self.inputs.addRow(row(self.open_button, self.combine_button))
        self.add_next_step()
        self.receive(ProofreadNeurons, lambda request: self.start_from(request.layer))
        self.receive(ShowProject, lambda request: self._begin(request.project, request.notice))
        self.receive(ReviewSynapses, self._review_synapses)
        self.follow_layers()

    def refresh(self) -> None:
        self._follow_projects()
        for form in (self.inputs.parentWidget(), self.more):
            form.setVisible(self.panel is None)
        self.start_button.set_missing(self.missing((self.labels, "open or make labels first")))
        for button in (self.open_button, self.combine_button, self.folder_button):
            button.set_missing(self.missing())
        if self.panel is not None:
            self.panel.tool_actions.refresh()
        else:
            self.folder.setText(str(self._next_folder()) if self.labels.layer else "")

    @property
    def demo_button(self) -> QAbstractButton:
        return self.start_button if self.panel is None else self.panel.buttons["review"]

    def end_demo(self, sample: Container[Layer]) -> None:
        """A question would leave the canvas zoomed in, and turned."""
        if self.panel is not None:
            self.panel.tool_actions.run("clear")

    def start_from(self, layer: Layer) -> None:
        """Start a project from the neurons in `layer`, unless the open one is of just those."""
        table = getattr(layer.data, "table", None)  # which is replaced as our own neurons change
        if table is None or table is not self._started_from or self._chosen_folder:
            self.labels.pick(layer)
            self.start_button.click()

    def show_error(self, error: Exception) -> None:
        if isinstance(error, InputError) and error.message.options:
            self.more.expand()  # where the option is that the message names
        super().show_error(error)

    def close_project(self) -> None:
        self._release()
        self.refresh()

    def on_close(self) -> None:
        super().on_close()
        self._release()

    def _review_synapses(self, request: ReviewSynapses) -> None:
        if (panel := self.panel) is not None:
            panel.synapses.bring_forward()
            panel.review.check_synapses(
                *map(panel.session.project.locate, request.connection or ())
            )
            panel.views.canvas.setFocus()

    def _sized_layer(self) -> Layer | None:
        """The layer whose voxel size the project has, or will have."""
        if self.panel is None:
            return self.labels.layer
        return None if self.panel.session.view.read_only else self.panel.session.layer

    def _back_to_the_canvas(self) -> None:
        if self.panel is not None and self.voxel_size.usable:
            self.panel.views.canvas.setFocus()  # or the field would keep the keys

    def _rest(self) -> None:
        self._in_front = False
        # A window that is closing covers its docks too, perhaps after the panel's parts are gone.
        if self.panel is not None and self.window().isVisible():
            self.panel.rest()

    def _wake(self) -> None:
        self._in_front = True
        if self.panel is not None:
            self.panel.wake()

    def _release(self) -> None:
        if self.panel is not None:
            panel, self.panel = self.panel, None
            panel.release()
            panel.hide()
            panel.deleteLater()
            for text in (self.title, self.status):
                text.setText("")
            self._started_from = None
            for layer in self._hidden:
                layer.visible = True
            self._hidden = []

    def _follow_projects(self) -> None:
        """Work on the newest project layer, ours or dropped. Any other is closed."""
        layers = [
            layer
            for layer in self.viewer.layers
            if isinstance(layer, Labels)
            and isinstance(layer.data, ProjectView)
            and layer.data.is_open
        ]
        current = None if self.panel is None else self.panel.session.layer
        for layer in layers[:]:
            if current in layers and layer is not current and _same_project(layer, current):
                close_layer(self.viewer, layer)  # it was dropped again, and would be read-only
                layers.remove(layer)
        newest = next((layer for layer in layers[::-1] if layer is not current), current)
        if newest is current and (current is None or current in layers):
            return
        self._release()
        for layer in layers:
            if layer not in (newest, current):
                close_layer(self.viewer, layer)
        if newest is not None and newest is not current:
            if self._author is not None:
                newest.data.project.author = self._author
            self.panel = self._new_panel(newest)
            self._column.insertWidget(2, self.panel, 1)
            self._finisher.watch()
            if not self._in_front:
                self.panel.rest()
            name = newest.data.project.folder.name
            self.title.setText(
                f"Read-only: {name}" if newest.data.read_only else f"Proofreading {name}"
            )
            self.title.setToolTip(
                f"<p>{html.escape(str(newest.data.project.folder.resolve()))}</p>"
            )
            if newest.data.read_only:
                self.panel.session.say(_WHY_READ_ONLY)
            for other in self.viewer.layers:
                if _as_startable(other) and other.visible and other.data.shape == newest.data.shape:
                    other.visible = False
                    self._hidden.append(other)

    def _new_panel(self, layer: Labels) -> ToolPanel:
        session = ProofreadSession(self.viewer, layer)
        panel = ToolPanel(session, SynapseImport(self, session).action)
        own = (
            job_of(self, "combine", "Combine copies…", _COMBINING, self._choose_copies),
            job_of(self, "reopen", "Open again", "See another window's edits.", self._reopen),
            ToolAction("close", "Close", "Everything is saved already.", self.close_project),
        )
        panel.pages.addTab(FilesPage(self, session, panel.tool_actions, own), "Project")
        panel.buttons["reopen"].setVisible(session.view.read_only)
        panel.history.author.renamed.connect(partial(setattr, self, "_author"))
        return panel

    def _next_folder(self) -> Path:
        layer = self.labels.required
        return self._chosen_folder or new_project_folder(source_of(layer) or self.raw.layer, layer)

    def _choose_folder(self) -> None:
        if name := saving.ask_where_to_keep_project(self):
            self._chosen_folder = Path(name)
            self.refresh()

    def _start(self) -> None:
        layer, name = self.labels.required, self._next_folder()
        neurons = neurons_of(layer)
        if neurons is not None and not neurons.exact:
            self.status.setText(STILL_A_PREVIEW)
            return
        raw_layer = source_of(layer) or self.raw.layer
        self.settle_sizes(layer, raw_layer, self.boundaries.layer)
        labels, raw = volume_of(layer), raw_layer and volume_of(raw_layer)
        boundaries = self.boundaries.layer and volume_of(self.boundaries.layer)

        earlier = project_on(self.viewer, raw_layer)
        more: dict[str, Any] = {"work_from": earlier and earlier.project.folder}
        checking, late = self.checking.values(), earlier.late_edits() if earlier else lambda: None

        def work(progress: Progress) -> Project:
            with suppress(OSError):  # the project's own check then names the cause
                name.parent.mkdir(parents=True, exist_ok=True)
            if neurons is None and raw and not (boundaries or earlier) and needs_a_draft(labels):
                checks = LabelOptions.pick(checking)
                return Project.open(start_draft(name, labels, raw, checks, progress))
            if neurons is None:
                sources: dict[str, Any] = {"raw": raw, "boundaries": boundaries}
                return Project.create(
                    name, labels, progress=progress, **sources, **checking, **more
                )
            placed = dataclasses.replace(labels, data=raw and raw.data)
            start_from_segmentation(
                name, neurons.segmentation, labels.data.table, placed, progress, **more
            )
            return Project.open(name)

        def begin(project: Project) -> None:
            self._chosen_folder = None
            self.checking.show(vars(LabelOptions()))  # the next labels are other ones
            self._begin(project, late(), layer)
            self._started_from = neurons and labels.data.table

        self.start(work, begin)
        if neurons is not None and neurons.steps < neurons.last_step:
            self.notices.setText("The replay was partway, so the later merges are left out.")

    def _open(self) -> None:
        if name := saving.ask_for_folder(self, "Open a project"):
            self.start(lambda _: open_project(name), self.show_project)

    def _reopen(self) -> None:
        assert self.panel is not None
        session, view = self.panel.session, self.panel.keeper.view

        def show(project: Project) -> None:
            self._release()
            self.show_project(project)
            assert self.panel is not None
            self.panel.keeper.opening = view

        self.start(lambda _: open_project(str(session.project.folder)), show)

    def _choose_copies(self) -> None:
        dialog = CombineDialog(self, self.panel and self.panel.session.project.folder)
        ask(dialog, lambda: self._combine(dialog.output, dialog.copies))

    def _combine(self, name: str, copies: list[Path]) -> None:
        author, late = self._author, self.panel.session.view.late_edits() if self.panel else None
        self.start(
            lambda progress: Project.combine(name, copies, author=author, progress=progress),
            lambda project: self._begin(project, late and late()),
        )

    def _begin(self, project: Project, notice: Message | None, under: Layer | None = None) -> None:
        """Take up a project that has just been made, with its first question on screen."""
        self.show_project(project, under)
        self.show_notice(Report("", 1.0, notice))
        self.status.setText(f"Every edit is saved in {project.folder.resolve()}")
        if self.panel is not None:
            self.panel.starts_with_review = not is_draft(project.folder)

    def _leave_draft(self, draft: Path) -> None:
        """Go on in its successor, at the same place."""

        def show(project: Project) -> None:
            self.show_project(project)
            self.status.setText(
                f"The membranes are found. Every edit is saved in {project.folder.resolve()}"
            )

        assert self.panel is not None
        image = self.panel.session.project.raw  # whose files go with the draft
        self.close_project()
        remove_layers(self.viewer, [layer for layer in self.viewer.layers if layer.data is image])
        self.start(lambda _: Project.open(finish_draft(draft)), show)

    def show_project(self, project: Project, under: Layer | None = None) -> None:
        """Add its layers, which this dock then takes up. `under` is one that it was made from."""
        view = ProjectView(project)
        image = next((x for x in self.viewer.layers if as_raw(x) and view.lies_over(x)), None)
        under, (size, offset) = under or image, project.placement
        if size and image and place_of(image).voxel_size is None:
            set_voxel_size(self.viewer, image, size, offset)
        for data, keywords, kind in project_layers(project, with_raw=image is None):
            if size is None and under is not None:
                keywords |= stack_placed_like(under)
            self.viewer.add_layer(Layer.create(data, keywords, kind))
