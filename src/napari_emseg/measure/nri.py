"""Neural Reconstruction Integrity (Reilly et al. 2017): are a neuron's synapses kept together?"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_emseg.core.arrays import values_at
from napari_emseg.core.blocks import corner_of, grown
from napari_emseg.core.errors import InputError
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import describe
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import Scores, scores_of

_REACH_NM = 50.0
_READ_AT_ONCE = (64, 256, 256)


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
    places = np.rint(terminals)
    places = places[np.lexsort(places.T)]
    places = places[(np.diff(places, axis=0, prepend=np.nan) != 0).any(axis=1)]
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
    ids, margin = values_at(labels, voxels), (_REACH_NM / np.array(voxel_size)).astype(int)
    if ids.all():
        return ids
    margin = np.minimum(margin, np.subtract(labels.shape, 1))
    steps = np.argwhere(np.ones(2 * margin + 1, bool)) - margin
    lengths = np.linalg.norm(steps * voxel_size, axis=1)
    steps = steps[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= _REACH_NM)]]
    lost = np.flatnonzero(ids == 0)
    cells = np.ravel_multi_index((voxels[lost] // _READ_AT_ONCE).T, labels.shape)
    order = np.argsort(cells)
    for rows in np.split(lost[order], np.flatnonzero(np.diff(cells[order])) + 1):
        low, high = voxels[rows].min(axis=0).tolist(), (voxels[rows].max(axis=0) + 1).tolist()
        box = grown(tuple(map(slice, low, high)), margin.tolist(), labels.shape)
        part, places = np.asarray(labels[box]), voxels[rows] - corner_of(box)
        _move_to_nearest(places, np.ascontiguousarray(part != 0), steps)
        ids[rows] = part[tuple(places.T)]
    return ids


@kernel()
def _move_to_nearest(places: np.ndarray, filled: np.ndarray, steps: np.ndarray) -> None:
    """Each place takes the first of the `steps` that ends on a `filled` voxel, if any does."""
    depth, height, width = filled.shape
    for place in places:
        for step in steps:
            z, y, x = place[0] + step[0], place[1] + step[1], place[2] + step[2]
            if 0 <= z < depth and 0 <= y < height and 0 <= x < width and filled[z, y, x]:
                place[0], place[1], place[2] = z, y, x
                break
