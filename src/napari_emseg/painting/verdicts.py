"""Accepting and rejecting objects, by dots of paint in them.

So a verdict is kept, undone and learnt from as any stroke is, and outlives the objects' ids.
"""

import numpy as np

from napari_emseg.core.volume import VoxelSize
from napari_emseg.painting.strokes import Strokes
from napari_emseg.pipeline.steps.objects import Objects

# How many dots, over what share of the width. Solid discs would outweigh the strokes, and so many
# against the class would teach the model to find nothing.
_DOTS = {True: (60, 0.9), False: (8, 0.6)}
_RIM = 0.15
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def verdicts_on(
    objects: Objects, strokes: Strokes, name: str, size: VoxelSize
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each object has paint of its class `name`, and whether it has only other paint.

    Paint on its rim does not count, as that may be meant for what lies around it.
    """
    labels, painted = objects.labels[...], strokes.painted()
    inside = labels.ravel()[painted.voxels] > 0
    voxels = np.array(np.unravel_index(painted.voxels[inside], labels.shape))
    ids, own = labels[tuple(voxels)], painted.classes[inside] == painted.names.index(name)
    rims, inner = _RIM * objects.widths[np.searchsorted(objects.ids, ids)], np.ones(len(ids), bool)
    for axis, sign in ((1, -1), (1, 1), (2, -1), (2, 1)):
        beside = voxels.copy()
        beside[axis] += sign * (rims // size[axis]).astype(int)
        inner &= labels.ravel()[np.ravel_multi_index(tuple(beside), labels.shape, "clip")] == ids
    right = np.isin(objects.ids, ids[inner & own])
    return right, np.isin(objects.ids, ids[inner]) & ~right


def dots_on(
    objects: Objects, row: int, right: bool, strokes: Strokes, size: VoxelSize
) -> tuple[np.ndarray, ...]:
    """The z, y and x of unpainted voxels that lie evenly around an object's widest place."""
    count, share = _DOTS[right]
    turns, (z, *centre) = np.arange(count), objects.places[row].tolist()
    spiral = np.sqrt(turns / count) * np.exp(1j * _GOLDEN_ANGLE * turns)
    steps = np.column_stack([spiral.imag, spiral.real]) * share * objects.widths[row] / 2 / size[1:]
    dots = np.unique(np.rint(centre + steps).astype(int), axis=0).tolist()
    _, height, width = strokes.shape
    free = [
        (z, y, x) for y, x in dots if 0 <= y < height and 0 <= x < width and not strokes[z, y, x]
    ]
    return tuple(np.array(free, int).reshape(-1, 3).T)
