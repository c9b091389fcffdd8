"""The Project page: what goes into the open project from a file, or from it to another dock."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Labels
from qtpy.QtWidgets import QFileDialog

from napari_emseg.core.volume import Volume
from napari_emseg.proofread import training_labels
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.handover import ExportProject, LearnFromNeurons, hand_over
from napari_emseg.widgets.common.layers.volumes import placement_of
from napari_emseg.widgets.proofread.actions import ToolAction, ToolActions, job_of
from napari_emseg.widgets.proofread.controls import Rack
from napari_emseg.widgets.proofread.session import ProofreadSession


class FilesPage(Rack):
    """Its jobs run in the dock, under the progress bar. `more` are the dock's own actions."""

    def __init__(
        self,
        dock: Dock,
        session: ProofreadSession,
        actions: ToolActions,
        more: Sequence[ToolAction],
    ) -> None:
        super().__init__()
        self._dock, self._session = dock, session
        exporting = ToolAction(
            "export",
            "Export…",
            "Labels, meshes, skeletons and tables, in the Results dock.",
            lambda: hand_over(session.viewer, ExportProject()),
        )
        importing = ToolAction(
            "import_types",
            "Import types and colours…",
            "From a CSV with the column neuron, and type or colour.",
            self._import_types,
            writes=True,
        )
        tooltip = "Make a layer of the neurons that are marked done, to train a model on."
        teaching = job_of(dock, "teach", "Train on finished neurons", tooltip, self._teach)
        self.fill(*map(actions.text_row, (exporting, importing, teaching)), actions.text_row(*more))

    def _import_types(self) -> None:
        title, session = "Import types and colours", self._session
        if name := QFileDialog.getOpenFileName(self, title, "", "Tables (*.csv *.tsv *.txt)")[0]:
            change = session.project.mark_from(name, progress=self._dock.show_notice)
            session.say(f"Neurons changed: {len(change.affected) if change else 0:,}.")

    def _teach(self) -> None:
        viewer, project = self._session.viewer, self._session.project
        snapshot = project.snapshot()

        def show(labels: np.ndarray) -> None:
            placement = placement_of(Volume(labels, *project.placement))
            name = f"{project.folder.stem} truth for training"
            viewer.add_layer(layer := Labels(labels, name=name, visible=False, **placement))
            hint = "The neurons that are done are now the True neurons. Press Train."
            hand_over(viewer, LearnFromNeurons(layer, hint))

        self._dock.start(lambda _: training_labels(snapshot), show)
