"""Asking where synapses are to come from, and reading them from a Points layer."""

import numpy as np
from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QDialog, QDialogButtonBox, QFileDialog, QFormLayout, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.io.tables.synapses import FILE_FILTER
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.widgets.common.controls.basic import Text
from napari_emseg.widgets.common.controls.choices import LayerChoice, as_synapses
from napari_emseg.widgets.common.controls.option_fields import OptionFields

_OF_A_FILE = (
    "A table with a row for each synapse, under pre_z, pre_y, pre_x, post_z, post_y and post_x; "
    "or a file from CAVE, neuPrint, neuroglancer, NeuroProof or CREMI."
)
_OF_A_LAYER = (
    "The points pair up in their order: the first is presynaptic, the second is its postsynaptic "
    "partner, and so on. Each counts where it is seen over the neurons."
)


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
