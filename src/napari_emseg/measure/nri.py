"""Neural Reconstruction Integrity (Reilly et al. 2017): are a neuron's synapses kept together?"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_emseg.core.arrays import values_at
from napari_emseg.core.blocks import box_at, corner_of, grown
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import describe
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import Scores, scores_of

_REACH_NM = 50.0


@dataclass(frozen=True)
class SynapseScores(Scores):
    """`Scores` with those of pairs of synaptic terminals.

    Attributes:
        nri: The F-score of the next two. 1 is perfect.
        nri_precision: Of the pairs on one segment, the share that are on one true neuron.
        nri_recall: Of the pairs on one true neuron, the share that are on one segment.
    """

    nri: float
    nri_precision: float
    nri_recall: float


def with_nri(
    scores: Scores,
    labels: Array,
    truth: Array,
    terminals: np.ndarray,
    voxel_size: Sequence[float],
    progress: Progress,
) -> SynapseScores:
    """`scores`, and the NRI of (n, 3) terminals in voxels. A place counts once."""
    places = np.unique(np.rint(terminals), axis=0)
    voxels = places[((places >= 0) & (places < truth.shape)).all(axis=1)].astype(np.intp)
    neurons = _objects_at(truth, voxels, voxel_size)
    voxels, neurons = voxels[neurons > 0], neurons[neurons > 0]
    if len(voxels) < 2:
        raise InputError(
            f"of {len(places):,} synaptic terminals, fewer than two lie on true neurons in the "
            f"{describe(truth.shape)} voxels",
            "check their axes and units",
        )
    if lost := len(places) - len(voxels):
        notify(progress, f"NRI leaves out {lost:,} of {len(places):,} terminals, which lie "
               "outside the volume or on no true neuron")  # fmt: skip
    ids = _objects_at(labels, voxels, voxel_size)
    # A terminal on no segment is connected to nothing.
    segments = np.where(ids, np.unique(ids, return_inverse=True)[1], -1 - np.arange(len(ids)))
    pairs = scores_of(Overlap.of(segments, neurons, np.ones(len(ids), bool)), 0)
    return SynapseScores(
        **dataclasses.asdict(scores),
        nri=1 - pairs.rand_error,
        nri_precision=pairs.precision,
        nri_recall=pairs.recall,
    )


def _objects_at(labels: Array, voxels: np.ndarray, voxel_size: Sequence[float]) -> np.ndarray:
    """Terminals are marked at membranes, so one on a 0 goes to the nearest object within reach."""
    ids, margin = values_at(labels, voxels), [int(_REACH_NM / size) for size in voxel_size]
    for index in np.flatnonzero(ids == 0):
        box = grown(box_at(voxels[index]), margin, labels.shape)
        near = np.argwhere(labels[box]) + corner_of(box)
        distances = np.linalg.norm((near - voxels[index]) * voxel_size, axis=1)
        if (distances <= _REACH_NM).any():
            ids[index] = labels[tuple(near[distances.argmin()])]
    return ids
