"""The numbers that describe one neuron's shape."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from napari_emseg.measure.skeleton import mended, skeleton_of
from napari_emseg.measure.solid import STRIDES, Solid, voxels_of


class Morphometry(NamedTuple):
    """Lengths are in the unit of the voxel size. The mean radius is taken along the cable."""

    cable_length: float
    surface: float
    mean_radius: float
    max_radius: float
    branch_points: int
    tips: int
    leaves_volume: bool


def morphometry_of(solid: Solid, size: np.ndarray) -> Morphometry:
    """That of a neuron whose voxels have these sides in nm."""
    solid = mended(solid, size)
    skeleton = skeleton_of(solid, size)
    lengths, degrees, radii = skeleton.lengths, skeleton.degrees, skeleton.radii
    along = lengths @ (radii + radii[skeleton.parents]) / 2
    last = np.subtract(solid.shape, 1)
    on_faces = (voxels_of(solid.starts).min(0) == 0) | (voxels_of(solid.stops - 1).max(0) == last)
    return Morphometry(
        cable_length=float(lengths.sum()),
        surface=surface_area(solid, size),
        mean_radius=float(along / lengths.sum() if lengths.any() else radii.mean()),
        max_radius=float(radii.max()),
        branch_points=int(np.count_nonzero(degrees > 2)),
        tips=int(np.count_nonzero(degrees < 2)),
        leaves_volume=bool(on_faces[last > 0].any()),
    )


def surface_area(solid: Solid, size: np.ndarray) -> float:
    """By Crofton's formula, from how often lines in 13 directions cross the surface.

    The area of a mesh would count the voxels' steps. Cuts by the volume's faces are left out.
    """
    (z, y, x), lengths = voxels_of(solid.starts).T, solid.stops - solid.starts
    depth, height, width = solid.shape
    area = 0.0
    for step, weight in zip(*_directions(tuple(size.tolist()), depth == 1), strict=True):
        crossings = -2 * solid.overlaps(solid, step @ STRIDES)[2].sum()
        for dz, dy, dx in (step, -step):  # the voxels from which a step stays in the volume
            stays = (z >= -dz) & (z < depth - dz) & (y >= -dy) & (y < height - dy)
            crossings += stays @ ((x + lengths + dx).clip(0, width) - (x + dx).clip(0, width))
        area += weight * crossings
    return float(area)


@cache
def _directions(size: tuple[float, ...], flat: bool) -> tuple[np.ndarray, np.ndarray]:
    """Steps in voxels that point evenly all round, and the area that a crossing stands for."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3))[14 : 18 if flat else 27])
    longest = (np.abs(steps) * size).max(axis=1, keepdims=True)
    steps = steps * np.rint(longest / size).astype(int)
    normals = np.random.default_rng(0).normal(size=(20_000, 3)) * (not flat, 1, 1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    crossings = np.abs(normals @ (steps * size).T) / np.prod(size)  # of a plane, per unit area
    weights = np.linalg.lstsq(crossings, np.ones(len(normals)))[0]
    # A long step passes over short chords. Twice the step misses four times the share of them,
    # which gives the loss away (Richardson's extrapolation).
    long = np.abs(steps).max(axis=1) > 2
    return np.r_[steps, 2 * steps[long]], np.r_[weights * (1 + long / 3), -weights[long] / 6]
