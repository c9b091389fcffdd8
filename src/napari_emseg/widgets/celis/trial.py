"""What merging two picked neighbours would do to the energy, and where."""

from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils import Colormap
from qtpy.QtCore import QObject

from napari_emseg.agglomerate.scores import log_odds
from napari_emseg.widgets.celis.choice import in_words
from napari_emseg.widgets.celis.state import MergeState
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls.basic import BLUE, ORANGE, MessageLabel
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.views import CoarseView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

if TYPE_CHECKING:
    from napari_emseg.agglomerate.celis.global_energy import Coarse

EFFECT = "energy change"


class TrialMerge(QObject):
    """A button and a line of text, which follow the `MergeState` that they are given."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__(dock)
        self._dock, self.runner = dock, Runner(self)
        self._state: MergeState | None = None
        self._picked: list[int] = []
        tooltip = "Click two neighbours, to see what merging them would do."
        self.pick, self.text = (
            VoxelPicker("Try a merge", tooltip, dock.viewer, dock.raw),
            MessageLabel(),
        )
        dock.covered.connect(lambda: self.pick.setChecked(False))
        self.pick.toggled.connect(lambda _: self._forget_pair())
        self.pick.picked.connect(self.pick_voxel)
        self.pick.refused.connect(self.text.setText)
        self.runner.failed.connect(dock.show_error)

    def follow(self, state: MergeState | None) -> None:
        """An answer about another state is withdrawn."""
        if state == self._state:
            return
        self._state = state
        if state is None:
            self.pick.setChecked(False)
        self._forget_pair()

    def pick_voxel(self, voxel: tuple[int, ...]) -> None:
        """The first or the second of a pair."""
        if self._state is None:
            return
        result, record, step, _ = state = self._state
        inside = all(0 <= at < n for at, n in zip(voxel, result.fragments.shape, strict=True))
        if not inside or not result.fragments[voxel]:
            self.text.setText("There is no neuron there.")
            return
        table = record.table(step)
        picked = [*self._picked, int(table[result.fragments[voxel]])]
        self._forget_pair()
        if len(set(picked)) == 1:
            self._picked = picked[:1]
            self.text.setText(f"Neuron {picked[0]}. Now click a neighbour.")
            return
        actions = np.flatnonzero((np.sort(table[result.graph.edges]) == sorted(picked)).all(axis=1))
        if not len(actions):
            self.text.setText(f"Neurons {picked[0]} and {picked[1]} do not touch.")
            return
        landscape, raw = result.prepared, self._dock.raw.required

        def work(_: object) -> tuple[float, float, "Coarse"]:
            by_shape, where = landscape.global_energy.effect(state.taken, actions)
            if landscape.classifier is None:
                return by_shape, by_shape, where
            odds = log_odds(result.boundary_probabilities(table)[actions[0]])
            return by_shape + landscape.classifier.change(odds), by_shape, where

        self.runner.start(work, lambda found: self._show_effect(state, raw, *found))

    def _show_effect(
        self, state: MergeState, raw: Layer, change: float, by_shape: float, where: "Coarse"
    ) -> None:
        way, viewer = "lower" if change < 0 else "raise", self._dock.viewer
        text = f"That merge would {way} the energy by {abs(change):,.0f}. " * bool(change)
        for news in (self._dock.notices, self._dock.device):  # a laptop has no room for both
            news.setText("")
        if not by_shape:
            self.text.setText(text + "Their contact is too small to change the shapes.")
            return
        text += f"Shape gives {in_words(by_shape)}. " * state.joint
        self.text.setText(text + "Shapes get better where blue, and worse where orange.")
        if raw in viewer.layers:
            view = CoarseView(*where, state.result.fragments.shape, min(raw.ndim, 3))
            colours = Colormap([BLUE, "#80808000", ORANGE], name=EFFECT)
            look: dict[str, Any] = {"contrast_limits": (0, 1), "interpolation2d": "linear"}
            layer = show_derived(viewer, raw, EFFECT, view, Image, colormap=colours, **look)
            most = float(np.abs(where.values).max())
            layer.contrast_limits_range = layer.contrast_limits = (-most, most)

    def _forget_pair(self) -> None:
        self._picked = []
        self.runner.cancel()
        self._dock.own_layers.hide(find_derived(self._dock.viewer, self._dock.raw.layer, EFFECT))
        self.text.setText("Click a neuron." if self.pick.isChecked() else "")
