"""Kernels that find each neuron's most valuable question: probability times effect on VI."""

from typing import NamedTuple

import numpy as np
from numba import njit

from napari_emseg.core.disjoint import find_root
from napari_emseg.proofread.contacts import GAP
from napari_emseg.proofread.state import Network

# The odds of a false split grow by these where neither, one or both neurites end at the contact.
_ODDS_FOR_LOOSE_ENDS = (1.0, 2.0, 4.0)
# Two ends that meet over this share of their cross-section look like one neurite, cut across.
_WIDE_CONTACT, _ODDS_FOR_A_CLEAN_CUT = 0.4, 40.0
_LEAST_PROBABILITY = 0.002


class Rules(NamedTuple):
    """What is not to be asked, and how to weigh the rest."""

    locked: np.ndarray  # by body
    apart: np.ndarray  # sorted keys of pairs of bodies
    closed: np.ndarray  # by contact: confirmed or skipped
    tied: np.ndarray  # (body, fragment, fragment) that the user has said are one, sorted
    spacing: np.ndarray
    shape: np.ndarray
    effect_power: float


class Ranks(NamedTuple):
    """For each body, its best question. A contact of -1 is none."""

    value: np.ndarray
    probability: np.ndarray
    effect: np.ndarray  # in bits times voxels
    contact: np.ndarray


@njit(nogil=True, cache=True)
def rank_bodies(network: Network, rules: Rules, bodies: np.ndarray, ranks: Ranks) -> None:
    """Fill in `ranks` for `bodies`."""
    count = len(network.body_size)
    sums = np.zeros((count, 3))
    clearest = np.empty(count, np.int64)
    neighbours = np.empty(count, np.int64)
    for body in bodies:
        ranks.value[body], ranks.contact[body] = 0, -1
        first = network.first_member[body]
        if first < 0 or rules.locked[body]:
            continue
        _rank_merges(network, rules, body, ranks, sums, clearest, neighbours)
        if network.next_member[first] >= 0:
            _rank_splits(network, rules, body, ranks)


@njit(nogil=True, cache=True, inline="always")
def _offer(
    ranks: Ranks, power: float, body: int, contact: int, probability: float, a: float, b: float
) -> None:
    """Keep this question if it is the body's best. Parts of sizes a and b cost this much VI."""
    effect = a * np.log2(1 + b / a) + b * np.log2(1 + a / b)
    value = probability * effect**power
    if value > ranks.value[body]:
        ranks.value[body], ranks.contact[body] = value, contact
        ranks.probability[body], ranks.effect[body] = probability, effect


@njit(nogil=True, cache=True)
def _rank_merges(
    network: Network,
    rules: Rules,
    body: int,
    ranks: Ranks,
    sums: np.ndarray,
    clearest: np.ndarray,
    neighbours: np.ndarray,
) -> None:
    found, fragment = 0, network.first_member[body]
    while fragment >= 0:
        half = network.first_half[fragment]
        while half >= 0:
            contact = half // 2
            other, area = network.body[network.ends[contact, 1 - half % 2]], network.area[contact]
            half = network.next_half[contact, half % 2]
            if other == body or area <= 0:
                continue
            if sums[other, 0] == 0:
                neighbours[found] = other
                found += 1
            evidence = area * max(1 - network.doubt[contact], _LEAST_PROBABILITY)
            sums[other, 0] += area
            sums[other, 1] += evidence
            if evidence > sums[other, 2]:
                sums[other, 2], clearest[other] = evidence, contact
        fragment = network.next_member[fragment]
    for index in range(found):
        other = neighbours[index]
        contact, same = clearest[other], sums[other, 1] / sums[other, 0]
        width = sums[other, 0] * rules.spacing.prod() / rules.spacing.max()
        sums[other, 0] = sums[other, 1] = sums[other, 2] = 0
        key = min(body, other) << 32 | max(body, other)
        at = np.searchsorted(rules.apart, key)
        if rules.locked[other] or (at < len(rules.apart) and rules.apart[at] == key):
            continue
        mine = _loose_end(network, rules, body, contact)
        theirs = _loose_end(network, rules, other, contact)
        raised = same * _ODDS_FOR_LOOSE_ENDS[int(mine > 0) + int(theirs > 0)]
        if min(mine, theirs) > 0 and width > _WIDE_CONTACT * max(mine, theirs):
            raised = same * _ODDS_FOR_A_CLEAN_CUT
        a, b = network.body_size[body], network.body_size[other]
        _offer(ranks, rules.effect_power, body, contact, raised / (raised + 1 - same), a, b)


@njit(nogil=True, cache=True, inline="always")
def _loose_end(network: Network, rules: Rules, body: int, contact: int) -> float:
    """The cross-section of a long body that stops at this contact, in mid-volume; else 0."""
    box, spacing, axis, length = network.body_box, rules.spacing, 0, 0.0
    for candidate in range(3):
        extent = (box[body, 3 + candidate] - box[body, candidate]) * spacing[candidate]
        if extent > length:
            axis, length = candidate, extent
    girth = np.sqrt(network.body_size[body] * spacing[0] * spacing[1] * spacing[2] / length)
    start, end, at = box[body, axis], box[body, 3 + axis], network.point[contact, axis]
    near = girth / spacing[axis] / 2
    at_start = start > 1 and start - GAP - 1 <= at <= start + near
    at_end = end < rules.shape[axis] - 1 and end - near <= at <= end + GAP
    return girth**2 if length > 1.5 * girth and (at_start or at_end) else 0.0


@njit(nogil=True, cache=True)
def _rank_splits(network: Network, rules: Rules, body: int, ranks: Ranks) -> None:
    members, order, parent, link = spanning_forest(network, rules, body)
    below, whole = network.size[members].astype(np.float64), np.zeros(len(members))
    for node in order[::-1]:
        if parent[node] >= 0:
            below[parent[node]] += below[node]
    for node in order:
        whole[node] = below[node] if parent[node] < 0 else whole[parent[node]]
        if link[node] >= 0 and not rules.closed[link[node]]:
            doubt = max(network.doubt[link[node]], _LEAST_PROBABILITY)
            a, b = below[node], whole[node] - below[node]
            _offer(ranks, rules.effect_power, body, link[node], doubt, a, b)


@njit(nogil=True, cache=True)
def spanning_forest(
    network: Network, rules: Rules, body: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The surest contacts that hold a body together.

    No contact across the cut that a link defines is surer than the link itself, so its doubt
    is the doubt that the two parts belong together.

    Returns:
        The fragments, sorted; their places with parents first; each one's parent, or -1; and the
        contact that links it to its parent, which is -1 where the user's word does.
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
    low, high = np.searchsorted(rules.tied[:, 0], body), np.searchsorted(rules.tied[:, 0], body + 1)
    inside = inside[np.argsort(network.doubt[inside] + 0.01 / np.sqrt(network.area[inside]))]
    count = len(members)
    root, first = np.arange(count), np.full(count, -1)
    halves, used = np.empty((2 * count, 3), np.int64), 0  # next half, far end, contact
    for index in range(low - high, len(inside)):
        if index < 0:
            contact, x, y = np.int64(-1), rules.tied[high + index, 1], rules.tied[high + index, 2]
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
    return members, order, parent, link
