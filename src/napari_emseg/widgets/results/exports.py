"""The Export page: a project's labels, shapes and tables, for other programs."""

import dataclasses
from typing import NamedTuple

from qtpy.QtWidgets import QCheckBox

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, Choice
from napari_emseg.widgets.common.controls.choices import LayerChoice
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.results.pages import ALL, CHOSEN, ProjectPage


class _Export(NamedTuple):
    """The name to suggest, the formats by their suffixes, and the table that a .csv holds."""

    stem: str
    kinds: dict[str, str]
    table: str = "neurons"


_CSV = {".csv": "CSV"}
LABELS, CONNECTIONS, EDITS = "Labels", "Connections, for neuPrint", "Log of edits"
SYNAPSES, WIRING, OBJECTS = "Synapses", "Wiring diagram, as GraphML", "Objects"
_EXPORTS = {
    LABELS: _Export("neurons", saving.VOLUME_KINDS),
    "Meshes": _Export("meshes", {".glb": "GLB, with colours", ".obj": "OBJ", ".ply": "PLY"}),
    "Skeletons": _Export("skeletons", {".swc.zip": "An SWC for each", ".swc": "One SWC"}),
    "Everything, for neuroglancer": _Export("neurons", {".precomputed": "Precomputed"}),
    "Measurements": _Export("measurements", _CSV),
    OBJECTS: _Export("objects", _CSV, "objects"),
    SYNAPSES: _Export("synapses", _CSV, "synapses"),
    WIRING: _Export("wiring", {".graphml": "GraphML"}),
    CONNECTIONS: _Export("connections", _CSV, "connections"),
    "Contact areas": _Export("contacts", _CSV, "contacts"),
    EDITS: _Export("edits", _CSV, "edits"),
}
_OF_SYNAPSES = SYNAPSES, CONNECTIONS, WIRING
# Under its own name, so that exporting into a data file never replaces its `labels`.
_DATASET = "proofread"


class ExportPage(ProjectPage):
    """It writes from a snapshot, so the project can be edited meanwhile."""

    def __init__(self, dock: Dock, neurons: LayerChoice) -> None:
        super().__init__(dock, neurons, "To export neurons")
        self.what = Choice("You choose the format as you save.")
        self.what.addItems(list(_EXPORTS))
        self.which = Choice("In Proofread, click a neuron to choose it, and Shift-click for more.")
        self.which.addItems([ALL, CHOSEN])
        self.notes = QCheckBox("Put my notes into meshes, skeletons and GraphML")
        self.notes.setToolTip("Notes are private, so otherwise only the measurements hold them.")
        self.run_button = Action("Export…", "Choose a file, and write it.", self._export)
        self.run_button.emphasise()
        self.form.addRow("Export", self.what)
        self.form.addRow("Of", self.which)
        self.form.addRow(self.notes)
        self.form.addRow(self.run_button)
        for choice in (self.what, self.which):
            choice.currentIndexChanged.connect(self.refresh)

    def refresh(self) -> None:
        super().refresh()
        what, view, missing = self.what.currentText(), self.view, self.dock.missing()
        self.form.setRowVisible(self.which, what != EDITS)
        if view is None:
            missing = ""
        elif what in _OF_SYNAPSES and not len(view.project.synapses):
            missing = "no synapses yet"
        elif what == OBJECTS and not view.project.objects:
            missing = "no objects yet"
        elif self._chosen() == []:
            missing = "no neuron is chosen"
        self.run_button.set_missing(missing)

    def _chosen(self) -> list[int] | None:
        """None for all."""
        some = self.which.currentText() == CHOSEN and self.what.currentText() != EDITS
        return sorted(self.view.shown) if some and self.view is not None else None

    def _export(self) -> None:
        dock, what, chosen = self.dock, self.what.currentText(), self._chosen()
        stem, kinds, table = _EXPORTS[what]
        if chosen and len(chosen) == 1:
            stem += f"-{chosen[0]}"
        if not (name := saving.ask_where_to_save(self, f"Export: {what}", kinds, stem)):
            return
        target = f"{name}:{_DATASET}" if name.lower().endswith(".h5") else name
        try:
            project = self.sized_view().project
            exporter, notes = project.exporter(chosen), self.notes.isChecked()
        except InputError as error:
            dock.show_error(error)
            return
        exporter = dataclasses.replace(exporter, inputs=dock.input_files())
        command = Command("export", target).given(
            project=str(project.folder.resolve()),
            table=None if table == "neurons" else table,
            neurons=chosen and frozenset(chosen),
            notes=notes or None,
            overwrite=True,  # it names the file that has just been written
        )
        dock.start(
            lambda progress: exporter.write(target, table, True, progress, notes=notes),
            lambda _: dock.status.setText(f"Saved {name}"),
            command=command,
        )
