"""Telling ids from what is only stored like them: blurred values, a mask, a background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.core.arrays import numbered
from napari_emseg.measure.labels.sample import borders_of

Sections = Sequence[np.ndarray]

_FEWEST_SPECKS, _MOST_SPECKS = 200, 0.5
_MOST_CLASSES, _LEAST_AREA = 8, 20
_MASK_PARTS, _SPARSE_MASK_PARTS = 6, 15
_LARGEST_CLASS, _MOST_BORDERS = 0.4, 0.85
# Its least share of all contacts, that of the others' area which it flanks, and the fewest ids.
_USUAL_BACKGROUND, _OTHER_BACKGROUND = [(0.7, 0.35, 5), (1, 0.9, 3)], [(0.92, 0.9, 12)]
_THIN_BACKGROUND, _LEAST_INNER = [(0.6, 0, 4)], 0.4
_THIN, _LINE_SIGMA, _LEAST_LINES = 0.25, 1.5, 0.01


def are_blurred(sections: Sections) -> bool:
    """Whether ids were averaged, as by JPEG or by interpolation."""
    return (_are_speckled(sections) and _recur(sections)) or _have_ramps(np.stack(sections))


def _recur(sections: Sections) -> bool:
    """Whether values turn up in several places, as averages do. Tiny objects each have their id."""
    from skimage.measure import label  # slow to import

    numbers = [numbered(ids)[1] for ids in sections]
    return bool(sum(label(ids).max() for ids in numbers) > 1.5 * sum(map(np.max, numbers)))


def _have_ramps(stack: np.ndarray) -> bool:
    """Whether neighbours are often parted by one pixel whose id lies between theirs.

    By chance, a third of such pixels would.
    """
    a, before, middle, after, b = (stack[..., n : max(stack.shape[2] - 4, 0) + n] for n in range(5))
    sides = (a == before) & (after == b) & (before != after)
    parted = sides & (middle != before) & (middle != after) & (middle != 0)
    ramps = middle[parted & ((before < middle) == (middle < after))]
    common = len(ramps) > max(_FEWEST_SPECKS, 0.9 * parted.sum(), 0.1 * sides.sum())
    return bool(common) and len(np.unique(ramps)) > _MOST_CLASSES


def _are_speckled(sections: Sections) -> bool:
    """Whether neurons are mostly rimmed by specks of other ids."""
    specks = rim = 0
    for ids in sections:
        square = (ids[1:, 1:] == ids[:-1, :-1]) & (ids[1:, :-1] == ids[:-1, 1:])
        solid = np.pad(square & (ids[1:, 1:] == ids[1:, :-1]), 1)
        solid = solid[1:, 1:] | solid[1:, :-1] | solid[:-1, 1:] | solid[:-1, :-1]
        around = np.pad(ids, 1)
        beside = (around[2:, 1:-1], around[:-2, 1:-1], around[1:-1, 2:], around[1:-1, :-2])
        # A lone dot or a thin stroke in unlabelled tissue is no speck.
        meets = np.any([(other != ids) & (other != 0) for other in beside], axis=0)
        specks += int(np.count_nonzero(meets & ~solid & (ids != 0)))
        rim += int(np.count_nonzero(borders_of(ids) & (ids != 0)))
    if specks < _FEWEST_SPECKS or specks <= _MOST_SPECKS * rim:
        return False
    # Averaging makes neighbours alike. Ids that are merely scattered are not.
    values = np.stack(sections).astype(float)
    steps, leaps = np.diff(values), values - np.roll(values, values.shape[2] // 2, axis=2)
    step, leap = (np.abs(each).sum() / max(np.count_nonzero(each), 1) for each in (steps, leaps))
    return bool(step < 0.75 * leap)


def are_mask(sections: Sections) -> bool:
    """Whether there are only a few values, and one of them marks many cells in each section."""
    ids = _ids_in(sections)
    if not 0 < len(ids) <= _MOST_CLASSES:
        return False
    # In tissue one class fills much of the space, and in patches. Random ids do not.
    shares = np.bincount(numbered(np.stack(sections))[1].ravel()) / np.size(sections)
    if shares.max() < _LARGEST_CLASS or np.mean([*map(borders_of, sections)]) > _MOST_BORDERS:
        return False
    for id in ids:
        masks = np.stack(sections) == id
        parts = np.mean([sum(_pieces_and_holes(mask)) for mask in masks])
        # One neuron may cross a section in several places, but more than a membrane parts those.
        walled = parts >= _MASK_PARTS and any(
            side.mean() < 0.5 and _inner_share(side, masks) < _THIN and side.mean() > 0.03
            for side in (masks, ~masks)
        )
        if walled or parts >= _SPARSE_MASK_PARTS:
            return True
    return False


class Background(NamedTuple):
    """An id that may stand for 0. If `thin`, it is a sheet between the others, as no neuron is."""

    id: int
    thin: bool


def background_of(sections: Sections) -> Background | None:
    """The id that lies around and between most others, if there is one.

    A large terminal can do so too, so an id that tools do not use for a background must do more.
    """
    stack, ids = np.stack(sections), _ids_in(sections)
    touching = np.hstack(
        [
            np.stack([rows[1:], rows[:-1]])[:, rows[1:] != rows[:-1]]
            for rows in (stack.swapaxes(0, 1), stack.swapaxes(0, 2))
        ]
    )
    met, contacts = np.unique(touching[:, touching.all(axis=0)], return_counts=True)
    if not len(met):
        return None
    id, contact = int(met[contacts.argmax()]), contacts.max() / touching.shape[1]
    own, between = stack == id, np.zeros(stack.shape, bool)
    for axis in (1, 2):
        before = np.cumsum(own, axis)
        between |= (before > 0) & (before < own.sum(axis, keepdims=True))
    others = ~own & (stack != 0)
    signs = (contact, between[others].mean(), len(ids))
    usual = id == 1 or is_white(id)
    surrounds = _reach(signs, _USUAL_BACKGROUND if usual else _OTHER_BACKGROUND)
    # Membranes need not surround the cells, if nothing else stands for them.
    parts = (usual or id == ids[-1]) and stack.all() and _reach(signs, _THIN_BACKGROUND)
    if not (surrounds or parts):
        return None
    inner = _inner_share(others, stack)
    thin = _inner_share(own, stack) < _THIN * inner
    return Background(id, thin) if surrounds or (thin and inner > _LEAST_INNER) else None


def _reach(signs: Sequence[float], any_of: Sequence[Sequence[float]]) -> bool:
    return bool(np.greater_equal(signs, any_of).all(axis=1).any())


def is_white(id: int) -> bool:
    """Whether it is the highest value of one, two, three or four bytes."""
    return id in (2**8 - 1, 2**16 - 1, 2**24 - 1, 2**32 - 1)


def holds_membranes(id: int, sections: Sections, greys: Sections) -> bool:
    """Whether lines like those at the borders of the labels also run through the inside of `id`."""
    stack, image = np.stack(sections), np.stack(greys).astype(np.float32)
    yy, xx, xy = (
        ndimage.gaussian_filter(image, _LINE_SIGMA, order, axes=(1, 2))
        for order in ((2, 0), (0, 2), (1, 1))
    )
    curvature, borders = (yy + xx) / 2, np.stack([borders_of(ids) for ids in sections])
    lines = np.sign(curvature) * np.minimum(np.abs(curvature), np.hypot((yy - xx) / 2, xy))
    lines *= np.sign(lines[borders].mean())
    strong = lines[_inner(stack) & (stack == id)] > np.quantile(lines[borders], 0.75)
    return bool(strong.sum() > _LEAST_LINES * len(strong))


def holds_segments(id: int, sections: Sections, segments: Sections) -> bool:
    """Whether no one segment covers half of `id`."""
    under = np.stack(segments)[np.stack(sections) == id]
    return bool(np.unique(under, return_counts=True)[1].max() < len(under) / 2)


def _inner(stack: np.ndarray) -> np.ndarray:
    return ~ndimage.maximum_filter(np.stack([borders_of(ids) for ids in stack]), (1, 5, 5))


def _inner_share(mask: np.ndarray, stack: np.ndarray) -> float:
    return float(_inner(stack)[mask].mean())


def _ids_in(sections: Sections) -> np.ndarray:
    return numbered(np.stack(sections))[0][1:]


def _pieces_and_holes(mask: np.ndarray) -> tuple[int, int]:
    """Without the tiniest. A hole does not reach the edge."""
    pieces, gaps = ndimage.label(mask)[0], ndimage.label(~mask)[0]
    holes = np.bincount(gaps[~mask], minlength=gaps.max() + 1) >= _LEAST_AREA
    holes[np.concatenate([gaps[0], gaps[-1], gaps[:, 0], gaps[:, -1]])] = False
    return int(np.sum(np.bincount(pieces[mask]) >= _LEAST_AREA)), int(holes.sum())
