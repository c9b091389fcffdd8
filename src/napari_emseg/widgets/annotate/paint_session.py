"""Painting on one raw layer: its layers, and the job that keeps the prediction up to date."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.boundaries.classes import MOST_CLASSES
from napari_emseg.boundaries.pixels.store import Tile
from napari_emseg.core.blocks import corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report
from napari_emseg.model.model import Model
from napari_emseg.painting.file import StrokeFile
from napari_emseg.painting.live import LiveClassifier, LiveModel, TilePredictions
from napari_emseg.widgets.annotate.paint_layers import (
    KeptView,
    PredictionView,
    colormap_of,
    tiles_in_view,
)
from napari_emseg.widgets.common.dock.jobs import Result, Runner
from napari_emseg.widgets.common.layers.camera import box_in_view, go_to
from napari_emseg.widgets.common.layers.volumes import find_derived, mark, show_derived

MOST_TILES = 36
_VIEW_SETTLE_MS = 60
_BRUSH = 3
_ADVICE_SPAN, _EXAMPLE_SPAN = 200, 384


class PaintSession(QObject):
    """`changed` follows every result, and `retrained` those that come with a new model.

    Args:
        classifier: Gives the live classifier for the dock's present settings.
        other: Gives a model to show in its place until the next stroke, or None.
        cover: Hides a layer for as long as the dock is in front.
    """

    changed = Signal()
    retrained = Signal(object)

    def __init__(
        self,
        viewer: Viewer,
        raw: Layer,
        file: StrokeFile,
        classifier: Callable[[], LiveClassifier],
        other: Callable[[], Model | None],
        cover: Callable[[Layer], None],
    ) -> None:
        super().__init__()
        self._other, self._cover = other, cover
        self.viewer, self.raw, self.raw_data, self._classifier = viewer, raw, raw.data, classifier
        self.file, self.strokes = file, file.strokes
        self.learnt: LiveModel | None = None
        self._taught: tuple[LiveClassifier, LiveModel] | None = None
        self.problem: Exception | None = None
        self.runner = Runner(self)
        self.runner.reported.connect(self._show_report)
        self.runner.failed.connect(self._fail)
        self._timer = QTimer(self, singleShot=True, interval=_VIEW_SETTLE_MS)
        self._timer.timeout.connect(self.update)
        self._asked: tuple[Any, ...] = ()
        ndim, shape = min(raw.ndim, 3), file.strokes.shape
        self._views = [PredictionView(shape, channel, ndim) for channel in (0, 1)]
        self.prediction = show_derived(viewer, raw, "classes", self._views[0], Labels, opacity=0.35)
        self.uncertainty = show_derived(
            viewer, raw, "uncertainty", self._views[1], Image,
            colormap="red", blending="additive", contrast_limits=(0, 255),
        )  # fmt: skip
        self.uncertainty.visible = False
        view = KeptView(file, ndim, raw)
        self.layer = show_derived(viewer, raw, "strokes", view, Labels, opacity=1)
        self.layer.editable, self.layer.brush_size = True, _BRUSH
        self.layer._reset_history()  # undo would write another file's strokes into this one
        self.saver = view.saver
        self.saver.watched = True
        self.saver.settled.connect(self._follow_strokes)
        self._coloured: tuple[str, ...] = ()
        self._colour()
        camera = viewer.scene.camera.events
        self._connections = [
            *((event, self._view_moved) for event in (camera.center, camera.zoom)),
            *(
                (viewer.dims.events[name], self._view_moved)
                for name in ("point", "order", "ndisplay")
            ),
            *((x.events.visible, self._view_moved) for x in (self.prediction, self.uncertainty)),
            (self.layer.events.selected_label, self._follow_brush),
        ]
        for event, callback in self._connections:
            event.connect(callback)

    @property
    def intact(self) -> bool:
        """Whether the raw layer and the strokes are still there, with the data that they had."""
        layers = self.viewer.layers
        kept = (
            self.raw.data is self.raw_data and getattr(self.layer.data, "saver", None) is self.saver
        )
        return kept and self.raw in layers and self.layer in layers

    def tiles(self) -> list[Tile]:
        """Those on screen."""
        return tiles_in_view(self.viewer, self.layer, self.strokes.shape)

    def take_brush(self, number: int) -> None:
        """Get ready to paint the class `number`."""
        if (neurons := find_derived(self.viewer, self.raw, "neurons")) and neurons.visible:
            self._cover(neurons)  # it lies over the paint
            self.prediction.visible = True
        self.viewer.layers.selection.active = self.layer
        self.layer.visible, self.layer.selected_label = True, number
        if self.layer.mode in ("pan_zoom", "erase", "pick"):
            self.layer.mode = "paint"

    def update(self) -> None:
        """Start whatever work the strokes, the settings and the view call for."""
        try:
            classifier = self._classifier()
        except InputError as error:
            self._fail(error)
            return
        strokes = self.strokes.snapshot()
        shown = any(
            x.visible and x in self.viewer.layers for x in (self.prediction, self.uncertainty)
        )
        tiles = self.tiles()[:MOST_TILES] if shown else []
        taught = self._taught
        current = taught and taught[0] is classifier and taught[1].strokes.same_as(strokes)
        other = self._other() if current else None
        if self._asked[:2] == (classifier, other) and self._asked[2].same_as(strokes):
            if self.runner.busy and set(tiles) <= self._asked[3]:
                return
            if not self.runner.busy and self.problem is None:
                tiles = [tile for tile in tiles if tile not in self._views[0].predicted.tiles]
                if not tiles:
                    self.changed.emit()
                    return
        self._asked = (classifier, other, strokes, set(tiles))
        self._start(
            lambda progress: classifier.predict(strokes, tiles, progress, other), self._show
        )

    def advise(self, start: Callable[..., None], say: Callable[[str], None]) -> None:
        """Go to the most useful place to paint, through a dock's `start`, and `say` so."""
        classifier, strokes, tiles = self._classifier(), self.strokes.snapshot(), self.tiles()

        def arrive(voxel: tuple[int, ...]) -> None:
            self._go(voxel)
            say("Paint inside the ring.")

        start(lambda progress: classifier.advise(strokes, tiles[:MOST_TILES], progress), arrive)

    def paint_examples(self, start: Callable[..., None], say: Callable[[str], None]) -> None:
        """Paint a few strokes in the view, through a dock's `start`, and `say` so."""
        if (box := box_in_view(self.viewer, self.layer, self.strokes.shape, _EXAMPLE_SPAN)) is None:
            raise InputError("no section of the image is on screen", "show one in 2D")
        classifier = self._classifier()

        def paint(strokes: np.ndarray) -> None:
            if self.intact:
                voxels = np.argwhere(strokes * (self.strokes[box] == 0))
                where = tuple((voxels + corner_of(box)).T)[-self.layer.ndim :]
                self.layer.data_setitem(where, strokes[tuple(voxels.T)])
                say("The bundled model drew these. Add your own, or undo them with Ctrl+Z.")

        start(lambda progress: classifier.examples(box, progress), paint)

    def close(self) -> None:
        """Stop following. The layers stay, and the strokes go on being saved."""
        self._timer.stop()
        self.runner.cancel()
        self.saver.watched = False
        self.saver.settled.disconnect(self._follow_strokes)
        for event, callback in self._connections:
            event.disconnect(callback)

    def _start(
        self, work: Callable[[Progress], Result], on_result: Callable[[Result], None]
    ) -> None:
        self.problem = None
        self.runner.start(work, on_result)
        self.changed.emit()

    def _go(self, voxel: tuple[int, ...]) -> None:
        if self.intact:
            mode = self.layer.mode
            mark(self.viewer, self.layer, voxel, "paint here")
            go_to(self.viewer, self.layer, voxel, _ADVICE_SPAN)
            self.viewer.layers.selection.active, self.layer.mode = self.layer, mode

    def _view_moved(self, _: object) -> None:
        self._timer.start()

    def _follow_brush(self, _: object) -> None:
        if self.layer.selected_label > MOST_CLASSES:
            self.layer.selected_label = len(self.strokes.classes)
        self.changed.emit()

    def _follow_strokes(self) -> None:
        self._colour()
        self.update()
        if (ring := find_derived(self.viewer, self.layer, "marker")) and ring.visible:
            ring.visible = False

    def _colour(self) -> None:
        colours = tuple(entry.colour for entry in self.strokes.classes)
        if colours != self._coloured:
            self._coloured = colours
            for layer in (self.layer, self.prediction):
                layer.colormap = colormap_of(self.strokes.classes)

    def _show_report(self, report: Report) -> None:
        if isinstance(report.preview, TilePredictions):
            self._show(report.preview)

    def _show(self, seen: TilePredictions) -> None:
        anew, self.learnt = seen.learnt is not self.learnt, seen.learnt
        for view, layer in zip(self._views, (self.prediction, self.uncertainty), strict=True):
            if anew:
                view.learnt = seen.learnt
                view.predicted.tiles.clear()
            view.predicted.add(seen.tiles)
            layer.refresh(extent=False)
        classifier, other = self._asked[:2]
        if other is None and (self._taught is None or self._taught[1] is not seen.learnt):
            self._taught = classifier, seen.learnt
            self.retrained.emit(seen.learnt.model)
        self.changed.emit()

    def _fail(self, error: Exception) -> None:
        self.problem = error
        self.changed.emit()
        if not isinstance(error, InputError):
            raise error
