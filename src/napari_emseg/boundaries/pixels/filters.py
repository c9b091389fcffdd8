"""The multi-scale bank of Gaussian and differential filters, computed only where it is wanted.

Library filters return all that they are given. One section of 3D features would then cost as
much as the forty sections of its halo. Here, each step returns only the middle of its input.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_emseg.boundaries.pixels.bank import read_mirrored, store
from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.core.simd import RUN, symmetric_sum

# Stored models depend on every number here. Other numbers need a bank of another name.
_SCALES = {2: (1.0, 1.6, 2.5, 4.0, 6.5, 10.0, 16.0), 3: (0.7, 1.2, 2.0, 3.5, 6.0)}
# For a fine scale, the wider ones over which its curvatures are averaged.
_TEXTURES: dict[int, dict[float, tuple[float, ...]]] = {
    2: {1.0: (3.0, 8.0), 1.6: (4.0, 16.0), 2.5: (6.0, 16.0), 4.0: (12.0,)},
    3: {0.7: (2.0,), 1.2: (4.0,)},
}
_WIDEST_TENSOR = {2: 6.5, 3: 2.0}
_TRUNCATE = 3.0
_F = np.float32
# cos(2/3 acos(s)) on [0, 1], to 1e-6. Unlike the functions themselves, it vectorises.
_TRISECTION = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.cos(2 / 3 * np.arccos(s)), 6, [0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .astype(_F)
)


class FilterBank:
    """Intensity, edges, ridges, blobs and texture, none of which depends on direction.

    Args:
        flat: Whether each section is filtered on its own.
    """

    def __init__(self, voxel_size: Sequence[float], flat: bool) -> None:
        sizes = np.array(voxel_size)
        # A scale counts voxels of the finest axis, and spans the same nm along the others.
        self._per_axis = sizes[int(flat) :].min() / sizes * (not flat, 1, 1)
        self._axes = axes = 2 if flat else 3
        self._scales, self._textures = _SCALES[axes], _TEXTURES[axes]
        self.block = (1, 256, 512) if flat else (32, 64, 256)
        tensors = sum(scale <= _WIDEST_TENSOR[axes] for scale in self._scales)
        textures = sum(map(len, self._textures.values()))
        self.count = len(self._scales) * (4 + axes) + tensors * axes + textures * (axes + 1)

    def __call__(self, image: Array, box: Box) -> np.ndarray:
        shape = np.array(shape_of(box))
        halo = np.max([self._reach(scale) + self._margin(scale) for scale in self._scales], axis=0)
        patch = read_mirrored(image, box, halo + (self._per_axis > 0))
        features = np.empty((self.count, *shape), np.int16)
        for feature, values in zip(features, self._responses(patch, shape), strict=True):
            store(values, feature)
        return features

    def _reach(self, scale: float) -> np.ndarray:
        return np.array([radius(sigma) for sigma in scale * self._per_axis])

    def _margin(self, scale: float) -> np.ndarray:
        """How far beyond the box the responses at `scale` are needed."""
        tensor = 2 * scale if scale <= _WIDEST_TENSOR[self._axes] else 0
        return self._reach(max([tensor, *self._textures.get(scale, ())]))

    def _responses(self, patch: np.ndarray, shape: np.ndarray) -> Iterator[np.ndarray]:
        finer, rim = middle(patch, shape), 2 * (self._per_axis > 0)
        for scale in self._scales:
            sigmas = scale * self._per_axis
            wide = smooth(patch, sigmas, shape + 2 * self._margin(scale) + rim)
            slopes = gradient(wide, sigmas)
            textures = self._textures.get(scale, ())
            bent = middle(wide, shape + 2 * self._reach(max(textures, default=0)) + rim)
            curvatures = eigenvalues(hessian(bent, sigmas))
            smoothed, inner = middle(wide, shape), [middle(c, shape) for c in curvatures]
            yield from (smoothed, finer - smoothed, *inner, np.sum(inner, axis=0))
            yield np.sqrt(np.sum([middle(slope, shape) ** 2 for slope in slopes], axis=0))
            finer = smoothed
            if scale <= _WIDEST_TENSOR[self._axes]:
                pairs = itertools.combinations_with_replacement(slopes, 2)
                tensor = [smooth(a * b, 2 * sigmas, shape) for a, b in pairs]
                yield from np.sqrt(np.maximum(eigenvalues(tensor), 0))
            if textures:
                # Dark and bright lines, then dark blobs such as vesicles; in 3D, bright tubes too.
                kinds = [
                    np.abs(curvatures[0]),
                    np.abs(curvatures[-1]),
                    np.maximum(curvatures[1], 0),
                ]
                kinds += [np.maximum(-curvatures[1], 0)] * (self._axes == 3)
                for outer, values in itertools.product(textures, kinds):
                    yield smooth(values, outer * self._per_axis, shape)


def radius(sigma: float) -> int:
    """How many voxels a Gaussian reaches."""
    return int(_TRUNCATE * sigma + 0.5)


def smooth(
    image: np.ndarray, sigmas: Sequence[float], shape: Sequence[int] | np.ndarray
) -> np.ndarray:
    """The middle `shape` of a smoothed float32 image, which must be large enough to give it."""
    reach = [radius(sigma) for sigma in sigmas]
    if any(n + 2 * r > size for n, r, size in zip(shape, reach, image.shape, strict=True)):
        raise ValueError("the image lacks the halo that this smoothing needs")
    # Shrinking first the axis that shrinks most leaves the least for the other passes.
    for axis in sorted(np.flatnonzero(reach).tolist(), key=lambda axis: shape[axis] / reach[axis]):
        weights = np.exp(-0.5 * (np.arange(reach[axis] + 1) / sigmas[axis]) ** 2)
        weights[0], reach[axis] = 0.5, 0  # the middle is read from both sides
        result = np.empty([n + 2 * r for n, r in zip(shape, reach, strict=True)], _F)
        _correlate(image, (weights / (2 * weights.sum())).astype(_F), axis, result)
        image = result
    return middle(image, shape)


def middle(image: np.ndarray, shape: Sequence[int] | np.ndarray) -> np.ndarray:
    """The middle `shape` of `image`, contiguous."""
    box = (
        slice((size - n) // 2, (size + n) // 2) for size, n in zip(image.shape, shape, strict=True)
    )
    return np.ascontiguousarray(image[tuple(box)])


@kernel(fastmath=True)
def _correlate(image: np.ndarray, weights: np.ndarray, axis: int, result: np.ndarray) -> None:
    _, height, width = image.shape
    top = [(image.shape[i] - result.shape[i]) // 2 for i in range(3)]
    step, length = (height * width, width, 1)[axis], result.shape[2]
    flat, target = image.reshape(-1), result.reshape(-1)
    for y in range(result.shape[1] if axis == 0 else 1):  # so that rows just read are read again
        for line in range(result.shape[0] * (1 if axis == 0 else result.shape[1])):
            z, row = (line, y) if axis == 0 else divmod(line, result.shape[1])
            at = ((z + top[0]) * height + row + top[1]) * width + top[2]
            out = (z * result.shape[1] + row) * length
            for x in range(0, length if length >= RUN else 0, RUN):
                start = min(x, length - RUN)
                symmetric_sum(result, out + start, image, at + start, step, weights)
            for x in range(length if length < RUN else 0):
                total = _F(0)
                for k in range(len(weights)):
                    total += weights[k] * (flat[at + x - k * step] + flat[at + x + k * step])
                target[out + x] = total


def gradient(image: np.ndarray, scales: Sequence[float]) -> list[np.ndarray]:
    """Central differences times `scales`, for the axes whose scale is not 0, one voxel inwards."""
    return [
        _difference(image, scales, (step, -step, 0, 0), scale / 2)
        for step, scale in _axes(image, scales)
    ]


def hessian(image: np.ndarray, scales: Sequence[float]) -> list[np.ndarray]:
    """Like `gradient`, the second differences: the upper triangle, row by row."""
    pairs = itertools.combinations_with_replacement(enumerate(_axes(image, scales)), 2)
    return [
        _difference(image, scales, (a, 0, -a, 0), first * first)
        if i == j
        else _difference(image, scales, (a + b, a - b, -a - b, b - a), first * second / 4)
        for (i, (a, first)), (j, (b, second)) in pairs
    ]


def _axes(image: np.ndarray, scales: Sequence[float]) -> list[tuple[int, float]]:
    steps = (image.shape[1] * image.shape[2], image.shape[2], 1)
    return [(step, scale) for step, scale in zip(steps, scales, strict=True) if scale]


def _difference(
    image: np.ndarray, scales: Sequence[float], offsets: tuple[int, ...], factor: float
) -> np.ndarray:
    result = np.empty([n - 2 * bool(s) for n, s in zip(image.shape, scales, strict=True)], _F)
    _alternating_sum(image, offsets, _F(factor), result)
    return result


@kernel()
def _alternating_sum(
    image: np.ndarray, offsets: tuple[int, ...], factor: float, result: np.ndarray
) -> None:
    flat, top = image.reshape(-1), [(image.shape[i] - result.shape[i]) // 2 for i in range(3)]
    for z in range(result.shape[0]):
        for y in range(result.shape[1]):
            at = ((z + top[0]) * image.shape[1] + y + top[1]) * image.shape[2] + top[2]
            a, b = flat[at + offsets[0] :], flat[at + offsets[1] :]
            c, d, row = flat[at + offsets[2] :], flat[at + offsets[3] :], result[z, y]
            for x in range(len(row)):
                row[x] = factor * ((a[x] - b[x]) + (c[x] - d[x]))


def eigenvalues(entries: Sequence[np.ndarray]) -> np.ndarray:
    """Those of symmetric 2 x 2 or 3 x 3 matrices, given as upper triangles; the largest first."""
    flat = [entry.reshape(-1) for entry in entries]
    result = np.empty((2 if len(entries) == 3 else 3, flat[0].size), _F)
    (_eigenvalues_2d if len(entries) == 3 else _eigenvalues_3d)(*flat, *result)
    return result.reshape(-1, *entries[0].shape)


@kernel(fastmath=True)
def _eigenvalues_2d(
    yy: np.ndarray, yx: np.ndarray, xx: np.ndarray, high: np.ndarray, low: np.ndarray
) -> None:
    for i in range(len(yy)):
        mean, half = _F(0.5) * (yy[i] + xx[i]), _F(0.5) * (yy[i] - xx[i])
        spread = math.sqrt(half * half + yx[i] * yx[i])
        high[i], low[i] = mean + spread, mean - spread


@kernel(fastmath=True, error_model="numpy")
def _eigenvalues_3d(
    zz: np.ndarray,
    zy: np.ndarray,
    zx: np.ndarray,
    yy: np.ndarray,
    yx: np.ndarray,
    xx: np.ndarray,
    high: np.ndarray,
    between: np.ndarray,
    low: np.ndarray,
) -> None:
    """The trigonometric solution of the characteristic cubic."""
    for i in range(len(zz)):
        mean = (zz[i] + yy[i] + xx[i]) * _F(1 / 3)
        a, b, c, d, e, f = zz[i] - mean, yy[i] - mean, xx[i] - mean, zy[i], zx[i], yx[i]
        square = (a * a + b * b + c * c + _F(2) * (d * d + e * e + f * f)) * _F(1 / 6)
        spread = math.sqrt(square)
        determinant = a * (b * c - f * f) - d * (d * c - e * f) + e * (d * f - b * e)
        ratio = determinant / (_F(4) * square * spread + _F(1e-30)) + _F(0.5)
        s, cosine = math.sqrt(min(max(ratio, _F(0)), _F(1))), _F(0)
        for coefficient in _TRISECTION:
            cosine = cosine * s + coefficient
        sine = math.sqrt(max(_F(3) - _F(3) * cosine * cosine, _F(0)))
        high[i] = mean + _F(2) * spread * cosine
        between[i] = mean - spread * (cosine - sine)
        low[i] = mean - spread * (cosine + sine)
