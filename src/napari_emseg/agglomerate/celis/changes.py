"""Which descriptors a merge would change, found with the paper's pruning rules.

Slots that join the same two components of a region share one descriptor, which their first, the
leader, stands for.
"""

from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.celis.descriptors import WORDS, across
from napari_emseg.agglomerate.celis.field import Regions
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.kernels import kernel

RULES = ("connectivity region", "visibility", "zone", "graph", "descriptor")


class Components(NamedTuple):
    """Each node's `root` within its region, and each slot's `leader`, or -1 if it is redundant."""

    root: np.ndarray
    leader: np.ndarray


class DescriptorRows(NamedTuple):
    """Descriptors at `centres`, after the merge of `slots`; as they are where that is -1.

    A centre's rows stand together, with the one for -1 first.
    """

    bits: np.ndarray
    centres: np.ndarray
    slots: np.ndarray


@kernel()
def components_after(regions: Regions, taken: np.ndarray) -> Components:
    """When the actions in the mask `taken` are done. `changed` fills in the leaders."""
    root = np.empty(regions.node_starts[-1], np.int32)
    for region in range(len(regions.node_starts) - 1):
        parent = root[regions.node_starts[region] : regions.node_starts[region + 1]]
        parent[:] = np.arange(len(parent))
        for slot in range(regions.slot_starts[region], regions.slot_starts[region + 1]):
            if taken[regions.actions[slot]]:
                a, b = regions.ends[slot]
                parent[find_root(parent, a)] = find_root(parent, b)
        for node in range(len(parent)):
            parent[node] = find_root(parent, node)
    return Components(root, np.full(len(regions.actions), -1, np.int64))


@kernel()
def changed(
    regions: Regions,
    components: Components,
    chosen: np.ndarray,
    merged: np.ndarray,
    candidates: bool,
    survivors: np.ndarray,
) -> DescriptorRows:
    """Merge one slot in each `chosen` region, and return the descriptors that are new.

    Args:
        merged: The slots. Where one is -1, nothing is merged and every descriptor is new.
        candidates: Whether to describe the possible merges too.
        survivors: For each of `RULES` in turn, it counts the candidates that the rule leaves.
    """
    node_starts, slot_starts, centre_starts, _, ends, seen_starts, middles, seen, seen_masks = (
        regions
    )
    room, count = 1, 0
    for region in chosen:
        most = (slot_starts[region + 1] - slot_starts[region]) * candidates
        for centre in range(centre_starts[region], centre_starts[region + 1]):
            room += 1 + min(most, (seen_starts[centre + 1] - seen_starts[centre]) ** 2 // 2)
    bits = np.empty((room, WORDS), np.uint64)
    centres, slots = np.empty(room, np.int64), np.empty(room, np.int64)
    now = np.empty(WORDS, np.uint64)
    for region, slot in zip(chosen, merged):  # noqa: B905 (numba has no strict)
        root = components.root[node_starts[region] : node_starts[region + 1]]
        old, both = root.copy(), len(root)  # `both` is a spare node, for the merged component
        first, second = (old[ends[slot, 0]], old[ends[slot, 1]]) if slot >= 0 else (-1, -1)
        if slot >= 0 and first == second:
            continue
        new = np.arange(both)
        if slot >= 0:
            root[old == second] = first
            new[first] = new[second] = both
        leaders, starts = _elect(ends, root, components.leader, slot_starts[region : region + 2])
        starts *= candidates
        in_sight = np.empty(both, np.int64)
        masks, visible = np.zeros((both + 1, 2, WORDS), np.uint64), np.zeros(both + 1, np.bool_)
        for centre in range(centre_starts[region], centre_starts[region + 1]):
            entries, affected = range(seen_starts[centre], seen_starts[centre + 1]), slot < 0
            survivors[0] += starts[-1]
            for i in entries:
                affected |= new[old[seen[i]]] == both
            if not affected:
                continue
            survivors[1] += starts[-1]
            now[:], sighted = 0, 0
            for i in entries:
                k = old[seen[i]]
                if not visible[new[k]]:
                    visible[new[k]], in_sight[sighted] = True, root[k]
                    sighted += 1
                for w in range(WORDS):
                    masks[k, 0, w] |= seen_masks[i, 0, w]
                    masks[k, 1, w] |= seen_masks[i, 1, w]
                    now[w] |= masks[k, 0, w] & masks[k, 1, w]
            moved = slot < 0
            for w in range(WORDS if slot >= 0 else 0):
                masks[both, 0, w] = masks[first, 0, w] | masks[second, 0, w]
                masks[both, 1, w] = masks[first, 1, w] | masks[second, 1, w]
                moved |= across(masks, first, second, w) != 0
                now[w] |= across(masks, first, second, w)
            if moved:
                bits[count], centres[count], slots[count] = now, centre, -1
                count += 1
            middle = new[old[middles[centre]]] if middles[centre] >= 0 else -1
            for k in in_sight[:sighted]:
                for leader in leaders[starts[k] : starts[k + 1]]:
                    p, q = old[ends[leader, 0]], old[ends[leader, 1]]
                    a, b = new[p], new[q]
                    if not (visible[a] and visible[b]):
                        continue
                    survivors[2] += 1
                    if middle >= 0 and middle != a and middle != b:
                        continue
                    survivors[3] += 1
                    gains, differs = False, moved
                    for w in range(WORDS):
                        gain = across(masks, a, b, w)
                        gains |= gain != 0
                        differs |= gain != across(masks, p, q, w)
                        bits[count, w] = now[w] | gain
                    if gains and differs:
                        survivors[4] += 1
                        centres[count], slots[count] = centre, leader
                        count += 1
            for i in entries:
                masks[old[seen[i]]], visible[new[old[seen[i]]]] = 0, False
    return DescriptorRows(bits[:count], centres[:count], slots[:count])


@kernel()
def _elect(
    ends: np.ndarray, root: np.ndarray, leader: np.ndarray, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Set the leaders of a region's slots. One that leads has always led.

    Returns:
        The leaders by the lower of their two roots, and where those of each root start.
    """
    first, count = span[0], span[1] - span[0]
    keys, leaders = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        a, b = root[ends[first + i, 0]], root[ends[first + i, 1]]
        keys[i] = -1 if a == b else min(a, b) * len(root) + max(a, b)
    last, found, counts = -1, 0, np.zeros(len(root) + 1, np.int64)
    for i in np.argsort(keys, kind="mergesort"):
        if keys[i] != last:
            last, leaders[found] = keys[i], first + i
            counts[last // len(root) + 1] += 1
            found += 1
        leader[first + i] = leaders[found - 1] if found else -1
    return leaders[:found], counts.cumsum()
