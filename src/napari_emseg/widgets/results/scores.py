"""The Score page: scores against a truth, the split-merge curve, and the worst errors."""

from functools import partial
from pathlib import Path

import numpy as np
import pyqtgraph
from napari.layers import Layer, Points
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QListWidget, QListWidgetItem, QTabWidget

from napari_emseg.agglomerate.curves import THRESHOLDS
from napari_emseg.core.options import Options
from napari_emseg.core.progress import Progress
from napari_emseg.io.shapes.options import SkeletonOptions
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.nri import SynapseScores
from napari_emseg.measure.run_length import SkeletonScores
from napari_emseg.pipeline.assessment import Assessment, assess
from napari_emseg.pipeline.evaluation import evaluate, terminals_in
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, neurons_of
from napari_emseg.widgets.common.controls.basic import (
    BLUE,
    ORANGE,
    Action,
    Choice,
    MessageLabel,
    column,
)
from napari_emseg.widgets.common.controls.choices import LayerChoice, as_synapses, as_truth
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.controls.plots import PLOT_KINDS, new_plot, save_plot
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.dock.page import DockPage
from napari_emseg.widgets.common.layers.volumes import volume_of
from napari_emseg.widgets.results.pages import NO_NEURONS, show_place

_INDEX = Qt.ItemDataRole.UserRole
_SYNAPSE_FILES = "Synapses (*.csv *.tsv *.txt *.json *.h5 *.hdf *.hdf5)"
_SKELETON_FILES = "Skeletons (*.swc *.nml *.zip)"


