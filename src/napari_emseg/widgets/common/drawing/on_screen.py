"""What the canvas shows, taken from its layers so that a worker can draw it."""

import dataclasses
from collections.abc import Container

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer

from napari_emseg.core.blocks import corner_of, shape_of, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import Volume
from napari_emseg.proofread import Snapshot
from napari_emseg.widgets.common.drawing.pixels import packed
from napari_emseg.widgets.common.drawing.sections import Greys, Overlay, Section, Window, spacing_of
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.colours import frozen_colours
from napari_emseg.widgets.common.layers.project_view import ProjectView
from napari_emseg.widgets.common.layers.volumes import volume_of


def section_on_screen(viewer: Viewer, raw: Layer | None, labels: Layer | None) -> Section:
    """An image, labels or both, as far as they are on screen."""
    base = labels if raw is None else raw
    assert base is not None
    return Section(
        _window_on(viewer, base),
        _greys_of(raw) if isinstance(raw, Image) else None,
        overlay_of(labels) if isinstance(labels, Labels) else None,
    )


def stack_of(layer: Layer) -> Volume:
    """A layer's volume as (z, y, x)."""
    volume = volume_of(layer)
    if layer.ndim > 3 or getattr(layer, "rgb", False):
        raise InputError(
            f"the layer {layer.name} is no plain stack", "choose one of z, y and x alone"
        )
    return volume if layer.ndim == 3 else dataclasses.replace(volume, data=volume.data[...][None])


def _greys_of(layer: Image) -> Greys:
    """An image as its layer shows it."""
    colours = layer.colormap.map(np.linspace(0, 1, 256))[:, :3]
    low, high = layer.contrast_limits
    return Greys(stack_of(layer), (float(low), float(high)), layer.gamma, packed(colours))


def overlay_of(layer: Labels) -> Overlay:
    """Labels as their layer shows them."""
    volume = stack_of(layer)
    if isinstance(view := layer.data, ProjectView) and view.hidden_types:
        snapshot = view.project.snapshot()
        ids = snapshot.ids * ~of_types(snapshot, view.hidden_types)
        volume = dataclasses.replace(volume, data=dataclasses.replace(snapshot, ids=ids).labels)
    return Overlay(volume, frozen_colours(layer), layer.opacity, bool(layer.contour))


def of_types(snapshot: Snapshot, types: Container[str]) -> np.ndarray:
    """For each body, whether its type is one of these."""
    among = np.full(len(snapshot.ids), "" in types)
    among[list(snapshot.annotations)] = [one.type in types for one in snapshot.annotations.values()]
    return among


def _window_on(viewer: Viewer, layer: Layer) -> Window:
    """The part of `layer` that is on screen. If no section of it is, a whole one in x and y."""
    volume, dims = stack_of(layer), viewer.dims
    box, shown = box_in_view(viewer, layer, volume.data.shape), [1, 2]
    if box is None:
        box = whole(volume.data.shape)
    else:
        shown = [axis - dims.ndim + 3 for axis in dims.displayed]
    across, spacing = 3 - sum(shown), spacing_of(volume)
    index = round((0, *layer.world_to_data(dims.point))[-3:][across])
    depth = volume.offset[across] + spacing[across] * np.clip(
        index, 0, volume.data.shape[across] - 1
    )
    start = volume.offset + (corner_of(box) - 0.5) * spacing
    extent = np.multiply(shape_of(box), spacing)
    return Window((across, shown[0], shown[1]), start[shown], extent[shown], depth)


def view_of(viewer: Viewer) -> np.ndarray:
    """The (z, y, x) directions of right, down and away on the canvas."""
    dims, camera = viewer.dims, viewer.scene.camera
    order = [axis - dims.ndim + 3 for axis in dims.order[-3:]]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    if dims.ndisplay == 2:
        down, right = np.eye(3)[order[1:]]
        # Later sections lie behind, as in Proofread and in exports. napari's 3D mirrors that.
        return np.array([right, down, np.cross(down, right)])
    away, up = np.array(camera.view_direction), np.array(camera.up_direction)
    view = np.zeros((3, 3))
    view[:, order] = np.cross(away, up) * (1 if camera.handedness == "right" else -1), -up, away
    return view
