"""How one section lies on the next, by scikit-image's cross-correlation at a range of angles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from napari_emseg.restoration.poses import turned
from napari_emseg.restoration.tissue import shrunk, without_background

SHORTEST_SIDE, ROUGH_SIDE, _FINE_SIDE = 32, 128, 320
_BACKGROUND, _GRAIN = 21, 0.8
_LEAST_DEVIATIONS, _MOST_RIVAL, _STEPS_PER_PIXEL = 5.0, 0.8, 16
_LEAST_PATCHES, _LEAST_SHARE = 16, 0.3
_ANGLES = np.arange(-12.0, 13, 2)


class Match(NamedTuple):
    """The second section shows the first one's tissue turned about the middle, and then shifted.

    Attributes:
        gain: Their correlation there, over that as they lie.
        sure: Whether chance would not match so well, and no other shift nearly does.
        broad: Whether it is sure, and rests on many places. Any two round things match by chance.
    """

    y: float
    x: float
    degrees: float
    gain: float
    sure: bool
    broad: bool


def shift_between(sections: Sequence[np.ndarray], tissue: Sequence[np.ndarray], side: int) -> Match:
    """The best match of two sections that are not turned, once binned to about this `side`."""
    return _Pair(sections, tissue, side).at(0)


def match_between(sections: Sequence[np.ndarray], tissue: Sequence[np.ndarray]) -> Match:
    """The best match at any angle, which is found roughly at first."""
    rough, fine = (_Pair(sections, tissue, side) for side in (ROUGH_SIDE, _FINE_SIDE))
    scores = [rough.score_at(angle) for angle in _ANGLES]
    best = int(np.clip(np.argmax(scores), 1, len(scores) - 2))
    angle = _ANGLES[best] + 2 * _summit(*scores[best - 1 : best + 2])
    for step in (0.8, 0.4):
        angle += step * _summit(*(fine.score_at(angle + n * step) for n in (-1, 0, 1)))
    return fine.at(angle)


def _summit(before: float, middle: float, after: float) -> float:
    """Where, from -1 to 1, the parabola through three scores is highest."""
    bend = 2 * middle - before - after
    return float(np.clip((after - before) / (2 * max(bend, 1e-9)), -1, 1))


class _Pair:
    def __init__(
        self, sections: Sequence[np.ndarray], tissue: Sequence[np.ndarray], side: int
    ) -> None:
        shape = np.array(sections[0].shape)
        self._bin = int(np.clip(round(shape.prod() ** 0.5 / side), 1, max(shape.min() // 32, 1)))
        first, self._second = map(self._detail, sections, tissue)
        self._tissue = min(map(np.count_nonzero, tissue)) / self._bin**2
        self._shape = [fft.next_fast_len(n + n // 4) for n in first.shape]  # near shifts win ties
        self._first, self._middle = fft.fft2(first, self._shape), (shape / self._bin - 1) / 2
        scale = np.sqrt(np.sum(first**2) * np.sum(self._second**2)) + 1e-12
        self._as_they_lie = float(np.sum(first * self._second) / scale)

    def score_at(self, degrees: float) -> float:
        """The correlation at the best shift for one angle."""
        return self._best(self._spectrum(degrees))[1]

    def at(self, degrees: float) -> Match:
        """The best match at one angle."""
        spectrum = self._spectrum(degrees)
        shift, score = self._best(spectrum)
        scores = fft.ifft2(spectrum * self._first.conj()).real
        best, chance = scores.max(), scores.std() * (scores.size / self._second.size) ** 0.5
        # A regular bundle of axons matches at many shifts.
        rivals = np.roll(scores, _BACKGROUND // 2 - np.rint(shift).astype(int), (0, 1))
        rivals[:_BACKGROUND, :_BACKGROUND] = 0
        sure = best > _LEAST_DEVIATIONS * chance and rivals.max() < _MOST_RIVAL * best
        y, x = turned(degrees) @ shift * self._bin
        gain = score / max(self._as_they_lie, 1e-3)
        return Match(y, x, degrees, gain, bool(sure), bool(sure and self._broad(spectrum, shift)))

    def _broad(self, spectrum: np.ndarray, shift: np.ndarray) -> bool:
        """By the area that would give the correlation if it were spread evenly."""
        first = np.roll(fft.ifft2(self._first).real, np.rint(shift).astype(int), (0, 1))
        products = (first * fft.ifft2(spectrum).real)[tuple(map(slice, self._second.shape))]
        local = ndimage.uniform_filter(products, _BACKGROUND)
        area = local.sum() ** 2 / np.sum(local**2)
        return bool(area >= min(_LEAST_PATCHES * _BACKGROUND**2, _LEAST_SHARE * self._tissue))

    def _spectrum(self, degrees: float) -> np.ndarray:
        second, turn = self._second, turned(degrees)
        if degrees:
            offset = self._middle - turn @ self._middle
            second = ndimage.affine_transform(second, turn, offset, order=1)
        return fft.fft2(second, self._shape)

    def _best(self, spectrum: np.ndarray) -> tuple[np.ndarray, float]:
        if not (spectrum.any() and self._first.any()):
            return np.zeros(2), 0.0
        # Dividing by the amplitudes, as phase correlation does, would let the noise decide.
        shift, error, _ = phase_cross_correlation(
            spectrum,
            self._first,
            space="fourier",
            normalization=None,
            upsample_factor=_STEPS_PER_PIXEL,
        )
        return shift, float(np.sqrt(max(1 - error**2, 0)))

    def _detail(self, section: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        """Without its shading, which would match at any shift, and 0 outside the tissue."""
        within = shrunk(tissue, self._bin) == 1
        detail = without_background(shrunk(section, self._bin), within, _BACKGROUND)
        detail = ndimage.gaussian_filter(detail, _GRAIN)
        # Dirt or a fold is far darker than any membrane, and must not outweigh the tissue.
        return np.clip(detail / (np.abs(detail).sum() / (within.sum() + 1) + 1e-12), -4, 4)
