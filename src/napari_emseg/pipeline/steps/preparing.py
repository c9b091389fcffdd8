"""The first steps of the chain: from what a user gives to the forms that the methods take."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_emseg.core.arrays import RAW
from napari_emseg.core.intensity import (
    Standardised,
    joined_sample,
    middle_sample,
    sample_stride,
    sample_within,
    thinned,
)
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import Padded
from napari_emseg.core.progress import CHECKING, Progress, Report, notify, silent
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, VoxelSize, describe
from napari_emseg.measure.labels.check import Reference, require_ids_on
from napari_emseg.pipeline.damage import Tissue
from napari_emseg.pipeline.executor import (
    BlockExecutor,
    InMemory,
)
from napari_emseg.pipeline.job import FRAGMENTS, Job
from napari_emseg.pipeline.options import RunOptions
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.contrast import membranes_are_bright
from napari_emseg.pipeline.steps.damage import (
    damage_of,
    tell_of_gaps,
    tissue_of,
    tissue_under_map,
)
from napari_emseg.pipeline.steps.given import given_affinities, given_fragments, given_mitochondria
from napari_emseg.pipeline.steps.lighting import FLOAT_COPY_BYTES, evenly_lit
from napari_emseg.pipeline.steps.restoring import restored, section_chunks

BYTES_PER_VOXEL = 60
"""The chain's peak memory, beyond the network's fixed share."""
_MOST_VOXELS_TO_SEARCH = 200_000_000


def prepared_in_memory(job: Job, progress: Progress) -> Run:
    """A run of one block, or `InputError` if the chain would not fit in memory."""
    require_memory(job.raw.data.shape, BYTES_PER_VOXEL, "working on")
    progress(Report(CHECKING, 0.0))
    return prepared(job.checked(progress), InMemory(progress))


def prepared(job: Job, executor: BlockExecutor) -> Run:
    """Read a checked job. Faults in its voxels come out before the long steps.

    If sections are aligned, the run's frame is wider than the raw volume.
    """
    options, progress = job.options, executor.progress
    restoring, fragments, mitochondria = options.restoration.restore == "yes", None, None
    chunks = section_chunks(job.raw.data) if restoring else None
    raw, sample = _staged(executor, job.raw.data, RAW, chunks)
    lines = False
    if job.fragments is not None:
        require_ids_on(Reference(raw, RAW), job.fragments, FRAGMENTS, options.labels)
        fragments, lines = given_fragments(executor, job.fragments)
    if job.mitochondria is not None:
        mitochondria = given_mitochondria(executor, job.mitochondria)
    search = options.run.damage == "find"
    tissue = tissue_of(executor, raw, job.mask, search)
    if isinstance(job.boundaries, Padded):
        tissue = tissue_under_map(executor, tissue, raw.shape, job.boundaries.box)
    image = Standardised(raw, _tissue_sample(sample, tissue))
    even = evenly_lit(executor, image, sample, tissue, progress, to_stage=True) if search else None
    if even is not None:
        raw, sample = _staged(executor, even, "the evenly lit volume", chunks)
        image = Standardised(raw, _tissue_sample(sample, tissue))
    if restoring:
        executor.require_disk(2 * FLOAT_COPY_BYTES * math.prod(raw.shape))
        mask, held = tissue.mask if tissue else None, executor.held(image)
        even = restored(executor, held, image.dtype, options.restoration, mask=mask)[0]
        del held
        even, sample = _staged(executor, even, "the restored volume")
        image = Standardised(even, _tissue_sample(sample, tissue))
    image.inverted = membranes_are_bright(
        image, options.run.membranes, job.voxel_size, progress, tissue
    )
    if tissue and job.merging:
        tell_of_gaps(tissue, progress)
    damage = damage_of(
        executor, raw, tissue, job.voxel_size, search and (job.merging or job.aligning)
    )
    affinities = None
    if job.boundaries is not None:
        greys, within = image.scaled(sample), tissue.sample if tissue else None
        affinities = given_affinities(executor, job.boundaries, greys, options.map, within, damage)
    if damage and fragments is not None:
        fragments = executor.held_ids(damage.mended(fragments, blend=False))
    if damage and mitochondria is not None:
        mitochondria = executor.held(damage.mended(mitochondria, blend=False))
    return Run(
        executor.held(damage.mended_image(image) if damage else image),
        known_voxel_size(job.raw.voxel_size, progress, job.voxel_size),
        affinities,
        fragments=fragments,
        constraints=tuple(job.constraints or ()),
        mitochondria=mitochondria,
        lined=fragments if lines else None,
        tissue=executor.held(damage.bridged()) if damage else None,
        damage=damage,
        executor=executor,
    )


def lazy_image(
    job: Job, options: RunOptions, size: VoxelSize, progress: Progress, *, all_read: bool = False
) -> Array:
    """The image of `prepared`, computed where it is read.

    A stack that is large, or not in memory, is not read through: a sample sets its grey scale.

    Args:
        all_read: The caller will read all of it, so one in a file is treated as if in memory.
    """
    job, executor = job.checked(progress), InMemory(progress)
    raw, mask = job.raw.data, job.mask
    at_hand = all_read or type(raw) is np.ndarray
    searched = at_hand and math.prod(raw.shape) <= _MOST_VOXELS_TO_SEARCH
    if not searched:
        mask, executor = None if mask is None else middle_sample(mask), InMemory(silent)
    part = executor.staged(raw if searched else middle_sample(raw), RAW).array[...]
    tissue = tissue_of(executor, part, mask, options.damage == "find")
    statistics = _tissue_sample(thinned(part), tissue)
    image, seen = Standardised(raw, statistics), Standardised(part, statistics)
    if searched and options.damage == "find":
        even = evenly_lit(executor, seen, thinned(part), tissue, progress)
        if even is not None:
            raw = even[...]
            image = seen = Standardised(raw, _tissue_sample(thinned(raw), tissue))
    image.inverted = membranes_are_bright(seen, options.membranes, size, progress, tissue)
    damage = damage_of(executor, raw, tissue, size, align=False) if searched else None
    return damage.mended_image(image) if damage else image


def image_to_match(
    executor: BlockExecutor, raw: Array, mask: Array | None
) -> tuple[Array, Array, Tissue | None]:
    """The staged volume, its image for registration, and its tissue.

    Stripes stay where they are while the tissue moves, so the image has none.
    """
    raw, sample = _staged(executor, raw, RAW, section_chunks(raw))
    tissue = tissue_of(executor, raw, mask, guess=True)
    image = Standardised(raw, _tissue_sample(sample, tissue))
    even = evenly_lit(executor, image, sample, tissue, silent)
    return raw, image if even is None else even, tissue


def known_voxel_size(
    size: VoxelSize | None, progress: Progress, fallback: VoxelSize = ASSUMED_VOXEL_SIZE
) -> VoxelSize:
    """`size`, or `fallback` with a notice."""
    if size is None:
        notify(
            progress,
            f"no voxel size is known, so {describe(fallback)} nm is assumed",
            ("set it with ", Setting("voxel_size")),
        )
    return size or fallback


def _staged(
    executor: BlockExecutor, raw: Array, name: str, chunks: Sequence[int] | None = None
) -> tuple[Array, np.ndarray]:
    """The volume, and the voxels that its statistics are taken from."""
    staged = executor.staged(raw, name, partial(sample_within, sample_stride(raw.shape)), chunks)
    return staged.array, joined_sample(*staged)


def _tissue_sample(sample: np.ndarray, tissue: Tissue | None) -> np.ndarray:
    return sample[tissue.sample] if tissue and tissue.sample.any() else sample
