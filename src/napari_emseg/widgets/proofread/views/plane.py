"""One of the three planes through the crosshair."""

import numpy as np
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QImage, QMouseEvent, QPainter, QPaintEvent, QPolygonF, QWheelEvent
from qtpy.QtWidgets import QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.drawing.pixels import image_of
from napari_emseg.widgets.proofread.marks import (
    AXIS_COLOURS,
    draw_cross,
    draw_marks,
    draw_scale_bar,
    draw_text,
    round_pen,
)
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.views.base import (
    LEFT,
    WHEEL_STEP,
    WHEEL_ZOOM,
    BaseView,
    position_of,
    shifted,
)
from napari_emseg.widgets.proofread.views.section_look import SectionLook

MOST_SPAN = 400
"""Voxels across a side view. More would need more chunks than a project keeps decoded."""
_FADING_SECTIONS, _SHORT_ARM = 6, 20
_MANY = 2000  # marks of one kind, which then show only in their own section and the next


class PlaneView(BaseView):
    """A plane beside or below napari's canvas.

    Args:
        order: Which of the canvas's axes (across, down, along) are this view's.
    """

    over_napari = False

    def __init__(
        self, session: ProofreadSession, tools: MouseTools, parent: QWidget, order: tuple[int, ...]
    ) -> None:
        super().__init__(session, tools, parent)
        self._order, self._look = order, SectionLook(session, self.over_napari)
        self._picture: QImage | None = None
        self._drawn_for: object = None
        self._wheel = 0
        self.long_arms = not self.over_napari
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent, not self.over_napari)
        for signal in (session.restyled, session.selected):
            signal.connect(self._outdate)

    @property
    def axes(self) -> tuple[int, ...] | None:
        """The axes across, down and along this view, if napari's canvas shows a section."""
        main = self.session.navigator.axes
        return main and tuple(main[index] for index in self._order)

    def pixels_of(self, voxels: np.ndarray) -> np.ndarray:
        """The (x, y) of voxels, as if they lay in this plane."""
        navigator, shown = self.session.navigator, list((self.axes or self._order)[:0:-1])
        return ((voxels - navigator.centre) * navigator.pixels)[..., shown] + self.middle

    def point_at(self, position: np.ndarray) -> np.ndarray:
        """The (z, y, x) under a pixel, not rounded."""
        navigator, shown = self.session.navigator, list((self.axes or self._order)[:0:-1])
        point = np.array(navigator.voxel, float)
        point[shown] = navigator.centre[shown] + (position - self.middle) / navigator.pixels[shown]
        return point

    def drag(self, by: np.ndarray, event: QMouseEvent) -> None:
        if self.tools.paints and event.buttons() == LEFT:
            self.update()
        elif not self.over_napari:
            self._pan(self.point_at(self.middle - by) - self.point_at(self.middle))

    def release(self, event: QMouseEvent) -> None:
        voxel = tuple(np.rint(self.point_at(self.trail[0])).astype(int).tolist())
        if not (axes := self.axes):
            self.tools.refuse("napari's own 3D view and grid take no edits; press G for 3D")
        elif event.button() != LEFT:
            if not self.dragged:
                self.session.navigator.point_at(voxel, axes[1:])
        elif self.tools.paints:
            self.tools.stroke([self.point_at(position) for position in self.trail], axes[0])
        elif self.dragged:
            self.tools.refuse("that was a drag, which pans")
        else:
            self.tools.click(voxel, shifted(event))
            if self.tools.tool == "select":
                self.session.navigator.point_at(voxel, axes[1:])

    def wheelEvent(self, event: QWheelEvent) -> None:
        """As on napari's canvas: it zooms, and with Ctrl it goes through the sections."""
        navigator, turned = self.session.navigator, event.angleDelta().y()
        if event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            self._wheel += turned if event.inverted() else -turned
            steps = int(self._wheel / WHEEL_STEP)
            self._wheel -= steps * WHEEL_STEP
            navigator.step((self.axes or self._order)[0], steps)
        else:
            under = self.point_at(position_of(event))
            navigator.zoom_by(WHEEL_ZOOM ** (turned / WHEEL_STEP))
            self._pan(under - self.point_at(position_of(event)))

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            if not self.over_napari:
                painter.fillRect(self.rect(), Qt.GlobalColor.black)
            if not (axes := self.axes) or self.session.view.closed:
                return
            voxel = np.array(self.session.navigator.voxel)
            try:
                if (picture := self._section(axes, int(voxel[axes[0]]))) is not None:
                    painter.drawImage(0, 0, picture)
            except InputError as error:  # a damaged chunk
                painter.drawText(self.rect(), Qt.TextFlag.TextWordWrap, for_the_window(error))
            if not self.session.bare:
                self._draw_over(painter, axes, voxel)

    def _pan(self, by: np.ndarray) -> None:
        self.session.navigator.pan_to(self.session.navigator.centre + by)

    def _outdate(self) -> None:
        self._drawn_for = None

    def _section(self, axes: tuple[int, ...], section: int) -> QImage | None:
        navigator = self.session.navigator
        centre, pixels, ratio = navigator.centre, navigator.pixels, self.devicePixelRatioF()
        sides = []
        for axis, side in zip(axes[1:], (self.height(), self.width()), strict=True):
            away = ((np.arange(round(side * ratio)) + 0.5) / ratio - side / 2) / pixels[axis]
            voxels = np.floor(centre[axis] + away + 0.5).astype(np.int64)
            seen = (voxels >= 0) & (voxels < self.session.view.shape[axis])
            if not self.over_napari:
                seen &= np.abs(away) <= MOST_SPAN / 2
            sides.append(np.where(seen, voxels, -1))
        wanted = axes, section, sides[0].tobytes(), sides[1].tobytes()
        if wanted != self._drawn_for:
            picture = self._look.pixels(axes, section, sides[0], sides[1], ratio)
            self._picture, self._drawn_for = None if picture is None else image_of(picture), wanted
            if self._picture is not None:
                self._picture.setDevicePixelRatio(ratio)
        return self._picture

    def _draw_over(self, painter: QPainter, axes: tuple[int, ...], voxel: np.ndarray) -> None:
        across, down, along = axes
        arm = 1e5 if self.long_arms else _SHORT_ARM
        arms = {down: np.array([0, arm]), along: np.array([arm, 0])}
        painter.setOpacity(0.75)
        draw_cross(painter, self.pixels_of(voxel), arms)
        painter.setOpacity(1)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for marks in self.session.marks_in_order():
            points = marks.points
            away = np.abs(points[:, across] - voxel[across])
            if not marks.joined:
                near = np.flatnonzero(away < (_FADING_SECTIONS if len(away) < _MANY else 1.5))
                points, away = points[near], away[near]
            strength = np.where(away < 0.5, 1, 0.5 * (1 - away / _FADING_SECTIONS))
            draw_marks(painter, marks, self.pixels_of(points), strength)
        if self.tools.paints and len(self.trail) > 1:
            pixels = np.abs(self.session.navigator.pixels[[down, along]])
            painter.setPen(round_pen("#90ffffff", (2 * self.tools.radius - 1) * pixels.min()))
            painter.drawPolyline(QPolygonF([QPointF(*position) for position in self.trail]))
        draw_text(painter, 6, 16, f"{'zyx'[across]} {voxel[across]}", AXIS_COLOURS[across])
        draw_text(painter, self.width() - 32, 16, f"{'zyx'[along]} →", AXIS_COLOURS[along])
        draw_text(painter, 6, self.height() - 8, f"{'zyx'[down]} ↓", AXIS_COLOURS[down])
        size = self.session.project.voxel_size
        pixel = (size[along] if size else 1) / abs(self.session.navigator.pixels[along])
        draw_scale_bar(painter, self.rect(), pixel, in_nm=size is not None)


