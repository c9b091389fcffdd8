"""Kernels that list what could be asked about some neurons, with what is measured of each."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.proofread.review.spanning import (
    REACHES_NM,
    Tree,
    looseness,
    spanning_forest,
    stretches_of,
    summed_below,
)
from napari_emseg.proofread.state import Network

LEAST_PROBABILITY = 0.002
_MOST_FOR_A_RIVAL = 40  # fragments: finding a rival for every part would take quadratic time


class Survey(NamedTuple):
    """What a neighbour's questions need to know of a neuron."""

    loose: np.ndarray  # by fragment: see `looseness`
    stretch: np.ndarray  # by fragment: see `stretches_of`
    surface: np.ndarray  # by body: the area of its contacts with others
    walled: np.ndarray  # by body: the mean of their own boundary probabilities
    likeliest: np.ndarray  # by body: the least boundary probability among those

    @classmethod
    def empty(cls) -> "Survey":
        """Of no neuron."""
        stretch = np.zeros((0, len(REACHES_NM), 5), np.float32)
        return cls(np.zeros(0), stretch, np.zeros(0), np.zeros(0), np.zeros(0))

    def resized(self, fragments: int, bodies: int) -> "Survey":
        """With so many rows, of which the new ones are 0."""
        return Survey(
            *(
                np.concatenate([rows, np.zeros((n - len(rows), *rows.shape[1:]), rows.dtype)])
                if n > len(rows)
                else rows[:n]
                for rows, n in zip(self, (fragments,) * 2 + (bodies,) * 3, strict=True)
            )
        )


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
    rival: np.ndarray  # the smaller part's best contact with its likeliest other neuron, or -1
    rival_area: np.ndarray  # of all its contacts with that neuron
    rival_probability: np.ndarray  # the mean of their own boundary probabilities
    members: np.ndarray  # how many fragments the smaller part has
    surface: np.ndarray  # the area of its contacts with other neurons
    walled: np.ndarray  # the mean of their own boundary probabilities
    area: np.ndarray  # of the whole cut
    boundary_probability: np.ndarray  # the mean over that area
    fragments: np.ndarray  # (links, 2), the smaller part's first, as in all that follow
    sizes: np.ndarray
    weights: np.ndarray
    faces: np.ndarray  # how many of the volume's faces each part reaches
    stretches: np.ndarray  # see `stretches_of`

    @classmethod
    def room_for(cls, count: int) -> "TreeLinks":
        """Filled with 0."""
        ids, values = np.zeros((3, count), np.int64), np.zeros((7, count))
        sides = np.zeros((count, 2), np.int64), *np.zeros((3, count, 2))
        return cls._make([*ids, *values, *sides, np.zeros((count, 2, len(REACHES_NM), 5))])

    def only(self, rows: np.ndarray | slice) -> "TreeLinks":
        """Some of them."""
        return TreeLinks(*(column[rows] for column in self))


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


@kernel()
def own_probabilities(network: Network, contacts: np.ndarray) -> np.ndarray:
    """The boundary probability of each contact's two fragments, judged without their neurons."""
    return np.array([_own_probability(network, contact) for contact in contacts])


@kernel(inline="always")
def _own_probability(network: Network, contact: int) -> float:
    return (
        network.own_boundary_probability
        if contact < len(network.own_boundary_probability)
        else network.boundary_probability
    )[contact]


@kernel()
def count_members(network: Network, bodies: np.ndarray) -> int:
    """The fragments of all these bodies."""
    count = 0
    for body in bodies:
        fragment = network.first_member[body]
        while fragment >= 0:
            count, fragment = count + 1, network.next_member[fragment]
    return count


