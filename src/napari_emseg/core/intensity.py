"""One scale of grey for every microscope and bit depth."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_emseg.core.arrays import RAW, load
from napari_emseg.core.blocks import Box, middle_box
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.threads import in_threads

_SAMPLES = 2_000_000
_STEPS_PER_DEVIATION = 64
_LIMIT = 6
_LINE_SIGMA = 1.5
_SAMPLE_SECTIONS = 6
SAMPLE_SIDE = 320
_SHADING_PIXELS = 41


def standardise(raw: np.ndarray) -> np.ndarray:
    """A (z, y, x) volume as float32 with mean 0 and deviation 1.

    Values are snapped to a fine grid. The same stack stored in another type then gives the
    very same array, not one that differs by rounding.
    """
    return _scaled(raw, *_tissue_statistics(thinned(raw)))


class Standardised(LazyArray):
    """`standardise` for just the part that is read, with the statistics of `sample`."""

    def __init__(self, raw: Array, sample: np.ndarray) -> None:
        super().__init__(raw.shape, np.float32)
        self.raw, self.inverted = raw, False
        self._mean, self._deviation = _tissue_statistics(sample)

    def read(self, box: Box) -> np.ndarray:
        return self.scaled(load(self.raw[box], RAW))

    def scaled(self, raw: np.ndarray) -> np.ndarray:
        """Any voxels of the raw volume, on this scale."""
        return _scaled(raw, self._mean, -self._deviation if self.inverted else self._deviation)


def sample_stride(shape: Sequence[int]) -> int:
    """The step along y and x between the voxels that `standardise` takes its statistics from."""
    return max(round((math.prod(shape) / _SAMPLES) ** 0.5), 1)


def thinned(raw: np.ndarray) -> np.ndarray:
    """Those voxels of a (z, y, x) volume, with any channels before them."""
    stride = sample_stride(raw.shape[-3:])
    return raw[..., ::stride, ::stride]


def middle_sample(
    stack: Array, among: np.ndarray | None = None, window: Box | None = None
) -> np.ndarray:
    """The middles, or a (y, x) `window`, of a few sections from the first to the last `among`."""
    among = np.arange(stack.shape[0]) if among is None else among
    sections = among[np.unique(np.linspace(0, len(among) - 1, _SAMPLE_SECTIONS).astype(int))]
    window = window or middle_box(stack.shape[1:], SAMPLE_SIDE)
    return np.stack([np.asarray(stack[(z, *window)]) for z in sections.tolist()])


def _scaled(raw: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    if raw.dtype == np.uint8 and raw.size > 256:
        return _scaled(np.arange(256)[None], mean, deviation)[0][raw]
    image = np.empty(raw.shape, np.float32)
    for z, section in enumerate(raw):
        steps = np.rint((section.astype(np.float64) - mean) * (_STEPS_PER_DEVIATION / deviation))
        image[z] = np.clip(steps / _STEPS_PER_DEVIATION, -_LIMIT, _LIMIT)
    return image


def line_darkness(image: Array, tissue: np.ndarray | None = None) -> float:
    """From 1 if a volume's thin lines are all dark, as membranes usually are, to -1 if bright.

    Brightness alone cannot tell, because dark cells and mitochondria may fill a volume. A line
    is where the image curves strongly one way, little the other, and has no slope.

    Args:
        tissue: A mask, if `image` is a `middle_sample` already. Its rim does not count.
    """
    sample = middle_sample(image)
    yy, xx, xy, y, x = in_threads(
        lambda order: ndimage.gaussian_filter(sample, _LINE_SIGMA, order, axes=(1, 2)),
        ((2, 0), (0, 2), (1, 1), (1, 0), (0, 1)),
    )
    curvature, spread = (yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    lines = np.maximum(_LINE_SIGMA * np.minimum(np.abs(curvature), spread) - np.hypot(y, x), 0) ** 2
    if tissue is not None:
        lines *= ndimage.minimum_filter(tissue, 2 * round(3 * _LINE_SIGMA) + 1, axes=(1, 2))
    return float((np.sign(curvature) * lines).sum() / max(lines.sum(), 1e-12))


def section_step(stack: np.ndarray) -> float:
    """How many pixels aside a section differs from itself as much as it does from the next.

    It is 1 for cubic voxels, and for an image with no structure to tell by.
    """
    flat = stack.astype(np.float32)
    flat -= ndimage.uniform_filter(flat, (0, _SHADING_PIXELS, _SHADING_PIXELS))
    flat /= np.maximum(flat.std(axis=(1, 2), keepdims=True), 1e-6)
    # An upper quartile, so that a lost or a slipped section decides nothing.
    between = np.quantile((flat[1:] * flat[:-1]).mean(axis=(1, 2)), 0.75)
    shifts = np.arange(1, min(min(flat.shape[1:]) // 2, _SHADING_PIXELS // 2))
    within = np.minimum.accumulate(
        [np.median((flat[..., n:] * flat[..., :-n]).mean(axis=(1, 2))) for n in shifts]
    )
    if len(within) < 2 or within[1] < 0.1:
        return 1.0
    return float(np.interp(-between, -within, shifts))


def _tissue_statistics(sample: np.ndarray) -> tuple[float, float]:
    """Mean and deviation, without padding or saturation (the extremes) or hot pixels."""
    if sample.dtype == np.uint8:
        counts = np.bincount(sample.ravel())
        values, counts = np.flatnonzero(counts), counts[counts > 0]
    else:
        values, counts = np.unique(sample, return_counts=True)
    values = values.astype(np.float64)
    if len(values) > 3:
        values, counts = values[1:-1], counts[1:-1]
        ends = np.cumsum(counts)
        ranks, share = np.divmod(np.array([0.001, 0.999]) * (ends[-1] - 1), 1)
        low, high = (values[np.searchsorted(ends, ranks + n, "right")] for n in (0, 1))
        values = np.clip(values, *(low + share * (high - low)))
    mean = np.average(values, weights=counts)
    return float(mean), float(np.average((values - mean) ** 2, weights=counts) ** 0.5) or 1.0


def sample_within(stride: int, values: np.ndarray, box: Box) -> np.ndarray:
    """A box's part in `joined_sample`."""
    down, across = (-side.start % stride for side in box[-2:])
    return values[..., down::stride, across::stride].copy()


def joined_sample(array: Array, boxes: Sequence[Box], parts: Sequence[np.ndarray]) -> np.ndarray:
    """The voxels that `standardise` would take its statistics from."""
    stride = sample_stride(array.shape[-3:])
    sample = np.empty(
        (*array.shape[:-2], *(-(-n // stride) for n in array.shape[-2:])), array.dtype
    )
    for box, part in zip(boxes, parts, strict=True):
        plane = (slice(-(-side.start // stride), -(-side.stop // stride)) for side in box[-2:])
        sample[(*box[:-2], *plane)] = part
    return sample
