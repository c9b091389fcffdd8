"""Following one neuron along its skeleton: where it ends, and the way between two voxels."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from napari_emseg.core.blocks import box_at, corner_of, grown
from napari_emseg.core.lazy import Array
from napari_emseg.measure.skeleton import Skeleton, mended, skeleton_of
from napari_emseg.measure.solid import Solid
from napari_emseg.proofread.review.spanning import spanning_forest
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.proofread.state import State
from napari_emseg.proofread.voxels import Voxel

_FACE_NM, _NEAR_FACE_NM = 20.0, 60.0
_SAME_END_NM = 300.0  # an edit elsewhere in the neuron can move a tip so far across a blunt end


@dataclass(frozen=True, eq=False)
class Tracer:
    """Works on a snapshot, so that it can run beside further edits."""

    snapshot: Snapshot
    body: int
    voxel_size: tuple[float, ...]
    true_ends: np.ndarray

    @cached_property
    def skeleton(self) -> Skeleton:
        """In nm from the volume's first voxel. It is the slow part of all that follows."""
        size = np.array(self.voxel_size)
        return skeleton_of(mended(self._solid, size), size)

    def tips(self) -> np.ndarray:
        """A voxel at each tip of the skeleton."""
        return self._voxels_at(self.skeleton.points[self.skeleton.degrees < 2])

    def open_ends(self, tips: np.ndarray | None = None) -> list[Voxel]:
        """The tips, but for those on the volume's faces and the true ends."""
        tips, size = self.tips() if tips is None else tips, np.array(self.voxel_size)
        mask, shape = self.snapshot.mask_of(self.body)[0], np.array(self.snapshot.fragments.shape)
        inward = np.where(shape > 1, np.minimum(tips, shape - 1 - tips) * size, np.inf)
        is_open = inward.min(axis=1) > _FACE_NM
        # A neurite that a face cuts lengthwise has its tip a little way in.
        for tip, axis in np.argwhere((inward <= _NEAR_FACE_NM) & is_open[:, None]):
            near = grown(
                box_at(tips[tip]), (_NEAR_FACE_NM // size).astype(int).tolist(), mask.shape
            )
            face = 0 if 2 * tips[tip, axis] < shape[axis] else -1
            is_open[tip] &= not mask[near].take(face, axis).any()
        for marked in self.true_ends:
            away = np.linalg.norm((tips - marked) * size, axis=1)
            if away.min(initial=np.inf) <= _SAME_END_NM and mask[tuple(marked.tolist())]:
                is_open[away.argmin()] = False
        return sorted(map(tuple, tips[is_open].tolist()))

    def path(self, a: np.ndarray, b: np.ndarray) -> list[Voxel]:
        """From `a` to the skeleton, along it, and to `b`. It leaps the gaps between pieces."""
        corners = np.vstack([a * self.voxel_size, self._way(a, b), b * self.voxel_size])
        steps = np.abs(np.diff(corners, axis=0) / self.voxel_size).max(axis=1)
        along = np.append(0, steps.cumsum())
        samples = np.arange(along[-1] * (not np.array_equal(a, b)))
        points = np.column_stack([np.interp(samples, along, column) for column in corners.T])
        voxels, end = map(tuple, self._voxels_at(points).tolist()), tuple(b.tolist())
        return [*(voxel for voxel in dict.fromkeys(voxels) if voxel != end), end]

    def length(self, a: np.ndarray, b: np.ndarray) -> float:
        """In nm along the skeleton, between its places that are level with two voxels."""
        way, ends = self._way(a, b), np.array([a, b]) * self.voxel_size
        steps = np.diff(way, axis=0)
        steps = steps[steps.any(axis=1)]
        if not len(steps):
            return float(np.linalg.norm(ends[1] - ends[0]))
        lengths = np.linalg.norm(steps, axis=1)
        before = (way[0] - ends[0]) @ steps[0] / lengths[0]
        after = (ends[1] - way[-1]) @ steps[-1] / lengths[-1]
        return float(abs(before + lengths.sum() + after))

    @cached_property
    def _solid(self) -> Solid:
        return self.snapshot.solid_of(self.body)

    def _way(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The skeleton's points from that which voxel `a` belongs to, to that of `b`."""
        points, radii, parents = self.skeleton
        children = np.flatnonzero(parents >= 0)
        edges = [np.column_stack([children, parents[children]]), *_leaps(points, parents)]
        first, second = np.vstack(edges).astype(np.int32).T
        graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(points),) * 2)
        # The rim of a shaft may be nearer to a spine's nodes than to its own.
        away = spatial.distance.cdist(np.array([a, b]) * self.voxel_size, points) - radii
        node, last = away.argmin(axis=1)
        nodes, towards = [node], sparse.csgraph.breadth_first_order(graph, last, directed=False)[1]
        while nodes[-1] != last:
            nodes.append(towards[nodes[-1]])
        return points[nodes]

    def _voxels_at(self, points: np.ndarray) -> np.ndarray:
        """The neuron's nearest. Its skeleton runs through cavities and across gaps."""
        size = np.array(self.voxel_size)
        places = points / size
        for outside in np.flatnonzero(~self._solid.holds(places)):
            places[outside] = self._solid.nearest(places[outside], size)
        return np.rint(places).astype(int)


