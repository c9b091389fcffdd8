"""Variation of information, the Rand family, and per-voxel boundary error."""

from dataclasses import dataclass

import numpy as np

from napari_emseg.core.blocks import Box, after_neighbours, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.measure.overlap import Overlap, counted_voxels

SEGMENTATION, TRUTH = "the segmentation", "the truth"
NOTHING_TO_SCORE = (
    "the truth has no voxel to score: each is 0 or on a border",
    ("give a volume of neuron ids, or use ", Setting("keep_borders", True)),
)


@dataclass(frozen=True)
class Scores:
    """How a segmentation compares with the truth.

    Attributes:
        vi: Variation of information in bits, `split + merge`. 0 is perfect.
        split: H(segmentation | truth): neurons that are in pieces.
        merge: H(truth | segmentation): neurons that are joined.
        rand_index: The share of voxel pairs on which both agree whether they are together.
        rand_error: Adapted Rand error: 1 minus the F-score of the next two.
        precision: Of the pairs that the segmentation joins, the share that belong together.
        recall: Of the pairs that belong together, the share that the segmentation joins.
        boundary_error: The share of neighbouring voxel pairs on which they disagree.
    """

    vi: float
    split: float
    merge: float
    rand_index: float
    rand_error: float
    precision: float
    recall: float
    boundary_error: float


def scored_voxels(truth: np.ndarray, keep_borders: bool = False) -> np.ndarray:
    """`counted_voxels`, or an `InputError` if there are none."""
    counted = counted_voxels(truth, keep_borders=keep_borders)
    if not counted.any():
        raise InputError(*NOTHING_TO_SCORE)
    return counted


def vi_terms(overlap: Overlap) -> tuple[np.ndarray, np.ndarray]:
    """Each row's part of split VI and of merge VI, in bits."""
    share = overlap.voxels / overlap.voxels.sum()
    split, merge = (
        share * np.log2(overlap.sizes_of(ids) / overlap.voxels)
        for ids in (overlap.neurons, overlap.segments)
    )
    return split, merge


def split_and_merge(overlap: Overlap) -> tuple[float, float]:
    """Split VI and merge VI, in bits."""
    split, merge = vi_terms(overlap)
    return float(split.sum()), float(merge.sum())


def scores_of(overlap: Overlap, boundary_error: float, by_section: bool = False) -> Scores:
    """All scores from a table of overlaps. Rand scores count pairs of distinct voxels.

    Args:
        by_section: The ids are those of `Profiles`, and only pairs within a section count.
    """
    split, merge = split_and_merge(overlap)
    voxels = overlap.voxels
    partners = overlap.sizes_of(overlap.neurons >> 32) if by_section else voxels.sum()
    both, in_segment, in_neuron = (
        float(voxels @ (sizes - 1))
        for sizes in (voxels, overlap.sizes_of(overlap.segments), overlap.sizes_of(overlap.neurons))
    )
    disagreeing = in_segment + in_neuron - 2 * both
    return Scores(
        vi=split + merge,
        split=split,
        merge=merge,
        rand_index=1 - ratio(disagreeing, (voxels * (partners - 1)).sum(), 0),
        rand_error=ratio(disagreeing, in_segment + in_neuron, 0),
        precision=ratio(both, in_segment, 1),
        recall=ratio(both, in_neuron, 1),
        boundary_error=boundary_error,
    )


def boundary_error(segmentation: np.ndarray, truth: np.ndarray, by_section: bool = False) -> float:
    """The share of 6-neighbour pairs that one labelling separates and the other does not.

    A pair of which one voxel is 0 in the truth is a true boundary; two such are left out.
    """
    return ratio(*boundary_counts(segmentation, truth, whole(truth.shape), by_section), 0)


def boundary_counts(
    segmentation: np.ndarray, truth: np.ndarray, box: Box, by_section: bool = False
) -> tuple[int, int]:
    """How many such pairs differ and how many there are, of those whose later voxel is in `box`."""
    wrong = pairs = 0
    for axis in range(by_section, 3):
        reach = (*box[:axis], after_neighbours(box)[axis], *box[axis + 1 :])
        labels, true_labels = (np.moveaxis(a[reach], axis, 0) for a in (segmentation, truth))
        known = (true_labels[1:] != 0) | (true_labels[:-1] != 0)
        differ = (labels[1:] != labels[:-1]) != (true_labels[1:] != true_labels[:-1])
        wrong += int(np.count_nonzero(differ & known))
        pairs += int(np.count_nonzero(known))
    return wrong, pairs


def ratio(part: float, whole: float, if_empty: float) -> float:
    return float(part / whole if whole else if_empty)
