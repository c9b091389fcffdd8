"""The page that sets standard and delayed side by side, and with a truth says which is right."""

from typing import NamedTuple

import numpy as np
import pyqtgraph
from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QWidget

from napari_emseg.agglomerate.curves import THRESHOLDS, error_curve
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import Volume
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.pair import load_pair
from napari_emseg.measure.scores import scored_voxels, split_and_merge
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.agglomerate.comparison import Comparison, Difference
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.chain.contacts import contact_voxels
from napari_emseg.widgets.common.controls.basic import (
    BLUE,
    GREY,
    ORANGE,
    Action,
    MessageLabel,
    form_on,
)
from napari_emseg.widgets.common.controls.choices import as_truth
from napari_emseg.widgets.common.controls.plots import new_plot

_COMPARED, _COLOURS = ("standard", "delayed"), (BLUE, ORANGE)
_GRAPH_UNIT_NM = 10
_MOST_LISTED = 200


class _Judge(NamedTuple):
    """How the fragments overlap the truth, and each side's VI at each threshold."""

    overlap: Overlap
    curves: list[np.ndarray]


class ComparePage(QWidget):
    """The comparison follows the dock's threshold."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock, form = dock, form_on(self)
        self.comparison: Comparison | None = None
        self._judge: _Judge | None = None
        self.truth = dock.add_layer_choice(
            "True neurons", as_truth, "With them, it says which side is right.", "None", form
        )
        self.button = Action(
            "Compare standard and delayed", "Show both side by side.", self._compare
        )
        self.end_button = Action("End the comparison", "Back to one view.", self.end)
        self.summary, self.differences = MessageLabel(), QListWidget()
        self.summary.setText("")
        self.differences.setToolTip("The pieces on which they differ. Click one to go there.")
        self.differences.setFixedHeight(100)
        self.differences.currentItemChanged.connect(self._visit)
        self.differences.itemClicked.connect(self._visit)
        self.plot = new_plot("threshold", "error (VI)")
        self.plot.setFixedHeight(140)
        self.plot.addLegend(offset=(50, 1), labelTextColor=GREY, colCount=2)
        # The first is wider, as the second lies on it for most of the way.
        self.curves = [
            self.plot.plot(pen=pyqtgraph.mkPen(colour, width=width), name=method)
            for method, colour, width in zip(_COMPARED, _COLOURS, (5, 2), strict=True)
        ]
        self._marker = self.plot.addLine(x=0, pen=GREY)
        for widget in (self.button, self.summary, self.differences, self.plot, self.end_button):
            form.addRow(widget)
        self._ending = QTimer(self, singleShot=True)
        self._ending.timeout.connect(self.end)

    def refresh(self) -> None:
        """Follow the dock."""
        neurons, comparing = self._dock.neurons, self.comparison is not None
        if self.comparison is not None and not self.comparison.is_of(neurons):
            self._ending.start()  # not while napari is still changing its list of layers
        if neurons is None:
            self.button.set_missing("merge first")
        else:
            learned = neurons.segmentation.forest is not None
            self.button.set_missing(self._dock.missing() if learned else "no classifier")
        self.button.setVisible(not comparing)
        self.truth.setEnabled(not comparing)
        for widget in (self.end_button, self.differences):
            widget.setVisible(comparing)
        self.plot.setVisible(comparing and self._judge is not None)

    def end(self) -> None:
        """Put the viewer back as it was."""
        if self.comparison is not None:
            comparison, self.comparison = self.comparison, None
            comparison.close()
            self.summary.setText("")
            self.differences.clear()
            self._dock.refresh()

    def _compare(self) -> None:
        dock, neurons, raw = self._dock, self._dock.neurons, self._dock.raw.required
        assert neurons is not None
        neurons.set_threshold(neurons.threshold)  # a replay goes to its end
        result, values = neurons.segmentation, dock.options.values()
        changes = {"threshold": neurons.threshold, "updates": values["updates"]}
        truth = dock.volume(self.truth.layer) if self.truth.layer else None
        labels, reading = dock.volume(neurons.layer), TruthOptions.pick(values)

        def work(progress: Progress) -> tuple[list[Segmentation], np.ndarray, _Judge | None]:
            sides = [result.rerun(progress, method=method, **changes) for method in _COMPARED]
            judge = _judge_of(sides, labels, truth, reading, progress) if truth else None
            return sides, contact_voxels(result, progress), judge

        def show(found: tuple[list[Segmentation], np.ndarray, _Judge | None]) -> None:
            if not (dock.own_layers.in_front and self.isVisible()) or neurons is not dock.neurons:
                dock.status.setText("The view has moved on, so press Compare again.")
                return
            sides, voxels, self._judge = found
            self.comparison = Comparison(dock.viewer, raw, neurons, sides, voxels)
            self.comparison.changed.connect(self._summarise)
            if self._judge is not None:
                for curve, errors in zip(self.curves, self._judge.curves, strict=True):
                    curve.setData(THRESHOLDS, errors)
                least = float(np.min(self._judge.curves))
                self.plot.setYRange(0.9 * least, max(2 * least, 0.1))  # the ends would hide the gap
            dock.refresh()

        dock.start(work, show)

    def _summarise(self) -> None:
        comparison, judge = self.comparison, self._judge
        if comparison is None or not comparison.ready:
            return
        found, lines = comparison.differences(judge and judge.overlap), []
        for index, (place, side) in enumerate(
            zip(("Left", "Right"), comparison.sides, strict=True)
        ):
            line = f"{place}: {_COMPARED[index]}, {side.count:,} neurons"
            if not side.exact:
                line = f"{place}: {_COMPARED[index]}, preview…"
            elif judge is not None:
                error = sum(split_and_merge(judge.overlap.merged(side.table)))
                line += f", VI {error:.3f}, right in {sum(one.right == index for one in found):,}"
            lines.append(line)
        self.summary.setText("\n".join([*lines, f"They differ on {len(found):,} pieces:"]))
        self._marker.setValue(comparison.sides[0].threshold)
        self.differences.clear()
        voxel = np.prod(comparison.sides[0].segmentation.voxel_size) / _GRAPH_UNIT_NM**3
        for one in found[:_MOST_LISTED]:
            words = f"Only {_COMPARED[one.side]} joins {one.volume / voxel:,.0f} voxels"
            if judge is None:
                words += f" to neuron {one.neuron}"
            else:
                words += (
                    ": truth unclear" if one.right < 0 else f": {_COMPARED[one.right]} is right"
                )
            item = QListWidgetItem(words, self.differences)
            item.setData(Qt.ItemDataRole.UserRole, one)
            if one.right >= 0:
                item.setForeground(QColor(_COLOURS[one.right]))

    def _visit(self, item: QListWidgetItem | None, *_: object) -> None:
        if item is not None and self.comparison is not None:
            self.comparison.visit(Difference(*item.data(Qt.ItemDataRole.UserRole)))


def _judge_of(
    sides: list[Segmentation],
    labels: Volume,
    truth: Volume,
    options: TruthOptions,
    progress: Progress,
) -> _Judge | None:
    """The truth may have been picked unasked, so one that does not fit costs only the verdicts."""
    try:
        pair = load_pair(labels, truth, options, progress)
        if pair.by_section:
            raise InputError("the ids do not carry over between sections")
        true_labels = np.asarray(pair.truth)
        counted = scored_voxels(true_labels)
    except InputError as error:
        notify(progress, "the true neurons are left out")
        notify(progress, error.message.cause, error.message.cure)
        return None
    overlap = Overlap.of(sides[0].fragments[pair.shared.in_first], true_labels, counted)
    case = LabelledGraph(sides[0].graph, overlap)
    curves = [list(error_curve(case, side.forest, side.options, progress)) for side in sides]
    return _Judge(overlap, [np.sum(curve, axis=1) for curve in curves])
