"""The counts that every score follows from, by blocks."""

from functools import partial

import numpy as np

from napari_emseg.core.arrays import checked_ids, load
from napari_emseg.core.blocks import Block, blocks, corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.label_habits import outside_notice, without_outside
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, notify
from napari_emseg.io.volumes.sparse import blocks_on, within
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.pair import ScoredPair
from napari_emseg.measure.scores import (
    NOTHING_TO_SCORE,
    SEGMENTATION,
    TRUTH,
    Scores,
    boundary_counts,
    ratio,
    scores_of,
)
from napari_emseg.pipeline.blockwise.scale import BLOCK_VOXELS, Scale
from napari_emseg.pipeline.blockwise.task_maps import readable_by_workers, task_map_for

_HALO, _SPARSE_BLOCK = (1, 1, 1), (256, 256, 256)


def scores_by_blocks(
    pair: ScoredPair,
    keep_borders: bool,
    scale: Scale,
    progress: Progress,
    stored: np.ndarray | None = None,
) -> Scores:
    """Exactly those of the whole (z, y, x) volumes.

    Args:
        stored: Boxes of the whole truth, outside which there is nothing to count.
    """
    labels, truth = pair.scored()
    if pair.by_section:
        todo = blocks(truth.shape, (1, *truth.shape[1:]), (0, 0, 0))
    elif stored is not None:
        sides, boxes = scale.block or _SPARSE_BLOCK, within(stored, pair.shared.in_second)
        if not (todo := blocks_on(boxes, truth.shape, sides, _HALO, tight=True)):
            raise InputError(*NOTHING_TO_SCORE)
    else:
        todo = blocks(truth.shape, scale.sides(truth.shape, _HALO, BLOCK_VOXELS), _HALO)
    if not (readable_by_workers(pair.labels) and readable_by_workers(pair.truth)):
        scale = Scale()  # sending the voxels would cost more than counting them
    with task_map_for(scale, None, progress) as map_tasks:
        found = map_tasks(partial(_count, labels, truth, keep_borders), todo, "Comparing labels")
    overlaps, wrong, pairs, outside = zip(*found, strict=True)
    if any(outside):
        notify(progress, outside_notice(TRUTH, sum(outside)))
    if not len((overlap := Overlap.joined(overlaps)).voxels):
        raise InputError(*NOTHING_TO_SCORE)
    return scores_of(overlap, ratio(sum(wrong), sum(pairs), 0), pair.by_section)


def _count(
    labels: Array, truth: Array, keep_borders: bool, block: Block
) -> tuple[Overlap, int, int, int]:
    ours, theirs = (
        checked_ids(load(data[block.outer], name, corner_of(block.outer)), name)
        for data, name in ((labels, SEGMENTATION), (truth, TRUTH))
    )
    core = block.core_in_outer
    outside, theirs = without_outside(theirs[core])[1], without_outside(theirs)[0]
    counted = counted_voxels(theirs, keep_borders=keep_borders)
    overlap = Overlap.of(ours[core], theirs[core], counted[core])
    return overlap, *boundary_counts(ours, theirs, core), outside
