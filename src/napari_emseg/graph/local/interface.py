"""Statistics of the boundary map and the image, and of their derivatives, on the interface."""

import numpy as np

from napari_emseg.graph.local.summaries import summarised
from napari_emseg.graph.local.windows import FIRST, RADIUS, SECOND, SIDE, Windows, middle

_STRIDES = np.array([SIDE**2, SIDE, 1])
_STEP = 2  # of the differences, which over one cell would mostly be noise
_INNER = np.zeros((SIDE,) * 3, bool)
middle(_INNER, RADIUS - _STEP)[...] = True


def interface_cells(windows: Windows) -> np.ndarray:
    """The flat indices of the cells of each region that touch the other, clear of the rim."""
    parts, touching = windows.parts.ravel(), np.zeros(windows.parts.size, bool)
    for stride in _STRIDES:
        faces = parts[stride:] * parts[:-stride] == FIRST * SECOND
        touching[stride:] |= faces
        touching[:-stride] |= faces
    return np.flatnonzero(touching.reshape(windows.parts.shape) & _INNER)


def boundary(windows: Windows) -> np.ndarray:
    """Nine statistics of the map, its gradient's length and its Laplacian; the interface's size."""
    sizes = np.bincount(windows.shared(interface_cells) // SIDE**3, minlength=len(windows))
    return np.column_stack([_statistics(windows, windows.levels, 1 / 255), sizes])


def image(windows: Windows) -> np.ndarray:
    """The same statistics of the image."""
    return _statistics(windows, windows.image, 1)


def _statistics(windows: Windows, volume: np.ndarray, scale: float) -> np.ndarray:
    cells, flat = windows.shared(interface_cells), volume.ravel()
    values, before, after = (
        flat[cells + offset] * np.float32(scale)
        for offset in (0, -_STEP * _STRIDES[:, None], _STEP * _STRIDES[:, None])
    )
    slopes = np.sqrt(((after - before) ** 2).sum(axis=0)) / (2 * _STEP)
    bends = ((after + before).sum(axis=0) - 6 * values) / _STEP**2
    owners = cells // SIDE**3
    return np.hstack([summarised(x, owners, len(windows)) for x in (values, slopes, bends)])
