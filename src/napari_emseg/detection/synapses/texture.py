"""What a section shows of synapses: vesicles, membranes, and dense material.

All is measured on a grid whose cells are about 30 x 12 x 12 nm, whatever the voxel size.
"""

from typing import NamedTuple, Self

import numpy as np
from bioimage_cpp import filters
from PIL import Image
from scipy import ndimage

from napari_emseg.core.blocks import Box, scaled
from napari_emseg.core.volume import VoxelSize

MAPS = ("grey", "density", "mass", "membrane", "rings", "dots", "grain", "black")
LEVELS = 32
"""A map is stored in bytes, with so many steps to 1."""
_CELL_NM = (30.0, 12.0, 12.0)
_RING_NM, _DENSITY_NM, _MASS_NM = 17.0, 36.0, 84.0
_BLACK = 1.3
"""Myelin and dirt are darker than this, in deviations, and a density seldom is."""


class Grid(NamedTuple):
    """Cells of whole voxels. `steps` are their sides in voxels, and `size` in nm."""

    steps: tuple[int, ...]
    size: tuple[float, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], voxel_size: VoxelSize) -> Self:
        """For a volume. Voxels that fill no whole cell at its far faces are left out."""
        steps = np.clip(np.divide(_CELL_NM, voxel_size) + 0.49, 1, shape).astype(int)
        columns = steps, steps * np.array(voxel_size), shape // steps
        return cls(*(tuple(column.tolist()) for column in columns))

    def voxels(self, cells: Box) -> Box:
        """All those of a box of cells."""
        return scaled(cells, self.steps)

    def middles(self, cells: np.ndarray) -> np.ndarray:
        """The voxel that stands for each of (..., 3) cells."""
        return cells * self.steps + np.array(self.steps) // 2

    def sampled(self, voxels: np.ndarray) -> np.ndarray:
        """The `middles` of an array that was cut out by `voxels`."""
        return voxels[tuple(slice(step // 2, None, step) for step in self.steps)]


def maps_of(section: np.ndarray, grid: Grid) -> np.ndarray:
    """(y, x, map) int8 for the cells of a standardised section, in the order of `MAPS`."""
    height, width = np.floor_divide(section.shape, grid.steps[1:]).tolist()
    # Vesicles are hollow only at half a cell.
    fine = Image.fromarray(section).resize((2 * width, 2 * height), Image.Resampling.BICUBIC)
    image, pixel = np.array(fine), np.array(grid.size[1:]) / 2

    def blurred(nm: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, nm / pixel, truncate=3)

    def binned(values: np.ndarray) -> np.ndarray:
        rows = values[::2] + values[1::2]
        return (rows[:, ::2] + rows[:, 1::2]) / 4

    def curvatures(values: np.ndarray, nm: float, side: np.ndarray) -> np.ndarray:
        padded = np.pad(values, 16, mode="reflect")  # the library refuses a small image
        found = filters.hessian_of_gaussian_eigenvalues(padded, (nm / side).tolist())
        return np.moveaxis(found[16:-16, 16:-16], -1, 0) * float(nm**2 / side.prod())

    def closed(nm: float) -> np.ndarray:
        """Without the dark things that are thinner."""
        return ndimage.grey_closing(grey, tuple(2 * np.rint(nm / pixel / 4 - 0.5).astype(int) + 1))

    smooth = blurred(5.0)
    grey = binned(smooth)
    high, low = curvatures(image, 9.0, pixel)
    dots = np.maximum(curvatures(grey, 16.0, 2 * pixel)[1], 0)
    maps = (
        grey,
        density := closed(_DENSITY_NM),
        closed(_MASS_NM),
        5 * binned(np.maximum(high - np.abs(low), 0)),
        12 * binned(_rings(smooth, _RING_NM / pixel)),
        12 * dots,
        4 * binned(np.abs(high) + np.abs(low)),
        2 * np.maximum(-density - _BLACK, 0),
    )
    return np.clip(np.rint(np.stack(maps, axis=-1) * LEVELS), -127, 127).astype(np.int8)


def _rings(image: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """By how much each pixel is brighter than the brightest of eight on a circle around it."""
    angles = np.arange(8) * np.pi / 4
    shifts = np.rint(np.c_[np.sin(angles), np.cos(angles)] * radius).astype(int)
    reach, (height, width) = int(shifts.max()), image.shape
    padded, circle = np.pad(image, reach, mode="edge"), np.full_like(image, -np.inf)
    for y, x in shifts + reach:
        np.maximum(circle, padded[y : y + height, x : x + width], out=circle)
    return np.maximum(image - circle, 0)
