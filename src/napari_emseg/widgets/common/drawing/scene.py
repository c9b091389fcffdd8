"""Solids in 3D, framed, with smooth edges and soft shadows: as a drawing, and in a small widget.

The projection is parallel, so one scale bar holds at every depth. A view is a 3 x 3 matrix whose
rows are the (z, y, x) directions of right, down and away on the page.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image
from qtpy.QtCore import QSize
from qtpy.QtGui import QImage, QMouseEvent, QPainter, QPaintEvent, QTransform
from qtpy.QtWidgets import QWidget
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_emseg.widgets.common.drawing.page import Drawing
from napari_emseg.widgets.common.drawing.pixels import image_of, painting
from napari_emseg.widgets.common.drawing.surfaces import ColouredSurface, Raster

FACE_ON = np.eye(3)[::-1]
"""Looking at the first section, with the later ones behind it."""
OBLIQUE = Rotation.from_euler("yx", [25, 20], degrees=True).as_matrix() @ FACE_ON
_MOST_SAMPLES = 32_000_000
_SHADOW, _SHADOW_REACH, _SHADOW_DEPTH = 0.45, 0.02, 0.05
_SPARE = 1.03
_RADIANS_PER_PIXEL = 0.01


class Sheet(NamedTuple):
    """A flat picture in space: its pixels, its first corner, and its top and left edges."""

    pixels: np.ndarray
    corner: np.ndarray
    along: np.ndarray
    down: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        """All four."""
        return self.corner + np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) @ [self.along, self.down]


class Framing(NamedTuple):
    """The point at the middle of a drawing, and the height and width that it takes in."""

    centre: np.ndarray
    extent: np.ndarray

    @staticmethod
    def around(points: np.ndarray, view: np.ndarray, turning: bool = False) -> "Framing":
        """One that holds `points`, even while they are `turning` about the page's upright."""
        seen = points @ view.T
        low, high = seen.min(axis=0), seen.max(axis=0)
        middle, extent = (low + high) / 2, (high - low)[1::-1]
        if turning:
            extent[1] = 2 * np.hypot(*(seen - middle)[:, ::2].T).max()
        return Framing(middle @ view, extent + (_SPARE - 1) * extent.max())


def points_of(solids: Sequence[ColouredSurface], sheet: Sheet | None = None) -> np.ndarray:
    """All that a framing must hold."""
    return np.vstack(
        [solid.surface.points for solid in solids] + ([sheet.corners] if sheet else [])
    )


def turned(view: np.ndarray, turn: float, tilt: float = 0) -> np.ndarray:
    """The near side goes to the right by `turn` degrees, and then down by `tilt`."""
    return Rotation.from_euler("yx", [-turn, tilt], degrees=True).as_matrix() @ view


def dragged(view: np.ndarray, by: np.ndarray) -> np.ndarray:
    """The near side follows the mouse, by so many pixels right and down."""
    return (
        Rotation.from_rotvec(np.array([by[1], -by[0], 0]) * _RADIANS_PER_PIXEL).as_matrix() @ view
    )


def render(
    solids: Sequence[ColouredSurface],
    shape: tuple[int, int],
    view: np.ndarray = OBLIQUE,
    framing: Framing | None = None,
    sheet: Sheet | None = None,
) -> Drawing:
    """On a transparent ground of so many rows and columns. By default, all of it is in sight."""
    framing = framing or Framing.around(points_of(solids, sheet), view)
    pixel_size = float(np.max(framing.extent / shape))
    fine = 2 if 4 * shape[0] * shape[1] <= _MOST_SAMPLES else 1  # to smooth the edges
    rows, columns, linear = fine * shape[0], fine * shape[1], view * fine / pixel_size
    shift = np.array([columns - 1, rows - 1, 0]) / 2 - linear @ framing.centre
    raster = Raster(np.c_[linear, shift], (rows, columns))
    if sheet is not None:
        _lay(sheet, raster)
    raster.draw(solids)
    image = Image.frombuffer("RGBa", (columns, rows), raster.pixels, "raw", "RGBa", 0, 1)
    channels, every = np.array(image.reduce(fine)), np.s_[::fine, ::fine]
    # A sheet takes no shadow, which would be read as part of its image.
    light = _light(raster.depths[every] / fine, raster.owners[every] >= 0)
    channels[..., :3] = channels[..., :3] * light[..., None]
    return Drawing(channels.view(np.uint32)[..., 0], pixel_size)


def _lay(sheet: Sheet, raster: Raster) -> None:
    linear, (height, width) = raster.projection[:, :3], sheet.pixels.shape
    along, down = linear @ sheet.along / width, linear @ sheet.down / height
    corner, normal = raster.projection @ [*sheet.corner, 1], np.cross(along, down)
    if abs(normal[2]) < 1e-6 * np.linalg.norm(normal):  # seen from its edge
        return
    with painting(raster.pixels) as painter:
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.setTransform(QTransform(*along[:2], *down[:2], *(corner[:2] + 0.5)))
        painter.drawImage(0, 0, image_of(sheet.pixels))
    y, x = (np.arange(n, dtype=np.float32) for n in raster.pixels.shape)
    right, below, level = (np.r_[normal[:2], normal @ corner] / normal[2]).tolist()
    np.copyto(raster.depths, level - right * x - below * y[:, None], where=raster.pixels > 0)


def _light(depth: np.ndarray, there: np.ndarray) -> np.ndarray:
    """What lies just behind something else is darkened, which shows which of two is in front."""
    side = max(depth.shape)
    depth, reach = np.where(there, depth, 0), 2 * round(_SHADOW_REACH * side / 2) + 1
    total, weight = (
        ndimage.uniform_filter(ndimage.uniform_filter(values, reach), reach)
        for values in (depth, there.astype(np.float32))
    )
    behind = (depth - total / np.maximum(weight, 1e-3)) * there
    return 1 - _SHADOW * np.clip(behind / (_SHADOW_DEPTH * side), 0, 1)


class SceneView(QWidget):
    """A few solids, whole and on the dock's own background. A drag turns them."""

    def __init__(self) -> None:
        super().__init__(toolTip="Drag to turn.")
        self.view = OBLIQUE
        self.solids: Sequence[ColouredSurface] = ()
        self._picture: QImage | None = None
        self._mouse = np.zeros(2)

    def show_solids(self, solids: Sequence[ColouredSurface]) -> None:
        """In place of the last."""
        self.solids, self._picture = [one for one in solids if len(one.surface.faces)], None
        self.update()

    def sizeHint(self) -> QSize:
        return QSize(160, 160)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._mouse = np.array([event.position().x(), event.position().y()])

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        before = self._mouse
        self.mousePressEvent(event)
        self.view = dragged(self.view, self._mouse - before)
        self.show_solids(self.solids)

    def paintEvent(self, event: QPaintEvent) -> None:
        if not self.solids:
            return
        size = self.size() * self.devicePixelRatioF()
        if self._picture is None or self._picture.size() != size:
            drawing = render(self.solids, (size.height(), size.width()), self.view)
            self._picture = image_of(drawing.pixels)
        with QPainter(self) as painter:
            painter.drawImage(self.rect(), self._picture)
