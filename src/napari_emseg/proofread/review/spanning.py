"""The tree of surest contacts that holds a neuron together, and what hangs on each link."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.disjoint import find_root
from napari_emseg.core.kernels import kernel
from napari_emseg.proofread.state import Network


class Tree(NamedTuple):
    """One tree for each connected piece of a body. A node is a place in `members`."""

    members: np.ndarray  # the fragments, sorted
    order: np.ndarray  # the nodes, parents first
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
    order, parent, link = np.empty(count, np.int64), np.full(count, -1), np.full(count, -1)
    head = tail = 0
    for start in range(count):
        if root[start] == start:
            order[tail] = start
            tail += 1
        while head < tail:
            node, step = order[head], first[order[head]]
            head += 1
            while step >= 0:
                child = halves[step, 1]
                if child != parent[node]:
                    order[tail], parent[child], link[child] = child, node, halves[step, 2]
                    tail += 1
                step = halves[step, 0]
    return Tree(members, order, parent, link, inside)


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
    below, root = summed_below(tree, sizes)
    loose, centre = np.full(len(sizes), -1.0), root.copy()
    for node in tree.order:
        if below[node] > below[root[node]] / 2:
            centre[root[node]] = node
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
