"""The Proofread dock: starting, opening and exporting projects, around the panel of tools."""

import dataclasses
from pathlib import Path
from typing import ClassVar

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer

from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import Volume
from napari_emseg.proofread import folder
from napari_emseg.proofread.project import Project
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.proofread.starting import start_from_segmentation
from napari_emseg.proofread.training_labels import training_labels
from napari_emseg.widgets.common import saving
from napari_emseg.widgets.common.choices import as_boundaries, as_raw, as_segmentation
from napari_emseg.widgets.common.command import Command
from napari_emseg.widgets.common.controls import Action, Message, row
from napari_emseg.widgets.common.dock import Dock
from napari_emseg.widgets.common.docking import raised_dock
from napari_emseg.widgets.common.layers import placement_of, role_of, source_of, volume_of
from napari_emseg.widgets.common.neurons import STILL_A_PREVIEW, neurons_of
from napari_emseg.widgets.common.project_view import ProjectView, project_layers
from napari_emseg.widgets.proofread.panel import ToolPanel
from napari_emseg.widgets.proofread.session import ProofreadSession

_WITHOUT_THE_MAP = "start again with Boundaries set to Find with the model"
_EXPORTS = {
    **{suffix: f"Labels, {kind}" for suffix, kind in saving.VOLUME_KINDS.items()},
    ".ply": "Meshes, PLY",
    ".obj": "Meshes, OBJ",
    ".swc": "Skeletons",
    ".csv": "Table of neurons",
}


def _as_startable(layer: Layer) -> int | None:
    if role_of(layer) == "proofread" or (rank := as_segmentation(layer)) is None:
        return None
    return rank + 1


