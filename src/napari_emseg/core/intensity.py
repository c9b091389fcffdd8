"""One scale of grey for every microscope and bit depth."""

import numpy as np
from scipy import ndimage

_SAMPLES = 2_000_000
_STEPS_PER_DEVIATION = 64
_LIMIT = 6
_LINE_SIGMA = 1.5
_LINE_SECTIONS = 6
_LINE_WINDOW = 320


def standardise(raw: np.ndarray) -> np.ndarray:
    """A (z, y, x) volume as float32 with mean 0 and deviation 1.

    Values are snapped to a fine grid. The same stack stored in another type then gives the
    very same array, not one that differs by rounding.
    """
    mean, deviation = _tissue_statistics(raw)
    image = np.empty(raw.shape, np.float32)
    for z, section in enumerate(raw):
        steps = np.rint((section.astype(np.float64) - mean) * (_STEPS_PER_DEVIATION / deviation))
        image[z] = np.clip(steps / _STEPS_PER_DEVIATION, -_LIMIT, _LIMIT)
    return image


def line_darkness(image: np.ndarray) -> float:
    """From 1 if a volume's thin lines are all dark, as membranes usually are, to -1 if bright.

    Brightness alone cannot tell, because dark cells and mitochondria may fill a volume. A line
    is where the image curves strongly one way, little the other, and has no slope.
    """
    sections = np.unique(np.linspace(0, len(image) - 1, _LINE_SECTIONS).astype(int))
    top, left = (max(n - _LINE_WINDOW, 0) // 2 for n in image.shape[1:])
    sample = image[sections, top : top + _LINE_WINDOW, left : left + _LINE_WINDOW]
    yy, xx, xy, y, x = (
        ndimage.gaussian_filter(sample, _LINE_SIGMA, order, axes=(1, 2))
        for order in ((2, 0), (0, 2), (1, 1), (1, 0), (0, 1))
    )
    curvature, spread = (yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    lines = np.maximum(_LINE_SIGMA * np.minimum(np.abs(curvature), spread) - np.hypot(y, x), 0) ** 2
    return float((np.sign(curvature) * lines).sum() / max(lines.sum(), 1e-12))


def _tissue_statistics(raw: np.ndarray) -> tuple[float, float]:
    """Mean and deviation, without padding or saturation (the extremes) or hot pixels."""
    stride = max(round((raw.size / _SAMPLES) ** 0.5), 1)
    sample = raw[:, ::stride, ::stride].astype(np.float64).ravel()
    tissue = sample[(sample > sample.min()) & (sample < sample.max())]
    if tissue.size and tissue.min() < tissue.max():
        sample = np.clip(tissue, *np.quantile(tissue, [0.001, 0.999]))
    return float(sample.mean()), float(sample.std()) or 1.0
