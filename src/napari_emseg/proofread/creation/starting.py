"""The two ways into a project: our own segmentation, or labels from any tool."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from napari_emseg.core.arrays import RAW, as_volume, lazy_labels, lazy_stack
from napari_emseg.core.errors import InputError
from napari_emseg.core.placement import Extent, laid_over, lined_up, with_voxel_size
from napari_emseg.core.progress import Progress, notify, silent
from napari_emseg.core.volume import Volume
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.io.files.atomic import scratch_beside
from napari_emseg.io.files.room import require_room as require_room_for
from napari_emseg.io.volumes.sparse import LARGE
from napari_emseg.measure.labels.check import Reference, require_ids_on
from napari_emseg.measure.labels.options import LabelOptions
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.blockwise.work import require_disk
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.destination import work_folder_of
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.running import DISK_BYTES_PER_VOXEL, started, with_network_chosen
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.proofread.contacts import Evidence
from napari_emseg.proofread.creation.carrying import EarlierWork
from napari_emseg.proofread.creation.cutting import cut_along_membranes
from napari_emseg.proofread.creation.leaks import with_leaks_cut
from napari_emseg.proofread.creation.writing import (
    ProjectSource,
    chunks_to_store,
    source_from_labels,
    write_project,
)
from napari_emseg.proofread.storage.folder import Placement, require_room


def segment_into_project(
    path: Path,
    job: Job,
    progress: Progress,
    *,
    overwrite: bool = False,
    work_from: Path | None = None,
) -> int:
    """Run `job`, and write its result as a project. Returns the number of neurons.

    Args:
        overwrite, work_from: As in `Project.create`.
    """
    require_room(path, overwrite, job.raw)
    raw = job.checked(silent).raw
    if earlier := EarlierWork.find(path, work_from, raw, raw.data, progress):
        # Its decisions steer the merging, which is better than mending the result afterwards.
        decisions = job.constraints or earlier.decisions(on_strokes=False)
        job = dataclasses.replace(job, constraints=decisions)
        if raw.voxel_size is None:
            sized = with_voxel_size(job.raw, earlier.placement.voxel_size)
            job = dataclasses.replace(job, raw=sized)
    job = with_network_chosen(job, progress, work_folder_of(path))
    with started(job, work_folder_of(path), progress) as run:
        result = run_chain(run, job.model, job.options)
        table = result.table()
        _write_segmentation(path, result, table, raw, progress, overwrite, earlier)
    return int(table.max())


def start_from_segmentation(
    path: Path,
    segmentation: Segmentation,
    table: np.ndarray,
    raw: Volume,
    progress: Progress,
    *,
    overwrite: bool = False,
    work_from: Path | None = None,
) -> None:
    """Write a project whose neurons are the fragments sent through `table`."""
    require_room(path, overwrite)
    new = dataclasses.replace(raw, data=segmentation.fragments)
    image = None if raw.data is None else lazy_stack(raw.data, RAW)
    earlier = EarlierWork.find(path, work_from, new, image, progress)
    _write_segmentation(path, segmentation, table, raw, progress, overwrite, earlier)


def _write_segmentation(
    path: Path,
    segmentation: Segmentation,
    table: np.ndarray,
    raw: Volume,
    progress: Progress,
    overwrite: bool,
    earlier: EarlierWork | None,
) -> None:
    source = with_leaks_cut(source_of(segmentation, table), segmentation.voxel_size, progress)
    source = dataclasses.replace(source, orientation=raw.orientation)
    write_project(path, source, raw.data, _placement(raw, earlier), progress, overwrite, earlier)


def _placement(volume: Volume, earlier: EarlierWork | None) -> Placement:
    placement = Placement(volume.voxel_size, volume.offset)
    return earlier.placed(placement) if earlier else placement


def source_of(segmentation: Segmentation, table: np.ndarray) -> ProjectSource:
    """Its fragments as they are, with the classifiers' scores."""
    fragments, history = segmentation.fragments, segmentation.history
    return ProjectSource(
        fragments.shape,
        fragments.__getitem__,
        table.astype(np.uint64),
        Evidence(
            segmentation.membranes,
            pair_keys(segmentation.graph.edges),
            *segmentation.both_probabilities(table),
        ),
        segmentation.constraints,
        tuple(
            (f"history/{name}", np.ascontiguousarray(getattr(history, name)))
            for name in ("kept", "absorbed", "scores")
        ),
    )


def start_from_labels(
    path: Path,
    labels: Volume,
    raw: object,
    boundaries: object,
    progress: Progress,
    *,
    checking: LabelOptions,
    overwrite: bool = False,
    work_from: Path | None = None,
    cut: bool = True,
) -> None:
    """Write a project in which each label keeps its id, and is `cut` along any known membranes."""
    require_room(path, overwrite, (labels, raw, boundaries))
    stored = chunks_to_store(labels.data)
    if stored is None:
        require_room_for(path, labels.data, progress, growth=4 / labels.data.dtype.itemsize)
    cutting = (
        cut
        and (raw is not None or boundaries is not None)
        and _can_cut(
            path, labels, needed=stored is None or boundaries is not None, progress=progress
        )
    )
    source = source_from_labels(labels.data, progress, stored)
    orientation = labels.orientation or getattr(raw, "orientation", None)
    source = dataclasses.replace(source, orientation=orientation)
    image = None
    if raw is not None:
        stack = lazy_stack(as_volume(raw, RAW).data, RAW)
        under = Extent(labels, source.shape, "the label volume")
        shared = lined_up(Extent(raw, stack.shape, RAW), under, progress)
        image = laid_over(stack, shared, source.shape)
        ids = lazy_labels(labels.data, under.name)
        require_ids_on(Reference(image, RAW), ids, under.name, checking)
    blank = np.broadcast_to(np.uint8(0), source.shape)
    new = dataclasses.replace(labels, data=blank)
    earlier = EarlierWork.find(path, work_from, new, image, progress)
    placement = _placement(labels, earlier)
    if placement.voxel_size is None:
        notify(progress, "no voxel size is known, so exported lengths will be in voxels")
    if not cutting:
        if image is not None and chunks_to_store(image) is None:
            require_room_for(path, image, progress)
        write_project(path, source, image, placement, progress, overwrite, earlier)
        return
    size = placement.voxel_size or contents_of(None).voxel_size
    seen = with_voxel_size(new if image is None else dataclasses.replace(labels, data=image), size)
    job = Job.of(seen, None, {}, boundaries=boundaries, merging=False)
    job = with_network_chosen(job, progress)
    # No later run may resume this one, as nothing would tell it that the labels are other ones.
    with (
        scratch_beside(path.resolve()) as scratch,
        started(job, scratch / "work", progress) as run,
    ):
        source = cut_along_membranes(source, run, job, with_image=image is not None)
        write_project(path, source, image, placement, progress, overwrite, earlier)


def _can_cut(path: Path, labels: Volume, *, needed: bool, progress: Progress) -> bool:
    """Finding membranes takes disk for every voxel. Sparse labels can go without."""
    try:
        if (voxels := math.prod(labels.data.shape)) >= LARGE:
            require_disk(path, DISK_BYTES_PER_VOXEL * voxels)
    except InputError:
        if needed:
            raise
        cause = "the volume is too large for its membranes to be found, so no false merge is sought"
        notify(progress, cause, "to have that done, start from a box of it")
        return False
    return True
