"""Voxels as other programs count them: from the dataset's origin, and with fractions."""

from collections.abc import Sequence

import numpy as np

from napari_emseg.core.placement import Cutout
from napari_emseg.core.volume import Volume

DATASET, VOLUME = "dataset", "volume"
"""Voxels count from the origin of the whole dataset, or from the first voxel of our part of it."""

_TELLING_SHARE = 0.9


def first_voxel(voxel_size: Sequence[float] | None, offset: Sequence[float]) -> np.ndarray:
    """A volume's first voxel, counted from the dataset's origin."""
    return np.rint(np.divide(offset, voxel_size or 1)).astype(np.int64)


def voxels_holding(points: np.ndarray, from_corners: bool = False) -> np.ndarray:
    """The voxel of each (..., 3) point, as floats.

    Voxel k has its middle at k for napari, but reaches from k to k + 1 for neuroglancer, which puts
    every point at z = k + 0.5. That gives its points away. Either way k + 0.5 lies in voxel k.
    """
    points = np.round(np.clip(points, -1e15, 1e15), 6)  # a division's noise must not tip a half
    if from_corners or (points[..., 0] % 1 == 0.5).all():
        return np.floor(points)
    return np.ceil(points - 0.5) + 0.0  # which makes -0 plain 0


def usual_origin(stated: str | None, volume: Volume) -> str | None:
    """A program that counts from a volume's first voxel may have had the whole, and not our box."""
    return None if stated == VOLUME and isinstance(volume, Cutout) else stated


def origin_of(
    voxels: np.ndarray, first: np.ndarray, shape: Sequence[int], usual: str | None
) -> str | None:
    """The origin from which (n, 3) voxels fit a volume that starts at `first`. None if both do.

    Args:
        usual: The origin of the program whose form they have, if that is known.
    """
    share = {
        origin: ((voxels >= start) & (voxels < start + shape)).all(axis=1).mean()
        for origin, start in ((DATASET, first), (VOLUME, np.zeros(3)))
    }
    worse, better = sorted(share, key=share.__getitem__)
    if not first.any() or not share[better]:
        return usual or DATASET
    if usual:
        return better if share[better] == 1 and not share[worse] else usual
    if not share[worse] or (share[better] == 1 and share[worse] < _TELLING_SHARE):
        return better
    return None
