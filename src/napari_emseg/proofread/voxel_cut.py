"""Cutting through the voxels of one fragment."""

import numpy as np
from bioimage_cpp import distance, segmentation
from scipy import ndimage, spatial

from napari_emseg.core.blocks import Box, bounding_box, box_at, corner_of, grown, scaled, shape_of
from napari_emseg.core.memory import require_memory
from napari_emseg.core.pooling import pooled, spread, step_within
from napari_emseg.proofread.state import State

_COARSE_VOXELS = 250_000
_COMPACTNESS = 0.5


def cut_fragment(
    state: State, fragment: int, seeds: np.ndarray, sides: np.ndarray
) -> tuple[Box, np.ndarray]:
    """A seeded watershed within one fragment. Returns a box and the mask of the smaller side.

    The flood runs over the boundary map if there is one, and over the fragment's thickness, so
    that it parts at a membrane or a neck. A large fragment is flooded coarsely
    first, and at full resolution only near that cut.

    Args:
        seeds: (n, 3) voxels within the fragment, and `sides` their colours, 1 or 2.
    """
    box = state.box_of(np.array([fragment]))
    require_memory(shape_of(box), 20, "cutting through")
    mask, seeds = state.fragments.read(box) == fragment, seeds - corner_of(box)
    spacing = np.array(state.voxel_size)
    step = step_within(mask.shape, state.voxel_size, _COARSE_VOXELS)
    evidence = None if state.membranes is None else state.membranes.read(box)
    coarse_mask = pooled(mask, step)
    padded = np.pad(coarse_mask, 1)
    depth = distance.distance_transform(padded, (spacing * step).tolist())[1:-1, 1:-1, 1:-1]
    cells, markers = seeds // step, np.zeros(depth.shape, np.uint32)
    markers[tuple(cells.T)] = sides
    apart = spatial.distance.cdist(*(seeds[sides == side] * spacing for side in (1, 2))).min()
    # Distance from the seeds counts a little, so that a blob with no neck is cut halfway.
    away = distance.distance_transform(markers == 0, (spacing * step).tolist())
    heights = 1 - depth / depth.max() + _COMPACTNESS * away / (away + apart)
    if evidence is not None:
        heights = 0.2 * heights + pooled(evidence, step) / np.float32(255)
    for cell, side in zip(cells, sides, strict=True):
        _lead_inwards(markers, depth, cell, side, int(apart / (spacing * step).max() / 4))
    coarse = _flooded(heights, markers, cells, sides, coarse_mask)
    smaller = 1 if np.count_nonzero(coarse == 1) < np.count_nonzero(coarse == 2) else 2
    moved = spread(coarse == smaller, step, mask.shape) & mask
    if step.prod() > 1:
        band = np.logical_and(*(ndimage.maximum_filter(coarse == side, 3) for side in (1, 2)))
        band[tuple(cells.T)] |= coarse[tuple(cells.T)] != sides
        if band.any():
            around = grown(bounding_box(band), 1, band.shape)
            near = scaled(around, step.tolist())
            shape = mask[near].shape
            markers = spread(np.where(band, 0, coarse)[around], step, shape)
            fine = spread(heights[around], step, shape)
            if evidence is not None:
                fine = fine + evidence[near] / np.float32(255)
            local = seeds - corner_of(near)
            within = np.all((local >= 0) & (local < shape), axis=1)
            result = _flooded(fine, markers, local[within], sides[within], mask[near])
            moved[near] = np.where(result == 0, moved[near], result == smaller)
    moved[tuple(seeds.T)] = sides == smaller
    return box, moved


def _flooded(
    heights: np.ndarray, markers: np.ndarray, seeds: np.ndarray, sides: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    markers[tuple(seeds.T)] = sides
    return segmentation.watershed(heights.astype(np.float32), markers, mask=mask)


def _lead_inwards(
    markers: np.ndarray, depth: np.ndarray, cell: np.ndarray, side: int, steps: int
) -> None:
    """Extend a seed towards the middle. Left near the surface, it would be flooded round."""
    for _ in range(steps):
        box = grown(box_at(cell), 1, depth.shape)
        deeper = corner_of(box) + np.unravel_index(depth[box].argmax(), depth[box].shape)
        if depth[tuple(deeper)] <= depth[tuple(cell)] or markers[tuple(deeper)]:
            return
        cell = deeper
        markers[tuple(cell)] = side
