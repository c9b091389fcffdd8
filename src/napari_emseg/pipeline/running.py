"""Starting a job: as one block if that fits in memory, and otherwise by blocks."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from napari_emseg.agglomerate.voxel_method import VoxelMethod, voxel_method_class
from napari_emseg.core.lazy import Array, Relabelled
from napari_emseg.core.memory import require_memory
from napari_emseg.core.placement import with_voxel_size
from napari_emseg.core.progress import Progress, silent
from napari_emseg.core.volume import VoxelSize, describe
from napari_emseg.model.model import digest_of, voxel_method
from napari_emseg.pipeline.blockwise.arrays import chunks_dividing
from napari_emseg.pipeline.blockwise.block_graph import require_room_for_graph
from napari_emseg.pipeline.blockwise.scale import BLOCK_VOXELS, halo_for
from napari_emseg.pipeline.blockwise.work import Manifest, require_disk, working
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.choice import choose, likely_choice
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.first_run import compile_ahead
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.prediction import bytes_per_voxel, shape_seen
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.steps.preparing import (
    BYTES_PER_VOXEL,
    known_voxel_size,
    prepared,
    prepared_in_memory,
)
from napari_emseg.pipeline.steps.restoring import require_room_to_restore

DISK_BYTES_PER_VOXEL = 3
_MOST_NM3_PER_FRAGMENT, _MOST_VOXELS_PER_FRAGMENT = 12e6, 12_000


def segment_in_memory(job: Job, progress: Progress, *, merge: bool = True) -> Segmentation:
    """A result that can be agglomerated again, as the docks need."""
    job = with_network_chosen(job, progress)
    return run_chain(started_in_memory(job, progress), job.model, job.options, merge=merge)


def segment_to(job: Job, destination: Destination, progress: Progress) -> tuple[Array, int]:
    """The labels, and how many neurons they hold."""
    destination.check(job.raw.data.shape, 4)
    job = with_network_chosen(job, progress, destination.work_folder)
    with started(job, destination.work_folder, progress) as run:
        result, executor = run_chain(run, job.model, job.options), run.executor
        table = result.table()
        ids = executor.held(Relabelled(result.fragments, executor.table("labels", table)))
        labels = dataclasses.replace(job.raw, data=ids)
        return destination.deliver(labels, executor.map_tasks, progress), int(table.max())


def with_network_chosen(job: Job, progress: Progress, folder: Path | None = None) -> Job:
    """With the network that suits the volume, where the model has two.

    That reads a sample, so a job that has no room for its work `folder` is refused first.
    """
    if job.merging:
        compile_ahead()
    if job.model.general is None:
        return job
    seen = job.checked(silent)
    raw, predicting = seen.raw, seen.boundaries is None
    if folder is not None and not folder.exists() and goes_by_blocks(job):
        require_disk(folder, DISK_BYTES_PER_VOXEL * math.prod(raw.data.shape))
    how = raw.data, raw.voxel_size, job.options.run, progress
    model, size = choose(job.model, *how, predicting=predicting, mask=seen.mask)
    return dataclasses.replace(job, model=model, assumed_size=size)


def goes_by_blocks(job: Job) -> bool:
    """Whether that was asked for, or the whole would not fit."""
    raw = with_voxel_size(job.raw, job.voxel_size)
    depth = (1, 1, 1, *(raw.data.shape or ()))[-3]
    model = likely_choice(job.model, depth, job.voxel_size, job.options.run)
    per_voxel = bytes_per_voxel(raw, model) + _needs(job).bytes_per_voxel
    return job.scale.by_blocks(raw.data.shape, per_voxel)


def started_in_memory(job: Job, progress: Progress) -> Run:
    """The run as one block, whatever the scale, or `InputError` if it does not fit."""
    assert job.model.general is None
    run = prepared_in_memory(job, progress)
    _require_room_to_merge(job, run.shape, run.voxel_size)
    return run


@contextmanager
def started(
    job: Job, folder: Path | None, progress: Progress, further: Mapping[str, object] | None = None
) -> Iterator[Run]:
    """The run. By blocks, its volumes lie in the work `folder`, and last as long as that.

    Args:
        further: Options other than the job's that must be the same for a run to resume.
    """
    if not goes_by_blocks(job):
        yield started_in_memory(job, progress)
        return
    assert job.model.general is None
    job = job.checked(progress)
    size = known_voxel_size(job.raw.voxel_size, progress, job.voxel_size)
    job = dataclasses.replace(job, raw=with_voxel_size(job.raw, size))
    sides, halo = _blocks(job, progress)
    options = job.options.values() | {"block": sides, "constraints": job.constraints}
    options |= further or {}
    if job.merging:
        options |= vars(job.model.agglomeration(job.options.merging))
    command = "segment" if job.merging else "predict"
    facts = {"the command": command, "the voxel size": size, "the model": digest_of(job.model)}
    manifest = Manifest.of(facts, job.volumes(), options)
    disk = DISK_BYTES_PER_VOXEL * math.prod(job.raw.data.shape)
    with working(folder, manifest, disk, job.scale, progress, chunks_dividing(sides)) as work:
        yield prepared(job, work).replace(sides=sides, halo=halo)


def _needs(job: Job) -> type[VoxelMethod]:
    return voxel_method_class(job.method or "mean")


def _require_room_to_merge(job: Job, shape: Sequence[int], size: VoxelSize) -> None:
    """Or `InputError` if the model cannot run the method."""
    if job.merging:
        name = str(job.model.agglomeration(job.options.merging).method)
        if method := voxel_method(job.model, name, job.options, job.options.run.device):
            method.check(shape, size)


def _blocks(job: Job, progress: Progress) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Their sides and their halo, or `InputError` if the job is too large even so."""
    shape, size, needs = job.raw.data.shape, job.voxel_size, _needs(job)
    if job.merging and job.fragments is None:
        each = max(_MOST_NM3_PER_FRAGMENT / math.prod(size), _MOST_VOXELS_PER_FRAGMENT)
        require_room_for_graph(math.prod(shape) / each, f"{describe(shape)} voxels", job.method)
    voxels = BLOCK_VOXELS * needs.block_share
    if job.boundaries is None:
        seen = shape_seen(shape, size, job.model, progress)
        voxels /= max(math.prod(seen) / math.prod(shape), len(job.model.classes) / 4, 1)
    halo = halo_for(size, needs.halo_nm)
    sides = job.scale.sides(shape, halo, voxels)
    outer = np.minimum(np.add(sides, np.multiply(2, halo)), shape).tolist()
    require_memory(outer, BYTES_PER_VOXEL, "working on a block, with its halo, of")
    if job.options.restoration.restore == "yes":
        require_room_to_restore(shape, job.options.restoration)
    _require_room_to_merge(job, outer, size)
    return sides, halo
