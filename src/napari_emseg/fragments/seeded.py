"""Seeded watershed, with a seed at each local maximum of the distance to the boundaries."""

from collections.abc import Sequence

import fastremap
import numpy as np
from bioimage_cpp import distance, filters, segmentation
from scipy import ndimage

from napari_emseg.core.blocks import grown
from napari_emseg.core.threads import core_count

_DEPTH_WEIGHT = 0.1
_DEPTH_SCALE_NM = 100.0
_VOXELS_WORTH_A_CALL = 10_000


def seeded_watershed(
    boundaries: np.ndarray,
    voxel_size: Sequence[float],
    *,
    level: float,
    smoothing: float,
    min_size: int,
) -> np.ndarray:
    """Fragments of a 2D or 3D float32 boundary map, as uint32 ids from 1 with no 0.

    Args:
        voxel_size: In nm, for each axis of `boundaries`.
        level: Values below this count as inside a cell.
        smoothing: The sigma, in nm, with which distances are smoothed.
        min_size: Smaller fragments are flooded by their neighbours.
    """
    inside = boundaries < level
    if inside.all() or not inside.any():
        return np.ones(boundaries.shape, np.uint32)
    depth = distance.distance_transform(inside, voxel_size, number_of_threads=core_count())
    if smoothing:
        depth = filters.gaussian_smoothing(depth, [smoothing / size for size in voxel_size])
    peaks = inside & (depth == _neighbourhood_maximum(depth))
    seeds = ndimage.label(peaks, np.ones((3,) * peaks.ndim), output=np.uint32)[0]
    # Cytoplasm is flat in a good map. Depth tilts it, so that fragments meet at narrow places.
    heights = boundaries - _DEPTH_WEIGHT * depth / (depth + _DEPTH_SCALE_NM)
    del depth, peaks, inside
    fragments = flood(heights, seeds)
    large = without_small(fragments, min_size)
    return fragments if large is fragments else fill_holes(heights, large)


def without_small(fragments: np.ndarray, min_size: int) -> np.ndarray:
    """Dense ids again, with 0 for the small fragments; or `fragments` if all or none are small."""
    ids, sizes = fastremap.unique(fragments, return_counts=True)
    kept = np.zeros(int(ids[-1]) + 1, bool)
    kept[ids] = sizes >= min_size
    kept[0] = False
    if kept[1:].all() or not kept.any():
        return fragments
    return (np.cumsum(kept) * kept).astype(np.uint32)[fragments]


def flood(heights: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Grow uint32 `seeds` over every 0. With no seed, all is one fragment."""
    if not seeds.any():
        return np.ones(seeds.shape, np.uint32)
    return segmentation.watershed(heights, seeds)


def fill_holes(heights: np.ndarray, fragments: np.ndarray) -> np.ndarray:
    """`flood`, perhaps in place. A few small holes are flooded each within its own box."""
    holes, count = ndimage.label(fragments == 0)
    if count > fragments.size / _VOXELS_WORTH_A_CALL:
        return flood(heights, fragments)
    for number, tight in enumerate(ndimage.find_objects(holes), 1):
        box = grown(tight, 1, holes.shape)
        inside = holes[box] == number
        fragments[box][inside] = flood(heights[box], fragments[box])[inside]
    return fragments


def _neighbourhood_maximum(values: np.ndarray) -> np.ndarray:
    """SciPy's `maximum_filter` of size 3, several times as fast."""
    for axis in range(values.ndim):
        source = np.moveaxis(values, axis, 0)
        values = values.copy()
        result = np.moveaxis(values, axis, 0)
        np.maximum(result[1:], source[:-1], out=result[1:])
        np.maximum(result[:-1], source[1:], out=result[:-1])
    return values
