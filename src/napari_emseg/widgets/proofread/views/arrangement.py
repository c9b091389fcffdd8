"""The views around napari's canvas, and which of them show."""

from napari import Viewer
from napari.qt import QtViewer
from napari.utils.events import Event
from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QApplication, QGridLayout, QWidget

from napari_emseg.proofread import FOUR, ONE, SHAPES
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.drawing.sections import load_kernel
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.views.plane import MOST_SPAN, CanvasView, PlaneView
from napari_emseg.widgets.proofread.views.shapes import ShapeView

_INSET_SIDE, _INSET_SHARE, _ANY_SIZE = 260, 0.38, 2**24 - 1
_LOOKS = (
    "opacity",
    "visible",
    "contrast_limits",
    "gamma",
    "data",
    "inserted",
    "removed",
    "reordered",
)


def canvas_of(viewer: Viewer) -> QWidget:
    """The widget on which napari draws a viewer's layers."""
    windows = QApplication.topLevelWidgets()
    shown = (one for window in windows for one in window.findChildren(QtViewer))
    return next(one for one in shown if one.viewer is viewer).canvas.native


class Views(QObject):
    """Lays out one section, four linked views, or 3D alone.

    napari's canvas is always one of the planes. It only shares its place in the window, so that
    its layers, camera and OpenGL context stay as they are.
    """

    changed = Signal()

    def __init__(self, session: ProofreadSession, tools: MouseTools) -> None:
        super().__init__()
        self._session, self.canvas = session, canvas_of(session.viewer)
        frame = self.canvas.parentWidget()
        self.main = CanvasView(session, tools, self.canvas)
        self.beside = PlaneView(session, tools, frame, (2, 1, 0))
        self.below = PlaneView(session, tools, frame, (1, 0, 2))
        self.shapes = ShapeView(session, tools, frame)
        self.layout, self._sections = ONE, ONE
        self._inset = self._resting = self.quartered = False
        self._column, self._grid = frame.layout(), QGridLayout()
        self._index = self._column.indexOf(self.canvas)
        self._column.removeWidget(self.canvas)
        self._column.insertLayout(self._index, self._grid, 1)
        self._grid.setSpacing(2)
        for view, row, column in ((self.canvas, 0, 0), (self.beside, 0, 1), (self.below, 1, 0)):
            self._grid.addWidget(view, row, column)
        self._grid.setRowStretch(0, 1)
        self._grid.setColumnStretch(0, 1)
        self._tools = tools
        tools.chosen.connect(self._follow_tool)
        session.restyled.connect(self._follow_parts)
        session.viewer.layers.events.connect(self._follow_layers)
        self._arrange()
        self._loading = Runner(self)
        self._loading.start(lambda _: load_kernel(), lambda _: None)

    @property
    def under_mouse(self) -> PlaneView:
        """The plane that the mouse is over, or else napari's canvas."""
        return next((view for view in (self.beside, self.below) if view.underMouse()), self.main)

    def toggle(self, layout: str) -> None:
        """Show four views or 3D alone. If that is on already, go back to what was before."""
        back = ONE if layout == FOUR else self._sections
        self.show(back if layout == self.layout else layout)

    def show(self, layout: str) -> None:
        """Change to one of the `LAYOUTS`."""
        navigator = self._session.navigator
        if layout == FOUR and self._sections == ONE:
            navigator.point_at(navigator.in_view)
        self.layout, self._sections = layout, self._sections if layout == SHAPES else layout
        self._arrange()

    def show_sections(self) -> None:
        """Leave 3D alone, for something that must be seen in the image."""
        self.show(self._sections)

    def rest(self, resting: bool) -> None:
        """While another dock is in front, it has napari's canvas to itself."""
        if resting != self._resting:
            self._resting = resting
            self._arrange()

    def close(self) -> None:
        """Give the canvas its place back."""
        self.rest(True)
        self._session.viewer.layers.events.disconnect(self._follow_layers)
        self.shapes.meshes.close()
        self.canvas.removeEventFilter(self.main)
        self._grid.removeWidget(self.canvas)
        self._column.removeItem(self._grid)
        self._column.insertWidget(self._index, self.canvas, 1)
        for part in (self._grid, self.main, self.beside, self.below, self.shapes):
            part.deleteLater()

    def _arrange(self) -> None:
        grid, shapes, layout = self._grid, self.shapes, ONE if self._resting else self.layout
        four, inset = layout == FOUR, layout == ONE and self._inset and not self._resting
        grid.removeWidget(shapes)
        shapes.setMinimumSize(1, 1)
        shapes.setMaximumSize(_ANY_SIZE, _ANY_SIZE)
        if inset:
            frame = self.canvas.parentWidget()
            side = min(_INSET_SIDE, round(_INSET_SHARE * min(frame.width(), frame.height())))
            shapes.setFixedSize(side, side)
            grid.addWidget(shapes, 0, 0, Qt.AlignmentFlag.AlignBottom | Qt.AlignmentFlag.AlignRight)
        else:
            grid.addWidget(shapes, four, four)
        grid.setRowStretch(1, four)
        grid.setColumnStretch(1, four)
        for view in (self.beside, self.below):
            view.setVisible(four)
        self.main.setVisible(not self._resting)
        self.main.long_arms = four
        shapes.setVisible(inset or layout != ONE)
        shapes.raise_()
        shapes.meshes.switch(not shapes.isHidden())
        self._column.activate()
        self._keep_the_field(self._sections == FOUR and not self._resting)
        self.main.update()
        self.changed.emit()

    def _keep_the_field(self, quartered: bool) -> None:
        """A view of half the size shows the same tissue, as far as the side views can."""
        navigator = self._session.navigator
        if quartered != self.quartered:
            self.quartered = quartered
            factor = 0.5 if quartered else 2.0
            if quartered and max(self._session.view.shape) > MOST_SPAN:
                pixels = abs(navigator.pixels).min()
                factor = max(factor, max(self.beside.middle) * 2 / (MOST_SPAN * pixels))
            navigator.zoom_by(factor)

    def _follow_parts(self) -> None:
        """A single view gets a small 3D one in its corner, for a question or a split."""
        if (inset := self._session.highlighted is not None) != self._inset:
            self._inset = inset
            self._arrange()

    def _follow_tool(self) -> None:
        if self._tools.paints:
            self.show_sections()

    def _follow_layers(self, event: Event) -> None:
        if event.type in _LOOKS:
            self._session.restyled.emit()
