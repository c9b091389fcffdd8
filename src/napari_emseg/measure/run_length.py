"""Expected run length (Januszewski et al. 2018): how far a neuron can be followed without error."""

from dataclasses import dataclass

import numpy as np

from napari_emseg.measure.nri import SynapseScores
from napari_emseg.measure.scores import Scores

# A stray node in a neighbour's segment must not make that a merger.
_LEAST_NODES, _LEAST_SHARE = 5, 0.2


@dataclass(frozen=True)
class SkeletonScores:
    """How a segmentation compares with true skeletons.

    Attributes:
        run_length_um: The length of the error-free run around a random point of the skeletons.
            It is None, as is the next, where no voxel size is known.
        best_run_length_um: That of a perfect segmentation.
        run_length_share: The first over the second. 1 is perfect.
        splits: The joins of segments that the skeletons still need.
        mergers: The segments that hold several neurons.
    """

    run_length_um: float | None
    best_run_length_um: float | None
    run_length_share: float
    splits: int
    mergers: int


@dataclass(frozen=True)
class VoxelAndSkeletonScores(SkeletonScores, Scores):
    """Against true labels and true skeletons."""


@dataclass(frozen=True)
class SynapseAndSkeletonScores(SkeletonScores, SynapseScores):
    """The same, with synapses too."""


def skeleton_scores(
    ids: np.ndarray,
    neurons: np.ndarray,
    pieces: np.ndarray,
    edges: np.ndarray,
    lengths: np.ndarray,
    in_nm: bool,
) -> SkeletonScores:
    """From each node's id in the segmentation, its true neuron and its connected piece of that."""
    segments = np.unique(np.append(ids.dtype.type(0), ids), return_inverse=True)[1][1:]
    a, b = edges.T
    (holders, held), counts = np.unique([segments, neurons], axis=1, return_counts=True)
    sizes = np.bincount(neurons)
    least = _LEAST_NODES if sizes.max() >= _LEAST_NODES else 2
    counted = (holders > 0) & (counts >= np.maximum(least, _LEAST_SHARE * sizes[held]))
    merged = np.bincount(holders[counted], minlength=segments.max() + 1) > 1
    (run_pieces, run_segments), runs = np.unique([pieces, segments], axis=1, return_inverse=True)
    right = (segments[a] == segments[b]) & (segments[a] > 0) & ~merged[segments[a]]
    found, best = (
        float((np.bincount(groups, weights) ** 2).sum() / lengths.sum())
        for groups, weights in ((runs.ravel()[a], lengths * right), (pieces[a], lengths))
    )
    labelled = run_pieces[run_segments > 0]
    return SkeletonScores(
        run_length_um=found / 1000 if in_nm else None,
        best_run_length_um=best / 1000 if in_nm else None,
        run_length_share=found / best,
        splits=len(labelled) - len(np.unique(labelled)),
        mergers=int(merged.sum()),
    )
