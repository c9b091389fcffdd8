"""Bringing synapses into the open project, from a file or a Points layer."""

import numpy as np
from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QDialog, QDialogButtonBox, QFileDialog, QFormLayout, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report
from napari_emseg.io.tables.synapses import FILE_FILTER
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.widgets.common.controls.basic import Text
from napari_emseg.widgets.common.controls.choices import LayerChoice, as_synapses
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.proofread.actions import job_of
from napari_emseg.widgets.proofread.controls import ask
from napari_emseg.widgets.proofread.session import ProofreadSession

_OF_A_FILE = (
    "A table with a row for each synapse, under pre_z, pre_y, pre_x, post_z, post_y and post_x; "
    "or a file from CAVE, neuPrint, neuroglancer, NeuroProof or CREMI."
)
_OF_A_LAYER = (
    "The points pair up in their order: the first is presynaptic, the second is its postsynaptic "
    "partner, and so on. Each counts where it is seen over the neurons."
)


class SynapseImport:
    """Reading a file and the voxels under its sites is slow, so the dock's worker does that."""

    def __init__(self, dock: Dock, session: ProofreadSession) -> None:
        self._dock, self._session = dock, session
        job = job_of(dock, "import", "Import…", "From a file or a Points layer.", self._ask)
        self.action = job._replace(writes=True)

    def _ask(self) -> None:
        dialog = ImportDialog(self._session.viewer, self._dock)
        ask(dialog, lambda: self._read(dialog.source.layer, dialog.options()))

    def _read(self, points: Layer | None, options: SynapseOptions) -> None:
        session = self._session
        source: np.ndarray | str
        try:
            if points is not None:
                source = pairs_in(points, session.layer)
            elif not (source := ask_for_synapse_file(self._dock)):
                return
        except InputError as error:
            session.say(for_the_window(error))
            return
        read = session.project.synapse_reader(source, options)

        def work(progress: Progress) -> object:
            progress(Report("Reading the synapses", 0.0))
            return read(progress)

        self._dock.start(work, lambda synapses: self._add(synapses, points is not None))

    def _add(self, synapses: object, from_points: bool) -> None:
        dock, session, project = self._dock, self._session, self._session.project
        if session.view.closed:
            dock.status.setText("No synapses were added, as their project has been closed.")
            return
        before = len(project.synapses)
        try:
            project.add_synapses(synapses, progress=dock.show_notice)
        except InputError as error:
            dock.show_error(error)
            return
        paired = " Each two points are one, the presynaptic first." * from_points
        session.say(f"Synapses added: {len(project.synapses) - before:,}.{paired}")


class ImportDialog(QDialog):
    """Chooses a Points layer, or a file and the way that it counts."""

    def __init__(self, viewer: Viewer, parent: QWidget) -> None:
        super().__init__(parent, windowTitle="Import synapses")
        self.source = LayerChoice(viewer, as_synapses, "A Points layer, or a file.", "A file…")
        self.explanation = Text()
        self.explanation.setMinimumSize(360, 4 * self.fontMetrics().lineSpacing())
        standard = QDialogButtonBox.StandardButton
        self.buttons = QDialogButtonBox(standard.Ok | standard.Cancel)
        self.buttons.accepted.connect(self.accept)
        self.buttons.rejected.connect(self.reject)
        form = QFormLayout(self)
        form.addRow("From", self.source)
        self.reading = OptionFields([SynapseOptions], form, form)
        form.addRow(self.explanation)
        form.addRow(self.buttons)
        self.source.chosen.connect(self._explain)
        self.source.follow()
        self._explain()

    def options(self) -> SynapseOptions:
        """How the file is to be read."""
        return SynapseOptions.pick(self.reading.values() if self.source.layer is None else {})

    def _explain(self) -> None:
        for field in self.reading.fields.values():
            field.enabled = self.source.layer is None
        self.explanation.setText(_OF_A_FILE if self.source.layer is None else _OF_A_LAYER)


def ask_for_synapse_file(parent: QWidget) -> str:
    """One that exists, or ""."""
    return QFileDialog.getOpenFileName(parent, "Import synapses", "", FILE_FILTER)[0]


def pairs_in(points: Layer, neurons: Layer) -> np.ndarray:
    """(n, 2, 3): each two consecutive points, as voxels of `neurons`, not rounded."""
    count, ndim = len(points.data), points.ndim
    if not count or count % 2:
        raise InputError(
            f"the layer “{points.name}” has {count:,} points, which do not make pairs",
            "give each synapse a presynaptic point, and then a postsynaptic one",
        )
    if ndim < 3 and neurons.data.shape[0] > 1:
        raise InputError(f"the points of “{points.name}” lie in no section", "give them z, y and x")
    to_ours = [
        (1 * theirs).m_as(ours) if theirs.is_compatible_with(ours) else 1.0
        for theirs, ours in zip(points.units, neurons.units[-ndim:], strict=True)
    ]
    section = neurons.data_to_world((0, 0, 0))[: 3 - ndim]
    # Both layers' transforms are affine, and napari would take one point at a time.
    origin, *steps = (
        np.array(neurons.world_to_data([*section, *np.multiply(points.data_to_world(at), to_ours)]))
        for at in np.vstack([np.zeros(ndim), np.eye(ndim)])
    )
    return (points.data @ (steps - origin) + origin).reshape(-1, 2, 3)
