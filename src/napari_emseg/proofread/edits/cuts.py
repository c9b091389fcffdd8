"""Parting a neuron: between its fragments by a minimum cut, or through the voxels of one."""

import numpy as np
from bioimage_cpp import distance, segmentation
from scipy import ndimage, sparse, spatial

from napari_emseg.core.blocks import Box, bounding_box, box_at, corner_of, grown, scaled, shape_of
from napari_emseg.core.memory import require_memory
from napari_emseg.core.pooling import pooled, spread, step_within
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.state import State

_MOST_CAPACITY = 2**30  # SciPy's solver counts in 32 bits
_COARSE_VOXELS = 250_000
_COMPACTNESS = 0.5


def smaller_side(
    state: State, edit: Edit, body: int, fragments: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The minimum cut between the seeds' fragments, in the graph as `edit` leaves it."""
    added = len(state.body.rows) + np.arange(len(edit.new_fragments))
    members = np.concatenate([state.members(body), added])
    contacts = state.contacts_of(members[: len(members) - len(added)])
    area = state.area.rows[contacts].astype(np.int64)
    changed = edit.area_changes[np.isin(edit.area_changes["contact"], contacts)]
    area[np.searchsorted(contacts, changed["contact"])] += changed["gain"]
    ends = np.concatenate([state.ends.rows[contacts], edit.new_contacts["ends"]])
    area = np.concatenate([area, edit.new_contacts["area"]])
    boundary = np.concatenate(
        [state.boundary_probability.rows[contacts], edit.new_contacts["boundary_probability"]]
    ).clip(0.01, 0.99)
    inner = np.isin(ends, members).all(axis=1) & (area > 0)
    # Odds, squared: a wide contact that looks like membrane is cheaper than a narrow, sure one.
    strength = (np.sqrt(area) * ((1 - boundary) / boundary) ** 2)[inner]
    capacity = np.ceil(strength * (_MOST_CAPACITY / 2 / max(strength.sum(), 1e-9)))
    # The seeds of each colour become one node: 0 and 1.
    node = np.arange(len(members)) + 2
    node[np.searchsorted(members, fragments)] = sides - 1
    a, b = node[np.searchsorted(members, ends[inner].T)].astype(np.int32)
    graph = sparse.csr_array((capacity.astype(np.int32), (a, b)), shape=(len(members) + 2,) * 2)
    graph = graph + graph.T
    spare = (graph - sparse.csgraph.maximum_flow(graph, 0, 1).flow) > 0
    first = np.isin(node, sparse.csgraph.breadth_first_order(spare, 0, return_predecessors=False))
    # Parts that touch neither colour stay with the larger side, which keeps the id.
    reached = sparse.csgraph.breadth_first_order(graph > 0, 1, return_predecessors=False)
    second = np.isin(node, reached) & ~first
    sizes = np.concatenate([state.size.rows, np.zeros(len(added), np.int64)])
    np.add.at(sizes, edit.size_changes["fragment"], edit.size_changes["gain"])
    return min(members[second], members[first], key=lambda side: sizes[side].sum())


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
