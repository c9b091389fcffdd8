"""Kernels that list what could be asked about some neurons, with what is measured of each."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.proofread.review.spanning import Tree, looseness, spanning_forest, summed_below
from napari_emseg.proofread.state import Network

LEAST_PROBABILITY = 0.002


class Survey(NamedTuple):
    """What a neighbour's questions need to know of a neuron."""

    loose: np.ndarray  # by fragment: see `looseness`
    surface: np.ndarray  # by body: the area of its contacts with others
    likeliest: np.ndarray  # by body: the least boundary probability among those


class NeighbourPairs(NamedTuple):
    """Neurons that touch."""

    body: np.ndarray
    other: np.ndarray
    contact: np.ndarray  # the one to show
    area: np.ndarray
    boundary_probability: np.ndarray  # the mean over that area
    own_boundary_probability: np.ndarray  # the mean of the contacts' own
    shown_boundary_probability: np.ndarray  # the own one of the contact to show


class TreeLinks(NamedTuple):
    """Links of the spanning trees, each with the cut that it defines."""

    body: np.ndarray
    contact: np.ndarray
    area: np.ndarray  # of the whole cut
    boundary_probability: np.ndarray  # the mean over that area
    sizes: np.ndarray  # (links, 2), as are the next two
    weights: np.ndarray
    faces: np.ndarray  # how many of the volume's faces each part reaches


@kernel()
def pairs_of(network: Network, loose: np.ndarray, bodies: np.ndarray) -> NeighbourPairs:
    """Each of `bodies` with each of its neighbours."""
    sums, shown = np.zeros((len(network.body_size), 4)), np.empty(len(network.body_size), np.int64)
    rows, neighbours = [], np.empty(len(network.body_size), np.int64)
    for body in bodies:
        found, fragment = 0, network.first_member[body]
        while fragment >= 0:
            half = network.first_half[fragment]
            while half >= 0:
                contact = half // 2
                far, area = network.ends[contact, 1 - half % 2], network.area[contact]
                other, half = network.body[far], network.next_half[contact, half % 2]
                if other == body or area <= 0:
                    continue
                if sums[other, 0] == 0:
                    neighbours[found] = other
                    found += 1
                sums[other, 0] += area
                sums[other, 1] += area * network.boundary_probability[contact]
                # A contact stands for two neurons only if its fragments surely belong to them.
                held = max((1 - loose[fragment]) * (1 - loose[far]), LEAST_PROBABILITY) ** 4
                own = _own_probability(network, contact)
                sums[other, 3] += area * own
                merit = np.sqrt(area) * max(1 - own, LEAST_PROBABILITY) ** 2 * held
                if merit > sums[other, 2]:
                    sums[other, 2], shown[other] = merit, contact
            fragment = network.next_member[fragment]
        for other in neighbours[:found]:
            total, whole, _, alone = sums[other]
            rows.append((np.int64(body), other, shown[other], total, whole, alone))
            sums[other] = 0
    ids, values = np.empty((3, len(rows)), np.int64), np.empty((4, len(rows)))
    for at, row in enumerate(rows):
        ids[0, at], ids[1, at], ids[2, at], values[0, at], values[1, at], values[2, at] = row
        values[3, at] = _own_probability(network, row[2])
    means = values[1:3] / values[0]
    return NeighbourPairs(ids[0], ids[1], ids[2], values[0], means[0], means[1], values[3])


@kernel(inline="always")
def _own_probability(network: Network, contact: int) -> float:
    return (
        network.own_boundary_probability
        if contact < len(network.own_boundary_probability)
        else network.boundary_probability
    )[contact]


@kernel()
def survey_bodies(
    network: Network,
    tied: np.ndarray,
    on_faces: np.ndarray,
    weights: np.ndarray,
    bodies: np.ndarray,
    survey: Survey,
) -> TreeLinks:
    """Fill in `survey` for `bodies`, and list their links.

    Args:
        on_faces: For each fragment, one bit for each face of the volume that it reaches.
        weights: How much each fragment counts towards an error's effect.
    """
    room = 0
    for body in bodies:
        survey.surface[body], survey.likeliest[body] = 0, 1
        fragment = network.first_member[body]
        while fragment >= 0:
            room, half, survey.loose[fragment] = room + 1, network.first_half[fragment], 0
            while half >= 0:
                contact = half // 2
                other = network.body[network.ends[contact, 1 - half % 2]]
                if other != body and network.area[contact] > 0:
                    survey.surface[body] += network.area[contact]
                    survey.likeliest[body] = min(
                        survey.likeliest[body], network.boundary_probability[contact]
                    )
                half = network.next_half[contact, half % 2]
            fragment = network.next_member[fragment]
    ids, values, used = np.empty((2, room), np.int64), np.zeros((room, 8)), 0
    for body in bodies:
        first = network.first_member[body]
        if first < 0 or network.next_member[first] < 0:
            continue
        tree = spanning_forest(network, tied, body)
        sizes = network.size[tree.members].astype(np.float64)
        for node, loose in enumerate(looseness(tree, network.boundary_probability, sizes)):
            survey.loose[tree.members[node]] = loose
        area, boundary = _across_cuts(network, tree)
        below, root = summed_below(tree, sizes)
        weight, _ = summed_below(tree, weights[tree.members].astype(np.float64))
        linked = np.flatnonzero(tree.link >= 0)
        for face in range(6):
            reaching, _ = summed_below(tree, (on_faces[tree.members] >> face & 1) * 1.0)
            for at, child in enumerate(linked):
                values[used + at, 4] += reaching[child] > 0
                values[used + at, 5] += reaching[root[child]] > reaching[child]
        for child in linked:
            ids[0, used], ids[1, used] = body, tree.link[child]
            values[used, 0], values[used, 1] = area[child], boundary[child] / area[child]
            values[used, 2], values[used, 3] = below[child], below[root[child]] - below[child]
            values[used, 6], values[used, 7] = weight[child], weight[root[child]] - weight[child]
            used += 1
    kept, ids = values[:used], ids[:, :used]
    return TreeLinks(
        ids[0], ids[1], kept[:, 0], kept[:, 1], kept[:, 2:4], kept[:, 6:], kept[:, 4:6]
    )


@kernel()
def _across_cuts(network: Network, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the area that joins its subtree to the rest, and its boundary's share."""
    count = len(tree.members)
    depth, area, boundary = np.zeros(count, np.int64), np.zeros(count), np.zeros(count)
    for node in tree.order:
        if tree.parent[node] >= 0:
            depth[node] = depth[tree.parent[node]] + 1
    for contact in tree.inside:
        a = np.searchsorted(tree.members, network.ends[contact, 0])
        b = np.searchsorted(tree.members, network.ends[contact, 1])
        while a != b:
            if depth[a] < depth[b]:
                a, b = b, a
            area[a] += network.area[contact]
            boundary[a] += network.area[contact] * network.boundary_probability[contact]
            a = tree.parent[a]
    return area, boundary
