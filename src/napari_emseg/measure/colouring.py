"""Colours for neurons, such that two that touch never share one.

Neurons are rows of an array here, whatever their ids, and row 0 is none. A colour is a uint8 row
of `palette()`, and colour 0 is none.
"""

import functools
import itertools

import numpy as np

from napari_emseg.core.kernels import kernel

_COLOURS = 255
_MAIN = 16
"""The first colours differ most. The rest serve neurons whose neighbours have taken all these."""
_CLEAR = 30.0
"""A difference (CIEDE2000) that is plain even through a translucent layer. More gains nothing."""
_SAME = 0.1


def palette() -> np.ndarray:
    """(256, 3) RGB from 0 to 1. None is grey or dark, which would be lost on the image.

    Projects store its rows by number, so it must not change.
    """
    return _palette()[0]


def colour_apart(pairs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A colour for each neuron with a size, given the (n, 2) rows of those that touch."""
    colours = np.zeros(len(sizes), np.uint8)
    recolour(colours, clashing(colours, pairs, sizes), pairs)
    return colours


def clashing(colours: np.ndarray, pairs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The neurons that need a colour, largest first.

    They are those with none, and the smaller of each pair that shares one.
    """
    needy = (colours == 0) & (sizes > 0)
    a, b = pairs[colours[pairs[:, 0]] == colours[pairs[:, 1]]].T
    a, b = np.minimum(a, b), np.maximum(a, b)
    needy[np.where(sizes[a] < sizes[b], a, b)[(a != b) & (a != 0)]] = True
    rows = np.flatnonzero(needy[1:]) + 1
    return rows[np.argsort(-sizes[rows].astype(float), kind="stable")]


def recolour(colours: np.ndarray, rows: np.ndarray, pairs: np.ndarray) -> None:
    """Give `rows`, in turn, colours unlike their neighbours'. `pairs` holds all their contacts."""
    if len(rows):
        colours[rows] = 0
        turn = np.full(len(colours), -1, np.int32)
        turn[rows] = np.arange(len(rows))
        start, neighbours = _neighbours(turn, len(rows), np.ascontiguousarray(pairs, np.int32))
        _choose(colours, rows, start, neighbours, _palette()[1])


def inherit(colours: np.ndarray, old: np.ndarray, new: np.ndarray, sizes: np.ndarray) -> None:
    """Pass colours on as the table from fragment to neuron changes. `sizes` are the fragments'.

    A merged neuron takes the colour of its largest part, and of a split neuron the largest part
    keeps it. Any other part has the colour that its row had last.
    """
    moved = old != new
    involved = np.zeros(len(colours), bool)
    involved[old[moved]] = involved[new[moved]] = True
    among = involved[old]
    keys, which = np.unique(old[among].astype(np.int64) << 32 | new[among], return_inverse=True)
    keys = keys[np.argsort(-np.bincount(which, sizes[among]), kind="stable")]
    keys = keys[np.sort(np.unique(keys >> 32, return_index=True)[1])]
    heirs, first = np.unique(keys & 0xFFFFFFFF, return_index=True)
    colours[heirs] = colours[keys[first] >> 32]


def set_off(colours: np.ndarray, rows: np.ndarray, rivals: np.ndarray, pairs: np.ndarray) -> None:
    """Give each of `rows` a colour far from its rival's, at some cost to its other contacts."""
    differences, pairs = _palette()[1], np.ascontiguousarray(pairs, np.int32)
    turn = np.full(len(colours), -1, np.int32)
    turn[rows] = np.arange(len(rows))
    start, neighbours = _neighbours(turn, len(rows), pairs)
    for place, (row, rival) in enumerate(zip(rows, rivals, strict=True)):
        around = colours[neighbours[start[place] : start[place + 1]]]
        gaps = differences[around[around > 0], 1:].min(axis=0, initial=_CLEAR)
        colours[row] = 1 + (gaps * differences[colours[rival], 1:] ** 2).argmax()


def all_different(rgb: np.ndarray) -> np.ndarray:
    """(n, 3) colours, in which each repeat gives way to the palette's farthest from all others.

    Once the palette is used up, the repeats stay.
    """
    from skimage.color import deltaE_ciede2000, rgb2lab

    rgb, (choices, differences) = np.array(rgb, np.float32), _palette()
    used, first = np.unique(rgb, axis=0, return_index=True)
    pairs = np.broadcast_arrays(rgb2lab(used)[:, None], rgb2lab(choices)[None])
    nearest = deltaE_ciede2000(*pairs).min(axis=0)
    nearest[0] = 0
    for row in np.setdiff1d(np.arange(len(rgb)), first):
        if nearest[colour := nearest.argmax()] > _SAME:
            rgb[row], nearest = choices[colour], np.minimum(nearest, differences[colour])
    return rgb


def touching_pairs(rows: np.ndarray) -> np.ndarray:
    """Each pair of different values, both below 2**31, that share a face in an array."""
    keys = [np.zeros(0, np.int64)]
    for axis in range(rows.ndim):
        along = np.moveaxis(rows, axis, 0)
        faces = along[1:] != along[:-1]
        a, b = along[1:][faces].astype(np.int64), along[:-1][faces].astype(np.int64)
        keys.append(np.unique(np.minimum(a, b) << 32 | np.maximum(a, b)))
    return np.column_stack(np.divmod(np.unique(np.concatenate(keys)), 1 << 32))


@functools.cache
def _palette() -> tuple[np.ndarray, np.ndarray]:
    """Each colour is the one farthest from all before it. Also gives their capped differences."""
    from skimage.color import deltaE_ciede2000, rgb2lab

    rgb = np.array(list(itertools.product(np.linspace(1, 0.1, 10), repeat=3)))
    lab = rgb2lab(rgb)
    vivid = (rgb.max(axis=1) > 0.75) & (np.ptp(rgb, axis=1) > 0.45) & (lab[:, 0] > 45)
    rgb, lab = rgb[vivid], lab[vivid]
    differences = deltaE_ciede2000(*np.broadcast_arrays(lab[:, None], lab[None]))
    chosen, nearest = [0], np.full(len(rgb), np.inf)  # the first only holds the place of "none"
    for _ in range(_COLOURS):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, differences[chosen[-1]])
    colours = rgb[chosen].astype(np.float32)
    colours[0] = 0
    return colours, np.minimum(differences[np.ix_(chosen, chosen)], _CLEAR).astype(np.float32)


