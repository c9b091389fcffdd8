"""The public call that scores a segmentation: `evaluate`."""

import os
from collections.abc import Sequence
from typing import Any

from napari_emseg.core.arrays import as_volume
from napari_emseg.core.options import require_boolean
from napari_emseg.core.placement import placed_like
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.core.volume import Volume
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.pair import load_pair
from napari_emseg.measure.scores import (
    SEGMENTATION,
    TRUTH,
    Scores,
    boundary_error,
    scored_voxels,
    scores_of,
)
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.scoring import scores_by_blocks
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.pipeline.terminals import terminals_in, with_synapses

_BYTES_PER_VOXEL = 40


def evaluate(
    segmentation: Any,
    truth: Any,
    *,
    keep_borders: bool = False,
    background: int | None = None,
    label_check: str | None = None,
    synapses: Any = None,
    synapse_y: str | None = None,
    synapse_origin: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    block: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> Scores:
    """Score a label volume against the true one, in the voxels that they share by their offsets.

    Voxels where the truth is 0, or one of the four highest 64-bit ids, are left out. In the
    segmentation, 0 is an id like any other.

    Args:
        keep_borders: Also count voxels that touch another true id in their own section.
            They lie in membranes, so by default only `boundary_error` looks at them.
        background: An id of the truth that means unlabelled, as 0 does.
        label_check: "skip" scores the ids as they are. Otherwise a truth that is misplaced, blurred
            or a mask is refused, and ids that hold for one section are scored section by section.
        synapses: The truth's (z, y, x) voxels at pre- and postsynaptic terminals, or a file of
            them. The result then also has `nri`, `nri_precision` and `nri_recall`.
        synapse_y: "up" for a file in which y counts from the last row, or "down". By default it
            is up only in NeuroProof's JSON.
        synapse_origin: "dataset" or "volume": where a file's voxels count from, if both fit.
        workers, scheduler, block: As in `segment`. The scores are the same by blocks.
        progress: Called with each `Report`.
    """
    require_boolean(keep_borders=keep_borders)
    progress, place = progress or unwatched, placed_as(truth, segmentation)
    scale = Scale(workers, scheduler, block)
    shapes = (
        as_volume(v, name).data.shape for v, name in ((segmentation, SEGMENTATION), (truth, TRUTH))
    )
    by_blocks = all(scale.by_blocks(shape, _BYTES_PER_VOXEL) for shape in shapes)
    options = TruthOptions.pick({"background": background, "label_check": label_check})
    pair = load_pair(segmentation, truth, options, progress, lazy=by_blocks)
    labels, true_labels, shared, by_section = pair
    if synapses is not None:
        pair.require_neurons()
    if isinstance(synapses, str | os.PathLike):
        synapses = terminals_in(
            synapses,
            place,
            SynapseOptions(synapse_y=synapse_y, synapse_origin=synapse_origin),
            progress,
        )
    if by_blocks or by_section:
        scores = scores_by_blocks(pair, keep_borders, scale, progress)
    else:
        overlap = Overlap.of(labels, true_labels, scored_voxels(true_labels, keep_borders))
        scores = scores_of(overlap, boundary_error(labels, true_labels))
    if synapses is None:
        return scores
    return with_synapses(scores, labels, true_labels, synapses, place, shared, progress)


def placed_as(truth: object, segmentation: object) -> Volume:
    """The truth, with the segmentation's place if it has none of its own."""
    return placed_like(as_volume(truth, TRUTH), as_volume(segmentation, SEGMENTATION))