class ProofreadDock(Dock):
    """Shows the choices for a new project until one is open, and then the tools."""

    cures: ClassVar = {"--map-membranes": f"if that is wrong, {_WITHOUT_THE_MAP}"}

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.panel: ToolPanel | None = None
        self._hidden: list[
            Layer
        ] = []  # other neurons, whose colours would blend with the project's
        self.title = Message()
        self.results.addRow(self.title)
        self.labels = self.add_layer_choice(
            "Neurons", _as_startable, "Labels from us, or any tool."
        )
        self.raw = self.add_layer_choice("Raw EM", as_raw, "The image under them.", "None")
        self.boundaries = self.add_layer_choice(
            "Boundaries", as_boundaries, "For labels from another tool.", "Find with the model"
        )
        self.start_button = Action("Start a project…", "Choose where to keep it.", self._start)
        self.open_button = Action("Open a project…", "Go on where you left off.", self._open)
        self.inputs.addRow(self.start_button)
        self.inputs.addRow(self.open_button)
        self.export_button = Action(
            "Export…", "Labels, meshes, skeletons or the table.", self._export
        )
        self.log_button = Action("Edit log…", "Every edit, as a table.", self._export_log)
        self.teach_button = Action(
            "Train on done", "Make the neurons marked done a layer to train on.", self._teach
        )
        self.close_button = Action("Close", "Everything is saved already.", self.close_project)
        self.folded.addRow(row(self.export_button, self.log_button))
        self.folded.addRow(row(self.teach_button, self.close_button))
        self.more.describe("Export, train, close", "What to do with the corrected neurons.")
        self.follow_layers()

    def refresh(self) -> None:
        self._follow_projects()
        self.inputs.parentWidget().setVisible(self.panel is None)
        self.more.setVisible(self.panel is not None)
        self.start_button.set_missing(self.missing((self.labels, "open or make labels first")))
        for button in (self.open_button, self.export_button, self.log_button, self.teach_button):
            button.set_missing(self.missing())

    @property
    def demo_button(self) -> Action:
        return self.start_button

    def start_from(self, layer: Layer) -> None:
        """Start a project from the neurons in `layer`."""
        self.labels.pick(layer)
        self.start_button.click()

    def close_project(self) -> None:
        self._release()
        self.refresh()

    def on_close(self) -> None:
        super().on_close()
        self._release()

    def _release(self) -> None:
        if self.panel is not None:
            panel, self.panel = self.panel, None
            panel.release()
            self.results.removeRow(panel)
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
            and layer.data.store.writable
        ]
        current = None if self.panel is None else self.panel.session.layer
        newest = next((layer for layer in layers[::-1] if layer is not current), current)
        if newest is current and (current is None or current in layers):
            return
        self._release()
        for layer in layers:
            if layer not in (newest, current):
                ProofreadSession(self.viewer, layer).close()
        if newest is not None and newest is not current:
            self.panel = ToolPanel(ProofreadSession(self.viewer, newest))
            self.results.addRow(self.panel)
            self.covered.connect(self.panel.rest)
            self.uncovered.connect(self.panel.wake)
            self.title.setText(f"Proofreading {newest.data.store.path.name}")
            for other in self.viewer.layers:
                if _as_startable(other) and other.visible and other.data.shape == newest.data.shape:
                    other.visible = False
                    self._hidden.append(other)

    def _start(self) -> None:
        layer, neurons = self.labels.required, neurons_of(self.labels.layer)
        if (name := saving.ask_where_to_keep_project(self)) is None:
            return
        if neurons is not None and not neurons.exact:
            self.status.setText(STILL_A_PREVIEW)
            return
        raw_layer = source_of(layer) or self.raw.layer
        labels, raw = volume_of(layer), raw_layer and volume_of(raw_layer)
        boundaries = self.boundaries.layer and volume_of(self.boundaries.layer)

        def work(progress: Progress) -> Project:
            if neurons is None:
                return Project.create(
                    name, labels, raw=raw, boundaries=boundaries, progress=progress
                )
            folder.require_room(Path(name), overwrite=False)
            placed = dataclasses.replace(labels, data=raw and raw.data)
            start_from_segmentation(
                Path(name), neurons.segmentation, labels.data.table, placed, progress
            )
            return Project.open(name)

        self.start(work, self.show_project)
        if neurons is not None and neurons.steps < neurons.last_step:
            self.notices.setText("The replay was partway, so the later merges are left out.")

    def _open(self) -> None:
        if name := saving.ask_for_folder(self, "Open a project"):
            self.start(lambda _: Project.open(name), self.show_project)

    def show_project(self, project: Project) -> None:
        """Add its layers, which this dock then takes up."""
        images = (volume_of(layer).data for layer in self.viewer.layers if as_raw(layer))
        shown = any(map(ProjectView(project).lies_over, images))
        for data in project_layers(project, with_raw=not shown):
            self.viewer.add_layer(Layer.create(*data))

    def _export(self, table: str = "neurons") -> None:
        assert self.panel is not None
        session = self.panel.session
        kinds = _EXPORTS if table == "neurons" else {".csv": "Edit log"}
        as_mesh = self.panel.mesh.on and session.neuron and table == "neurons"
        alone = [session.neuron] if as_mesh or session.view.alone else None
        if as_mesh:
            kinds = {".obj": kinds[".obj"]} | kinds
        title = f"Export neuron {session.neuron}" if alone else f"Export all {table}"
        stem = f"neuron-{session.neuron}" if alone and table == "neurons" else table
        if name := saving.ask_where_to_save(self, title, kinds, stem):
            exporter = session.store.exporter(alone)
            # Under its own name, so that exporting into a data file never replaces its `labels`.
            target = f"{name}:proofread" if name.lower().endswith(".h5") else name
            self.start(
                lambda progress: exporter.write(target, table, True, progress),
                lambda _: self.status.setText(f"Saved {name}"),
                command=Command("export", target).given(
                    project=str(session.store.path.resolve()),
                    table=None if table == "neurons" else table,
                    neurons=alone and alone[0],
                    overwrite=True,  # it names the file that has just been written
                ),
            )

    def _export_log(self) -> None:
        self._export("edits")

    def _teach(self) -> None:
        assert self.panel is not None
        store = self.panel.session.store
        snapshot = Snapshot.of(store.state)

        def show(labels: np.ndarray) -> None:
            placement = placement_of(Volume(labels, *store.placement))
            name = f"{store.path.stem} truth for training"
            self.viewer.add_layer(Labels(labels, name=name, visible=False, **placement))
            hint = "The neurons that are done are now the True neurons. Press Train."
            raised_dock(self.viewer, "Boundaries").offer_training(self.viewer.layers[-1], hint)

        self.start(lambda _: training_labels(snapshot), show)
