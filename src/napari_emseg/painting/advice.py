"""Where the next stroke would teach most."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from napari_emseg.boundaries.pixels.store import Tile, tiles_over
from napari_emseg.core.blocks import box_at, shape_of
from napari_emseg.painting.strokes import Strokes

_OTHER_TILES = 6
_PATCH = 6.0  # every border is doubtful along a thin line, so only a doubtful area counts
_CLEARANCE = 12


def elsewhere(shape: Sequence[int], axis: int, turn: int) -> list[Tile]:
    """A few tiles from all over the volume, and other ones at each `turn`."""
    voxels = np.random.default_rng(turn).integers(shape, size=(_OTHER_TILES, 3)).tolist()
    return [tiles_over(box_at(voxel), axis)[0] for voxel in voxels]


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
