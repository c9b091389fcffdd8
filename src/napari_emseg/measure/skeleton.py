"""A neuron's centre lines: through the middles of the fronts of a wave that runs along it."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from scipy import spatial

from napari_emseg.measure.solid import Solid
from napari_emseg.measure.wavefronts import Fronts, fronts_of

# As much as `segment` carries neurons across: lost sections, and the seams between tiles.
_LOST_SECTIONS, _SEAM_NM, _MOST_SEAM_PIXELS = 2, 60.0, 16
_SHORTEST_BRANCH_NM = 120.0
_SHAFT_TO_SPINE = 2.0
_MOST_SMOOTHING = 40
_CAP_SPREADS, _CUT_SPREADS, _CUT_TO_CROSS_SECTION = 2, 8, 2
_SOMA_TO_MEDIAN, _SOMA_TO_END, _END_NODES = 2.0, 1.5, 6

_Links = list[list[int]]


class Skeleton(NamedTuple):
    """One tree for each piece. Parents come first, and a root's parent is -1.

    Attributes:
        points: (n, 3): z, y and x as lengths, from the middle of the volume's first voxel.
        radii: The distance from each to the neuron's surface.
    """

    points: np.ndarray
    radii: np.ndarray
    parents: np.ndarray

    @property
    def degrees(self) -> np.ndarray:
        """How many nodes each is joined to: at most one at a tip, and three or more at a fork."""
        linked = self.parents >= 0
        return np.bincount(self.parents[linked], minlength=len(linked)) + linked

    @property
    def lengths(self) -> np.ndarray:
        """From each node to its parent, and 0 at a root."""
        steps = np.linalg.norm(self.points - self.points[self.parents], axis=1)
        return steps * (self.parents >= 0)

    def scaled(self, factor: float) -> "Skeleton":
        """In another unit."""
        return Skeleton(self.points * factor, self.radii * factor, self.parents)


def mended(solid: Solid, size: np.ndarray) -> Solid:
    """The neuron as its membrane bounds it: whole across lost sections, and with no cavities."""
    seams = np.minimum(np.rint(_SEAM_NM / size[1:]), _MOST_SEAM_PIXELS).astype(int)
    return solid.bridged([_LOST_SECTIONS, *seams]).filled()


def skeleton_of(solid: Solid, size: np.ndarray) -> Skeleton:
    """That of a `mended` solid, whose voxels have these sides in nm."""
    fronts = fronts_of(solid, size)
    points, links, sums, middles = _pruned_forest(fronts, size)
    if (spine := _middle_spine(links, middles, fronts)) is not None:
        fronts = fronts_of(solid, size, fronts.cells[spine])
        points, links, sums, middles = _pruned_forest(fronts, size)
    order, parents = _walk(links, middles)
    tips = [node for node in order if len(links[node]) == 1 and parents[node] >= 0]
    caps = [_cap(tip, links, parents, fronts, sums, size) for tip in tips]
    points = _smoothed(points, order, parents, links, fronts, caps)
    for cap in caps:
        _straighten(cap, points, sums, solid, size)
    _move_inside(points, order, parents, solid, size)
    radii = np.zeros(len(points))
    radii[order] = solid.depths(points[order], size, 2 * fronts.spreads[order] + fronts.spacing)
    for nodes, anchor, _ in caps:  # or a blunt end would taper, as its nodes near the tip
        outer, halfway = nodes[: len(nodes) // 2], nodes[len(nodes) // 2]
        radii[outer] = np.maximum(radii[outer], min(radii[anchor], radii[halfway]))
    order, parents = _walk(links, [_root(links, middle, radii) for middle in middles])
    place = np.full(len(points) + 1, -1)
    place[order] = np.arange(len(order))
    return Skeleton(points[order] * size, radii[order], place[[parents[node] for node in order]])


def _pruned_forest(
    fronts: Fronts, size: np.ndarray
) -> tuple[np.ndarray, _Links, np.ndarray, list[int]]:
    """The fronts' middles in voxels, their links and sums without bumps, and each tree's middle."""
    points, sums = fronts.sums[:, 0, 1:] / fronts.sums[:, 0, :1], fronts.sums.copy()
    links, firsts = _spanning_forest(fronts, points * size)
    return points, links, sums, [_pruned(links, first, fronts, sums) for first in firsts]


def _middle_spine(links: _Links, middles: list[int], fronts: Fronts) -> int | None:
    """The tip of the thin branch that is nearest to the middle of a thick shaft, if there is one.

    A wave that came in by the last spine has run across the shaft, and may have missed an end of
    it nearby. One that comes in by this spine runs along the shaft to both its ends.
    """
    order, parents = _walk(links, middles)
    depths, nearest, spine = {-1: 0}, np.inf, None
    for node in order:
        depths[node] = depths[parents[node]] + 1
        branch = [node]
        while len(links[node]) == 1 and parents[branch[-1]] >= 0 and len(links[branch[-1]]) < 3:
            branch.append(parents[branch[-1]])
        fork = branch.pop()
        is_nearer = branch and len(links[fork]) > 2 and depths[fork] < nearest
        if is_nearer and fronts.spreads[fork] > _SHAFT_TO_SPINE * np.median(fronts.spreads[branch]):
            nearest, spine = depths[fork], node
    return spine


def _walk(links: _Links, roots: list[int]) -> tuple[list[int], dict[int, int]]:
    """The nodes of the trees with these roots, depth first, and their parents."""
    order, parents, waiting = [], dict.fromkeys(roots, -1), roots[::-1]
    while waiting:
        order.append(node := waiting.pop())
        for other in links[node]:
            if other not in parents:
                parents[other] = node
                waiting.append(other)
    return order, parents


def _spanning_forest(fronts: Fronts, points: np.ndarray) -> tuple[_Links, list[int]]:
    """The trees, and a node of each. A loop is cut where it is thinnest."""
    weighted = [(-places, a, b) for a, b, places in fronts.links.tolist()]
    links, firsts, piece = _prim(len(points), weighted)
    if len(firsts) == 1:
        return links, firsts
    # A thin neurite that runs aslant can shift by more than its width between two sections.
    reach, spreads = 2 * fronts.spacing, fronts.spreads
    near = spatial.KDTree(points).query_ball_point(points, reach + 2 * spreads)
    a, b = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
    away = np.linalg.norm(points[a] - points[b], axis=1)
    leaps = (piece[a] != piece[b]) & (away <= reach + spreads[a] + spreads[b])
    weighted += zip(away[leaps].tolist(), a[leaps].tolist(), b[leaps].tolist(), strict=True)
    return _prim(len(points), weighted)[:2]


def _prim(count: int, edges: list[tuple[float, int, int]]) -> tuple[_Links, list[int], np.ndarray]:
    offers: list[list[tuple[float, int, int]]] = [[] for _ in range(count)]
    for cost, a, b in edges:
        offers[a].append((cost, a, b))
        offers[b].append((cost, b, a))
    links: _Links = [[] for _ in range(count)]
    firsts, piece = [], [-1] * count
    for first in range(count):
        if piece[first] >= 0:
            continue
        firsts.append(first)
        piece[first], heap = first, sorted(offers[first])
        while heap:
            _, a, b = heapq.heappop(heap)
            if piece[b] < 0:
                piece[b] = first
                links[a].append(b)
                links[b].append(a)
                for offer in offers[b]:
                    heapq.heappush(heap, offer)
    return links, firsts, np.array(piece)


def _longest_from(links: _Links, node: int) -> list[int]:
    """The longest path that ends at `node`."""
    order, parents = _walk(links, [node])
    depths = {-1: 0}
    for each in order:
        depths[each] = depths[parents[each]] + 1
    path = [max(order, key=depths.__getitem__)]
    while path[-1] != node:
        path.append(parents[path[-1]])
    return path


def _pruned(links: _Links, node: int, fronts: Fronts, sums: np.ndarray) -> int:
    """Take a tree's bumps out of `links`, and add them to the `sums` of the nodes that they are on.

    A bump is a branch that is short, or shorter than its base is wide, unless it is the end of a
    shaft, beyond a thinner branch. Returns the tree's middle.
    """
    trunk = _longest_from(links, _longest_from(links, node)[0])
    order, parents = _walk(links, [middle := trunk[len(trunk) // 2]])
    heights, counts = dict[int, int](), fronts.sums[:, 0, 0]
    for each in reversed(order):
        children = sorted(set(links[each]) - {parents[each]}, key=heights.__getitem__)
        heights[each] = 1 + (heights[children[-1]] if children else 0)
        for child in children[: -2 if each == middle else -1]:
            is_shaft = counts[child] > 2 * counts[children[-1]]
            least = max(_SHORTEST_BRANCH_NM, fronts.spreads[child] / (3 if is_shaft else 1))
            if heights[child] * fronts.spacing < least:
                links[each].remove(child)
                links[child].remove(each)
                sums[each] += sums[_walk(links, [child])[0]].sum(axis=0)
    return middle


class _Cap(NamedTuple):
    """The last nodes of a branch. Their fronts are partial, so their middles veer to its rim.

    Attributes:
        nodes: From the tip inwards.
        anchor: The next one.
        face: The row in `Fronts.sums` of the volume's face that cuts the branch, or 0.
    """

    nodes: list[int]
    anchor: int
    face: int


def _cap(
    tip: int,
    links: _Links,
    parents: dict[int, int],
    fronts: Fronts,
    sums: np.ndarray,
    size: np.ndarray,
) -> _Cap:
    def goes_on(spread: float) -> bool:
        anchor = parents[nodes[-1]]
        short = len(nodes) * fronts.spacing < spread
        return short and len(links[anchor]) == 2 and parents[anchor] >= 0

    nodes = [tip]
    while goes_on(_CAP_SPREADS * fronts.spreads[parents[nodes[-1]]]):
        nodes.append(parents[nodes[-1]])
    blunt, on_faces = _Cap(nodes[:], parents[nodes[-1]], 0), sums[nodes, 1:, 0].sum(axis=0)
    if on_faces.max() <= 0.8 * on_faces.sum():  # on no face, or in a corner
        return blunt
    face, spread = 1 + int(on_faces.argmax()), fronts.spreads[blunt.anchor]
    while sums[parents[nodes[-1]], face, 0] and goes_on(_CUT_SPREADS * spread):
        nodes.append(parents[nodes[-1]])
    anchor = parents[nodes[-1]]
    cut = sums[nodes, face, 0].sum() / size[(face - 1) // 2]
    runs_along = (
        (sums[anchor, face, 0] and len(links[anchor]) == 2)
        or cut > _CUT_TO_CROSS_SECTION * sums[nodes, 0, 0].max() / fronts.spacing
        or fronts.spreads[nodes].max() > 2 * spread  # and into something thicker
    )
    return blunt if runs_along else _Cap(nodes, anchor, face)


def _straighten(
    cap: _Cap, points: np.ndarray, sums: np.ndarray, solid: Solid, size: np.ndarray
) -> None:
    """Lead it to the middle of its cut, or else through its own middle to the surface."""
    start, total = points[cap.anchor], sums[cap.nodes, cap.face].sum(axis=0)
    end, last_voxel = total[1:] / total[0], np.subtract(solid.shape, 1)
    if not cap.face and (away := np.linalg.norm((end - start) * size)):
        heading = (end - start) / away
        moves = np.abs(heading) > 1e-9
        room = ((last_voxel * (heading > 0) - start)[moves] / heading[moves]).min()
        level = min(((points[cap.nodes] - start) * size**2 @ heading).max(), max(away, room))
        ray = start + heading * (level + np.arange(0, level + size.max(), size.min() / 4))[:, None]
        inside = np.append(solid.holds(ray), False).argmin()
        end = (ray[inside - 1] if inside else solid.nearest(ray[0], size)).clip(0, last_voxel)
    points[cap.nodes] = np.linspace(end, start, len(cap.nodes), endpoint=False)


def _smoothed(
    points: np.ndarray,
    order: list[int],
    parents: dict[int, int],
    links: _Links,
    fronts: Fronts,
    caps: list[_Cap],
) -> np.ndarray:
    """Over about a neurite's width. A fork follows its two thickest arms."""
    capped = set(itertools.chain.from_iterable(cap.nodes for cap in caps))
    counts, rows = fronts.sums[:, 0, 0].tolist(), []
    for node in order:
        arms = sorted(links[node], key=counts.__getitem__)[-2:]
        if len(arms) == 2 and capped.isdisjoint([node, *arms]):
            rows.append([node, *arms])
    nodes, before, after = np.array(rows, int).reshape(-1, 3).T
    rounds = np.minimum(2 + 2 * (fronts.spreads[nodes] / fronts.spacing) ** 2, _MOST_SMOOTHING)
    for done in range(int(rounds.max(initial=0))):
        pull = (points[before] + points[after]) / 2 - points[nodes]
        points[nodes] += pull * (np.clip(rounds - done, 0, 1) / 2)[:, None]
    return points


def _move_inside(
    points: np.ndarray, order: list[int], parents: dict[int, int], solid: Solid, size: np.ndarray
) -> None:
    """The middle of a curved front lies outside. Each leans as its parent did, to keep one side."""
    moves: dict[int, np.ndarray] = {}
    for node in np.array(order)[~solid.holds(points[order])].tolist():
        moved = solid.nearest(points[node] + moves.get(parents[node], 0) / 2, size)
        moves[node], points[node] = moved - points[node], moved


def _root(links: _Links, node: int, radii: np.ndarray) -> int:
    """The soma, which is far thicker than the rest, or else the thickest end."""
    order = _walk(links, [node])[0]

    def calibre(tip: int) -> float:
        last = [tip, *links[tip]]
        while len(last) < _END_NODES and len(links[last[-1]]) == 2:
            last.append(sum(links[last[-1]]) - last[-2])
        return float(radii[last[:-1] or last].mean())

    end = max((each for each in order if len(links[each]) < 2), key=calibre)
    thickest = order[radii[order].argmax()]
    least = max(_SOMA_TO_MEDIAN * np.median(radii[order]), _SOMA_TO_END * radii[end])
    return thickest if radii[thickest] > least else end
