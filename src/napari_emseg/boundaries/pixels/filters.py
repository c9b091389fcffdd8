"""The multi-scale filter bank."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from napari_emseg.boundaries.pixels.bank import read_mirrored, store
from napari_emseg.boundaries.pixels.gaussian import (
    eigenvalues,
    gradient,
    hessian,
    middle,
    radius,
    smooth,
)
from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.core.lazy import Array

# Stored models depend on every number here. Other numbers need a bank of another name.
_SCALES = {2: (1.0, 1.6, 2.5, 4.0, 6.5, 10.0, 16.0), 3: (0.7, 1.2, 2.0, 3.5, 6.0)}
# For a fine scale, the wider ones over which its curvatures are averaged.
_TEXTURES: dict[int, dict[float, tuple[float, ...]]] = {
    2: {1.0: (3.0, 8.0), 1.6: (4.0, 16.0), 2.5: (6.0, 16.0), 4.0: (12.0,)},
    3: {0.7: (2.0,), 1.2: (4.0,)},
}
_WIDEST_TENSOR = {2: 6.5, 3: 2.0}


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
