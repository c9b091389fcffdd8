"""The layers that are painted on, and those of the predicted classes and the doubt."""

import weakref
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Layer
from napari.utils import DirectLabelColormap
from napari.utils.notifications import show_warning
from qtpy.QtCore import QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QApplication

from napari_emseg.boundaries.pixels.store import Tile, tiles_over
from napari_emseg.core.blocks import Box, corner_of, shape_of, shared_part
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray
from napari_emseg.painting.file import SquareFile, StrokeFile
from napari_emseg.painting.live import LiveModel, WholePrediction
from napari_emseg.painting.squares import Squares
from napari_emseg.painting.strokes import PaintClass
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.views import View
from napari_emseg.widgets.common.layers.volumes import LayerData, placement_of, tagged, volume_of

_SETTLE_MS = 15
_KEPT_TILES = 500


class Saver(QObject):
    """Saves once the brush is lifted, whether or not a dock is open.

    Attributes:
        watched: Whether a dock shows `error`. Otherwise napari does.
    """

    settled = Signal()

    def __init__(self, file: SquareFile, raw: Layer | None) -> None:
        super().__init__()
        self.file, self.watched = file, False
        self.error: InputError | None = None
        self._raw = None if raw is None else weakref.ref(raw)
        self._timer = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self._timer.timeout.connect(self._settle)
        weakref.finalize(self, _save_last, file)

    def touch(self) -> None:
        """The labels or their classes have changed."""
        self._timer.start()

    def _settle(self) -> None:
        if QApplication.mouseButtons() != Qt.MouseButton.NoButton:
            self._timer.start()
            return
        if self._raw is not None and (raw := self._raw()) is not None:
            self.file.place(volume_of(raw))
        try:
            self.file.save()
            self.error = None
        except InputError as error:
            self.error = error
            if not self.watched:
                show_warning(for_the_window(error))
        self.settled.emit()


def _save_last(file: SquareFile) -> None:
    with suppress(InputError):  # reported when it first happened; no window is left to say more
        file.save()


class KeptView(View):
    """A file's labels as layer data. Every change passes here; undo fires no event of napari's."""

    def __init__(self, file: SquareFile, ndim: int, raw: Layer | None = None) -> None:
        super().__init__(file.labels.shape[-ndim:], file.labels.dtype)
        self.file, self.saver = file, Saver(file, raw)
        self._image = None if raw is None else raw.data

    def fits(self, raw: Layer) -> bool:
        """Whether these were painted on what the layer `raw` holds, or on no layer yet."""
        return self._image is None or self._image is raw.data

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.file.labels[key_in_stack(key, self.ndim)]

    def __setitem__(self, key: Any, values: Any) -> None:
        self.file.labels[key_in_stack(key, self.ndim)] = values
        self.saver.touch()

    def snapshot(self) -> Squares:
        return self.file.labels.snapshot()


class PredictedTiles(LazyArray):
    """One channel of the tiles that have been predicted, and 0 elsewhere."""

    def __init__(self, shape: Sequence[int], channel: int) -> None:
        super().__init__(shape, np.uint8)
        self.channel = channel
        self.tiles: OrderedDict[Tile, np.ndarray] = OrderedDict()

    def add(self, tiles: Mapping[Tile, np.ndarray]) -> None:
        """Keep these, and drop the oldest."""
        self.tiles.update(tiles)
        while len(self.tiles) > _KEPT_TILES:
            self.tiles.popitem(last=False)

    def read(self, box: Box) -> np.ndarray:
        result = np.zeros(shape_of(box), np.uint8)
        for tile, found in self.tiles.items():
            if box[tile.axis].start <= tile.corner[tile.axis] < box[tile.axis].stop:
                in_box, in_tile = shared_part(box, tile.box(self.shape))
                result[in_box] = found[self.channel][in_tile]
        return result


class PredictionView(View):
    """napari draws from the tiles at hand. A file, an array or a copy gets the whole prediction."""

    def __init__(self, shape: Sequence[int], channel: int, ndim: int) -> None:
        super().__init__(tuple(shape)[-ndim:], np.uint8)
        self.predicted = PredictedTiles(shape, channel)
        self.learnt: LiveModel | None = None

    def __getitem__(self, key: Any) -> Any:
        in_stack = key_in_stack(key, self.ndim)
        if isinstance(key, tuple) and len(key) == self.ndim:  # as napari asks, to draw
            return self.predicted[in_stack]
        if isinstance(key, int):  # napari takes `[0]` only to look at its dtype
            return _Unread(self.snapshot(), in_stack if self.ndim == 2 else (key,))
        return self.snapshot()[in_stack]

    def snapshot(self) -> WholePrediction:
        return WholePrediction(self.predicted.shape, self.learnt, self.predicted.channel)


class _Unread(LazyArray):
    """What leading indices pick from an array."""

    def __init__(self, data: LazyArray, indices: tuple[int, ...]) -> None:
        super().__init__(data.shape[len(indices) :], data.dtype)
        data.bounds_of(indices)  # its IndexError ends a loop over the sections
        self._data, self._indices = data, indices

    def read(self, box: Box) -> np.ndarray:
        return self._data[(*self._indices, *box)]


def key_in_stack(key: Any, ndim: int) -> Any:
    """The index into a (z, y, x) volume for that into a layer, which may be of one section."""
    return key if ndim == 3 else (0, *(key if isinstance(key, tuple) else (key,)))


def colormap_of(classes: Sequence[PaintClass]) -> DirectLabelColormap:
    """Each class in its colour."""
    colours: dict[int | None, str] = {0: "transparent", None: "white"}
    colours |= {number: entry.colour for number, entry in enumerate(classes, 1)}
    return DirectLabelColormap(color_dict=colours)


def stroke_layer(file: StrokeFile) -> LayerData:
    """The layer data of a file that was dropped on napari."""
    look = {"name": file.path.stem, "opacity": 1, "colormap": colormap_of(file.strokes.classes)}
    return (
        KeptView(file, 3),
        look | placement_of(file.volume) | {"metadata": tagged("strokes")},
        "labels",
    )


def tiles_in_view(viewer: Viewer, layer: Layer, shape: Sequence[int]) -> list[Tile]:
    """The tiles of a (z, y, x) volume under `layer` that are on screen, the most central first."""
    if (box := box_in_view(viewer, layer, shape)) is None:
        return []
    dims = viewer.dims
    tiles = tiles_over(box, next(a for a in range(3) if a + dims.ndim - 3 not in dims.displayed))
    centre = corner_of(box) + np.array(shape_of(box)) / 2

    def off_centre(tile: Tile) -> float:
        middle = np.array([(side.start + side.stop) / 2 for side in tile.box(shape)])
        return float(np.abs(middle - centre).max())

    return sorted(tiles, key=off_centre)
