"""Cells that are outlined section by section, with ids that need not agree between sections."""

import numpy as np
from scipy import ndimage

from napari_emseg.boundaries.labels import UNKNOWN, mark_unknown

_FEWEST_LINKS = 3
_CROSS = ndimage.generate_binary_structure(2, 1)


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
