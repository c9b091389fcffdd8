"""The Agglomerate dock: merge fragments, and look at how it went."""

from typing import Any

from napari_emseg.core.progress import Progress
from napari_emseg.pipeline.chain import Segmentation
from napari_emseg.pipeline.options import SEGMENT_OPTIONS
from napari_emseg.widgets.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.choices import as_boundaries, as_fragments
from napari_emseg.widgets.comparison import Comparison
from napari_emseg.widgets.controls import Action, Message
from napari_emseg.widgets.layers import source_of
from napari_emseg.widgets.sliders import MergePlayer, ThresholdSlider

_COMPARED = ("standard", "delayed")


class AgglomerateDock(ChainDock):
    """From boundaries, and fragments if there are any, to a history that can be played."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.boundaries = self.add_layer_choice(
            "Boundaries",
            self._rank_boundaries,
            "A membrane map or affinities.",
            "Find with the model",
        )
        self.fragments = self.add_layer_choice(
            "Fragments", as_fragments, "Pieces that each lie in one neuron.", "Cut by watershed"
        )
        self.add_options(SEGMENT_OPTIONS, shown=["method"], without=["threshold"])
        self.run_button = Action("Agglomerate", "Merge the fragments into neurons.", self._run)
        self.inputs.addRow(self.run_button)
        self.threshold, self.player = ThresholdSlider(), MergePlayer()
        self.compare_button = Action(
            "Compare standard and delayed",
            "Show both side by side, at one threshold.",
            self._compare,
        )
        self.end_button = Action("End the comparison", "Back to one view.", self._end_comparison)
        self.comparison_summary = Message()
        self.comparison: Comparison | None = None
        for widget in (
            self.threshold,
            self.player,
            self.compare_button,
            self.comparison_summary,
            self.end_button,
        ):
            self.results.addRow(widget)
        self.raw.chosen.connect(self.follow_layers)
        self.follow_layers()

    def refresh(self) -> None:
        super().refresh()
        self.run_button.set_missing(self.missing((self.raw, NO_RAW)))
        neurons, comparing = self.neurons, self.comparison is not None
        self.threshold.follow(neurons)
        self.player.follow(None if comparing else neurons)
        self.compare_button.setVisible(neurons is not None and not comparing)
        learned = neurons is None or neurons.segmentation.forest is not None
        self.compare_button.set_missing(self.missing() if learned else "no classifier")
        self.end_button.setVisible(comparing)

    def _rank_boundaries(self, layer: Any) -> int | None:
        """Boundaries that were found in another raw layer do not belong to this one."""
        elsewhere = layer is self.raw.layer or source_of(layer) not in (None, self.raw.layer)
        return None if elsewhere else as_boundaries(layer)

    def _run(self) -> None:
        self._end_comparison()
        self.segment(self.boundaries.layer, self.fragments.layer)

    def _compare(self) -> None:
        neurons, raw = self.neurons, self.raw.layer
        assert neurons is not None
        segmentation, threshold = neurons.segmentation, neurons.threshold

        def work(progress: Progress) -> list[Segmentation]:
            return [segmentation.rerun(progress, method=m, threshold=threshold) for m in _COMPARED]

        def show(results: list[Segmentation]) -> None:
            self.comparison = Comparison(self.viewer, raw, neurons, results)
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
            self.comparison_summary.setText("\n".join(lines))

    def _end_comparison(self) -> None:
        if self.comparison is not None:
            comparison, self.comparison = self.comparison, None
            comparison.close()
            self.comparison_summary.setText("")
            self.refresh()
