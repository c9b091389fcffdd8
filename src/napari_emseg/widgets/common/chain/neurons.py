"""The neurons on screen: fragments seen through a table that a threshold or a step chooses."""

from collections import deque
from typing import Any, cast

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.colours import NeuronColours, SectionColours, TableColours
from napari_emseg.widgets.common.layers.views import NeuronView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

STILL_A_PREVIEW = "That layer shows a preview. Try again in a moment."
_HISTORIES_KEPT = 32
_DRAWING_MS = 50


def show_fragments_as_neurons(
    viewer: Viewer, source: Layer, role: str, fragments: np.ndarray
) -> Labels:
    """A neurons layer in which nothing is merged yet."""
    shaped = fragments[0] if source.ndim == 2 else fragments
    view = NeuronView(shaped, np.arange(int(fragments.max()) + 1, dtype=np.uint32))
    return show_neurons(viewer, source, role, view, SectionColours())


def show_neurons(
    viewer: Viewer, source: Layer, role: str, labels: Any, colours: NeuronColours
) -> Labels:
    """Show any labels as neurons, in these colours."""
    colormap = colours.colormap(labels.dtype)
    if isinstance(layer := find_derived(viewer, source, role), Labels):
        layer.colormap = colormap
    return show_derived(viewer, source, role, labels, Labels, opacity=0.45, colormap=colormap)


def neurons_of(layer: Layer | None) -> "Neurons | None":
    """What drives `layer`, if it is one of our finished results."""
    neurons = layer.data.neurons if layer and isinstance(layer.data, NeuronView) else None
    return neurons if isinstance(neurons, Neurons) else None


class Neurons(QObject):
    """Keeps a layer at the chosen threshold, and says whether what it shows is exact.

    Where no history at hand is exact at a threshold, the nearest gives a preview at once, and
    agglomeration runs again in the background.
    """

    changed = Signal()

    def __init__(
        self,
        layer: Labels,
        segmentation: Segmentation,
        command: Command | None = None,
        colours: TableColours | None = None,
    ) -> None:
        super().__init__()
        assert segmentation.options.threshold is not None
        self.layer, self.segmentation, self.command = layer, segmentation, command
        self.threshold: float = segmentation.options.threshold
        self.history: MergeHistory = segmentation.history
        self.steps = len(self.history)
        self._view: NeuronView = cast(NeuronView, layer.data)
        self._view.neurons = self
        self._histories = deque([self.history], _HISTORIES_KEPT)
        self._runner = Runner(self)
        self._runner.failed.connect(_raise)
        # The preview is drawn first, before a worker competes with it for the cores.
        self._soon = QTimer(self, singleShot=True, interval=_DRAWING_MS)
        self._soon.timeout.connect(self._recompute)
        table = segmentation.finished(self.history.table_at(self.threshold))
        self.colours = colours or TableColours(segmentation.graph, table)
        self.colours.update(table)
        self._view.table = table
        layer.colormap = self.colours.colormap()
        self.set_threshold(self.threshold)
        layer.events.data(value=self._view)  # every dock now finds a result in this layer

    @property
    def exact(self) -> bool:
        """Whether the history shown is that of a run at this very threshold."""
        return self.history.is_exact_at(self.threshold)

    @property
    def last_step(self) -> int:
        """How many merges the threshold allows."""
        return self.history.steps_at(self.threshold) if self.exact else len(self.history)

    @property
    def table(self) -> np.ndarray:
        """Each fragment's neuron, as shown."""
        return self._view.table

    @property
    def count(self) -> int:
        """How many neurons are shown."""
        table = self.segmentation.seen(self._view.table)
        return int(np.count_nonzero(table == np.arange(len(table)))) - 1

    def set_threshold(self, threshold: float) -> None:
        """Show the result at `threshold`."""
        self.threshold = threshold

        def distance(history: MergeHistory) -> tuple[bool, float]:
            gap = max(history.exact_from - threshold, threshold - history.exact_below)
            return not history.is_exact_at(threshold), gap

        self.history = min(self._histories, key=distance)
        self.steps = self.last_step
        # A run under way is left to finish, so that results keep coming during a long drag.
        if not self.exact and not self._runner.busy and not self._soon.isActive():
            self._soon.start()
        self._show(self.segmentation.finished(self.history.table_at(threshold)))

    def hand_over(self, segmentation: Segmentation) -> None:
        """Let another result on the same fragments drive the layer from now on."""
        self._soon.stop()
        self._runner.cancel()
        Neurons(self.layer, segmentation, colours=self.colours)

    def set_steps(self, steps: int) -> None:
        """Show the state after the first `steps` merges on the way to the threshold."""
        self.steps = min(max(steps, 0), self.last_step)
        table = self.history.table(self.steps)
        self._show(self.segmentation.finished(table) if self.steps == self.last_step else table)

    def _show(self, table: np.ndarray) -> None:
        if not np.array_equal(table, self._view.table):
            self._view.table = table
            self.colours.update(table)
            self.layer.refresh(extent=False)
        self.changed.emit()

    def _recompute(self) -> None:
        if self.exact:
            return
        segmentation = self.segmentation
        assert segmentation.options.method is not None
        threshold = 1.0 if METHODS[segmentation.options.method].replayable else self.threshold
        self._runner.start(
            lambda progress: segmentation.rerun(progress, threshold=threshold), self._recomputed
        )

    def _recomputed(self, segmentation: Segmentation) -> None:
        self._histories.append(segmentation.history)
        if not self.exact:
            self.set_threshold(self.threshold)


def _raise(error: Exception) -> None:
    raise error  # napari shows it, with its traceback
