"""Where the next stroke would teach most, and a few to start from."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import skeletonize

from napari_emseg.boundaries.pixels.store import Tile, tiles_over
from napari_emseg.core.blocks import box_at, shape_of
from napari_emseg.painting.strokes import Strokes

_OTHER_TILES = 6
_PATCH = 6.0  # every border is doubtful along a thin line, so only a doubtful area counts
_CLEARANCE = 12
_EXAMPLES, _EXAMPLE_REACH = 12, 12
_SURELY, _SURELY_NOT = 0.6, 0.15


def elsewhere(shape: Sequence[int], axis: int, turn: int) -> list[Tile]:
    """A few tiles from all over the volume, and other ones at each `turn`."""
    voxels = np.random.default_rng(turn).integers(shape, size=(_OTHER_TILES, 3)).tolist()
    return [tiles_over(box_at(voxel), axis)[0] for voxel in voxels]


def example_strokes(membranes: np.ndarray) -> np.ndarray:
    """Short strokes, of 1 along the ridges of a 2D map of membranes and of 2 away from them."""
    rng, strokes = np.random.default_rng(0), np.zeros(membranes.shape, np.uint8)
    y, x = np.indices(membranes.shape)
    inside = ndimage.binary_erosion(membranes < _SURELY_NOT, iterations=2)
    for number, allowed in ((1, skeletonize(membranes > _SURELY)), (2, inside)):
        places = np.argwhere(allowed)
        for row, column in rng.permutation(places)[:_EXAMPLES]:
            near = np.hypot(y - row, x - column) < _EXAMPLE_REACH
            parts = label(allowed & near & (number == 1 or abs(y - row + x - column) < 2))
            strokes[parts == parts[row, column]] = number
    return strokes


def most_doubtful(
    doubts: Mapping[Tile, np.ndarray], strokes: Strokes, visited: Sequence[Sequence[int]]
) -> tuple[int, ...]:
    """The middle of the most doubtful patch that is clear of paint and of `visited` voxels."""
    best = []
    for tile, doubt in doubts.items():
        taken = strokes[tile.box(strokes.shape)] > 0
        for voxel in visited:
            within = np.subtract(voxel, tile.corner)
            if np.all((within >= -_CLEARANCE) & (within < np.add(taken.shape, _CLEARANCE))):
                taken[tuple(np.clip(within, 0, np.subtract(taken.shape, 1)))] = True
        # Beyond the tile counts as sure, so that a patch at its rim has no advantage.
        sigmas = [_PATCH * (side > 1) for side in shape_of(tile.box(strokes.shape))]
        worth = ndimage.gaussian_filter(doubt.astype(np.float32), sigmas, mode="constant")
        worth[ndimage.maximum_filter(taken, 2 * _CLEARANCE + 1)] -= 256
        peak = np.add(np.unravel_index(worth.argmax(), worth.shape), tile.corner)
        best.append((float(worth.max()), tuple(peak.tolist())))
    return max(best)[1]
