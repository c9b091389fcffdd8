"""The Agglomerate dock: merge fragments, look at how it went, and teach it to do better."""

from collections.abc import Container

import numpy as np
from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QWidget

from napari_emseg.agglomerate.options import EdgeOptions
from napari_emseg.core.progress import Progress
from napari_emseg.pipeline.options import SEGMENT_OPTIONS
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.agglomerate.colouring import MergeProbabilityToggle
from napari_emseg.widgets.agglomerate.comparison import Comparison, Difference
from napari_emseg.widgets.agglomerate.delayed_edges import DelayedEdges
from napari_emseg.widgets.agglomerate.teaching import TeachingPage
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW
from napari_emseg.widgets.common.chain.contacts import LatestMerge, contact_voxels
from napari_emseg.widgets.common.chain.merging_dock import MergingDock, TrainingPage
from napari_emseg.widgets.common.chain.result_controls import MergePlayer, ThresholdSlider
from napari_emseg.widgets.common.controls.basic import Action, MessageLabel, Tabs, form_on
from napari_emseg.widgets.common.controls.choices import as_mitochondria
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.layers.own_layers import LayerRoles

_TRAINING = ("edge_features", "edge_classifier", "edge_training")
_GRAPH_UNIT_NM = 10
_COMPARED = ("standard", "delayed")


