"""A few sections that have slipped sideways, in a stack that is otherwise aligned."""

import itertools

import numpy as np

from napari_emseg.core.volume import VoxelSize
from napari_emseg.restoration.registration import Match

_SCREENED_SIDE = 96
_LEAST_SLIP, _LEAST_GAIN = 3, 1.5
_LONGEST_RUN = 3
_JITTER_IN_SECTIONS, _MOST_JITTER_NM, _SHARE_IF_UNDONE = 2.3, 80, 0.65


def likeness(sections: np.ndarray, tissue: np.ndarray) -> float:
    """The correlation of two sections, (2, y, x), where both show tissue; NaN if it has none."""
    down, across = (n // _SCREENED_SIDE + 1 for n in sections.shape[1:])
    both = tissue[0, ::down, ::across] & tissue[1, ::down, ::across]
    if both.mean() < 0.1:
        return np.nan
    first, second = (section[::down, ::across][both].astype(np.float64) for section in sections)
    first, second = first - first.mean(), second - second.mean()
    scale = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / scale) if scale else np.nan


def suspects(likenesses: np.ndarray) -> np.ndarray:
    """The indices of the pairs that are far less alike than is usual in their stack."""
    if np.isnan(likenesses).all():
        return np.zeros(0, int)
    usual = np.nanquantile(likenesses, 0.6)
    return np.flatnonzero(likenesses < max(0.7 * usual, min(2 * usual - 1, usual - 0.1)))


def plain_slip(match: Match) -> np.ndarray:
    """Its shift in whole pixels, or 0 unless the sections match far better with that."""
    slip = np.rint(match[:2]).astype(int)
    return slip * (match.broad and match.gain > _LEAST_GAIN and np.hypot(*slip) >= _LEAST_SLIP)


def beyond_jitter(
    slips: dict[int, np.ndarray], previous: dict[int, int], size: VoxelSize
) -> dict[int, np.ndarray]:
    """Well-aligned sections still jitter by twice their thickness, but seldom far and back again.

    Args:
        slips: By section, how far it lies from the `previous` one that has tissue.
    """
    jitter = min(_JITTER_IN_SECTIONS * size[0], _MOST_JITTER_NM)
    far = {
        z: np.hypot(*(slip * size[1:])) / (jitter * (z - previous[z]) ** 0.5)
        for z, slip in slips.items()
    }
    paired: set[int] = set()
    for first, second in itertools.pairwise(sorted(slips)):
        undone = second - first <= _LONGEST_RUN and _undoes(slips[first], slips[second])
        if undone and first not in paired and max(far[first], far[second]) >= _SHARE_IF_UNDONE:
            paired |= {first, second}
    return {z: slip for z, slip in slips.items() if far[z] >= 1 or z in paired}


def _undoes(first: np.ndarray, second: np.ndarray) -> bool:
    """Tissue drifts by itself too, so the way back seldom measures just the same."""
    return bool(np.hypot(*(first + second)) <= max(2, np.hypot(*first) / 3, np.hypot(*second) / 3))


def displacements(depth: int, slips: dict[int, np.ndarray]) -> np.ndarray:
    """(section, 2): how far each lies from where most do, given the slips that lead into some."""
    found, start, before = np.zeros((depth, 2), int), -depth, np.zeros(2, int)
    for z, slip in sorted(slips.items()):
        now = found[z] + slip
        if z - start <= _LONGEST_RUN and _undoes(found[z] - before, slip):
            now = before
        start, before = z, found[z].copy()
        found[z:] = now
    places, counts = np.unique(found, axis=0, return_counts=True)
    most = counts == counts.max()
    return found - (0 if most[~places.any(axis=1)].any() else places[counts.argmax()])