@kernel()
def survey_bodies(
    network: Network,
    tied: np.ndarray,
    boxes: np.ndarray,
    on_faces: np.ndarray,
    weights: np.ndarray,
    spacing: np.ndarray,
    bodies: np.ndarray,
    survey: Survey,
    links: TreeLinks,
) -> int:
    """Fill in `survey` for `bodies`, and list their `links`. Returns how many those are.

    Args:
        on_faces: For each fragment, one bit for each face of the volume that it reaches.
        weights: How much each fragment counts towards an error's effect.
    """
    used, sums = 0, np.zeros((len(network.body_size), 5))
    for body in bodies:
        if network.first_member[body] < 0:
            continue
        tree = spanning_forest(network, tied, body)
        sizes = network.size[tree.members].astype(np.float64)
        around, beyond, before = stretches_of(tree, sizes, boxes[tree.members], spacing)
        for node, loose in enumerate(looseness(tree, network.boundary_probability, sizes)):
            survey.loose[tree.members[node]] = loose
            for reach, column in np.ndindex(len(REACHES_NM), 5):
                survey.stretch[tree.members[node], reach, column] = around[node, reach, column]
        outer, starts = _outer_contacts(network, tree)
        surface, walls, survey.likeliest[body] = np.zeros(len(sizes)), np.zeros(len(sizes)), 1
        for at, node in enumerate(tree.order):
            for contact, _ in outer[starts[at] : starts[at + 1]]:
                surface[node] += network.area[contact]
                walls[node] += network.area[contact] * _own_probability(network, contact)
                survey.likeliest[body] = min(
                    survey.likeliest[body], network.boundary_probability[contact]
                )
        survey.surface[body] = surface.sum()
        survey.walled[body] = (walls.sum() + 1) / (surface.sum() + 1)
        if len(sizes) == 1:
            continue
        area, boundary = _across_cuts(network, tree)
        below, root = summed_below(tree, sizes)
        weight, _ = summed_below(tree, weights[tree.members].astype(np.float64))
        count, _ = summed_below(tree, np.ones(len(sizes)))
        surface, walls = summed_below(tree, surface)[0], summed_below(tree, walls)[0]
        reaching = [
            summed_below(tree, (on_faces[tree.members] >> face & 1) * 1.0)[0] for face in range(6)
        ]
        for at, node in enumerate(tree.order):
            if tree.link[node] < 0:
                continue
            links.body[used], links.contact[used], links.members[used] = (
                body,
                tree.link[node],
                count[node],
            )
            links.area[used], links.boundary_probability[used] = (
                area[node],
                boundary[node] / area[node],
            )
            links.surface[used], links.walled[used] = (
                surface[node],
                (walls[node] + 1) / (surface[node] + 1),
            )
            links.fragments[used, 0], links.fragments[used, 1] = (
                tree.members[node],
                tree.members[tree.parent[node]],
            )
            links.sizes[used, 0], links.sizes[used, 1] = (
                below[node],
                below[root[node]] - below[node],
            )
            links.weights[used, 0], links.weights[used, 1] = (
                weight[node],
                weight[root[node]] - weight[node],
            )
            for reached in reaching:
                links.faces[used, 0] += reached[node] > 0
                links.faces[used, 1] += reached[root[node]] > reached[node]
            for reach, column in np.ndindex(len(REACHES_NM), 5):
                links.stretches[used, 0, reach, column] = beyond[node, reach, column]
                links.stretches[used, 1, reach, column] = before[node, reach, column]
            last = at + int(count[node]) if count[node] <= _MOST_FOR_A_RIVAL else at
            rival = _rival(network, outer[starts[at] : starts[last]], sums)
            links.rival[used], links.rival_area[used], links.rival_probability[used] = rival
            used += 1
    return used


@kernel()
def _outer_contacts(network: Network, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """(contact, other body) in the order of the nodes, and where each node's start."""
    found, starts = [], np.zeros(len(tree.order) + 1, np.int64)
    for at, fragment in enumerate(tree.members[tree.order]):
        half = network.first_half[fragment]
        while half >= 0:
            contact = np.int64(half // 2)
            other = np.int64(network.body[network.ends[contact, 1 - half % 2]])
            if other != network.body[fragment] and network.area[contact] > 0:
                found.append(contact)
                found.append(other)
            half = network.next_half[contact, half % 2]
        starts[at + 1] = len(found) // 2
    return np.array(found).reshape(-1, 2), starts


@kernel()
def _rival(network: Network, outer: np.ndarray, sums: np.ndarray) -> tuple[int, float, float]:
    """The rival columns of `TreeLinks`, from these contacts. `sums` is room, and is left as 0."""
    most, rival = 0.0, -1
    for row in range(len(outer)):
        contact, other = outer[row, 0], outer[row, 1]
        area, own = network.area[contact], _own_probability(network, contact)
        merit = np.sqrt(area) * max(1 - own, LEAST_PROBABILITY) ** 2
        sums[other, 0] += area
        sums[other, 1] += area * own
        sums[other, 2] += merit
        if merit > sums[other, 3]:
            sums[other, 3], sums[other, 4] = merit, contact
        if sums[other, 2] > most:
            most, rival = sums[other, 2], other
    if rival < 0:
        return -1, 0.0, 1.0
    found = int(sums[rival, 4]), sums[rival, 0], sums[rival, 1] / sums[rival, 0]
    for row in range(len(outer)):
        sums[outer[row, 1], :4] = 0
    return found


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
