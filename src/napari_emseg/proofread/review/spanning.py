"""The tree of surest contacts that holds a neuron together, and what hangs on each link."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.disjoint import find_root
from napari_emseg.core.kernels import kernel
from napari_emseg.proofread.state import Network

REACHES_NM = 120.0, 500.0


class Tree(NamedTuple):
    """One tree for each connected piece of a body. A node is a place in `members`.

    Its root is the middle of its volume, so what hangs on a link is the smaller part.
    """

    members: np.ndarray  # the fragments, sorted
    order: np.ndarray  # the nodes, depth first
    parent: np.ndarray  # or -1
    link: np.ndarray  # the contact to the parent, or -1 where the user's word joins them
    inside: np.ndarray  # every contact within the body


@kernel()
def spanning_forest(network: Network, tied: np.ndarray, body: int) -> Tree:
    """The surest contacts that hold a body together.

    No contact across the cut that a link defines is surer than the link itself.

    Args:
        tied: Sorted (body, fragment, fragment) that the user has said are one.
    """
    listed, contacts, fragment = [], [], network.first_member[body]
    while fragment >= 0:
        listed.append(np.int64(fragment))
        half = network.first_half[fragment]
        while half >= 0:
            contact = np.int64(half // 2)
            inner = half % 2 == 0 and network.body[network.ends[contact, 1]] == body
            if inner and network.area[contact] > 0:
                contacts.append(contact)
            half = network.next_half[contact, half % 2]
        fragment = network.next_member[fragment]
    members, inside = np.array(listed[::-1]), np.array(contacts)
    low, high = np.searchsorted(tied[:, 0], body), np.searchsorted(tied[:, 0], body + 1)
    inside = inside[
        np.argsort(network.boundary_probability[inside] + 0.01 / np.sqrt(network.area[inside]))
    ]
    count = len(members)
    root, first = np.arange(count), np.full(count, -1)
    halves, used = np.empty((2 * count, 3), np.int64), 0  # next half, far end, contact
    for index in range(low - high, len(inside)):
        if index < 0:
            contact, x, y = np.int64(-1), tied[high + index, 1], tied[high + index, 2]
        else:
            contact = inside[index]
            x, y = network.ends[contact, 0], network.ends[contact, 1]
        a, b = np.searchsorted(members, x), np.searchsorted(members, y)
        if find_root(root, a) != find_root(root, b):
            root[find_root(root, a)] = find_root(root, b)
            for near, far in ((a, b), (b, a)):
                halves[used, 0], halves[used, 1], halves[used, 2] = first[near], far, contact
                first[near] = used
                used += 1
    order, parent, link = _walked(first, halves, np.flatnonzero(root == np.arange(count)))
    tree = Tree(members, order, parent, link, inside)
    centres = _centres(tree, network.size[members].astype(np.float64))[tree.parent < 0]
    order, parent, link = _walked(first, halves, centres)
    return Tree(members, order, parent, link, inside)


@kernel()
def _walked(
    first: np.ndarray, halves: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, waiting = len(first), list(roots)
    order, parent, link = np.empty(count, np.int64), np.full(count, -1), np.full(count, -1)
    for at in range(count):
        order[at] = node = waiting.pop()
        step = first[node]
        while step >= 0:
            child = halves[step, 1]
            if child != parent[node]:
                parent[child], link[child] = node, halves[step, 2]
                waiting.append(child)
            step = halves[step, 0]
    return order, parent, link


@kernel()
def _centres(tree: Tree, sizes: np.ndarray) -> np.ndarray:
    """At each root, the node of its tree that has at most half of `sizes` on any side."""
    below, root = summed_below(tree, sizes)
    centre = root.copy()
    for node in tree.order:
        if below[node] > below[root[node]] / 2:
            centre[root[node]] = node
    return centre


@kernel()
def summed_below(tree: Tree, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the sum of `values` over its subtree, and the root of its tree."""
    below, root = values.copy(), np.arange(len(values))
    for node in tree.order[::-1]:
        if tree.parent[node] >= 0:
            below[tree.parent[node]] += below[node]
    for node in tree.order:
        if tree.parent[node] >= 0:
            root[node] = root[tree.parent[node]]
    return below, root


@kernel()
def looseness(tree: Tree, boundary: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each node, the greatest `boundary` on its way to the bulk: the centre of `sizes`."""
    loose, centre = np.full(len(sizes), -1.0), _centres(tree, sizes)
    for node in tree.order:
        parent, link = tree.parent[node], tree.link[node]
        if parent < 0:
            at, worst = centre[node], 0.0
            while at >= 0:
                loose[at] = worst
                if tree.link[at] >= 0:
                    worst = max(worst, boundary[tree.link[at]])
                at = tree.parent[at]
        elif loose[node] < 0:
            loose[node] = max(loose[parent], boundary[link] if link >= 0 else 0.0)
    return loose


@kernel()
def stretches_of(
    tree: Tree, sizes: np.ndarray, boxes: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stretch of neurite around each node, that beyond its link, and that before its link.

    The tree is a coarse skeleton, along which a fragment counts less with its distance.

    Returns:
        Three (nodes, reaches, 5) arrays: the volume in nm³, its middle, and its spread in nm.
    """
    count, reaches = len(sizes), len(REACHES_NM)
    sums, fade = np.zeros((3, count, reaches, 5)), np.zeros((count, reaches))
    around, beyond, before = sums[0], sums[1], sums[2]
    for node in range(count):
        volume, parent, away = sizes[node] * spacing.prod(), tree.parent[node], 0.0
        for axis in range(3):
            low, high = boxes[node, axis], boxes[node, 3 + axis]
            middle, length = (low + high) / 2 * spacing[axis], (high - low) * spacing[axis]
            away += (
                middle - (boxes[parent, axis] + boxes[parent, 3 + axis]) / 2 * spacing[axis]
            ) ** 2
            for reach in range(reaches):
                beyond[node, reach, 1 + axis] = volume * middle
                beyond[node, reach, 4] += volume * (middle**2 + length**2 / 12)
        for reach in range(reaches):
            beyond[node, reach, 0] = volume
            fade[node, reach] = np.exp(-np.sqrt(away) / REACHES_NM[reach]) * (parent >= 0)
    for reach in range(reaches):
        for column in range(5):
            views = around[:, reach, column], beyond[:, reach, column], before[:, reach, column]
            _fade_along(tree, fade[:, reach], *views)
    for row in sums.reshape(-1, 5):
        for column in range(1, 5):
            row[column] /= max(row[0], 1e-9)
        row[4] = np.sqrt(max(row[4] - row[1] ** 2 - row[2] ** 2 - row[3] ** 2, 1.0))
    return around, beyond, before


@kernel()
def _fade_along(
    tree: Tree, fade: np.ndarray, around: np.ndarray, beyond: np.ndarray, before: np.ndarray
) -> None:
    """Fill in the three sums, from each node's own value in `beyond`. A root's `fade` is 0."""
    for node in tree.order[::-1]:
        beyond[tree.parent[node]] += fade[node] * beyond[node]
    for node in tree.order:
        before[node] = around[tree.parent[node]] - fade[node] * beyond[node]
        around[node] = beyond[node] + fade[node] * before[node]
