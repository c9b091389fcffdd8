"""Variation of information, the Rand family, boundary error, and the neurons that cost the most."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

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


class Fault(NamedTuple):
    """A true neuron that is split, or a segment that merges neurons.

    Attributes:
        label: The neuron's id for a split, the segment's for a merge.
        bits: Its share of the VI.
        parts: The ids on the other side that it overlaps, largest first.
    """

    kind: Literal["split", "merge"]
    label: int
    bits: float
    parts: tuple[int, ...]


def worst_faults(overlap: Overlap, kind: Literal["split", "merge"], count: int) -> list[Fault]:
    """The `count` largest terms of split or of merge VI."""
    split, merge = vi_terms(overlap)
    terms, owners, others = (
        (split, overlap.neurons, overlap.segments)
        if kind == "split"
        else (merge, overlap.segments, overlap.neurons)
    )
    labels, index = np.unique(owners, return_inverse=True)
    bits = np.bincount(index, terms)
    faults = []
    for worst in np.argsort(-bits, kind="stable")[:count]:
        rows = np.flatnonzero(index == worst)
        if len(rows) > 1:
            parts = others[rows[np.argsort(-overlap.voxels[rows], kind="stable")]]
            faults.append(Fault(kind, int(labels[worst]), float(bits[worst]), (*parts.tolist(),)))
    return faults


def locate(fault: Fault, segmentation: np.ndarray, truth: np.ndarray) -> tuple[int, ...]:
    """A (z, y, x) voxel of the fault's second part, where it meets the first if it does."""
    owners, others = (truth, segmentation) if fault.kind == "split" else (segmentation, truth)
    whole = owners == fault.label
    box = ndimage.find_objects(whole.view(np.uint8))[0]
    first, second = (whole[box] & (others[box] == part) for part in fault.parts[:2])
    # Two voxels of reach bridge a membrane that the truth labels 0.
    contact = second & ndimage.maximum_filter(first, 5)
    points = np.argwhere(contact if contact.any() else second)
    middle = points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
    return tuple(int(at + side.start) for at, side in zip(middle, box, strict=True))