@kernel()
def _neighbours(turn: np.ndarray, count: int, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    start = np.zeros(count + 2, np.int64)
    for pair in range(len(pairs)):
        for side in range(2):
            if turn[pairs[pair, side]] >= 0 and pairs[pair, 0] != pairs[pair, 1]:
                start[turn[pairs[pair, side]] + 2] += 1
    for place in range(count + 1):
        start[place + 1] += start[place]
    neighbours = np.empty(start[-1], np.int32)
    for pair in range(len(pairs)):
        for side in range(2):
            place = turn[pairs[pair, side]] + 1
            if place > 0 and pairs[pair, 0] != pairs[pair, 1]:
                neighbours[start[place]] = pairs[pair, 1 - side]
                start[place] += 1
    return start, neighbours


@kernel()
def _choose(
    colours: np.ndarray,
    rows: np.ndarray,
    start: np.ndarray,
    neighbours: np.ndarray,
    differences: np.ndarray,
) -> None:
    seen_at, taken = np.full(_COLOURS + 1, -1), np.empty(_COLOURS, np.int64)
    for place in range(len(rows)):
        count = 0
        for index in range(start[place], start[place + 1]):
            colour = colours[neighbours[index]]
            if colour and seen_at[colour] != place:
                seen_at[colour], taken[count] = place, colour
                count += 1
        # Each neuron starts its search elsewhere, so that all the main colours are used.
        first, best, widest = (rows[place] * 2654435761 >> 11) % _MAIN, 1, 0.0
        for step in range(_COLOURS):
            if widest >= _CLEAR or (step == _MAIN and widest > 0):
                break
            colour, gap = 1 + ((first + step) % _MAIN if step < _MAIN else step), _CLEAR
            for index in range(count):
                gap = min(gap, differences[colour, taken[index]])
            if gap > widest:
                best, widest = colour, gap
        colours[rows[place]] = best