class Link(NamedTuple):
    """A place where a path passes from one fragment to another.

    Attributes:
        doubt: The probability that its two sides are different neurons, by the surest chain of
            contacts between them. None if no chain joins them.
    """

    before: Voxel
    after: Voxel
    doubt: float | None


def weakest_link(state: State, path: Sequence[Voxel]) -> Link | None:
    """The likeliest place for a false merge along a path. None if it stays in one fragment.

    It goes by the image alone, since the false merge may be one of the user's own.
    """
    fragments = [int(state.fragments[voxel]) for voxel in path]
    body = int(state.body.rows[fragments[0]])
    tree = spanning_forest(state.network, np.zeros((0, 3), np.int64), body)

    def to_root(node: int) -> set[int]:
        nodes = set()
        while node >= 0:
            nodes.add(node)
            node = int(tree.parent[node])
        return nodes

    links = []
    nodes = np.searchsorted(tree.members, fragments).tolist()
    for (a, before), (b, after) in itertools.pairwise(zip(nodes, path, strict=True)):
        if a != b:
            first, second = to_root(a), to_root(b)
            if not first & second:
                return Link(before, after, None)
            doubt = state.boundary_probability.rows[tree.link[list(first ^ second)]].max()
            links.append(Link(before, after, float(doubt)))
    return max(links, key=lambda link: link.doubt or 0.0, default=None)


def nearest_voxel(mask: Array, point: np.ndarray) -> Voxel:
    """A voxel of `mask`, which may be lazy but not empty, as near to `point` as any."""
    voxel, reach = np.rint(point).astype(int).clip(0, np.subtract(mask.shape, 1)), 0
    while not (near := mask[box := grown(box_at(voxel), reach, mask.shape)]).any():
        reach = 2 * reach + 1
    found = np.argwhere(near) + corner_of(box)
    return tuple(found[np.linalg.norm(found - voxel, axis=1).argmin()].tolist())


def ahead_of(
    bodies: np.ndarray, end: np.ndarray, voxel_size: tuple[float, ...], count: int
) -> np.ndarray:
    """Each of `count` bodies' share of what the one at `end` would run into, if it went on."""
    body = bodies[tuple(end)]
    own = np.argwhere(bodies == body)
    # The tip may lie on the rim of a blunt end, so the heading comes from the two halves.
    away = np.linalg.norm((own - end) * voxel_size, axis=1)
    front = own[away <= np.median(away)]
    step = np.rint(front.mean(axis=0) - own.mean(axis=0)).astype(int)
    met = bodies[tuple((front + step).clip(0, np.subtract(bodies.shape, 1)).T)]
    met = met[(met != body) & (met != 0)]
    return np.bincount(met, minlength=count) / max(len(met), 1)


def _leaps(points: np.ndarray, parents: np.ndarray) -> list[np.ndarray]:
    """The shortest edges that join a skeleton's pieces into one tree, by Prim's algorithm."""
    piece = np.cumsum(parents < 0)
    away, nearest = np.full(len(points), np.inf), np.zeros(len(points), int)
    joined, leaps, node = np.zeros(len(points), bool), [], 0
    for _ in range(piece[-1] - 1):
        own = np.flatnonzero(piece == piece[node])
        joined[own] = True
        distance, index = spatial.KDTree(points[own]).query(points)
        nearest, away = np.where(distance < away, own[index], nearest), np.minimum(distance, away)
        node = int(np.where(joined, np.inf, away).argmin())
        leaps.append(np.array([[node, nearest[node]]]))
    return leaps
