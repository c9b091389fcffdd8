"""The Evaluate dock: scores, the split-merge curve, and the worst errors."""

from pathlib import Path

import numpy as np
import pyqtgraph
from napari import Viewer
from napari.layers import Labels, Points
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QListWidget, QListWidgetItem, QTabWidget

from napari_emseg.agglomerate.curves import THRESHOLDS
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.nri import SynapseScores
from napari_emseg.pipeline.assessment import Assessment, assess
from napari_emseg.pipeline.evaluation import terminals_in
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, neurons_of
from napari_emseg.widgets.common.controls.basic import BLUE, ORANGE, Action, MessageLabel
from napari_emseg.widgets.common.controls.choices import as_segmentation, as_synapses, as_truth
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.controls.plots import new_plot
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.common.layers.own_layers import LayerRoles
from napari_emseg.widgets.common.layers.volumes import mark, volume_of

_INDEX = Qt.ItemDataRole.UserRole
_SYNAPSE_FILES = "Synapses (*.csv *.tsv *.txt *.json *.h5 *.hdf *.hdf5)"


class EvaluateDock(Dock):
    """Compares any labels layer with a true one."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.segmentation = self.add_layer_choice(
            "Neurons", as_segmentation, "The labels to score."
        )
        self.truth = self.add_layer_choice(
            "True neurons", as_truth, "What is right; 0 is left out."
        )
        self.synapses = self.add_layer_choice(
            "Synapses", as_synapses, "For NRI: a point at each terminal.", "None"
        )
        self.open_button = Action(
            "Open synapses…", "CSV, NeuroProof or CREMI.", self._open_synapses
        )
        self.voxel_size = self.add_voxel_size(lambda: self.truth.layer, form=self.folded)
        self.folded.addRow(self.open_button)
        self.options = OptionFields([TruthOptions, SynapseOptions], self.inputs, self.folded)
        self.more.describe("Synapses, and more options", "A file of synapses; how labels are read.")
        self.run_button = Action("Evaluate", "Score the neurons as they are shown.", self._evaluate)
        self.inputs.addRow(self.run_button)
        self.scores = MessageLabel()
        self.scores.setToolTip("VI is in bits, and 0 is perfect. Splits and merges add up to it.")
        self.plot = new_plot("merge VI", "split VI")
        self.plot.setToolTip("One blue point for each threshold; orange is what was scored.")
        self.curve = self.plot.plot(
            pen=BLUE, symbol="o", symbolSize=5, symbolPen=None, symbolBrush=BLUE
        )
        self._scored = pyqtgraph.ScatterPlotItem(size=11, pen=None, brush=ORANGE)
        self.plot.addItem(self._scored)
        self.lists = {"split": QListWidget(), "merge": QListWidget()}
        self.tabs = QTabWidget()
        self.tabs.setFixedHeight(170)
        for title, faults in zip(("Worst split", "Worst merged"), self.lists.values(), strict=True):
            faults.setToolTip("Click a row to go there.")
            faults.itemClicked.connect(self._visit)
            faults.itemActivated.connect(self._visit)
            self.tabs.addTab(faults, title)
        for widget in (self.scores, self.plot, self.tabs):
            self.results.addRow(widget)
        for widget in (self.plot, self.tabs):
            widget.hide()
        self.assessment: Assessment | None = None
        self.follow_layers()

    def refresh(self) -> None:
        truth = (self.truth, "open true labels first")
        self.run_button.set_missing(self.missing((self.segmentation, "segment first"), truth))
        self.open_button.set_missing(self.missing(truth))

    def layer_roles(self) -> LayerRoles:
        return LayerRoles(own=("error",))

    def _open_synapses(self) -> None:
        path = QFileDialog.getOpenFileName(self, "Open synapses", "", _SYNAPSE_FILES)[0]
        if not path:
            return
        truth, options = self.truth.required, SynapseOptions.pick(self.options.values())
        self.settle_sizes(truth, self.segmentation.layer)
        place = volume_of(truth)

        def show(voxels: np.ndarray) -> None:
            world = {name: getattr(truth, name) for name in ("scale", "translate", "units")}
            points = Points(voxels[:, -truth.ndim :], name=Path(path).stem, **world)
            self.synapses.pick(self.viewer.add_layer(points))

        self.start(lambda progress: terminals_in(path, place, options, progress), show)

    def _terminals(self) -> np.ndarray | None:
        """The chosen points, as voxels of the truth."""
        points, truth = self.synapses.layer, self.truth.required
        if points is None:
            return None
        voxels = [truth.world_to_data(points.data_to_world(point)) for point in points.data]
        return np.array([(0, *voxel)[-3:] for voxel in voxels]).reshape(-1, 3)

    def _evaluate(self) -> None:
        layer = self.segmentation.required
        assert isinstance(layer, Labels)
        neurons, title = neurons_of(layer), layer.name
        if neurons is not None:
            if not neurons.exact:
                self.status.setText(STILL_A_PREVIEW)
                return
            partway = f", merge {neurons.steps:,}" if neurons.steps < neurons.last_step else ""
            title += f" at {neurons.threshold:.2f}{partway}"
        self.settle_sizes(layer, self.truth.layer)
        labels, truth = volume_of(layer), volume_of(self.truth.required)
        terminals, options = self._terminals(), TruthOptions.pick(self.options.values())
        origin = None if neurons is None else neurons.segmentation
        self.start(
            lambda progress: assess(labels, truth, origin, progress, terminals, options),
            lambda assessment: self._show(assessment, layer, title),
            command=Command("evaluate", None)
            .given(segmentation=labels, truth=truth, synapses=terminals)
            .with_options(vars(options), [TruthOptions]),
        )

    def _show(self, assessment: Assessment, layer: Labels, title: str) -> None:
        self.assessment, self._assessed, scores = assessment, layer, assessment.scores
        lines = [
            f"{title}:",
            f"VI {scores.vi:.3f} = split {scores.split:.3f} + merge {scores.merge:.3f}",
            f"Rand index {scores.rand_index:.4f}, adapted error {scores.rand_error:.3f}",
            f"Precision {scores.precision:.3f}, recall {scores.recall:.3f}",
            f"Boundary error {scores.boundary_error:.2%}",
        ]
        if isinstance(scores, SynapseScores):
            parts = f"precision {scores.nri_precision:.3f}, recall {scores.nri_recall:.3f}"
            lines.append(f"NRI {scores.nri:.3f}: {parts}")
        self.curve.setData([], [])
        self._scored.setData([scores.merge], [scores.split])
        if assessment.curve is not None:
            totals = assessment.curve.sum(axis=1)
            lines.append(f"Lowest VI {totals.min():.3f}, at {THRESHOLDS[totals.argmin()]:.2f}")
            self.curve.setData(assessment.curve[:, ::-1])
        # The far ends of the curve would squeeze its knee, which is what matters, into a corner.
        span = (0, max(2 * scores.vi, 0.1))
        self.plot.setRange(xRange=span, yRange=span)
        self.scores.setText("\n".join(lines))
        for faults in self.lists.values():
            faults.clear()
        for index, (fault, _) in enumerate(assessment.faults):
            what = (
                "True neuron {} is in {} pieces" if fault.kind == "split" else "{} joins {} neurons"
            )
            item = QListWidgetItem(
                f"{fault.bits:.4f} bits  {what.format(fault.label, len(fault.parts))}"
            )
            item.setData(_INDEX, index)
            self.lists[fault.kind].addItem(item)
        self.plot.show()
        self.tabs.show()

    def _visit(self, item: QListWidgetItem) -> None:
        assert self.assessment is not None
        layer, (_, voxel) = self._assessed, self.assessment.faults[item.data(_INDEX)]
        if layer not in self.viewer.layers:
            self.status.setText("The scored layer is gone. Evaluate another.")
            return
        go_to(self.viewer, layer, voxel)
        mark(self.viewer, layer, voxel, role="error")
        layer.selected_label = int(volume_of(layer).data[voxel[-layer.ndim :]])
        self.viewer.layers.selection.active = layer
