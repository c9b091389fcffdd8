"""The public call that scores a segmentation: `evaluate`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_emseg.core.arrays import as_volume
from napari_emseg.core.blocks import corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.label_habits import WithoutOutside
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import SharedBox, placed_like
from napari_emseg.core.progress import Progress, notify, unwatched
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, Volume
from napari_emseg.io.tables.synapses import Terminals, read_terminals
from napari_emseg.measure.nri import SynapseScores, with_nri
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import (
    SEGMENTATION,
    TRUTH,
    Scores,
    boundary_error,
    load_pair,
    scored_voxels,
    scores_of,
)
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.scoring import scores_by_blocks
from napari_emseg.pipeline.options import SynapseOptions

_BYTES_PER_VOXEL = 40


def evaluate(
    segmentation: Any,
    truth: Any,
    *,
    keep_borders: bool = False,
    synapses: Any = None,
    synapse_y: str | None = None,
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
        synapses: The truth's (z, y, x) voxels at pre- and postsynaptic terminals, or a file of
            them. The result then also has `nri`, `nri_precision` and `nri_recall`.
        synapse_y: "up", for a file in which y counts from the last row.
        workers, scheduler, block: As in `segment`. The scores are the same by blocks.
        progress: Called with each `Report`.
    """
    progress, place = progress or unwatched, placed_as(truth, segmentation)
    scale = Scale(workers, scheduler, block)
    shapes = (
        as_volume(v, name).data.shape for v, name in ((segmentation, SEGMENTATION), (truth, TRUTH))
    )
    by_blocks = all(scale.by_blocks(shape, _BYTES_PER_VOXEL) for shape in shapes)
    labels, true_labels, shared = load_pair(segmentation, truth, progress, lazy=by_blocks)
    if isinstance(synapses, str | os.PathLike):
        synapses = terminals_in(
            synapses, place, SynapseOptions.pick({"synapse_y": synapse_y}), progress
        )
    if by_blocks:
        scores = scores_by_blocks(labels, true_labels, keep_borders, scale, progress)
    else:
        overlap = Overlap.of(labels, true_labels, scored_voxels(true_labels, keep_borders))
        scores = scores_of(overlap, boundary_error(labels, true_labels))
    if synapses is None:
        return scores
    return with_synapses(scores, labels, true_labels, synapses, place, shared, progress)


def placed_as(truth: object, segmentation: object) -> Volume:
    """The truth, with the segmentation's place if it has none of its own."""
    return placed_like(as_volume(truth, TRUTH), as_volume(segmentation, SEGMENTATION))


def terminals_in(
    name: str | os.PathLike[str], place: Volume, options: SynapseOptions, progress: Progress
) -> np.ndarray:
    """A file's terminals, as voxels of the volume `place`."""
    return in_voxels(read_terminals(name), name, place, options, progress)


def in_voxels(
    terminals: Terminals, name: object, place: Volume, options: SynapseOptions, progress: Progress
) -> np.ndarray:
    """The terminals of the file `name`, as voxels of the volume `place`."""
    points, in_nm, from_raveler = terminals
    if in_nm:
        if place.voxel_size is None:
            raise InputError(
                f"{name} gives places in nm, and the labels have no voxel size",
                "save them with one, or give the synapses in voxels",
            )
        points = (points - place.offset) / place.voxel_size
    if options.synapse_y == "up":
        points[:, 1] = place.data.shape[-2] - 1 - points[:, 1]
    elif from_raveler:
        notify(
            progress,
            f"{name} is from Raveler, which may count y from the last row",
            ("if it does, use ", Setting("synapse_y", "up")),
        )
    return points


def with_synapses(
    scores: Scores,
    labels: Array,
    truth: Array,
    synapses: object,
    place: Volume,
    shared: SharedBox,
    progress: Progress,
) -> SynapseScores:
    """`scores` with the NRI of terminals, which are checked here, in the `shared` box."""
    try:
        voxels = np.asarray(synapses, float)
        usable = voxels.ndim > 1 and voxels.shape[-1] == 3 and np.isfinite(voxels).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError("the synapses are not rows of z, y, x", "give such voxels, or a file")
    size = place.voxel_size or ASSUMED_VOXEL_SIZE
    voxels = voxels.reshape(-1, 3) - corner_of(shared.in_second)
    return with_nri(scores, labels, WithoutOutside(truth), voxels, size, progress)
