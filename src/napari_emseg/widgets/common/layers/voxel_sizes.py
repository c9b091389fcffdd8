"""Giving layers a voxel size, as their scale and units, so that all made from them has it."""

import itertools
from collections.abc import Sequence

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer
from numpy.typing import ArrayLike

from napari_emseg.core.volume import VoxelSize
from napari_emseg.widgets.common.layers.camera import view_kept
from napari_emseg.widgets.common.layers.volumes import THICKNESS, name_axes, place_of, source_of


def set_voxel_size(
    viewer: Viewer, layer: Layer, size: VoxelSize, offset: ArrayLike | None = None
) -> None:
    """Give it to `layer`, and to those that lie on its voxels, which keep their places on it.

    Args:
        offset: Where `layer` then lies, in nm. By default, as many voxels from the origin as now.
    """
    old, origin = place_of(layer)
    stretch = np.divide(size, old or 1)
    start = origin * stretch if offset is None else offset
    others = [x for x in viewer.layers if place_of(x).voxel_size == old and _lies_on(x, layer)]
    with view_kept(viewer, layer):
        for other in others:
            _place(other, size, start + np.subtract(place_of(other).offset, origin) * stretch)


def share_voxel_size(viewer: Viewer, layers: Sequence[Layer]) -> None:
    """Of layers that are used together, each with no size takes that of one that it lies on."""
    for layer, other in itertools.permutations(layers, 2):
        (own, shift), (size, origin) = place_of(layer), place_of(other)
        if own is None and size is not None and _lies_on(layer, other):
            # With the same scale it lacks only the units. Else its shift counts from the other.
            start = 0 if _same_scale(layer, other) else origin
            set_voxel_size(viewer, layer, size, np.multiply(shift, size) + start)


def _lies_on(layer: Layer, other: Layer) -> bool:
    """An image of another shape may be of another tissue, unless it has been moved into place."""
    if _first_source(layer) is _first_source(other):
        return True
    if not isinstance(layer, Image | Labels):
        return _same_scale(layer, other)
    if _shape(layer) == _shape(other):
        return True
    moved = bool(layer.translate.any()) and place_of(layer).offset != place_of(other).offset
    return moved and (_same_scale(layer, other) or bool(np.all(layer.scale == 1)))


def _first_source(layer: Layer) -> Layer:
    source = source_of(layer)
    return layer if source is None else _first_source(source)


def _shape(layer: Layer) -> tuple[int, ...]:
    return (1, *layer.data.shape[: layer.ndim])[-3:]


def _same_scale(layer: Layer, other: Layer) -> bool:
    axes = min(layer.ndim, other.ndim, 3)
    return np.allclose(layer.scale[-axes:], other.scale[-axes:], atol=0)


def _place(layer: Layer, size: VoxelSize, offset: ArrayLike) -> None:
    axes = min(layer.ndim, 3)
    if axes == 2:
        layer.metadata[THICKNESS] = size[0]
    layer.translate = np.r_[layer.translate[:-axes], np.asarray(offset)[-axes:]]
    layer.scale = np.r_[layer.scale[:-axes], np.copysign(size[-axes:], layer.scale[-axes:])]
    layer.units = (*layer.units[:-axes], *("nm",) * axes)
    name_axes(layer, layer)