class AgglomerateDock(MergingDock):
    """From boundaries, and fragments if there are any, to a history that can be played."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.add_options(SEGMENT_OPTIONS, shown=["method"], without=["threshold"])
        self.mitochondria = self.add_layer_choice(
            "Mitochondria", self._rank_mitochondria, "A map or a mask.", "The model's, or a guess"
        )
        self.run_button = Action("Agglomerate", "Merge the fragments into neurons.", self._run)
        self.inputs.addRow(self.run_button)
        self.threshold, self.player = ThresholdSlider(), MergePlayer(LatestMerge(self))
        self.delayed_edges = DelayedEdges(self)
        self.movie_button = Action(
            "Film the merges…", "In the Figures dock, as MP4 or GIF.", self._film
        )
        self.compare_button = Action(
            "Compare standard and delayed",
            "Show both side by side, at one threshold.",
            self._compare,
        )
        self.end_button = Action("End the comparison", "Back to one view.", self._end_comparison)
        self.comparison_summary = MessageLabel()
        self.differences = QListWidget()
        self.differences.setToolTip("The pieces on which they differ. Click one to go there.")
        self.differences.setFixedHeight(130)
        self.differences.currentItemChanged.connect(self._visit)
        self.differences.itemClicked.connect(self._visit)
        self.comparison: Comparison | None = None
        self._ending = QTimer(self, singleShot=True)
        self._ending.timeout.connect(self._end_comparison)
        replay = QWidget()
        form = form_on(replay)
        comparing = self.compare_button, self.end_button, self.comparison_summary, self.differences
        self.hint = MessageLabel()
        for widget in (
            self.hint,
            self.player,
            self.player.latest,
            self.delayed_edges,
            self.movie_button,
            *comparing,
        ):
            form.addRow(widget)
        self.colouring = MergeProbabilityToggle(self)
        self.teaching = TeachingPage(self)
        self.training = TrainingPage(self, EdgeOptions, _TRAINING)
        self.tabs = Tabs(
            {"Replay": replay, "Teach": self.teaching, "Learn from neurons": self.training}
        )
        for widget in (self.threshold, self.result_buttons, self.colouring, self.tabs):
            self.results.addRow(widget)
        self.tabs.bar.currentChanged.connect(self._leave_page)
        self.covered.connect(self.player.pause)
        self.covered.connect(self._end_comparison)
        self.options.fields["method"].native.currentIndexChanged.connect(self.refresh)
        self.follow_layers()

    def refresh(self) -> None:
        super().refresh()
        self.run_button.set_missing(self.missing((self.raw, NO_RAW)))
        if self.comparison is not None and not self.comparison.is_of(self.neurons):
            self._ending.start()  # not while napari is still changing its list of layers
        neurons, comparing = self.neurons, self.comparison is not None
        self.threshold.follow(neurons)
        self.hint.setText("Press Agglomerate, to have merges to replay." * (neurons is None))
        for follower in (self.player, self.delayed_edges):
            follower.follow(None if comparing else neurons)
        for button in (self.compare_button, self.movie_button, self.player.latest):
            button.setVisible(neurons is not None and not comparing)
        learned = neurons is None or neurons.segmentation.forest is not None
        self.compare_button.set_missing(self.missing() if learned else "no classifier")
        for widget in (self.end_button, self.differences):
            widget.setVisible(comparing)
        for widget in (self.mitochondria, self.inputs.labelForField(self.mitochondria)):
            widget.setVisible(self.options.fields["method"].value == "context")
        self.colouring.follow()
        self.teaching.refresh()
        self.training.refresh()

    def layer_roles(self) -> LayerRoles:
        own = ("merge probability", "delayed edges", "latest merge")
        return super().layer_roles()._replace(own=own)

    @property
    def demo_button(self) -> Action:
        return self.player.play

    def end_demo(self, sample: Container[Layer]) -> None:
        """A replay that was left partway goes to its end."""
        if (neurons := self.neurons) is not None and neurons.exact:
            neurons.set_steps(neurons.last_step)

    def on_close(self) -> None:
        super().on_close()
        self.colouring.runner.cancel()
        self._leave_page()
        for follower in (self.player, self.delayed_edges):
            follower.follow(None)

    def _leave_page(self) -> None:
        self._end_comparison()
        self.teaching.end()

    def _rank_mitochondria(self, layer: Layer) -> int | None:
        return None if self.is_elsewhere(layer) else as_mitochondria(layer)

    def _run(self) -> None:
        self._end_comparison()
        mitochondria = None if self.mitochondria.isHidden() else self.mitochondria.layer
        self.segment(self.boundaries.layer, self.fragments.layer, mitochondria)

    def _film(self) -> None:
        if (neurons := self.neurons) is not None:
            raised_dock(self.viewer, "Figures").offer_merges(neurons.layer)

    def _compare(self) -> None:
        neurons, raw = self.neurons, self.raw.required
        assert neurons is not None
        segmentation, threshold = neurons.segmentation, neurons.threshold

        def work(progress: Progress) -> tuple[list[Segmentation], np.ndarray]:
            sides = [segmentation.rerun(progress, method=m, threshold=threshold) for m in _COMPARED]
            return sides, contact_voxels(segmentation, progress)

        def show(found: tuple[list[Segmentation], np.ndarray]) -> None:
            if not self.own_layers.in_front or neurons is not self.neurons:
                self.status.setText("The view has moved on, so press Compare again.")
                return
            self.comparison = Comparison(self.viewer, raw, neurons, *found)
            self.comparison.changed.connect(self._summarise_comparison)
            self.refresh()

        self.start(work, show)

    def _summarise_comparison(self) -> None:
        if self.comparison is not None and self.comparison.ready:
            lines = [
                f"{place}: {side.segmentation.options.method}, "
                + (f"{side.count:,} neurons" if side.exact else "preview…")
                for place, side in zip(("Left", "Right"), self.comparison.sides, strict=True)
            ]
            differing = self.comparison.differing
            lines.append(f"{differing:,} of those on the left are not the same on the right.")
            self.comparison_summary.setText("\n".join(lines))
            self._list_differences(self.comparison)

    def _list_differences(self, comparison: Comparison) -> None:
        self.differences.clear()
        voxel = np.prod(comparison.sides[0].segmentation.voxel_size) / _GRAPH_UNIT_NM**3
        for found in comparison.differences():
            voxels, method = found.volume / voxel, _COMPARED[found.side]
            item = QListWidgetItem(
                f"Neuron {found.neuron}: only {method} adds {voxels:,.0f} voxels"
            )
            item.setData(Qt.ItemDataRole.UserRole, found)
            self.differences.addItem(item)

    def _visit(self, item: QListWidgetItem | None, *_: object) -> None:
        if item is not None and self.comparison is not None:
            self.comparison.visit(Difference(*item.data(Qt.ItemDataRole.UserRole)))

    def _end_comparison(self) -> None:
        if self.comparison is not None:
            comparison, self.comparison = self.comparison, None
            comparison.close()
            self.comparison_summary.setText("")
            self.differences.clear()
            self.refresh()
