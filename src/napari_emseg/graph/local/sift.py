"""Lowe's descriptor in 3D, at the decision point, of the image and of the boundary map."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_emseg.graph.local.groups import CODEBOOKS
from napari_emseg.graph.local.rays import icosahedron
from napari_emseg.graph.local.summaries import clustered, softly_quantised
from napari_emseg.graph.local.windows import RADIUS, Windows

_CELLS, _SAMPLES, _SPACING = 4, 12, 4 / 3
_CLIP = 0.2
_GRID = (np.indices((_SAMPLES + 2,) * 3).reshape(3, -1) - (_SAMPLES + 1) / 2) * _SPACING
_INNER = np.indices((_SAMPLES,) * 3).reshape(3, -1)
_CELL = np.ravel_multi_index(tuple(_INNER * _CELLS // _SAMPLES), (_CELLS,) * 3)
_WEIGHT = np.exp(-2 * (((_INNER + 0.5) / _SAMPLES - 0.5) ** 2).sum(axis=0))
_BINS = icosahedron()


def descriptors(windows: Windows) -> np.ndarray:
    """(2, edge, 768): in each of 4³ cells, the gradient's weight along each of 12 directions."""
    volumes = (windows.image, windows.boundary)
    smooth = (ndimage.uniform_filter(volume, 3, axes=(1, 2, 3)) for volume in volumes)
    return np.array([[_descriptor(cube) for cube in cubes] for cubes in smooth])


def learn_words(samples: Sequence[Windows], rng: np.random.Generator) -> np.ndarray:
    """The codebook of `sift`."""
    found = np.concatenate(list(map(descriptors, samples)), axis=1)
    return np.array([clustered(rows, CODEBOOKS["sift"].shape[1], rng) for rows in found])


def sift(windows: Windows, codebook: np.ndarray) -> np.ndarray:
    """`descriptors`, quantised."""
    return np.hstack(list(map(softly_quantised, descriptors(windows), codebook)))


def _gradients(cube: np.ndarray, frame: np.ndarray) -> np.ndarray:
    seen = ndimage.map_coordinates(cube, frame @ _GRID + RADIUS, order=1)
    slopes = np.array(np.gradient(seen.reshape((_SAMPLES + 2,) * 3)))
    return slopes[:, 1:-1, 1:-1, 1:-1].reshape(3, -1) * _WEIGHT


def _descriptor(cube: np.ndarray) -> np.ndarray:
    """In the frame of the structure tensor, so that it does not turn with the tissue."""
    slopes = _gradients(cube, np.eye(3))
    frame = np.linalg.eigh(slopes @ slopes.T)[1]
    frame *= np.where(((frame.T @ slopes) ** 3).sum(axis=1) < 0, -1, 1)
    slopes = _gradients(cube, frame)
    bins = _CELL * len(_BINS) + (_BINS @ slopes).argmax(axis=0)
    counts = np.bincount(bins, np.linalg.norm(slopes, axis=0), _CELLS**3 * len(_BINS))
    clipped = np.minimum(counts / (np.linalg.norm(counts) + 1e-9), _CLIP)
    return clipped / (np.linalg.norm(clipped) + 1e-9)
