"""An open project in a viewer: its layers, the selected neuron, and what is highlighted."""

from typing import Any, TypeVar

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer, Points, Surface
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.core.blocks import Box, shape_of, shared_part
from napari_emseg.core.lazy import LazyArray
from napari_emseg.proofread.edit import Edit, Patch
from napari_emseg.widgets.common.layers import remove_layers, tagged
from napari_emseg.widgets.common.project_view import ProjectView
from napari_emseg.widgets.common.questions import two_parts_look

_FADED = 0.08
_Kind = TypeVar("_Kind", Labels, Points, Surface)


class Highlight(LazyArray):
    """1 and 2 on two sets of fragments, under patches that are not yet in the project."""

    def __init__(self, fragments: LazyArray) -> None:
        super().__init__(fragments.shape, np.uint8)
        self._fragments = fragments
        self.table: np.ndarray | None = None
        self.patches: tuple[Patch, ...] = ()

    def read(self, box: Box) -> np.ndarray:
        if self.table is None:
            return np.zeros(shape_of(box), np.uint8)
        fragments = self._fragments.read(box)
        for patch in self.patches:
            in_box, in_patch = shared_part(box, patch.box)
            fragments[in_box][patch.mask()[in_patch]] = patch.fragment
        return self.table.take(fragments, mode="clip")


class ProofreadSession(QObject):
    """What the parts of the dock share. `edited` follows every change to the project."""

    edited = Signal()
    selected = Signal()
    pointed_out = Signal(object)
    said = Signal(str)

    def __init__(self, viewer: Viewer, layer: Labels) -> None:
        super().__init__()
        self.viewer, self.layer = viewer, layer
        self.view: ProjectView = layer.data
        self.project, self.store = self.view.project, self.view.store
        self.state = self.store.state
        self.body = 0
        self._anchor: tuple[int, ...] | None = None
        self._own: dict[str, Layer] = {}
        self._highlight = Highlight(self.state.fragments)
        self._opacity = layer.opacity
        layer.editable, self.view.after_edit = False, self.after_edit

    @property
    def neuron(self) -> int:
        """The selected neuron's id, or 0."""
        return int(self.state.ids.rows[self.body])

    def say(self, message: str) -> None:
        """Tell the user, in the dock and in the status bar."""
        self.viewer.status = message
        self.said.emit(message)

    def select(self, voxel: tuple[int, ...] | None) -> None:
        """Select the neuron at a voxel. Through later edits, the selection follows that voxel."""
        self._anchor = voxel
        self._find_selection()
        if self.view.alone:
            self.show_alone(True)
        self.selected.emit()

    def point_out(self, voxel: tuple[int, ...]) -> None:
        """Select it at the user's wish, and say so."""
        self.select(voxel)
        self.pointed_out.emit(voxel)
        self.say(f"Selected neuron {self.neuron}.")

    def show_alone(self, alone: bool) -> None:
        """Hide every neuron but the selected one, or show all again."""
        self.view.alone = self.neuron if alone else 0
        self.layer.refresh(extent=False)

    def after_edit(self) -> None:
        """Bring the screen up to date with the project."""
        self._find_selection()
        self.show_alone(bool(self.view.alone))
        self.edited.emit()
        self.selected.emit()

    def highlight(
        self, parts: tuple[np.ndarray, np.ndarray] | None, edit: Edit | None = None
    ) -> None:
        """Colour two sets of fragments, as `edit` would leave them, and fade the rest."""
        view = self._highlight
        if parts is None and view.table is None:
            return
        if view.table is None:
            self._opacity, self.layer.opacity = self.layer.opacity, _FADED
        elif parts is None:
            self.layer.opacity = self._opacity
        view.table, view.patches = None, () if edit is None else edit.patches
        if parts is not None:
            view.table = np.zeros(len(self.state.body.rows) + len(view.patches) + 1, np.uint8)
            view.table[parts[0]], view.table[parts[1]] = 1, 2
        if parts is None and self.existing_layer("parts") is None:
            return
        self.own_layer("parts", Labels, view, **two_parts_look()).refresh(extent=False)

    def own_layer(self, role: str, kind: type[_Kind], data: Any, **look: Any) -> _Kind:
        """The helper layer with this role, which is made from `data` if it is not there."""
        layer = self._own.get(role)
        if not isinstance(layer, kind) or layer not in self.viewer.layers:
            active = set(self.viewer.layers.selection)
            placement = {
                name: getattr(self.layer, name) for name in ("scale", "translate", "units")
            }
            layer = self._own[role] = kind(
                data, name=role, metadata=tagged(role), **placement, **look
            )
            self.viewer.add_layer(layer)
            layer.editable = False
            self.viewer.layers.selection = active
        return layer

    def existing_layer(self, role: str) -> Layer | None:
        """The helper layer with this role, or None."""
        return layer if (layer := self._own.get(role)) in self.viewer.layers else None

    def close(self) -> None:
        """Let go of the project, and remove its layers."""
        self.project.close()
        # Later, as this may be called from within napari's own loop over layers to remove.
        viewer, layers = self.viewer, (*self._own.values(), self.layer)
        QTimer.singleShot(0, lambda: remove_layers(viewer, layers))

    def _find_selection(self) -> None:
        state, anchor = self.state, self._anchor
        under = 0 if anchor is None else int(state.body.rows[state.fragments[anchor]])
        survives = (
            anchor is not None
            and self.body < len(state.ids.rows)
            and state.network.body_size[self.body]
        )
        # If the eraser took that very voxel, the neuron is still the one that was meant.
        self.body = under or (self.body if survives else 0)
