"""Looking into the energy: a heat map, and what merging two picked neighbours would do."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils import Colormap
from qtpy.QtWidgets import QCheckBox, QWidget
from scipy import ndimage

from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls.basic import BLUE, ORANGE, MessageLabel, form_on, row
from napari_emseg.widgets.common.controls.plots import ColourBar
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.views import CoarseView
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

if TYPE_CHECKING:
    from napari_emseg.agglomerate.celis.global_energy import Coarse

HEAT, EFFECT = "energy", "energy change"
_GLOW = Colormap(["#3b0f7000", "#8c2981a0", "#de4968d0", "#fe9f6de8", "#fcfdbfff"], name=HEAT)
_BLUR_BOXES = 1.2


class MergeState(NamedTuple):
    """What is on screen: the state after `step` merges of a record that has `last` to show."""

    result: Segmentation
    record: EnergyHistory
    step: int
    last: int

    @property
    def taken(self) -> np.ndarray:
        """The mask of the actions that are done."""
        return self.record.taken_at <= self.step


class EnergyInspector(QWidget):
    """Both follow the `MergeState` that they are given."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock, self.heat_runner, self.pair_runner = dock, Runner(self), Runner(self)
        self._state: MergeState | None = None
        self._heated: MergeState | None = None
        self._picked: list[int] = []
        self.heat = QCheckBox("Show local energy")
        self.heat.setToolTip("A heat map: bright where shapes and image fit together least.")
        tooltip = "Click two neighbours, to see what merging them would do."
        self.pick = VoxelPicker("Try a merge", tooltip, dock.viewer, dock.raw)
        self.text, self.legend = MessageLabel(), ColourBar(_GLOW)
        self.legend.hide()
        self._limits: tuple[object, float, float] = (None, 0, 0)
        self._outlined: tuple[Labels, int, float] | None = None
        form = form_on(self)
        form.addRow(row(self.heat, self.pick))
        form.addRow(self.legend)
        form.addRow(self.text)
        dock.covered.connect(self._stand_back)
        dock.uncovered.connect(self._return)
        self.heat.toggled.connect(self._switch_heat)
        self.pick.toggled.connect(lambda _: self._forget_pair())
        self.pick.picked.connect(self.pick_voxel)
        self.pick.refused.connect(self.text.setText)
        for runner in (self.heat_runner, self.pair_runner):
            runner.failed.connect(dock.show_error)

    def follow(self, state: MergeState | None) -> None:
        """An answer about another state is withdrawn."""
        if state == self._state:
            return
        self._state = state
        if state is None:
            self.heat_runner.cancel()
            self._heated = None
            self._hide_heat()
            self.pick.setChecked(False)
        self._forget_pair()
        self._update_heat()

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
        global_energy, raw = result.prepared.global_energy, self._dock.raw.required
        assert global_energy is not None
        self.pair_runner.start(
            lambda _: global_energy.effect(state.taken, actions),
            lambda found: self._show_effect(raw, picked, *found),
        )

    def _show_effect(self, raw: Layer, pair: list[int], change: float, where: "Coarse") -> None:
        if not change:
            self.text.setText("No descriptor sees both, so the energy would not change.")
            return
        way = "lower" if change < 0 else "raise"
        self.text.setText(
            f"Merging {pair[0]} and {pair[1]} would {way} the energy by {abs(change):,.0f}. "
            "It falls where blue, and rises where orange."
        )
        most = float(np.abs(where.values).max())
        colours = Colormap([BLUE, "#80808000", ORANGE], name=EFFECT)
        if layer := self._show(raw, EFFECT, where, colormap=colours):
            layer.contrast_limits_range = layer.contrast_limits = (-most, most)

    def _show(self, raw: Layer | None, role: str, coarse: "Coarse", **look: Any) -> Image | None:
        if raw is None or raw not in self._dock.viewer.layers or self._state is None:
            return None
        view = CoarseView(
            coarse.values, coarse.stride, self._state.result.fragments.shape, min(raw.ndim, 3)
        )
        return show_derived(
            self._dock.viewer,
            raw,
            role,
            view,
            Image,
            contrast_limits=(0, 1),
            interpolation2d="linear",
            **look,
        )

    def _hide(self, role: str) -> None:
        self._dock.own_layers.hide(find_derived(self._dock.viewer, self._dock.raw.layer, role))

    def _hide_heat(self) -> None:
        self._hide(HEAT)
        self._outline(None)
        self.legend.hide()

    def _outline(self, layer: Layer | None) -> None:
        """Under the heat map the neurons are outlines, as their colours would read as heat."""
        if self._outlined is not None and self._outlined[0] is not layer:
            earlier, contour, opacity = self._outlined
            earlier.contour, earlier.opacity = contour, opacity
            self._outlined = None
        if self._outlined is None and isinstance(layer, Labels):
            self._outlined = layer, layer.contour, layer.opacity
            layer.contour, layer.opacity = 1, 0.6

    def _stand_back(self) -> None:
        self.pick.setChecked(False)
        self._switch_heat(False)

    def _return(self) -> None:
        self._switch_heat(self.heat.isChecked())

    def _forget_pair(self) -> None:
        self._picked = []
        self.pair_runner.cancel()
        self._hide(EFFECT)
        self.text.setText("Click a neuron." if self.pick.isChecked() else "")

    def _switch_heat(self, on: bool) -> None:
        self._heated = None
        self.heat_runner.cancel()
        if on:
            self._update_heat()
        else:
            self._hide_heat()

    def _update_heat(self) -> None:
        # One under way is left to finish, so that maps keep coming during a run.
        state, raw = self._state, self._dock.raw.layer
        if state in (None, self._heated) or not self.heat.isChecked() or self.heat_runner.busy:
            return
        if not self._dock.own_layers.in_front:
            return
        assert state is not None
        self._heated, global_energy = state, state.result.prepared.global_energy
        assert global_energy is not None

        def work(_: object) -> tuple["Coarse", float, float]:
            heat = global_energy.heat(state.taken)
            # Descriptors are boxes, whose corners would draw the eye more than the values do.
            values = ndimage.gaussian_filter(heat.values, _BLUR_BOXES, mode="nearest")
            low, high = np.quantile(values, [0.3, 0.998]).tolist()
            return heat._replace(values=values), low, high

        def show(found: tuple["Coarse", float, float]) -> None:
            heat, low, high = found
            if self._limits[0] is global_energy:  # one scale for a run, so that it is seen to cool
                low, high = min(low, self._limits[1]), max(high, self._limits[2])
            self._limits = global_energy, low, high
            if layer := self._show(raw, HEAT, heat, colormap=_GLOW):
                layer.contrast_limits = (low, max(high, low + 1e-3))
                self._outline(find_derived(self._dock.viewer, raw, "neurons"))
                self.legend.describe(f"{low:.2f}, plausible", f"implausible, {high:.2f}")
            self._update_heat()

        self.heat_runner.start(work, show)
