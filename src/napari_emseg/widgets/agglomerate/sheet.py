"""A clear sheet over napari's canvas, on which the region graph is drawn and clicked.

Layers of points and vectors would add to the user's list, and could show neither text of our
choosing beside an edge nor a caption.
"""

from collections.abc import Iterator

import numpy as np
from napari import Viewer
from napari.layers import Layer
from napari.utils.events import Event
from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtGui import QPainter, QPaintEvent, QTransform
from qtpy.QtWidgets import QWidget

from napari_emseg.widgets.agglomerate import picture
from napari_emseg.widgets.agglomerate.picture import GraphScene
from napari_emseg.widgets.agglomerate.section_graph import Cut
from napari_emseg.widgets.common.controls.voxel_picker import CLICK_PIXELS
from napari_emseg.widgets.common.layers.camera import box_in_view

_REACH_PIXELS = 8


def cut_on_screen(viewer: Viewer, layer: Layer) -> Cut | None:
    """The part of a section that shows, unless the view is 3D or a grid, or misses the layer."""
    box = box_in_view(viewer, layer, (1, *layer.data.shape)[-3:])
    if box is None or viewer.canvas.grid.enabled:
        return None
    shown = [axis - viewer.dims.ndim + 3 for axis in viewer.dims.displayed]
    return Cut(box, (3 - sum(shown), *shown))


class GraphSheet(QWidget):
    """It listens to the viewer only between `open` and `close_up`.

    Attributes:
        moved: Another part of the volume has come into view.
        picked: With the index of a path of the scene's graph, or -1 for a click on none.
    """

    moved, picked = Signal(), Signal(int)

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._viewer = viewer
        self._layer: Layer | None = None
        self.scene: GraphScene | None = None
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")

    def open(self, layer: Layer) -> None:
        """Lie over the canvas, for scenes in the voxels of `layer`."""
        if self._layer is None:
            canvas = self._viewer.window._qt_viewer.canvas.native
            self.setParent(canvas)
            self.resize(canvas.size())
            canvas.installEventFilter(self)
            self._viewer.mouse_drag_callbacks.append(self._on_mouse)
            for events in self._events():
                events.connect(self._follow_view)
            self.show()
        self._layer = layer

    def close_up(self) -> None:
        """Leave the viewer as it was."""
        if self._layer is not None:
            self._layer = self.scene = None
            self._viewer.mouse_drag_callbacks.remove(self._on_mouse)
            for events in self._events():
                events.disconnect(self._follow_view)
            self.parent().removeEventFilter(self)
            self.setParent(None)

    def draw(self, scene: GraphScene | None) -> None:
        """Show this from now on."""
        self.scene = scene
        self.update()

    def cut(self) -> Cut | None:
        """What is under it."""
        return None if self._layer is None else cut_on_screen(self._viewer, self._layer)

    def mapping(self, cut: Cut) -> QTransform:
        """From the points of a graph to its pixels."""
        return picture.mapping_of(cut, self._pixels_of)

    def paintEvent(self, event: QPaintEvent) -> None:
        if (scene := self._in_view()) is not None:
            with QPainter(self) as painter:
                picture.paint(painter, scene, self.mapping(scene.graph.cut))

    def eventFilter(self, canvas: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.resize(event.size())
            self.moved.emit()
        return False

    def _pixels_of(self, voxels: np.ndarray) -> np.ndarray:
        viewer, layer, camera = self._viewer, self._layer, self._viewer.scene.camera
        assert layer is not None
        shown = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
        world = np.array([layer.data_to_world(voxel[-layer.ndim :]) for voxel in voxels])[:, shown]
        signs = [1 if str(way) in ("down", "right") else -1 for way in camera.orientation2d]
        from_middle = (world - camera.center[-2:]) * camera.zoom * signs
        return from_middle[:, ::-1] + (self.width() / 2, self.height() / 2)

    def _events(self) -> list:
        viewer = self._viewer
        return [viewer.dims.events, viewer.scene.camera.events, viewer.canvas.grid.events]

    def _follow_view(self, event: Event) -> None:
        self.update()
        self.moved.emit()

    def _in_view(self) -> GraphScene | None:
        """The scene, unless it is of another section."""
        scene, cut = self.scene, self.cut()
        if scene is None or cut is None or cut.axes != scene.graph.cut.axes:
            return None
        return scene if cut.box[cut.axes[0]] == scene.graph.cut.box[cut.axes[0]] else None

    def _on_mouse(self, viewer: Viewer, event: Event) -> Iterator[None]:
        pressed = np.array(event.pos, float)
        yield
        while event.type == "mouse_move":
            yield
        scene = self._in_view()
        if scene is None or np.abs(event.pos - pressed).max() > CLICK_PIXELS:
            return
        paths = picture.on_screen(scene.graph.paths, self.mapping(scene.graph.cut)) - pressed
        starts, spans = paths[:, :2], np.diff(paths, axis=1)
        share = -(starts * spans).sum(axis=2) / np.maximum(np.square(spans).sum(axis=2), 1e-9)
        gaps = np.linalg.norm(starts + share.clip(0, 1)[..., None] * spans, axis=2).min(axis=1)
        self.picked.emit(int(gaps.argmin()) if (gaps <= _REACH_PIXELS).any() else -1)