class ScorePage(DockPage):
    """Compares any labels with true labels, true skeletons, or both."""

    def __init__(self, dock: Dock, neurons: LayerChoice) -> None:
        super().__init__(dock)
        self.neurons = neurons
        self.truth = dock.add_layer_choice(
            "True neurons",
            self._as_truth,
            "Labels that are right; 0 is left out.",
            "None",
            self.form,
        )
        neurons.chosen.connect(dock.follow_layers)
        self.skeletons = Choice("Traced neurons, as SWC, NML or a zip of them, for run length.")
        self.skeletons.addItems(["None", "Open a file…"])
        self.skeletons.activated.connect(self._choose_skeletons)
        self.form.addRow("True skeletons", self.skeletons)
        self.synapses = dock.add_layer_choice(
            "True synapses", as_synapses, "For NRI: a point at each terminal.", "None", self.folded
        )
        self.open_button = Action(
            "Open synapses…", "CSV, NeuroProof or CREMI.", self._open_synapses
        )
        self.folded.addRow(self.open_button)
        classes = [TruthOptions, SynapseOptions, SkeletonOptions]
        self.options = OptionFields(classes, self.form, self.folded)
        self.more.describe("Synapses, and more options", "A file of synapses; how files are read.")
        self.run_button = Action("Score", "Score the neurons as they are shown.", self._score)
        self.run_button.emphasise()
        self.form.addRow(self.run_button)
        self.summary = MessageLabel()
        self.summary.setToolTip(
            "The variation of information (VI) is in bits, and 0 is perfect. The run length is how "
            "far a neuron can be followed without an error."
        )
        self.plot = new_plot("False merges (VI)", "False splits (VI)")
        self.plot.setToolTip("One blue point for each threshold; orange is what was scored.")
        self.curve = self.plot.plot(
            pen=BLUE, symbol="o", symbolSize=5, symbolPen=None, symbolBrush=BLUE
        )
        self._scored = pyqtgraph.ScatterPlotItem(size=11, pen=None, brush=ORANGE)
        self.plot.addItem(self._scored)
        self.lists = {"split": QListWidget(), "merge": QListWidget()}
        self.tabs = QTabWidget()
        self.tabs.setFixedHeight(140)
        for title, faults in zip(
            ("Worst splits", "Worst merges"), self.lists.values(), strict=True
        ):
            faults.setToolTip("Click a row to go there.")
            faults.itemClicked.connect(self._visit)
            faults.itemActivated.connect(self._visit)
            self.tabs.addTab(faults, title)
        self.save_button = Action("Save the plot…", "As SVG or PDF.", self._save_plot)
        self._of_voxels = column(self.tabs, self.plot, self.save_button)
        self._of_voxels.hide()
        self.form.addRow(self.summary)
        self.form.addRow(self._of_voxels)
        self.assessment: Assessment | None = None

    def refresh(self) -> None:
        dock, truth = self.dock, (self.truth, "open a truth first")
        needs = [truth] * (self.skeletons.currentData() is None)
        self.run_button.set_missing(dock.missing((self.neurons, NO_NEURONS), *needs))
        self.open_button.set_missing(dock.missing(truth))

    def _as_truth(self, layer: Layer) -> int | None:
        return None if layer is self.neurons.layer else as_truth(layer)

    def _choose_skeletons(self, index: int) -> None:
        if index == self.skeletons.count() - 1:
            if path := QFileDialog.getOpenFileName(self, "Open skeletons", "", _SKELETON_FILES)[0]:
                self.skeletons.insertItem(index, Path(path).name, path)
            self.skeletons.setCurrentIndex(index if path else 0)
        self.refresh()

    def _save_plot(self) -> None:
        self.dock.save_with(partial(save_plot, self.plot), "Save the plot", PLOT_KINDS, "errors")

    def _open_synapses(self) -> None:
        path = QFileDialog.getOpenFileName(self, "Open synapses", "", _SYNAPSE_FILES)[0]
        if not path:
            return
        truth, options = self.truth.required, SynapseOptions.pick(self.options.values())
        self.dock.settle_sizes(truth, self.neurons.layer)
        place = volume_of(truth)

        def show(voxels: np.ndarray) -> None:
            world = {name: getattr(truth, name) for name in ("scale", "translate", "units")}
            points = Points(voxels[:, -truth.ndim :], name=Path(path).stem, **world)
            self.synapses.pick(self.dock.viewer.add_layer(points))

        self.dock.start(lambda progress: terminals_in(path, place, options, progress), show)

    def _terminals(self) -> np.ndarray | None:
        """The chosen points, as voxels of the truth."""
        points, truth = self.synapses.layer, self.truth.layer
        if points is None or truth is None:
            return None
        voxels = [truth.world_to_data(points.data_to_world(point)) for point in points.data]
        return np.array([(0, *voxel)[-3:] for voxel in voxels]).reshape(-1, 3)

    def _score(self) -> None:
        dock, layer = self.dock, self.neurons.required
        neurons, title = neurons_of(layer), layer.name
        if neurons is not None:
            if not neurons.exact:
                dock.status.setText(STILL_A_PREVIEW)
                return
            partway = f", merge {neurons.steps:,}" if neurons.steps < neurons.last_step else ""
            title += f", at the threshold {neurons.threshold:.2f}{partway}"
        dock.settle_sizes(layer, self.truth.layer)
        labels, truth = volume_of(layer), volume_of(self.truth.layer) if self.truth.layer else None
        terminals, skeletons = self._terminals(), self.skeletons.currentData()
        origin, values = neurons.segmentation if neurons else None, self.options.values()
        options, reading = TruthOptions.pick(values), vars(SkeletonOptions.pick(values))

        def work(progress: Progress) -> tuple[Assessment | None, SkeletonScores | None]:
            runs = skeletons and evaluate(labels, skeletons=skeletons, progress=progress, **reading)
            if truth is None:
                return None, runs
            return assess(labels, truth, origin, progress, terminals, options), runs

        def show(result: tuple[Assessment | None, SkeletonScores | None]) -> None:
            (self.assessment, runs), self._assessed, lines = result, layer, [f"{title}:"]
            if self.assessment is not None:
                lines += _voxel_lines(self.assessment)
                self._show(self.assessment)
            self._of_voxels.setVisible(self.assessment is not None)
            self.summary.setText("\n".join(lines + (_skeleton_lines(runs) if runs else [])))

        command = Command("evaluate", None).given(
            segmentation=labels, truth=truth, synapses=terminals, skeletons=skeletons
        )
        classes: list[type[Options]] = [TruthOptions, SkeletonOptions]
        dock.start(work, show, command=command.with_options(values, classes))

    def _show(self, assessment: Assessment) -> None:
        scores = assessment.scores
        for widget in (self.plot, self.save_button):
            widget.setVisible(assessment.curve is not None)
        self._scored.setData([scores.merge], [scores.split])
        if assessment.curve is not None:
            self.curve.setData(assessment.curve[:, ::-1])
        # The far ends of the curve would squeeze its knee, which is what matters, into a corner.
        span = (0, max(2 * scores.vi, 0.1))
        self.plot.setRange(xRange=span, yRange=span)
        for faults in self.lists.values():
            faults.clear()
        for index, (fault, _) in enumerate(assessment.faults):
            what = (
                "True neuron {} is in {} pieces" if fault.kind == "split" else "{} joins {} neurons"
            )
            share = f"{fault.bits / scores.vi:.1%} of the error"
            item = QListWidgetItem(f"{what.format(fault.label, len(fault.parts))}: {share}")
            item.setData(_INDEX, index)
            self.lists[fault.kind].addItem(item)

    def _visit(self, item: QListWidgetItem) -> None:
        assert self.assessment is not None
        layer, (_, voxel) = self._assessed, self.assessment.faults[item.data(_INDEX)]
        if layer in self.dock.viewer.layers:
            show_place(self.dock.viewer, layer, voxel)
        else:
            self.dock.status.setText("The scored layer is gone. Score another.")


def _voxel_lines(assessment: Assessment) -> list[str]:
    scores = assessment.scores
    lines = [
        f"VI {scores.vi:.3f} = splits {scores.split:.3f} + merges {scores.merge:.3f}",
        f"Rand index {scores.rand_index:.4f}, adapted error {scores.rand_error:.3f}",
        f"Precision {scores.precision:.3f}, recall {scores.recall:.3f}",
        f"Boundary error {scores.boundary_error:.2%}",
    ]
    if isinstance(scores, SynapseScores):
        parts = f"precision {scores.nri_precision:.3f}, recall {scores.nri_recall:.3f}"
        lines.append(f"NRI {scores.nri:.3f}: {parts}")
    if assessment.curve is not None:
        totals = assessment.curve.sum(axis=1)
        best = THRESHOLDS[totals.argmin()]
        lines.append(f"Lowest VI {totals.min():.3f}, at the threshold {best:.2f}")
    return lines


def _skeleton_lines(runs: SkeletonScores) -> list[str]:
    length = "" if runs.run_length_um is None else f" {runs.run_length_um:.3g} µm,"
    return [
        f"Run length{length} {runs.run_length_share:.0%} of the best possible",
        f"Along the skeletons: splits {runs.splits:,}, mergers {runs.mergers:,}",
    ]
