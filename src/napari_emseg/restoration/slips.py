"""Sections that have slipped sideways, found by cross-correlation with the section before."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from napari_emseg.core.blocks import Box, shared_part, whole
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.volume import VoxelSize

WINDOW = 512
"""The side of the part of each section that is compared."""
_SCREENED_SIDE, _SHORTEST_SIDE = 96, 32
_LEAST_SLIP, _LEAST_GAIN, _LEAST_DEVIATIONS = 3, 1.5, 5.0
_BACKGROUND = 31
_LONGEST_RUN = 3
_JITTER_IN_SECTIONS, _MOST_JITTER_NM, _SHARE_IF_UNDONE = 2.3, 80, 0.65


def likeness(sections: np.ndarray, tissue: np.ndarray) -> float:
    """The correlation of two sections, (2, y, x), where both show tissue; NaN if it has none."""
    down, across = (n // _SCREENED_SIDE + 1 for n in sections.shape[1:])
    both = tissue[0, ::down, ::across] & tissue[1, ::down, ::across]
    if min(sections.shape[1:]) < _SHORTEST_SIDE or both.mean() < 0.1:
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


def slip_between(sections: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """How far along y and x the second section's tissue lies from the first's, if plainly so.

    A slip is at most a third of each side.
    """
    reach = np.array(sections.shape[1:]) // 3
    padded = [fft.next_fast_len(int(n), True) for n in sections.shape[1:] + reach]

    def correlated(pair: Sequence[np.ndarray]) -> np.ndarray:
        first, second = (fft.rfft2(image.astype(np.float32), padded) for image in pair)
        sums = np.roll(fft.irfft2(first.conj() * second, padded), reach, (0, 1))
        return sums[: 2 * reach[0] + 1, : 2 * reach[1] + 1]

    overlap = correlated(list(tissue))
    scores = correlated(list(map(_detail, sections, tissue))) / np.maximum(overlap, 1)
    scores[overlap < overlap.max() / 4] = 0
    slip = np.unravel_index(scores.argmax(), scores.shape) - reach
    needed = max(_LEAST_GAIN * scores[tuple(reach)], _LEAST_DEVIATIONS * scores.std())
    return slip * (scores.max() > needed and np.hypot(*slip) >= _LEAST_SLIP)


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


class Moved(LazyArray):
    """Each section with its first pixel at its own (y, x) corner, on a `plane` of zeros."""

    def __init__(self, data: Array, corners: np.ndarray, plane: Sequence[int]) -> None:
        super().__init__((*data.shape[:-2], *plane), data.dtype)
        self._data, self._corners = data, corners

    def read(self, box: Box) -> np.ndarray:
        *lead, sections, rows, columns = box
        result = np.zeros([side.stop - side.start for side in box], self.dtype)
        corners = self._corners[sections]
        starts = np.flatnonzero(np.diff(corners, axis=0, prepend=corners[:1] - 1).any(axis=1))
        for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(corners)], strict=False):
            y, x = corners[start].tolist()
            wanted = (
                slice(rows.start - y, rows.stop - y),
                slice(columns.start - x, columns.stop - x),
            )
            to, source = shared_part(wanted, whole(self._data.shape[-2:]))
            if all(side.stop > side.start for side in source):
                run = slice(sections.start + start, sections.start + stop)
                result[..., start:stop, to[0], to[1]] = self._data[(*lead, run, *source)]
        return result


def _detail(section: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Without its shading, which would match at any shift, and 0 outside the tissue."""
    values, weights = np.where(tissue, section, 0).astype(np.float64), tissue.astype(np.float64)
    sums, counts = (ndimage.uniform_filter(image, _BACKGROUND) for image in (values, weights))
    detail = (values - sums / np.maximum(counts, 1e-6)) * weights
    return detail / (detail.std() or 1)
