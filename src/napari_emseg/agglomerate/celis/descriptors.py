"""Binary shape descriptors: 512 pairs of points, and what the image says of each pair.

A fragment that a descriptor sees is kept as two masks: the pairs whose first point lies in it,
and those whose second does. The descriptor of any grouping of the fragments then follows from a
few operations on machine words, without another look at the voxels.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from napari_emseg.agglomerate.celis.options import DescriptorKind
from napari_emseg.core.kernels import kernel

BITS, WORDS = 512, 8
_LEVEL_OF = np.digitize(np.arange(256), [12, 32, 64, 104, 152, 200, 236]).astype(np.uint8)
_LINE_LEVELS, _CONTACT_LEVELS = int(_LEVEL_OF[-1]) + 1, 10
LEVELS = _LINE_LEVELS + _CONTACT_LEVELS
_LENGTHS = 2  # classes of pairs, which are sorted by length
TALLIES = 2 * LEVELS * _LENGTHS
COLUMNS = {
    "bits": slice(BITS),
    "tallies": slice(BITS, BITS + TALLIES),
    "features": slice(BITS + TALLIES, None),
}
"""The parts of a row of `network_inputs`."""
_BIT_SCALE, _TALLY_SCALE = 0.25, 0.25
_SPREAD = (_BIT_SCALE * ((np.arange(256)[:, None] >> np.arange(8) & 1) - 0.5)).astype(np.float32)
_ROOTS = (_TALLY_SCALE * np.sqrt(np.arange(BITS + 1))).astype(np.float32)


def drawn_pairs(kind: DescriptorKind, rng: np.random.Generator) -> np.ndarray:
    """(`BITS`, 2, 3) int8 offsets of distinct pairs, uniform in the box, the shortest first."""
    pairs: dict[frozenset[bytes], np.ndarray] = {}
    while len(pairs) < BITS:
        pair = rng.integers(-(kind.side // 2), kind.side // 2 + 1, (2, 3), np.int8)
        pair[0] *= not kind.centred
        if (pair[0] != pair[1]).any():
            pairs[frozenset(point.tobytes() for point in pair)] = pair
    drawn = np.array(list(pairs.values()))
    return drawn[np.argsort(np.linalg.norm(drawn[:, 0] - drawn[:, 1], axis=1), kind="stable")]


class Probe(NamedTuple):
    """Pairs as offsets in a flat volume: their `ends`, and the `lines` between them."""

    ends: np.ndarray
    line_starts: np.ndarray
    lines: np.ndarray


def probe_of(pairs: np.ndarray, shape: tuple[int, ...]) -> Probe:
    """For `pairs` in voxels, in a volume of `shape`."""
    steps = np.array([shape[1] * shape[2], shape[2], 1])
    counts = np.abs(pairs[:, 0] - pairs[:, 1]).max(axis=1) + 1
    starts, owner = np.r_[0, counts.cumsum()], np.arange(BITS).repeat(counts)
    along = (np.arange(starts[-1]) - starts[owner]) / np.maximum(counts[owner] - 1, 1)
    points = pairs[owner, 0] + along[:, None] * (pairs[owner, 1] - pairs[owner, 0])
    return Probe(
        np.ascontiguousarray((pairs @ steps).T), starts, np.rint(points).astype(int) @ steps
    )


@kernel()
def extract(
    fragments: np.ndarray,
    membranes: np.ndarray,
    centres: np.ndarray,
    probe: Probe,
    nodes: np.ndarray,
    contacts: np.ndarray,
    strengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """What each of `centres` sees of the flat volumes, whose fragments there are among `nodes`.

    Args:
        contacts, strengths: Pairs of nodes that touch, and the mean boundary value between them.

    Returns:
        How many fragments each sees; their indices in `nodes`; their (2, `WORDS`) masks; and for
        each centre and level, the mask of the pairs whose line meets a membrane that strong, and
        then of those whose two fragments have a contact that strong.
    """
    ends, line_starts, lines = probe
    local = np.empty(nodes[-1] + 1, np.uint32)
    local[nodes] = np.arange(len(nodes))
    room, filled = len(centres) * min(len(nodes), 2 * BITS), 0
    present = np.zeros(len(nodes), np.bool_)
    counts, seen = np.zeros(len(centres), np.int64), np.empty(room, np.int32)
    masks = np.empty((room, 2, WORDS), np.uint64)
    levels = np.zeros((len(centres), LEVELS, WORDS), np.uint64)
    own = np.zeros((len(nodes), 2, WORDS), np.uint64)
    for index, centre in enumerate(centres):
        for i in range(BITS):
            a = fragments[np.uint64(centre + ends[0, i])]
            b = fragments[np.uint64(centre + ends[1, i])]
            word, bit = np.uint64(i >> 6), np.uint64(1) << np.uint64(i & 63)
            own[local[a], 0, word] |= bit
            own[local[b], 1, word] |= bit
            present[local[a]] = present[local[b]] = True
            highest = np.uint8(0)
            for k in range(np.uint64(line_starts[i]), np.uint64(line_starts[i + 1])):
                highest = max(highest, membranes[np.uint64(centre + lines[k])])
            levels[index, _LEVEL_OF[highest], word] |= bit * np.uint64(min(a, b) > 0)
        for k in range(len(contacts)):
            p, q = contacts[k, 0], contacts[k, 1]
            if present[p] & present[q]:
                level = _LINE_LEVELS + min(int(strengths[k] * _CONTACT_LEVELS), _CONTACT_LEVELS - 1)
                for w in range(WORDS):
                    levels[index, level, w] |= across(own, p, q, w)
        for node in range(1, len(nodes)):  # node 0 is fragment 0, which is connected to nothing
            if present[node]:
                seen[filled], masks[filled] = node, own[node]
                own[node], present[node] = 0, False
                filled += 1
                counts[index] += 1
    return counts, seen[:filled].copy(), masks[:filled].copy(), levels


@kernel(inline="always")
def across(masks: np.ndarray, a: int, b: int, w: int) -> np.uint64:
    """One word of the pairs with a point in each of two fragments, or components."""
    return (masks[a, 0, w] & masks[b, 1, w]) | (masks[a, 1, w] & masks[b, 0, w])


@kernel()
def network_inputs(
    bits: np.ndarray, centres: np.ndarray, levels: np.ndarray, hidden: np.ndarray
) -> np.ndarray:
    """For each descriptor: its bits; how many pairs of each length and level are connected, and
    are not; and the affinity network's features at its centre.
    """
    found = np.empty((len(bits), BITS + TALLIES + hidden.shape[1]), np.float32)
    for row, centre in enumerate(centres):
        out, at = found[row], BITS
        for i in range(BITS // 8):
            byte = _SPREAD[(bits[row, i >> 3] >> np.uint64(8 * (i & 7))) & np.uint64(255)]
            for k in range(8):
                out[np.uint64(8 * i + k)] = byte[k]
        for level in range(LEVELS):
            for length in range(_LENGTHS):
                joined, parted = 0, 0
                for w in range(length * WORDS // _LENGTHS, (length + 1) * WORDS // _LENGTHS):
                    joined += _ones(levels[centre, level, w] & bits[row, w])
                    parted += _ones(levels[centre, level, w] & ~bits[row, w])
                out[np.uint64(at)] = _ROOTS[np.uint64(joined)]
                out[np.uint64(at + 1)] = _ROOTS[np.uint64(parted)]
                at += 2
        for k in range(hidden.shape[1]):
            out[at + k] = hidden[centre, k]
    return found


@intrinsic
def _ones(_: Any, word: Any) -> Any:
    """The count of set bits, in one instruction."""
    return types.int64(word), lambda _, builder, __, arguments: builder.ctpop(arguments[0])
