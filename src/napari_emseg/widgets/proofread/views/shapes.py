"""The 3D view: meshes, with the crosshair and the marks, seen without perspective."""

import itertools

import numpy as np
from qtpy.QtCore import QLineF, Qt
from qtpy.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QWheelEvent
from qtpy.QtWidgets import QWidget

from napari_emseg.proofread import Voxel, nearest_voxel
from napari_emseg.widgets.common.drawing.pixels import image_of
from napari_emseg.widgets.common.drawing.scene import dragged
from napari_emseg.widgets.common.drawing.surfaces import ColouredSurface, Raster
from napari_emseg.widgets.proofread.marks import (
    AXIS_COLOURS,
    draw_cross,
    draw_marks,
    draw_scale_bar,
    draw_text,
)
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.views.base import (
    LEFT,
    WHEEL_STEP,
    WHEEL_ZOOM,
    BaseView,
    shifted,
)
from napari_emseg.widgets.proofread.views.meshes import Meshes, Shape

_GROUND = 0xFF101216
_SLACK_PIXELS, _ARM_PIXELS, _TRIAD_PIXELS = 4, 30, 22
_DEEPEST_PICK_NM, _LEAST_CONTEXT_NM = 160.0, 900.0
_MOST_NAMED, _DARKEST = 8, 0.75


def _lit(rgb: np.ndarray) -> np.ndarray:
    """A dark colour made lighter, since shading only darkens."""
    return rgb * max(_DARKEST / rgb.max(), 1)


def _legible(rgb: np.ndarray) -> np.ndarray:
    """For text on black, on which even a full blue or violet cannot be read."""
    return 0.3 + 0.7 * _lit(rgb)


