"""How even a stack is along z: flicker, and NIQE (Mittal, Soundararajan and Bovik 2013)."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, special

from napari_emseg.core.blocks import middle_box
from napari_emseg.core.lazy import Array

_FLICKER_SIDE = 64
_PATCH, _SMALLEST_PATCH = 96, 16
_SHARP_SHARE = 0.75
_FEWEST_PATCHES = 8
_MOST_PLANES, _MOST_SIDE = 24, 1024
_SHAPES = np.arange(0.2, 10, 0.001)
# E|x|² / Ex² of a generalised Gaussian, which rises with its shape.
_RATIOS = special.gamma(2 / _SHAPES) ** 2 / special.gamma(1 / _SHAPES) / special.gamma(3 / _SHAPES)


def flicker(stack: Array) -> float:
    """The root mean square change, from section to section, of the means of 64² squares.

    It is a share of the deviation within sections, so that less contrast is no gain.
    """
    means, variances = [], []
    for z in range(stack.shape[0]):
        section = np.asarray(stack[z], np.float32)
        if variance := float(section.var()):
            sides = np.minimum(section.shape, _FLICKER_SIDE)
            means.append(_patches(section, *sides).mean(axis=(1, 2)))
            variances.append(variance)
    if len(means) < 2:
        return 0.0
    return math.sqrt(np.mean(np.diff(means, axis=0) ** 2) / np.mean(variances))


class Niqe(NamedTuple):
    """A Gaussian over the 36 features of pristine patches. Images have 8-bit greys."""

    patch: int
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def fit(cls, images: Iterable[np.ndarray], patch: int) -> Self | None:
        """From each image's sharpest patches; None if they are too few."""
        found = [_features(image, patch) for image in images]
        rows = [rows[sharp >= _SHARP_SHARE * sharp.max(initial=0)] for rows, sharp in found]
        return cls._of(np.concatenate(rows), patch)

    def score(self, images: Iterable[np.ndarray]) -> float:
        """The distance of all the images' patches from the pristine ones. Lower is better."""
        other = self._of(np.concatenate([_features(i, self.patch)[0] for i in images]), self.patch)
        if other is None:
            return math.nan
        apart, spread = self.mean - other.mean, (self.covariance + other.covariance) / 2
        return math.sqrt(apart @ np.linalg.pinv(spread, hermitian=True) @ apart)

    @classmethod
    def _of(cls, rows: np.ndarray, patch: int) -> Self | None:
        return (
            cls(patch, rows.mean(axis=0), np.cov(rows.T)) if len(rows) >= _FEWEST_PATCHES else None
        )


def niqe_of_planes(original: np.ndarray, restored: np.ndarray) -> dict[str, tuple[float, float]]:
    """NIQE before and after, for x-y, x-z and y-z; or nothing, if the stack is too small.

    It is fitted on the original's even sections, and x-y is scored on odd ones.
    """
    patch = min(_PATCH, *original.shape) // 2 * 2
    if patch < _SMALLEST_PATCH:
        return {}
    before, after = (
        [_sampled(stack[1::2], 0), _sampled(stack, 1), _sampled(stack, 2), _sampled(stack[::2], 0)]
        for stack in (original, restored)
    )
    for planes in (before, after):  # the same greys for any type, and after any change of contrast
        deviation = float(planes[0].std(axis=(1, 2)).mean()) or 1.0
        planes[:] = [images * (255 / 6 / deviation) for images in planes]
    if (model := Niqe.fit(before[3], patch)) is None:
        return {}
    names = ("x-y", "x-z", "y-z")
    return {name: (model.score(before[i]), model.score(after[i])) for i, name in enumerate(names)}


def _sampled(stack: np.ndarray, axis: int) -> np.ndarray:
    planes = np.moveaxis(stack, axis, 0)
    middle = middle_box(planes.shape[1:], _MOST_SIDE)
    return planes[(slice(None, None, -(-len(planes) // _MOST_PLANES)), *middle)].astype(np.float64)


def _patches(image: np.ndarray, height: int, width: int) -> np.ndarray:
    rows, columns = image.shape[0] // height, image.shape[1] // width
    tiles = image[: rows * height, : columns * width].reshape(rows, height, columns, width)
    return tiles.swapaxes(1, 2).reshape(-1, height, width)


def _features(image: np.ndarray, patch: int) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's 18 features at two scales, and its sharpness. Flat patches are left out."""
    columns, sharpness = [], []
    for side, scaled in ((patch, image), (patch // 2, _halved(image))):
        mean, square = (ndimage.gaussian_filter(v, 7 / 6, radius=3) for v in (scaled, scaled**2))
        deviation = np.sqrt(np.abs(square - mean**2))
        sharpness.append(_patches(deviation, side, side).mean(axis=(1, 2)))
        p = _patches((scaled - mean) / (deviation + 1), side, side)
        shape, _, left, right = fit_asymmetric_gaussian(p)
        columns += [shape, (left + right) / 2]
        for products in (
            p[:, :, 1:] * p[:, :, :-1],
            p[:, 1:] * p[:, :-1],
            p[:, 1:, 1:] * p[:, :-1, :-1],
            p[:, 1:, :-1] * p[:, :-1, 1:],
        ):
            columns += fit_asymmetric_gaussian(products)
    rows = np.column_stack(columns)
    kept = np.isfinite(rows).all(axis=1) & (sharpness[0] > 1e-3)
    return rows[kept], sharpness[0][kept]


def _halved(image: np.ndarray) -> np.ndarray:
    return _patches(image, 2, 2).mean(axis=(1, 2)).reshape(len(image) // 2, -1)


def fit_asymmetric_gaussian(patches: np.ndarray) -> list[np.ndarray]:
    """By moments, each patch's generalised Gaussian: shape, mean, left and right variance."""
    values = patches.reshape(len(patches), -1)
    squares = values**2
    with np.errstate(invalid="ignore", divide="ignore"):
        left, right = ((squares * s).sum(1) / s.sum(1) for s in (values < 0, values > 0))
        skew = np.sqrt(left / right)
        ratio = np.abs(values).mean(axis=1) ** 2 / squares.mean(axis=1)
        shape = np.interp(ratio * (skew**3 + 1) * (skew + 1) / (skew**2 + 1) ** 2, _RATIOS, _SHAPES)
    mean = (np.sqrt(right) - np.sqrt(left)) * np.sqrt(np.interp(shape, _SHAPES, _RATIOS))
    return [shape, mean, left, right]
