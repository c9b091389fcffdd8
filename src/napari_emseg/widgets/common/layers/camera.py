"""What the canvas shows: finding that out, and going elsewhere."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from napari import Viewer
from napari.layers import Layer
from numpy.typing import ArrayLike

from napari_emseg.core.blocks import Box, middle_box, moved


def box_in_view(
    viewer: Viewer, layer: Layer, shape: Sequence[int], widest: ArrayLike | None = None
) -> Box | None:
    """The voxels on screen of a (z, y, x) volume under `layer`, if a section of it shows.

    Args:
        widest: Of a wider view, only so much of its middle.
    """
    dims, camera = viewer.dims, viewer.scene.camera
    shown = list(dims.displayed)
    if len(shown) != 2 or min(shown) < dims.ndim - layer.ndim:
        return None
    half, corners = np.array(viewer.canvas.size) / (2 * camera.zoom), []
    for signs in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
        point = np.array(dims.point, float)
        point[shown] = camera.center[-2:] + half * signs
        corners.append((0, *layer.world_to_data(point))[-3:])
    low, high = np.rint(np.min(corners, axis=0)), np.rint(np.max(corners, axis=0)) + 1
    low, high = (np.clip(end, 0, shape).astype(int) for end in (low, high))
    if np.any(high <= low):
        return None
    return moved(middle_box((high - low).tolist(), shape if widest is None else widest), low)


def go_to(viewer: Viewer, layer: Layer, voxel: tuple[int, ...], span: int | None = None) -> None:
    """Centre the view on a (z, y, x) voxel of `layer`, zoomed so that about `span` voxels show."""
    if span is not None:
        viewer.scene.camera.zoom = min(viewer.canvas.size) / (span * min(layer.scale[-2:]))
    world = layer.data_to_world(voxel[-layer.ndim :])
    first = viewer.dims.ndim - len(world)
    viewer.dims.point = (*viewer.dims.point[:first], *world)  # at once: each change redraws
    centre = tuple(viewer.dims.point[axis] for axis in viewer.dims.displayed)
    viewer.scene.camera.center = centre  # type: ignore[assignment]  # of two or three axes


@contextmanager
def view_kept(viewer: Viewer, layer: Layer) -> Iterator[None]:
    """Show the same part of `layer` after its scale has changed."""
    dims, camera = viewer.dims, viewer.scene.camera
    middle = np.array(dims.point, float)
    middle[list(dims.displayed)] = camera.center[-len(dims.displayed) :]
    voxels = [layer.world_to_data(point) for point in (dims.point, middle)]
    pixels = camera.zoom * layer.scale[-1]
    yield
    point, centre = ((*dims.point[: -layer.ndim], *layer.data_to_world(v)) for v in voxels)
    dims.point, camera.zoom = point, pixels / layer.scale[-1]
    camera.center = tuple(centre[axis] for axis in dims.displayed)  # type: ignore[assignment]


def go_to_section(viewer: Viewer, layer: Layer, z: int) -> None:
    """Show a section of `layer`, and leave the view within it as it is."""
    if layer.ndim == 3:
        viewer.dims.set_point(viewer.dims.ndim - 3, layer.data_to_world((z, 0, 0))[0])


def turn_to(viewer: Viewer, axis: int) -> None:
    """Show the sections across one of z, y and x."""
    dims = viewer.dims
    across = dims.ndim - 3 + axis
    others = [a for a in range(dims.ndim) if a != across]
    if dims.ndim > 2 and dims.order != (order := (*others[:-2], across, *others[-2:])):
        dims.order = order
