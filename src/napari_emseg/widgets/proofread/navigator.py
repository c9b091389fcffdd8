"""Where the views are. napari's own sliders and camera hold it, so any dock can move them all."""

import math
from collections.abc import Sequence

import numpy as np
from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.blocks import Box, grown, shape_of, whole
from napari_emseg.proofread import Viewpoint, Voxel
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.camera import box_in_view, turn_to

_MOST_PLACES = 200
_MARGIN = 0.9  # the share of a view in which the crosshair may move before the view follows
_MUCH_OUT_OF_SIGHT = 500_000  # voxels of a section


class Navigator(QObject):
    """The crosshair, the middle and the zoom that the views share, and the way back."""

    moved = Signal()

    def __init__(self, viewer: Viewer, layer: Layer) -> None:
        super().__init__()
        self._viewer, self._layer, self._camera = viewer, layer, viewer.scene.camera
        self._last = np.array(layer.data.shape) - 1
        self._centre, self._section = self._last / 2, -1
        self.behind: list[Viewpoint] = []
        self.ahead: list[Viewpoint] = []
        self.filling = Runner(self)
        """Reads the part of a section that a jump has left out of sight."""
        self.filling.failed.connect(self._redraw)  # which meets the fault again, and tells of it
        dims, camera = viewer.dims.events, self._camera.events
        self._events = (
            *(dims.point, dims.order, dims.ndisplay, viewer.canvas.grid.events.enabled),
            *(camera.center, camera.zoom, camera.orientation),
        )
        self._placement_events = layer.events.scale, layer.events.translate, layer.events.affine
        for event in self._events:
            event.connect(self._follow)
        for event in self._placement_events:
            event.connect(self._measure)
        self._measure()

    def close(self) -> None:
        """Stop following the viewer."""
        self.filling.cancel()
        for event in (*self._events, *self._placement_events):
            event.disconnect(self)

    @property
    def axes(self) -> tuple[int, ...] | None:
        """The axes across, down and along napari's canvas, if that shows one section."""
        dims = self._viewer.dims
        shown = [axis - dims.ndim + 3 for axis in dims.displayed]
        if len(shown) != 2 or min(shown) < 0 or dims.ndim < 3 or self._viewer.canvas.grid.enabled:
            return None
        return 3 - sum(shown), *shown

    @property
    def voxel(self) -> Voxel:
        """The crosshair."""
        point = np.array((0, *self._viewer.dims.point)[-3:])
        voxel = np.rint((point - self._origin) / self._step).clip(0, self._last)
        return tuple(voxel.astype(int).tolist())

    @property
    def centre(self) -> np.ndarray:
        """The middle of the views, in voxels."""
        return self._centre.copy()

    @property
    def pixels(self) -> np.ndarray:
        """The size on screen of a voxel along z, y and x. Negative for an axis that is flipped."""
        pixels, (down, right) = self._step * self._camera.zoom, self._camera.orientation2d
        if axes := self.axes:
            pixels[list(axes[1:])] *= (1 if down == "down" else -1), (1 if right == "right" else -1)
        return pixels

    @property
    def place(self) -> Viewpoint:
        """All that is needed to come back here."""
        zoom = float(abs(self.pixels[2]))
        return Viewpoint(self.voxel, tuple(self._centre.tolist()), zoom, (self.axes or (0,))[0])

    @property
    def in_view(self) -> Voxel:
        """The crosshair, or the middle of the canvas if it has been panned away from that."""
        voxel = np.array(self.voxel)
        if (axes := self.axes) and self._astray(voxel)[shown := list(axes[1:])].any():
            voxel[shown] = np.rint(self._centre.clip(0, self._last))[shown]
        return tuple(voxel.tolist())

    def point_at(self, voxel: Voxel, held: Sequence[int] = ()) -> None:
        """Move the crosshair. The views pan only if it would leave them, and never along `held`."""
        inside = np.clip(voxel, 0, self._last)
        self._set_point(inside)
        astray = self._astray(inside)
        astray[list(held)] = False
        if astray.any():
            self.pan_to(np.where(astray, inside, self._centre))

    def step(self, axis: int, by: int) -> None:
        """Go through the sections across `axis`, and leave the view within them as it is."""
        voxel = tuple(at + by * (a == axis) for a, at in enumerate(self.voxel))
        self.point_at(voxel, [other for other in range(3) if other != axis])

    def pan_to(self, centre: np.ndarray) -> None:
        """Move the middle of the views."""
        self._centre = np.array(centre, float)
        if axes := self.axes:
            self._camera.center = tuple((self._origin + centre * self._step)[list(axes[1:])])
        self.moved.emit()

    def zoom_by(self, factor: float) -> None:
        """Enlarge every section about its middle."""
        self._camera.zoom *= factor

    def go_to(self, voxel: Voxel, span: int | None = None, axis: int | None = None) -> None:
        """Jump to a voxel, with `span` voxels in view, on the sections across `axis`."""
        here = self.place
        zoom = min(self._viewer.canvas.size) / span if span else here.zoom
        there = Viewpoint(voxel, voxel, zoom, here.axis if axis is None else axis)
        if there != here:
            self.behind, self.ahead = [*self.behind[-_MOST_PLACES:], here], []
        self.show(there)

    def retrace(self, back: bool) -> None:
        """Go back to where the last jump started, or forward again."""
        source, target = (self.behind, self.ahead) if back else (self.ahead, self.behind)
        target.append(self.place)
        self.show(source.pop())

    def turn(self, axis: int) -> None:
        """Show the section across `axis` through the crosshair."""
        self.show(self.place._replace(axis=axis))

    def show(self, place: Viewpoint) -> None:
        """Go to a place, and leave the way back as it is."""
        viewer = self._viewer
        if (self.axes or (None,))[0] != place.axis:
            viewer.dims.ndisplay, viewer.canvas.grid.enabled = 2, False
            turn_to(viewer, place.axis)
        self._camera.zoom = place.zoom / abs(self._step[2])
        self.pan_to(np.array(place.centre))
        self._show_section(place.voxel, place.axis)
        self._centre = np.array(place.centre, float)  # which a new section may have moved
        self.moved.emit()

    def _show_section(self, voxel: Voxel, axis: int) -> None:
        """napari reads all of a section, so a large one is first given only where it shows."""
        view, at = self._layer.data, int(np.clip(voxel[axis], 0, self._last[axis]))

        def in_section(box: Box) -> Box:
            return (*box[:axis], slice(at, at + 1), *box[axis + 1 :])

        section = in_section(whole(view.shape))
        seen = box_in_view(self._viewer, self._layer, view.shape)
        seen = in_section(grown(seen, 1, view.shape)) if seen else section
        in_part = math.prod(shape_of(section)) - math.prod(shape_of(seen)) > _MUCH_OUT_OF_SIGHT
        with view.only(seen if in_part else None):
            self._set_point(np.array(voxel))
        if in_part:
            labels = view.project.labels  # which keeps the chunks that it has read
            self.filling.start(lambda _: labels[section], self._redraw)

    def _redraw(self, _: object) -> None:
        self._layer.refresh(extent=False)

    def _set_point(self, voxel: np.ndarray) -> None:
        dims = self._viewer.dims
        dims.point = (*dims.point[:-3], *(self._origin + voxel * self._step).tolist())

    def _astray(self, voxel: np.ndarray) -> np.ndarray:
        """For each axis, whether the voxel lies beyond the edge of a view along it."""
        height, width = self._viewer.canvas.size
        room = np.full(3, min(height, width))
        if axes := self.axes:
            room[list(axes[1:])] = height, width
        return np.abs((voxel - self._centre) * self.pixels) > _MARGIN * room / 2

    def _measure(self) -> None:
        self._origin = np.array(self._layer.data_to_world((0, 0, 0)))
        self._step = np.array(self._layer.data_to_world((1, 1, 1))) - self._origin
        self._follow()

    def _follow(self) -> None:
        if axes := self.axes:
            across, *shown = axes
            middle = np.array(self._camera.center[-2:])
            self._centre[shown] = (middle - self._origin[shown]) / self._step[shown]
            section, self._section = self._section, (voxel := self.voxel)[across]
            if section != self._section and self._astray(np.array(voxel))[across]:
                self._centre[across] = self._section  # napari's slider has left the side views
        self.moved.emit()