class CanvasView(PlaneView):
    """A clear sheet over napari's canvas, which goes on drawing all layers, panning and zooming."""

    over_napari = True

    def __init__(self, session: ProofreadSession, tools: MouseTools, canvas: QWidget) -> None:
        super().__init__(session, tools, canvas, (0, 1, 2))
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.resize(canvas.size())
        canvas.installEventFilter(self)

    def eventFilter(self, canvas: QWidget, event: QEvent) -> bool:
        """The mouse is read here, so that the tools work whichever layer is active."""
        kind = event.type()
        if kind == QEvent.Type.Resize:
            self.resize(event.size())
        elif self.isVisible() and (handle := _HANDLERS.get(kind)):
            editing = self.tools.tool != "select"
            handle(self, event)
            # Else napari would pan under a stroke, and zoom at two quick seeds.
            return (editing and kind == QEvent.Type.MouseButtonDblClick) or (
                self.tools.paints and kind != QEvent.Type.MouseMove and event.button() == LEFT
            )
        return False


_HANDLERS = {
    QEvent.Type.MouseButtonPress: BaseView.mousePressEvent,
    QEvent.Type.MouseButtonDblClick: BaseView.mouseDoubleClickEvent,
    QEvent.Type.MouseMove: BaseView.mouseMoveEvent,
    QEvent.Type.MouseButtonRelease: BaseView.mouseReleaseEvent,
}
