"""Reading what to draw from the viewer, into sections and surfaces that a worker can keep."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

import fastremap
import numpy as np
from bioimage_cpp.mesh import smooth_mesh
from napari import Viewer
from napari.layers import Image, Labels, Layer

from napari_emseg.core.blocks import Box, blocks, bounding_box, corner_of, moved, shape_of, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.progress import Progress, reported
from napari_emseg.core.volume import Volume
from napari_emseg.measure.shapes import Mesh, mesh_of
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.widgets.common.dock.docking import opened_dock
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.colours import frozen_colours
from napari_emseg.widgets.common.layers.volumes import volume_of
from napari_emseg.widgets.figures.sections import Greys, Overlay, Window, spacing_of

MOST_NEURONS = 500
_VOXELS_IN_ALL, _VOXELS_EACH = 100_000_000, (500_000, 16_000_000)
_SMOOTHING_ROUNDS = 6
_BLOCK = (64, 256, 256)


def stack_of(layer: Layer) -> Volume:
    """A layer's volume as (z, y, x)."""
    volume = volume_of(layer)
    if layer.ndim > 3 or getattr(layer, "rgb", False):
        raise InputError(
            f"the layer {layer.name} is no plain stack", "choose one of z, y and x alone"
        )
    return volume if layer.ndim == 3 else dataclasses.replace(volume, data=volume.data[...][None])


def greys_of(layer: Image) -> Greys:
    """An image as its layer shows it."""
    colours = layer.colormap.map(np.linspace(0, 1, 256) ** layer.gamma)[:, :3]
    low, high = layer.contrast_limits
    return Greys(
        stack_of(layer), (float(low), float(high)), np.rint(255 * colours).astype(np.uint8)
    )


def overlay_of(layer: Labels) -> Overlay:
    """Labels as their layer shows them."""
    return Overlay(stack_of(layer), frozen_colours(layer), layer.opacity, bool(layer.contour))


def window_on(viewer: Viewer, layer: Layer) -> Window:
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
    """The (z, y, x) directions of down, right and away on the canvas."""
    dims, camera = viewer.dims, viewer.scene.camera
    order = [axis - dims.ndim + 3 for axis in dims.order[-3:]]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    if dims.ndisplay == 2:
        down, right = np.eye(3)[order[1:]]
        # Later sections lie behind, as in Proofread and in exports. napari's 3D mirrors that.
        return np.array([down, right, np.cross(down, right)])
    away, up = np.array(camera.view_direction), np.array(camera.up_direction)
    view = np.zeros((3, 3))
    view[:, order] = -up, np.cross(away, up) * (1 if camera.handedness == "right" else -1), away
    return view


def view_in_proofread(viewer: Viewer) -> np.ndarray | None:
    """The same for the Proofread dock's own 3D view, if it has one."""
    dock = opened_dock(viewer, "Proofread")
    if dock is None or dock.panel is None:
        return None
    right, down, away = dock.panel.views.shapes.turn
    return np.array([down, right, away])


def ids_in_text(text: str) -> list[int]:
    """Whole numbers between commas or spaces, each once."""
    words = [word for word in re.split(r"[\s,;]+", text) if word]
    for word in words:
        if not re.fullmatch("[0-9]{1,20}", word) or not 0 < int(word) < 2**64:
            raise InputError(f"{word} is not a neuron's id", "list whole numbers, such as 12, 340")
    ids = list(dict.fromkeys(map(int, words)))
    if len(ids) > MOST_NEURONS:
        raise InputError(f"{len(ids):,} neurons are too many to draw", f"list up to {MOST_NEURONS}")
    return ids


def meshes_of(
    labels: Array | Snapshot, chosen: Sequence[int] | int, spacing: np.ndarray, progress: Progress
) -> dict[int, Mesh]:
    """Smoothed meshes by id, of the `chosen` ids, or of so many of the largest neurons."""
    finder = _in_project if isinstance(labels, Snapshot) else partial(_in_volume, progress=progress)
    masks = finder(labels, chosen)  # type: ignore[arg-type]
    if not masks:
        raise InputError("that layer has no neurons", "choose another")
    most, meshes = int(np.clip(_VOXELS_IN_ALL / len(masks), *_VOXELS_EACH)), {}
    for neuron in reported(list(masks), "Making surfaces", progress):
        points, faces = mesh_of(*masks[neuron], spacing, most)
        meshes[neuron] = Mesh(smooth_mesh(points, points, faces, _SMOOTHING_ROUNDS)[0], faces)
    return meshes


def _in_project(snapshot: Snapshot, chosen: Sequence[int] | int) -> dict[int, tuple[Array, Box]]:
    bodies = np.flatnonzero(snapshot.sizes[1:]) + 1
    rows = _rows_of(chosen, snapshot.ids[bodies], snapshot.sizes[bodies])
    return {int(snapshot.ids[body]): snapshot.mask_of(body) for body in bodies[rows].tolist()}


def _in_volume(
    labels: Array, chosen: Sequence[int] | int, progress: Progress
) -> dict[int, tuple[Array, Box]]:
    tiling = [block.core for block in blocks(labels.shape, _BLOCK, (0, 0, 0))]
    sizes: Counter[int] = Counter()
    present = []
    for box in reported(tiling, "Finding the neurons", progress):
        found, counts = fastremap.unique(np.asarray(labels[box]), return_counts=True)
        sizes.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
        present.append(found.astype(np.uint64))
    ids = np.array([neuron for neuron in sizes if neuron > 0], np.uint64)
    ids = ids[_rows_of(chosen, ids, np.array([sizes[neuron] for neuron in ids.tolist()]))]
    parts: dict[int, list[Box]] = {neuron: [] for neuron in ids.tolist()}
    for box, found in reported(list(zip(tiling, present, strict=True)), "Measuring", progress):
        if here := np.intersect1d(ids, found).tolist():
            block = np.asarray(labels[box])
            for neuron in here:
                parts[neuron].append(moved(bounding_box(block == neuron), corner_of(box)))
    return {neuron: (_Mask(labels, neuron), _around(boxes)) for neuron, boxes in parts.items()}


def _rows_of(chosen: Sequence[int] | int, ids: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    if isinstance(chosen, int):
        return np.argsort(-sizes, kind="stable")[:chosen]
    rows = np.flatnonzero(np.isin(ids.astype(np.uint64), np.array(chosen, np.uint64)))
    if absent := set(chosen) - set(ids[rows].tolist()):
        raise InputError(f"there is no neuron {min(absent)} in that layer", "take it off the list")
    return rows


def _around(boxes: list[Box]) -> Box:
    return tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*boxes, strict=True)
    )


class _Mask(LazyArray):
    def __init__(self, labels: Array, neuron: int) -> None:
        super().__init__(labels.shape, bool)
        self._labels, self._neuron = labels, neuron

    def read(self, box: Box) -> np.ndarray:
        return np.asarray(self._labels[box]) == self._neuron
