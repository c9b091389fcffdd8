"""Parting a neuron: between its fragments, or through the voxels of one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from bioimage_cpp import distance, segmentation
from bioimage_cpp.graph import UndirectedGraph
from bioimage_cpp.graph.agglomeration import GaspClusterPolicy
from scipy import ndimage, sparse, spatial
from scipy.special import logit

from napari_emseg.core.blocks import (
    Box,
    bounding_box,
    box_at,
    corner_of,
    grown,
    scaled,
    shape_of,
    shared_part,
)
from napari_emseg.core.memory import require_memory
from napari_emseg.core.pooling import pooled, spread, step_within
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.contacts import face_weights
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.state import State

_SPECK = 64
_MOST_CAPACITY = 2**30  # SciPy's solver counts in 32 bits
_COARSE_VOXELS = 250_000
_COMPACTNESS = 0.5
_SUREST = 0.002
_OPEN = 0.5  # a contact with a lower boundary probability has no membrane
_SUSPECTS, _MOST_SUSPECT_VOXELS = 3, 8_000_000  # so that a split stays quick
# A cut through a fragment must beat the one around it plainly: in its mean boundary value, and in
# its area without membrane. By less, it is as often wrong as right.
_CLEARER, _CHEAPER = 0.2, 0.5


class NeuronGraph(NamedTuple):
    """One body's fragments and their contacts. A node is a place in `members`.

    Seeds are given as their `fragments` and their `sides`, 1 or 2. A partition has the side of
    each node, or 0 where it is connected to no seed.
    """

    members: np.ndarray
    sizes: np.ndarray
    ends: np.ndarray
    area: np.ndarray
    boundary_probability: np.ndarray

    @classmethod
    def of(cls, state: State, edit: Edit, body: int) -> "NeuronGraph":
        """As the cuts of `edit` leave it."""
        added = len(state.body.rows) + np.arange(len(edit.new_fragments))
        members = np.concatenate([state.members(body), added])
        contacts, new = state.contacts_of(members[: len(members) - len(added)]), edit.new_contacts
        area = state.area.rows[contacts].astype(np.int64)
        changed = edit.area_changes[np.isin(edit.area_changes["contact"], contacts)]
        area[np.searchsorted(contacts, changed["contact"])] += changed["gain"]
        area = np.concatenate([area, new["area"]])
        ends = np.concatenate([state.ends.rows[contacts], new["ends"]])
        boundary = np.r_[state.boundary_probability.rows[contacts], new["boundary_probability"]]
        inner = np.isin(ends, members).all(axis=1) & (area > 0)
        sizes = np.concatenate([state.size.rows[members[: len(members) - len(added)]], 0 * added])
        gains = edit.size_changes
        np.add.at(sizes, np.searchsorted(members, gains["fragment"]), gains["gain"])
        nodes = np.searchsorted(members, ends[inner])
        return cls(members, sizes, nodes, area[inner], boundary[inner])

    def agglomerated(self, fragments: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The partition by average linkage on log odds, in which the two sides never join.

        Unlike a minimum cut, it has no liking for a small side.
        """
        node = self._with_seeds_joined(fragments, sides)
        ends, count = node[self.ends], len(node) + 2
        between = ends[:, 0] != ends[:, 1]
        # The seeds' own edge comes first, and is the surest, so that its ban is set before all.
        keys, edge = np.unique(np.r_[1, pair_keys(ends[between])], return_inverse=True)
        odds = -logit(self.boundary_probability[between].astype(float).clip(_SUREST, 1 - _SUREST))
        area = np.bincount(edge, np.r_[1, self.area[between]])
        mean = np.bincount(edge, np.r_[0, self.area[between] * odds]) / area
        attraction = np.r_[100, 1 + mean[1:] - logit(_SUREST)]  # the library stops at 0
        graph = UndirectedGraph.from_edges(count, np.c_[keys >> 32, keys & 0xFFFFFFFF])
        clusters = GaspClusterPolicy().optimize(
            graph, attraction, edge_sizes=area, is_mergeable=keys != 1
        )
        return (clusters[node] == clusters[0]) + 2 * (clusters[node] == clusters[1])

    def minimum_cut(self, fragments: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The partition with the weakest contacts across it, for seeds that hold most of both."""
        boundary = self.boundary_probability.clip(0.01, 0.99)
        # Odds, squared: a wide contact that looks like membrane is cheaper than a narrow, sure one.
        strength = np.sqrt(self.area) * ((1 - boundary) / boundary) ** 2
        capacity = np.ceil(strength * (_MOST_CAPACITY / 2 / max(strength.sum(), 1e-9)))
        node = self._with_seeds_joined(fragments, sides)
        a, b = node[self.ends.T].astype(np.int32)
        graph = sparse.csr_array((capacity.astype(np.int32), (a, b)), shape=(len(node) + 2,) * 2)
        graph = graph + graph.T
        spare = (graph - sparse.csgraph.maximum_flow(graph, 0, 1).flow) > 0
        first, second = (
            np.isin(node, sparse.csgraph.breadth_first_order(*start, return_predecessors=False))
            for start in ((spare, 0), (graph > 0, 1))
        )
        return np.where(first, 1, 2 * second)

    def smaller(self, partition: np.ndarray) -> np.ndarray:
        """The fragments of the smaller side. Those of neither stay with the larger."""
        first, second = (self.sizes[partition == side].sum() for side in (1, 2))
        return self.members[partition == (1 if first < second else 2)]

    def _with_seeds_joined(self, fragments: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Each node's number, once the seeds of each side have become one: 0 and 1."""
        node = np.arange(len(self.members)) + 2
        node[np.searchsorted(self.members, fragments)] = sides - 1
        return node


def smaller_side(
    state: State, edit: Edit, body: int, fragments: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """That of the minimum cut between the seeds' fragments, in the graph as `edit` leaves it."""
    graph = NeuronGraph.of(state, edit, body)
    return graph.smaller(graph.minimum_cut(fragments, sides))


def is_speck(part: int, whole: int) -> bool:
    """Whether so few voxels, of so many, are hardly what anyone means to split off."""
    return part <= min(_SPECK, whole / 100)


class Leak(NamedTuple):
    """A fragment that lies on both sides. `mask`, in `box`, is the part of it that is on `side`."""

    fragment: int
    box: Box
    mask: np.ndarray
    side: int
    gain: float


def find_leak(
    state: State, graph: NeuronGraph, partition: np.ndarray, seeds: np.ndarray
) -> Leak | None:
    """Where a partition crosses no membrane, the border may run inside a fragment beside it.

    Args:
        seeds: The (n, 3) voxels that gave the partition.
    """
    if state.membranes is None:
        return None
    is_open = graph.boundary_probability < _OPEN
    across = is_open & np.not_equal(*partition[graph.ends.T])
    width = graph.area[across] * (1 - graph.boundary_probability[across])
    suspicion = np.bincount(graph.ends[across].ravel(), width.repeat(2), len(partition))
    found = []
    for node in np.argsort(-suspicion, kind="stable")[
        : min(np.count_nonzero(suspicion), _SUSPECTS)
    ]:
        neighbours = graph.ends[is_open & (graph.ends == node).any(axis=1)].sum(axis=1) - node
        if leak := _leak_in(state, graph, partition, node, neighbours, seeds):
            found.append(leak)
    return max(found, key=lambda leak: leak.gain, default=None)


def _leak_in(
    state: State,
    graph: NeuronGraph,
    partition: np.ndarray,
    node: int,
    neighbours: np.ndarray,
    seeds: np.ndarray,
) -> Leak | None:
    """Flood one fragment from its seeds and its open `neighbours`, if that finds more membrane."""
    assert state.membranes is not None
    fragment, own = int(graph.members[node]), int(partition[node])
    box = grown(state.box_of(np.array([fragment])), 1, state.fragments.shape)
    if math.prod(shape_of(box)) > _MOST_SUSPECT_VOXELS:
        return None
    fragments, membranes = state.fragments.read(box), state.membranes.read(box)
    weights = face_weights(state.voxel_size)
    inside, outside, area = _faces(fragments == fragment, weights)
    height = np.maximum(membranes.flat[inside], membranes.flat[outside]) / 255
    beyond = np.searchsorted(graph.members, fragments.flat[outside]).clip(0, len(partition) - 1)
    side_beyond = partition[beyond] * (graph.members[beyond] == fragments.flat[outside])
    # Each open neighbour floods in from the lowest point of its contact.
    doors = np.flatnonzero(np.isin(beyond, neighbours) & (side_beyond > 0))
    doors = doors[np.argsort(height[doors], kind="stable")]
    doors = doors[np.unique(beyond[doors], return_index=True)[1]]
    seeds = seeds[state.fragments.at(seeds) == fragment]
    starts = np.transpose(np.unravel_index(inside[doors], fragments.shape)) + corner_of(box)
    starts, first = np.unique(np.vstack([seeds, starts]), axis=0, return_index=True)
    sides = np.r_[np.full(len(seeds), own), side_beyond[doors]][first]
    if len(set(sides.tolist())) < 2:
        return None
    tight, mask = cut_fragment(state, fragment, starts, sides)
    side = int(sides[mask[tuple((starts - corner_of(tight)).T)].argmax()])
    after = np.where(fragments == fragment, np.uint8(3 - side), np.uint8(0))
    after[shared_part(box, tight)[0]][mask] = side
    a, b, area_within = _faces(after == side, weights)
    old, outer, inner = (
        side_beyond == 3 - own,
        side_beyond == 3 - after.flat[inside],
        after.flat[b] > 0,
    )
    heights = np.r_[height[outer], np.maximum(membranes.flat[a], membranes.flat[b])[inner] / 255]
    areas = np.r_[area[outer], area_within[inner]]
    cost_before, cost = area[old] @ (1 - height[old]) ** 2, areas @ (1 - heights) ** 2
    if mask.sum() <= _SPECK or not len(areas) or cost >= _CHEAPER * cost_before:
        return None
    clearer = np.average(heights, weights=areas) - np.average(height[old], weights=area[old])
    return Leak(fragment, tight, mask, side, cost_before - cost) if clearer >= _CLEARER else None


def _faces(mask: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each face of a mask: the flat indices of the voxels inside and outside, and its area."""
    found = []
    for axis, weight in enumerate(weights):
        first = np.ravel_multi_index(np.nonzero(np.diff(mask, axis=axis)), mask.shape)
        second, within = first + math.prod(mask.shape[axis + 1 :]), mask.flat[first]
        pair = np.where(within, [first, second], [second, first])
        found.append(np.vstack([pair, np.full(len(first), weight)]))
    inside, outside, area = np.hstack(found)
    return inside, outside, area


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
    evidence = None if state.membranes is None else state.membranes.read(box)
    moved = _smaller_basin(mask, evidence, seeds, sides, state.voxel_size)
    # A seed on high ground, such as myelin, is flooded round. Then only the shape can tell.
    if evidence is not None and not _is_basin(moved, mask, evidence):
        moved = _smaller_basin(mask, None, seeds, sides, state.voxel_size)
    return box, moved


def _is_basin(part: np.ndarray, mask: np.ndarray, evidence: np.ndarray) -> bool:
    """Whether it is more than a speck, and lies lower than its border with the rest of `mask`."""
    if is_speck(int(np.count_nonzero(part)), int(np.count_nonzero(mask))):
        return False
    near = grown(bounding_box(part), 1, part.shape)
    inside, outside, _ = _faces(part[near], np.ones(3, int))
    heights, cut = evidence[near].ravel(), mask[near].ravel()[outside]
    border = np.maximum(heights[inside], heights[outside])[cut]
    return not len(border) or border.mean() >= evidence[near][part[near]].mean()


def _smaller_basin(
    mask: np.ndarray,
    evidence: np.ndarray | None,
    seeds: np.ndarray,
    sides: np.ndarray,
    voxel_size: Sequence[float],
) -> np.ndarray:
    spacing = np.array(voxel_size)
    step = step_within(mask.shape, voxel_size, _COARSE_VOXELS)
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
    return moved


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
