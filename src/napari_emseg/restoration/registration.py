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
_LEAST_DEVIATIONS, _STEPS_PER_PIXEL = 5.0, 16
_ANGLES = np.arange(-12.0, 13, 2)


class Match(NamedTuple):
    """The second section shows the first one's tissue turned about the middle, and then shifted.

    Attributes:
        score: Their correlation there.
        gain: How many times that is their correlation as they lie.
        sure: Whether chance would not give such a score.
    """

    y: float
    x: float
    degrees: float
    score: float
    gain: float
    sure: bool


def shift_between(sections: Sequence[np.ndarray], tissue: Sequence[np.ndarray], side: int) -> Match:
    """The best match of two sections that are not turned, once binned to about this `side`."""
    return _Pair(sections, tissue, side).at(0)


def match_between(sections: Sequence[np.ndarray], tissue: Sequence[np.ndarray]) -> Match:
    """The best match at any angle, which is found roughly at first."""
    rough, fine = (_Pair(sections, tissue, side) for side in (ROUGH_SIDE, _FINE_SIDE))
    scores = [rough.at(angle, 1).score for angle in _ANGLES]
    best = int(np.clip(np.argmax(scores), 1, len(scores) - 2))
    angle = _ANGLES[best] + 2 * _summit(*scores[best - 1 : best + 2])
    for step in (0.8, 0.4):
        angle += step * _summit(*(fine.at(angle + n * step).score for n in (-1, 0, 1)))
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
        self._shape = [fft.next_fast_len(n) for n in first.shape]
        self._first, self._middle = fft.fft2(first, self._shape), (shape / self._bin - 1) / 2
        scale = np.sqrt(np.sum(first**2) * np.sum(self._second**2)) + 1e-12
        self._as_they_lie = float(np.sum(first * self._second) / scale)

    def at(self, degrees: float, steps: int = _STEPS_PER_PIXEL) -> Match:
        """The best shift at one angle, to so many `steps` of a binned pixel."""
        second, turn = self._second, turned(degrees)
        if degrees:
            offset = self._middle - turn @ self._middle
            second = ndimage.affine_transform(second, turn, offset, order=1)
        spectra = fft.fft2(second, self._shape), self._first
        powers = [np.square(np.abs(spectrum), dtype=float) for spectrum in spectra]
        scale = powers[0].sum() * powers[1].sum()
        if not scale:
            return Match(0, 0, 0, 0, 0, False)
        # Dividing by the amplitudes, as phase correlation does, would let the noise decide.
        shift, error, _ = phase_cross_correlation(
            *spectra, space="fourier", normalization=None, upsample_factor=steps
        )
        score = float(np.sqrt(max(1 - error**2, 0)))
        chance = np.sqrt(np.sum(powers[0] * powers[1]) / scale)
        y, x = turn @ shift * self._bin
        gain = score / max(self._as_they_lie, 1e-3)
        return Match(y, x, degrees, score, gain, score > _LEAST_DEVIATIONS * chance)

    def _detail(self, section: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        """Without its shading, which would match at any shift, and 0 outside the tissue."""
        within = shrunk(tissue, self._bin) == 1
        detail = without_background(shrunk(section, self._bin), within, _BACKGROUND)
        detail = ndimage.gaussian_filter(detail, _GRAIN)
        # Dirt or a fold is far darker than any membrane, and must not outweigh the tissue.
        return np.clip(detail / (np.abs(detail).sum() / (within.sum() + 1) + 1e-12), -4, 4)
