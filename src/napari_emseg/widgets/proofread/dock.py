"""The Proofread dock: starting, opening and closing projects, around the panel of tools."""

import dataclasses
import html
import re
from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractButton, QCheckBox, QFileDialog, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.io.volumes.access import check_output
from napari_emseg.measure.labels.options import LabelOptions
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.proofread import SHAPES, Project, start_from_segmentation, training_labels
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, neurons_of
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, MessageLabel, Text, form_on, row
from napari_emseg.widgets.common.controls.choices import as_boundaries, as_raw, as_segmentation
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.dock.handover import (
    LearnFromNeurons,
    ProofreadNeurons,
    ShowProject,
    hand_over,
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
    placement_of,
    role_of,
    source_of,
    stack_placed_like,
    volume_of,
)
from napari_emseg.widgets.common.layers.voxel_sizes import set_voxel_size
from napari_emseg.widgets.proofread import synapse_import
from napari_emseg.widgets.proofread.actions import ToolAction
from napari_emseg.widgets.proofread.combining import CombineDialog
from napari_emseg.widgets.proofread.controls import Rack, ask
from napari_emseg.widgets.proofread.panel import ToolPanel
from napari_emseg.widgets.proofread.session import ProofreadSession, close_layer

_WITHOUT_THE_MAP = "start again with Boundaries set to Find with the model"
_WHY_READ_ONLY = (
    "Another window or program has this project open, or its folder may not be written. "
    "Project > Open again shows the latest edits."
)
_COMBINING = "Join copies of one project that were edited apart."
_TYPES = "From a CSV with the column neuron, and type or colour."
_TABLES = {"edits": "Edit log", "connections": "Connections, in neuPrint's columns"}
_PICTURE_SIZE = (2400, 1800)
_EXPORTS = {
    **{suffix: f"Labels, {kind}" for suffix, kind in saving.VOLUME_KINDS.items()},
    ".precomputed": "Everything, for neuroglancer",
    ".glb": "Meshes with colours, GLB",
    ".ply": "Meshes, PLY",
    ".obj": "Meshes, OBJ",
    ".swc.zip": "Skeletons, a file for each",
    ".swc": "Skeletons in one file",
    ".csv": "Table of neurons",
}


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
        self._author: str | None = None  # one that was typed in, which holds for the next project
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
        else:  # a path may break only where it is told that it can
            shown = str(self._next_folder()) if self.labels.layer else ""
            self.folder.setText(re.sub(r"(?<=[/\\])", "\u200b", shown))

    @property
    def demo_button(self) -> QAbstractButton:
        return self.start_button if self.panel is None else self.panel.buttons["review"]

    def end_demo(self, sample: Container[Layer]) -> None:
        """A question would leave the canvas zoomed in, and turned."""
        if self.panel is not None:
            self.panel.tool_actions.run("clear")

    def start_from(self, layer: Layer) -> None:
        """Start a project from the neurons in `layer`."""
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
            self.copy_button.offer(None)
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

    def _job(
        self, action_id: str, caption: str, tooltip: str, do: Callable[[], None]
    ) -> ToolAction:
        return ToolAction(action_id, caption, tooltip, do, lambda: not self.runner.busy)

    def _new_panel(self, layer: Labels) -> ToolPanel:
        """With the page whose jobs run in the dock, under its progress bar."""
        job = self._job
        importing = job(
            "import", "Import…", "From a file or a Points layer.", self._choose_synapses
        )
        panel = ToolPanel(ProofreadSession(self.viewer, layer), importing._replace(writes=True))
        self.with_notes = QCheckBox("Include my notes", focusPolicy=Qt.FocusPolicy.NoFocus)
        self.with_notes.setToolTip("Export them with GLB meshes, skeletons and for neuroglancer.")
        buttons, page = panel.tool_actions.text_row, Rack()
        page.fill(
            buttons(
                job("export", "Export…", "Labels, meshes, skeletons or the table.", self._export),
                job("export_edits", "Edit log…", "As a table.", partial(self._export, "edits")),
                job(
                    "export_connections",
                    "Connections…",
                    "As a table.",
                    partial(self._export, "connections"),
                ),
            ),
            self.with_notes,
            buttons(
                job("save_picture", "Save 3D picture…", "As it is turned now.", self._save_picture),
                job("teach", "Train on finished neurons", "Those marked done.", self._teach),
            ),
            buttons(
                job(
                    "import_types", "Import types and colours…", _TYPES, self._import_types
                )._replace(writes=True)
            ),
            buttons(
                job("combine", "Combine copies…", _COMBINING, self._choose_copies),
                job(
                    "reopen",
                    "Open again",
                    "See another window's edits, or take over.",
                    self._reopen,
                ),
                ToolAction("close", "Close", "Everything is saved already.", self.close_project),
            ),
        )
        panel.pages.addTab(page, "Project")
        panel.buttons["reopen"].setVisible(panel.session.view.read_only)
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
        layer, neurons, name = (
            self.labels.required,
            neurons_of(self.labels.layer),
            self._next_folder(),
        )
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

        self.start(work, begin)
        if neurons is not None and neurons.steps < neurons.last_step:
            self.notices.setText("The replay was partway, so the later merges are left out.")

    def _open(self) -> None:
        if name := saving.ask_for_folder(self, "Open a project"):
            self._open_folder(name)

    def _open_folder(self, name: str) -> None:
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

    def _choose_synapses(self) -> None:
        dialog = synapse_import.ImportDialog(self.viewer, self)
        ask(dialog, lambda: self._import(dialog.source.layer, dialog.options()))

    def _import(self, points: Layer | None, options: SynapseOptions) -> None:
        """Reading the file and the voxels under its sites is slow, so a worker does that ahead."""
        panel = self.panel
        assert panel is not None
        session, project = panel.session, panel.session.project
        source: np.ndarray | str
        try:
            if points is not None:
                source = synapse_import.pairs_in(points, session.layer)
            elif not (source := synapse_import.ask_for_synapse_file(self)):
                return
        except InputError as error:
            session.say(self._worded(error))
            return
        read = project.synapse_reader(source, options)

        def add(synapses: object) -> None:
            if self.panel is not panel:
                self.status.setText("No synapses were added, as their project has been closed.")
                return
            before = len(project.synapses)
            try:
                project.add_synapses(synapses, progress=self.show_notice)
            except InputError as error:
                self.show_error(error)
                return
            paired = " Each two points are one, the presynaptic first." * (points is not None)
            session.say(f"Synapses added: {len(project.synapses) - before:,}.{paired}")

        def work(progress: Progress) -> object:
            progress(Report("Reading the synapses", 0.0))
            return read(progress)

        self.start(work, add)

    def _import_types(self) -> None:
        assert self.panel is not None
        title, session = "Import types and colours", self.panel.session
        if name := QFileDialog.getOpenFileName(self, title, "", "Tables (*.csv *.tsv *.txt)")[0]:
            change = session.project.mark_from(name, progress=self.show_notice)
            session.say(f"Neurons changed: {len(change.affected) if change else 0:,}.")

    def _save_picture(self) -> None:
        assert self.panel is not None
        shapes = self.panel.views.shapes
        if not shapes.meshes.shapes:
            raise InputError("3D shows nothing", "select a neuron, and press G")

        def write(name: str) -> None:
            with Output(Path(name), overwrite=True).writing() as draft:
                if not shapes.picture(*_PICTURE_SIZE).save(str(draft), "PNG"):
                    raise OSError("the picture could not be saved")

        self.save_with(write, "Save a picture of the shapes", {".png": "PNG"}, "neurons")

    def _begin(self, project: Project, notice: Message | None, under: Layer | None = None) -> None:
        """Take up a project that has just been made, with its first question on screen."""
        self.show_project(project, under)
        self.show_notice(Report("", 1.0, notice))
        self.status.setText(f"Every edit is saved in {project.folder.resolve()}")
        if self.panel is not None:
            self.panel.starts_with_review = True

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

    def _export(self, table: str = "neurons") -> None:
        assert self.panel is not None
        session = self.panel.session
        self.settle_sizes()
        session.take_layer_size()
        if table == "connections" and not len(session.project.synapses):
            raise InputError("the project has no synapses", "import or add some first")
        kinds = _EXPORTS if table == "neurons" else {".csv": _TABLES[table]}
        as_mesh = self.panel.views.layout == SHAPES and session.view.shown and table == "neurons"
        only_one = session.view.alone and table == "neurons"
        alone = session.view.shown if as_mesh else [session.neuron] if only_one else None
        if as_mesh:
            kinds = {".obj": kinds[".obj"]} | kinds
        title, stem = f"Export all {table}", table
        if alone:
            one = len(alone) == 1
            title = f"Export neuron {alone[0]}" if one else f"Export the {len(alone)} neurons in 3D"
            stem = f"neuron-{alone[0]}" if one else stem
        if name := saving.ask_where_to_save(self, title, kinds, stem):
            exporter, notes = session.project.exporter(alone), self.with_notes.isChecked()
            # Under its own name, so that exporting into a data file never replaces its `labels`.
            target = f"{name}:proofread" if name.lower().endswith(".h5") else name
            if name.lower().endswith(tuple(saving.VOLUME_KINDS)):
                check_output(target, overwrite=True, dataset="proofread", inputs=self.input_files())
            command = Command("export", target).given(
                project=str(session.project.folder.resolve()),
                table=None if table == "neurons" else table,
                neurons=alone and alone[0],
                notes=notes or None,
                overwrite=True,  # it names the file that has just been written
            )
            self.copy_button.offer(None)
            self.start(
                lambda progress: exporter.write(target, table, True, progress, notes=notes),
                lambda _: self.status.setText(f"Saved {name}"),
                command=None if alone and len(alone) > 1 else command,  # a flag holds one value
            )

    def _teach(self) -> None:
        assert self.panel is not None
        project = self.panel.session.project
        snapshot = project.snapshot()

        def show(labels: np.ndarray) -> None:
            placement = placement_of(Volume(labels, *project.placement))
            name = f"{project.folder.stem} truth for training"
            self.viewer.add_layer(Labels(labels, name=name, visible=False, **placement))
            hint = "The neurons that are done are now the True neurons. Press Train."
            hand_over(self.viewer, LearnFromNeurons(self.viewer.layers[-1], hint))

        self.start(lambda _: training_labels(snapshot), show)
