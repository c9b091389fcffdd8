"""What dense neuron labels say of membranes."""

import numpy as np
from scipy import ndimage

UNKNOWN = -1
"""The label of voxels that teach nothing."""

_WIDEST_MEMBRANE = 9


def mark_unknown(labels: np.ndarray) -> np.ndarray:
    """Dense int32 `labels`, with `UNKNOWN` in stretches of 0 too wide to be membrane."""
    side = (1, _WIDEST_MEMBRANE, _WIDEST_MEMBRANE)
    wide = ndimage.maximum_filter(ndimage.minimum_filter(labels == 0, side), side)
    return np.where(wide, UNKNOWN, labels.view(np.int32))


def unknown_outside(labels: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """uint32 `labels`, which `mark_unknown` will call `UNKNOWN` wherever there is no `tissue`."""
    return np.where(tissue, labels.view(np.int32), UNKNOWN).view(np.uint32)


def membranes_of(labels: np.ndarray, in_plane: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where there is membrane, and where that is known. Touching neurons each give up a voxel."""
    membrane, signed = labels == 0, mark_unknown(labels)
    for axis in range(int(in_plane), 3):
        ids, marks = np.moveaxis(signed, axis, 0), np.moveaxis(membrane, axis, 0)
        touching = (ids[1:] != ids[:-1]) & (ids[1:] > 0) & (ids[:-1] > 0)
        marks[1:] |= touching
        marks[:-1] |= touching
    return membrane, signed != UNKNOWN
