"""What labels say of membranes: dense neurons, or cells that are outlined section by section."""

import numpy as np
from scipy import ndimage

UNKNOWN = -1
"""The label of voxels that teach nothing."""

_WIDEST_MEMBRANE = 9
_FEWEST_LINKS = 3
_CROSS = ndimage.generate_binary_structure(2, 1)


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


def labelled_sections(labels: np.ndarray) -> np.ndarray:
    """The numbers of the sections that hold any label."""
    return np.flatnonzero(labels.any(axis=(1, 2)))


def looks_like_profiles(labels: np.ndarray) -> bool:
    """Whether too few sections hand their ids on to the next for the labels to be of neurons."""
    sections, links = labelled_sections(labels), 0
    for z in sections[:-1][np.diff(sections) == 1]:
        both = (labels[z] > 0) & (labels[z + 1] > 0)
        before, after = labels[z][both], labels[z + 1][both]
        # Each cell has one vote, as a large one may be number 1 in every section by chance.
        kept = np.bincount(before, before == after) > np.bincount(before) / 2
        links += 3 * kept.sum() > len(np.unique(before))
    return links < max(_FEWEST_LINKS, len(sections) / 2)


def outlined(profiles: np.ndarray) -> np.ndarray:
    """A (y, x) section's int32 ids, with 0 along every outline and `UNKNOWN` outside them.

    A cell that is outlined alone has no neighbour to show its membrane, so its rim stands for it.
    """
    marked = mark_unknown(profiles[None])[0]
    ids = np.maximum(marked, 0)
    highest = ndimage.maximum_filter(ids, footprint=_CROSS)
    lowest = ndimage.minimum_filter(np.where(marked == 0, highest, ids), footprint=_CROSS)
    near_a_gap = ndimage.binary_dilation(marked == 0, _CROSS)
    rim = (highest != lowest) & ((marked == UNKNOWN) | ~near_a_gap)
    return np.where(rim, 0, marked).astype(np.int32)