class ShapeView(BaseView):
    """A drag turns it, and with Shift or another button pans. The wheel zooms."""

    def __init__(self, session: ProofreadSession, tools: MouseTools, parent: QWidget) -> None:
        super().__init__(session, tools, parent)
        self.meshes = Meshes(session)
        self._centre: np.ndarray
        self._radius: float
        self._measure()
        self._drawn_for: object = None
        self._shapes: list[Shape] = []
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.meshes.changed.connect(self._take_shapes)
        session.subject_changed.connect(self.frame_anew)
        session.resized.connect(self._measure)

    @property
    def turn(self) -> np.ndarray:
        """From (z, y, x) to the right, down and into the screen."""
        return self.session.view.turn

    @turn.setter
    def turn(self, turn: np.ndarray) -> None:
        self.session.view.turn = turn

    def frame_anew(self) -> None:
        """Fit the view to the shapes, once they are all made."""
        self._unframed = True
        self.update()

    def pixels_of(self, voxels: np.ndarray) -> np.ndarray:
        """The (x, y) of voxels."""
        projection = self._projection()
        return (voxels * self._size) @ projection[:2, :3].T + projection[:2, 3]

    def voxel_at(self, position: np.ndarray) -> Voxel | None:
        """A voxel inside the shape that shows at a pixel, or within a few pixels of it."""
        self._draw_shapes()
        ratio = self.devicePixelRatioF()
        x, y = np.rint(position * ratio).astype(int)
        slack = round(_SLACK_PIXELS * ratio)
        corner = np.array([max(y - slack, 0), max(x - slack, 0)])
        near = self._raster.owners[corner[0] : y + slack + 1, corner[1] : x + slack + 1]
        if not len(hits := np.argwhere(near >= 0) + corner):
            return None
        y, x = hits[np.hypot(*(hits - (y, x)).T).argmin()]
        projection = self._projection(ratio)
        point = np.linalg.solve(
            projection[:, :3], (x, y, self._raster.depths[y, x]) - projection[:, 3]
        )
        # The surface is smoothed, and perhaps coarse. So go on along the ray, to well inside.
        mask = self._shapes[self._raster.owners[y, x]].surface.mask
        assert mask is not None
        steps = np.arange(0, _DEEPEST_PICK_NM, self._size.min() / 2)[:, None]
        ray = np.rint((point + steps * self.turn[2]) / self._size).astype(int)
        ray = ray.clip(0, np.subtract(mask.shape, 1))
        if not len(inside := np.flatnonzero(mask[tuple(ray.T)])):
            return nearest_voxel(mask, point / self._size)
        first_run = inside[inside - inside[0] == np.arange(len(inside))]
        return tuple(ray[first_run[len(first_run) // 2]].tolist())

    def drag(self, by: np.ndarray, event: QMouseEvent) -> None:
        if event.buttons() == LEFT and not shifted(event):
            self.turn = dragged(self.turn, by)
        else:
            self._centre = self._centre - by @ self.turn[:2] / self._zoom
        self.update()

    def release(self, event: QMouseEvent) -> None:
        if self.dragged:
            return
        looking = event.button() != LEFT or self.tools.tool == "select"
        voxel = (looking and self._mark_at(self.trail[0])) or self.voxel_at(self.trail[0])
        if voxel is None:
            self.session.say("There is no mesh there.")
            return
        self.session.go_to(voxel)
        if event.button() == LEFT:
            self.tools.click_on_mesh(voxel, shifted(event))
        self._unframed = False  # the shapes must stay under the mouse

    def wheelEvent(self, event: QWheelEvent) -> None:
        self._radius /= WHEEL_ZOOM ** (event.angleDelta().y() / WHEEL_STEP)
        self._radius = float(np.clip(self._radius, self._size.min(), 10 * self._corners.max()))
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        if self.session.view.closed:
            return
        with QPainter(self) as painter:
            painter.drawImage(0, 0, self._draw_shapes())
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if not self.session.bare:
                self._draw_over(painter)
            painter.setPen(QColor("#555a63"))
            painter.drawRect(self.rect())

    @property
    def _zoom(self) -> float:
        return min(self.width(), self.height()) / (2 * self._radius)

    def _measure(self) -> None:
        self._size = np.array(self.session.voxel_size)
        self._corners = (np.array([[0, 0, 0], self.session.view.shape]) - 0.5) * self._size
        self._frame(self._corners)
        self.frame_anew()

    def _projection(self, ratio: float = 1.0) -> np.ndarray:
        """(3, 4), from nm to the pixel and the depth, at `ratio` pixels to one of the view's."""
        linear = self.turn * self._zoom
        shift = np.r_[self.middle, 0] - linear @ self._centre
        return np.ascontiguousarray(ratio * np.c_[linear, shift])

    def _frame(self, points: np.ndarray) -> None:
        self._centre = (points.min(axis=0) + points.max(axis=0)) / 2
        self._radius = 1.05 * float(np.linalg.norm(points - self._centre, axis=1).max())

    def _frame_shapes(self) -> None:
        clouds = [shape.surface.points for shape in self._shapes]
        clouds = [points[:: 1 + len(points) // 2000] for points in clouds]
        if (parts := self.session.highlighted) is not None and parts.contact is not None:
            # The contact is the pivot, and the smaller part is seen whole.
            self._centre = np.multiply(parts.contact, self._size)
            reach = [np.linalg.norm(points - self._centre, axis=1).max() for points in clouds[:2]]
            self._radius = 1.05 * float(min(max(reach), max(min(reach), _LEAST_CONTEXT_NM)))
        else:
            self._frame(np.vstack(clouds))

    def _take_shapes(self) -> None:
        def looks(shapes: list[Shape]) -> list[tuple[int, bytes]]:
            return [(id(shape.surface), shape.rgb.tobytes()) for shape in shapes]

        if looks(self.meshes.shapes) != looks(self._shapes):
            self._drawn_for = None
        self._shapes = self.meshes.shapes
        self.update()

    def _draw_shapes(self) -> QImage:
        """The picture is kept, so that the crosshair and the marks move over it at no cost."""
        if self._unframed and self._shapes and not self.meshes.busy:
            self._unframed = False
            self._frame_shapes()
        ratio = self.devicePixelRatioF()
        projection = self._projection(ratio)
        if projection.tobytes() != self._drawn_for:
            size = round(self.height() * ratio), round(self.width() * ratio)
            solids = [ColouredSurface(surface, _lit(rgb)) for surface, rgb, _ in self._shapes]
            self._raster = Raster(projection, size, _GROUND).draw(solids)
            self._picture, self._drawn_for = image_of(self._raster.pixels), projection.tobytes()
            self._picture.setDevicePixelRatio(ratio)
        return self._picture

    def _mark_at(self, position: np.ndarray) -> Voxel | None:
        for marks in self.session.marks.values():
            away = np.hypot(*(self.pixels_of(marks.points) - position).T)
            if not marks.joined and away.min(initial=np.inf) <= marks.radius + 1:
                return tuple(np.rint(marks.points[away.argmin()]).astype(int).tolist())
        return None

    def _draw_over(self, painter: QPainter) -> None:
        session = self.session
        corners = np.array(list(itertools.product(*(self._corners / self._size).T)))
        pixels = self.pixels_of(corners)
        painter.setPen(QColor(255, 255, 255, 50))
        for a, bit in itertools.product(range(8), (1, 2, 4)):
            if not a & bit:
                painter.drawLine(QLineF(*pixels[a], *pixels[a | bit]))
        # Marks show through the meshes, since most lie inside them.
        for marks in session.marks_in_order():
            draw_marks(painter, marks, self.pixels_of(marks.points), np.ones(len(marks.points)))
        ways = dict(enumerate(self.turn[:2].T))
        crosshair = self.pixels_of(np.array(session.navigator.voxel))
        draw_cross(painter, crosshair, {axis: way * _ARM_PIXELS for axis, way in ways.items()})
        origin = np.array([_TRIAD_PIXELS + 12, self.height() - _TRIAD_PIXELS - 14])
        for axis, way in ways.items():
            painter.setPen(QColor(AXIS_COLOURS[axis]))
            painter.drawLine(QLineF(*origin, *(origin + way * _TRIAD_PIXELS)))
            x, y = np.rint(origin + way * (_TRIAD_PIXELS + 6)).astype(int).tolist()
            painter.drawText(x - 3, y + 4, "zyx"[axis])
        if session.project.voxel_size is not None:
            draw_scale_bar(painter, self.rect(), 1 / self._zoom, in_nm=True)
        for line, (text, colour) in enumerate(self._legend(), 1):
            draw_text(painter, 6, line * painter.fontMetrics().lineSpacing(), text, colour)

    def _legend(self) -> list[tuple[str, str]]:
        if self.meshes.busy:
            return [("Meshing…", "white")]
        lines = [
            (
                f"{neuron}{' (selected)' * (neuron == self.session.neuron)}",
                QColor.fromRgbF(*_legible(rgb)).name(),
            )
            for _, rgb, neuron in self._shapes
            if neuron
        ]
        if len(lines) > _MOST_NAMED:
            lines[_MOST_NAMED:] = [(f"and {len(lines) - _MOST_NAMED} more", "white")]
        return lines if self._shapes else [("Select a neuron to see its shape.", "white")]
