"""The public call that scores a segmentation: `evaluate`."""

import os
from collections.abc import Sequence
from typing import Any

from napari_emseg.core.arrays import as_volume
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import require_boolean
from napari_emseg.core.placement import placed_like
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.core.volume import Volume
from napari_emseg.io.shapes.options import SkeletonOptions
from napari_emseg.io.tables.synapses import table_in
from napari_emseg.io.volumes.sparse import stored_boxes
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.pair import load_pair
from napari_emseg.measure.run_length import SynapseAndSkeletonScores, VoxelAndSkeletonScores
from napari_emseg.measure.scores import (
    SEGMENTATION,
    TRUTH,
    boundary_error,
    scored_voxels,
    scores_of,
)
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.scoring import scores_by_blocks
from napari_emseg.pipeline.job import placed
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.pipeline.terminals import require_no_reading, terminals_in, with_synapses
from napari_emseg.pipeline.true_skeletons import scores_by_skeletons

_BYTES_PER_VOXEL = 40


def evaluate(
    segmentation: Any,
    truth: Any = None,
    *,
    keep_borders: bool = False,
    background: int | None = None,
    label_check: str | None = None,
    synapses: Any = None,
    synapse_y: str | None = None,
    synapse_origin: str | None = None,
    skeletons: str | os.PathLike[str] | None = None,
    skeleton_unit: str | None = None,
    skeleton_origin: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    block: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> Any:
    """Score a label volume against the true one, in the voxels that they share by their offsets.

    Voxels where the truth is 0, or one of the four highest 64-bit ids, are left out. In the
    segmentation, 0 is an id like any other. The result has the fields of `Scores`.

    Args:
        keep_borders: Also count voxels that touch another true id in their own section.
            They lie in membranes, so by default only `boundary_error` looks at them.
        background: An id of the truth that means unlabelled, as 0 does.
        label_check: "skip" scores the ids as they are. Otherwise a truth that is misplaced, blurred
            or a mask is refused, and ids that hold for one section are scored section by section.
        synapses: The truth's (z, y, x) voxels at pre- and postsynaptic terminals, or a file or
            pandas table of them. The result then also has `nri`, `nri_precision` and `nri_recall`.
        synapse_y: "up" for a file in which y counts from the last row, or "down". By default it
            is up only in NeuroProof's JSON.
        synapse_origin: "dataset" or "volume": where a file's voxels count from, if both fit.
        skeletons: A file of true skeletons: SWC, NML, or a zip of them. The result then has the
            fields of `SkeletonScores`, and only those if there is no `truth`.
        skeleton_unit, skeleton_origin: "nm", "um" or "voxels", and "dataset" or "volume", where
            neither the file nor the segmentation tells.
        workers, scheduler, block: As in `segment`. The scores are the same by blocks.
        progress: Called with each `Report`.
    """
    require_boolean(keep_borders=keep_borders)
    progress, scale = progress or unwatched, Scale(workers, scheduler, block)
    if truth is None and synapses is not None:
        raise InputError("NRI needs the true labels as well as the synapses", "give those too")
    if truth is None and skeletons is None:
        cure = "give the true labels, or true skeletons with ", Setting("skeletons")
        raise InputError("there is no truth to score against", cure)
    reading = SkeletonOptions(skeleton_unit=skeleton_unit, skeleton_origin=skeleton_origin)
    runs = None
    if skeletons is not None:
        scored = as_volume(segmentation, SEGMENTATION)
        scored = scored if truth is None else placed_like(scored, as_volume(truth, TRUTH))
        runs = scores_by_skeletons(
            skeletons, placed(scored, None, any_order=True), reading, progress
        )
    if truth is None:
        return runs
    place = placed_as(truth, segmentation)
    shapes = (
        as_volume(v, name).data.shape for v, name in ((segmentation, SEGMENTATION), (truth, TRUTH))
    )
    by_blocks = all(scale.by_blocks(shape, _BYTES_PER_VOXEL) for shape in shapes)
    options = TruthOptions.pick({"background": background, "label_check": label_check})
    stored, labelled = stored_boxes(place.data), None
    if stored is not None:
        stored += [[0], [1]]  # a pair of neighbours counts at its later voxel
        if len(stored) and synapses is None:  # the checks then look where the labels are
            low, high = stored[:, 0].min(axis=0) - 1, stored[:, 1].max(axis=0)
            labelled = tuple(map(slice, low.tolist(), high.tolist()))
    pair = load_pair(segmentation, truth, options, progress, by_blocks, labelled)
    labels, true_labels, shared, by_section = pair
    if synapses is not None:
        pair.require_neurons()
        counting = SynapseOptions(synapse_y=synapse_y, synapse_origin=synapse_origin)
        if (table := table_in(synapses)) is not None:
            synapses = terminals_in(table, place, counting, progress)
        else:
            require_no_reading(counting)
    if by_blocks or by_section:
        scores = scores_by_blocks(pair, keep_borders, scale, progress, stored)
    else:
        overlap = Overlap.of(labels, true_labels, scored_voxels(true_labels, keep_borders))
        scores = scores_of(overlap, boundary_error(labels, true_labels))
    if synapses is not None:
        scores = with_synapses(scores, labels, true_labels, synapses, place, shared, progress)
    if runs is None:
        return scores
    both = VoxelAndSkeletonScores if synapses is None else SynapseAndSkeletonScores
    return both(**vars(scores), **vars(runs))


def placed_as(truth: object, segmentation: object) -> Volume:
    """The truth, with the segmentation's place if it has none of its own."""
    return placed_like(as_volume(truth, TRUTH), as_volume(segmentation, SEGMENTATION))
