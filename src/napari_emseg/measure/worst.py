"""The neurons and segments that cost the most, and where to look at each."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import vi_terms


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
