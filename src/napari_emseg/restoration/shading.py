"""Uneven light: a smooth surface of brightness, and of contrast, over each section.

It is fitted to the grey of the cytoplasm, which is much the same in neuropil and in a large cell.
The mean grey is not, and evening that out would spoil a sound image.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander

from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import Array, LazyArray

_DEGREE, _OWN_DEGREE = 4, 2
_PATCHES, _FEWEST_PATCHES, _SHORTEST_PATCH, _SAMPLES = 12, 4, 16, 8
_TAIL, _SATURATED = 0.06, 0.15
_LEAST_SHADING, _BY_CELLS, _LEAST_DRIFT = 0.4, 130, 1.1
"""Deviations of a surface, in those within a patch. Cells give `_BY_CELLS` over the side."""
_OVER_MISFIT, _OWN_SHARE = 1.25, 0.7
_GRADUAL, _GRADUAL_BY_CELLS = 0.5, 25
_LEAST_GAIN, _GAINS = 0.12, (0.3, 3.0)


class Shading(NamedTuple):
    """What was added to each section, and the factor on its contrast.

    Attributes:
        terms: (section, y, x), the surface's coefficients of Legendre polynomials.
        gain: How much the contrast grows for each grey that the surface rises.
        level: The cytoplasm's grey where the surface is 0.
    """

    terms: np.ndarray
    gain: float
    level: float

    @classmethod
    def found_in(
        cls,
        sample: np.ndarray,
        tissue: np.ndarray,
        scaled: Callable[[np.ndarray], np.ndarray],
        plane: Sequence[int],
    ) -> Self | None:
        """None if the light is even.

        Args:
            sample, tissue: Pixels that are spread evenly over every section, of sides `plane`.
            scaled: Takes their greys to those of the image.
        """
        fitting = np.floor_divide(plane, _SHORTEST_PATCH), np.floor_divide(sample.shape[1:], 3)
        grid = np.minimum(np.minimum(*fitting), _PATCHES)
        if grid.min() < _FEWEST_PATCHES:
            return None
        low, middle, high = tails = _tails(sample, tissue, scaled, grid)
        seen = high > low
        if seen.sum(axis=1).max() < _FEWEST_PATCHES**2:
            return None
        spread = float(np.median((high - low)[seen])) / 3.1
        basis = np.kron(*(_polynomials(np.arange(n), n) for n in grid))
        fits = _Fit.of(low / spread, seen, basis, -1), _Fit.of(high / spread, seen, basis, 1)
        # Cytoplasm is the steadier of the two, whichever way up the contrast is.
        steady = min(fits, key=lambda fit: fit.misfit)
        if all(
            np.mean(tail[seen] == end(tail[seen])) > _SATURATED
            for tail, end in ((low, np.min), (high, np.max))
        ):
            steady = _Fit.of(middle / spread, seen, basis, 1)  # the light has clipped both
        # Cells make slopes too: the more, the less there is to see.
        side = np.sqrt(np.prod(plane) * seen.mean(axis=1).max() / (1 + 1 / len(seen)))
        least = max(_LEAST_SHADING, _BY_CELLS / side)
        terms = steady.plain_surfaces(seen, basis, least)
        if terms.any():
            share = _gradual_share(terms @ basis.T * spread, tails, seen, grid)
            terms *= share > _GRADUAL + _GRADUAL_BY_CELLS / side
        # The network is used to ordinary flicker.
        if steady.drift[seen.any(axis=1)].std() > max(_LEAST_DRIFT + least, 2 * steady.misfit):
            terms[:, 0] += steady.drift
        if not terms.any():
            return None
        surface, contrast = (terms @ basis.T * spread)[seen], (high - low)[seen]
        gain = np.polyfit(surface, contrast / contrast.mean(), 1)[0]
        gain *= abs(gain) * surface.std() > _LEAST_GAIN
        terms = terms.reshape(-1, _DEGREE + 1, _DEGREE + 1) * spread
        return cls(terms, float(gain), steady.level * spread)


class Flattened(LazyArray):
    """An image without its `shading`."""

    def __init__(self, image: Array, shading: Shading) -> None:
        super().__init__(image.shape, np.float32)
        self._image, self._shading = image, shading

    def read(self, box: Box) -> np.ndarray:
        (terms, gain, level), values = self._shading, self._image[box].astype(np.float32)
        rows, columns = (
            _polynomials(np.arange(n)[side], n)
            for side, n in zip(box[1:], self.shape[1:], strict=True)
        )
        for section, own in zip(values, terms[box[0]], strict=True):
            surface = rows @ own @ columns.T
            section[:] = (section - level - surface) / np.clip(1 + gain * surface, *_GAINS) + level
        return values


class _Fit(NamedTuple):
    """One grey of each patch, as a `level`, each section's `drift`, and two surfaces."""

    level: float
    drift: np.ndarray
    common: np.ndarray
    own: np.ndarray
    misfit: float

    @classmethod
    def of(cls, greys: np.ndarray, seen: np.ndarray, basis: np.ndarray, end: int) -> Self:
        count = seen.sum(axis=1).clip(1)
        means = (greys * seen).sum(axis=1) / count
        level, rest = float(np.median(means[seen.any(axis=1)])), (greys - means[:, None]) * seen
        # Cells change from section to section, and in some of them a patch shows cytoplasm.
        ranked = np.sort(np.where(seen, end * rest, np.inf), axis=0)
        usual = end * np.take_along_axis(ranked, seen.sum(axis=0)[None] * 3 // 4, axis=0)[0]
        usual = np.where(seen.any(axis=0), usual, 0)
        common = _surfaces(usual[None], np.atleast_2d(seen.any(axis=0)), basis, _DEGREE)[0]
        common[0] = 0
        rest -= common @ basis.T
        own = _surfaces(rest, seen, basis, _OWN_DEGREE)
        misfit = np.sqrt(np.mean(np.square(rest - own @ basis.T)[seen]))
        drift = (means - level + own[:, 0]) * seen.any(axis=1)
        own[:, 0] = 0
        return cls(level, drift, common, own, float(misfit))

    def plain_surfaces(self, seen: np.ndarray, basis: np.ndarray, least: float) -> np.ndarray:
        """(section, term): the parts that are too large and too smooth to be the tissue's."""
        terms, there = np.zeros_like(self.own), seen.any(axis=1)

        def size_of(surfaces: np.ndarray) -> float:
            # By the quartiles too, as a band of myelin darkens only a part of the section.
            greys = np.ma.masked_array(surfaces @ basis.T * seen, ~seen)[there]
            apart = np.abs(greys - np.ma.median(greys, axis=1)[:, None])
            sizes = np.minimum(greys.std(axis=1), 1.5 * np.ma.median(apart, axis=1))
            return float(np.sqrt(np.mean(sizes**2)))

        if size_of(self.own) > max(_OWN_SHARE * least, _LEAST_SHADING, _OVER_MISFIT * self.misfit):
            terms += self.common + self.own
        elif size_of(self.common) > max(least, _OVER_MISFIT * self.misfit):
            terms += self.common
        return terms


def _gradual_share(
    surface: np.ndarray, tails: np.ndarray, seen: np.ndarray, grid: np.ndarray
) -> float:
    """The median share of a surface's rise from patch to patch that the greys follow.

    Light changes all greys a little at every step. A nucleus changes some, and only at its rim.
    """
    ranks = np.arange(grid.prod()).reshape(grid)
    first = np.concatenate([ranks[:-1], ranks[:, :-1]], axis=None)
    second = np.concatenate([ranks[1:], ranks[:, 1:]], axis=None)
    rise = (surface[:, second] - surface[:, first]) * (seen[:, first] & seen[:, second])
    if not (rising := rise != 0).any():
        return 0.0
    shares = (tails[..., second] - tails[..., first])[:, rising] / rise[rising]
    weights = np.broadcast_to(np.abs(rise[rising]), shares.shape)
    return float(np.quantile(shares, 0.5, weights=weights, method="inverted_cdf"))


def _polynomials(places: np.ndarray, count: int) -> np.ndarray:
    return legvander((2 * places + 1) / count - 1, _DEGREE)


def _tails(
    sample: np.ndarray,
    tissue: np.ndarray,
    scaled: Callable[[np.ndarray], np.ndarray],
    grid: np.ndarray,
) -> np.ndarray:
    """(3, section, patch): a patch's dark, middle and bright grey; 0 with little tissue."""
    y, x = (
        ((np.arange(count * _SAMPLES) + 0.5) * n / (count * _SAMPLES)).astype(int)
        for n, count in zip(sample.shape[1:], grid, strict=True)
    )
    values = np.where(tissue[:, y[:, None], x], scaled(sample[:, y[:, None], x]), np.inf)
    values = values.reshape(-1, grid[0], _SAMPLES, grid[1], _SAMPLES).swapaxes(2, 3)
    values = np.sort(values.reshape(len(sample), grid.prod(), -1))
    counts = np.isfinite(values).sum(axis=2, keepdims=True)
    tails = np.take_along_axis(values, (counts * [_TAIL, 0.5, 1 - _TAIL]).astype(int), axis=2)
    return np.moveaxis(np.where(counts > _SAMPLES**2 / 2, tails, 0), 2, 0)


def _surfaces(greys: np.ndarray, seen: np.ndarray, basis: np.ndarray, degree: int) -> np.ndarray:
    """(row, term): least squares, reweighted so that a dark cell or organelle has little say."""
    used = np.add.outer(*[np.arange(_DEGREE + 1)] * 2).ravel() <= degree
    part, weights, terms = basis[:, used], seen * 1.0, np.zeros((len(greys), len(used)))
    for _ in range(3):
        weighted = part.T * weights[:, None]
        normal = weighted @ part + 0.05 * np.eye(used.sum())
        terms[:, used] = np.linalg.solve(normal, weighted @ greys[..., None])[..., 0]
        weights = seen / (1 + np.square((greys - terms @ basis.T) / 0.5))
    return terms
