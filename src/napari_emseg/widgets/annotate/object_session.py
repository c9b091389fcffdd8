"""The objects of one class on one raw layer: their layers, and the one that is chosen."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils import DirectLabelColormap
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.lazy import ObjectMask
from napari_emseg.painting.corrections import CorrectedIds, CorrectedObjects
from napari_emseg.painting.regions import Region
from napari_emseg.widgets.annotate.paint_layers import Saver, key_in_stack
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.common.layers.colours import SectionColours
from napari_emseg.widgets.common.layers.views import View
from napari_emseg.widgets.common.layers.volumes import find_derived, show_derived

ROLES = ("objects", "chosen object")
_NARROWEST_VIEW_NM, _WIDTHS_IN_VIEW = 2000, 2.5
_CONTOUR, _BRUSH = 2, 8


class ObjectView(View):
    """The ids as layer data. What napari's brush writes is only collected, in `strokes`."""

    def __init__(self, labels: CorrectedIds, ndim: int) -> None:
        super().__init__(labels.shape[-ndim:], np.uint32)
        self.labels = labels
        self.strokes: dict[bool, list[Region]] = {True: [], False: []}  # by whether they add

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.labels[key_in_stack(key, self.ndim)]

    def __setitem__(self, key: Any, values: Any) -> None:
        box, within = self.labels.bounds_of(key_in_stack(key, self.ndim))
        new = (old := self.labels.read(box)).copy()
        new[within] = values
        for adds, regions in self.strokes.items():
            regions += filter(None, [Region.of((new != old) & ((new > 0) == adds), box)])

    def snapshot(self) -> CorrectedIds:
        return self.labels


class _ChosenView(View):
    def __init__(self, shape: tuple[int, ...], ndim: int) -> None:
        super().__init__(shape[-ndim:], np.uint8)
        self.mask: Any = np.broadcast_to(False, shape)
        self.nothing = self.mask

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self.mask[key_in_stack(key, self.ndim)], np.uint8)

    def snapshot(self) -> Any:
        return self.mask


class ObjectSession(QObject):
    """All objects are outlined, and the `chosen` one is filled. Call `edited` after each edit."""

    changed, painted = Signal(), Signal()

    def __init__(self, viewer: Viewer, raw: Layer, objects: CorrectedObjects) -> None:
        super().__init__()
        self.viewer, self.raw, self.objects = viewer, raw, objects
        self.saver = Saver(objects.history.file, raw)
        self.chosen: int | None = None
        ndim = min(raw.ndim, 3)
        self.view = ObjectView(objects.labels, ndim)
        self._filled = _ChosenView(objects.labels.shape, ndim)
        self._listening: Labels | None = None
        self._close_up: bool | None = None

    @property
    def layer(self) -> Labels | None:
        """That of the objects, if it shows these."""
        layer = find_derived(self.viewer, self.raw, "objects")
        return layer if isinstance(layer, Labels) and layer.data is self.view else None

    @property
    def layers(self) -> list[Layer]:
        """Whichever of its two are in the viewer."""
        return [x for role in ROLES if (x := find_derived(self.viewer, self.raw, role))]

    def show(self) -> Labels:
        """Add or take over the layers, and make that of the objects the active one."""
        viewer, raw = self.viewer, self.raw
        if (layer := self.layer) is None:
            fill = DirectLabelColormap(color_dict={0: "transparent", None: "yellow", 1: "yellow"})
            layer = show_derived(viewer, raw, "objects", self.view, Labels)
            show_derived(viewer, raw, "chosen object", self._filled, Labels, colormap=fill)
            layer.colormap, self._close_up = SectionColours().colormap(), None
            layer.editable, layer.brush_size = True, _BRUSH
            self.close()
            self._listening = layer
            layer.events.paint.connect(self._end_stroke)
            viewer.scene.camera.events.zoom.connect(self._follow_zoom)
            self._follow_zoom()
        for one in self.layers:
            if not one.visible:
                one.visible = True
        viewer.layers.selection.active = layer
        return layer

    def close(self) -> None:
        """The layer stays, and can no longer be painted."""
        if self._listening is not None:
            self._listening.events.paint.disconnect(self._end_stroke)
            self.viewer.scene.camera.events.zoom.disconnect(self._follow_zoom)
            self._listening.editable, self._listening = False, None

    def replace(self, objects: CorrectedObjects) -> None:
        """Show others, under the same corrections. The choice goes by its place."""
        row = self.objects.rows.get(self.chosen or 0)
        objects.follow()  # what was corrected while they were being found
        self.objects = objects
        self.choose(int(objects.labels[row.place]) if row else None)

    def edited(self, chosen: int | None) -> None:
        """Save and show what has changed, with this object chosen."""
        self.saver.touch()
        self.choose(chosen)

    def choose(self, id: int | None) -> None:
        """Choose an object, or none."""
        labels, row = self.objects.labels, self.objects.rows.get(id or 0)
        self.chosen, self.view.labels = id if row else None, labels
        self._filled.mask = self._filled.nothing
        if id and row:
            ends = [*(side.start for side in row.box), *(side.stop for side in row.box)]
            self._filled.mask = ObjectMask(labels, id, np.array([ends]))
        if layer := self.layer:
            layer.selected_label = self.chosen or max(self.objects.rows, default=0) + 1
            for one in self.layers:
                one.refresh(extent=False, thumbnail=False)
        self.changed.emit()

    def go_to(self, id: int) -> None:
        """Choose an object, and show it where it is widest."""
        row, nm = self.objects.rows[id], self.objects.size[2]
        side = max(side.stop - side.start for side in row.box[1:])
        span = max(_NARROWEST_VIEW_NM / nm, _WIDTHS_IN_VIEW * side)
        go_to(self.viewer, self.show(), row.place, round(span))
        self.choose(id)

    def _follow_zoom(self, _: object = None) -> None:
        """Outlines leave the texture to be judged, but from afar they are too thin to see."""
        close_up = bool(self.viewer.scene.camera.zoom * self.raw.scale[-1] * _CONTOUR >= 1.5)
        if close_up != self._close_up and (layer := self.layer):
            self._close_up = close_up
            layer.contour, layer.opacity = (_CONTOUR, 1.0) if close_up else (0, 0.6)
            if chosen := find_derived(self.viewer, self.raw, "chosen object"):
                chosen.opacity = 0.2 if close_up else 1.0  # from afar it must hide the other fill

    def _end_stroke(self, _: object) -> None:
        assert self._listening is not None
        self._listening._reset_history()  # ours undoes it, in its turn among the other corrections
        self.painted.emit()
