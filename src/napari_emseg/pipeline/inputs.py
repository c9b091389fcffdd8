"""The first steps of the chain: from what a user gives to the forms that the methods take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.arrays import (
    RAW,
)
from napari_emseg.core.intensity import Standardised, line_darkness, sample_stride
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import CHECKING, Progress, Report, notify
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, VoxelSize, describe
from napari_emseg.pipeline.blockwise.staging import joined_sample, sample_within, stage
from napari_emseg.pipeline.blockwise.work import Work
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.sources import Sources
from napari_emseg.pipeline.steps.given import given_affinities, given_fragments, given_mitochondria
from napari_emseg.pipeline.steps.restoring import restored, section_chunks

BYTES_PER_VOXEL = 60
"""The chain's peak memory, beyond the network's fixed share."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """A standardised image with dark membranes, and the later steps that the user supplied.

    In a run by blocks, they are lazy.
    """

    image: Array
    voxel_size: VoxelSize
    affinities: Array | None = None
    fragments: Array | None = None
    constraints: tuple[Constraint, ...] = ()
    mitochondria: Array | None = None
    lines: bool = False
    """Whether the fragments have lines of 0 between them."""


def checked_inputs(
    sources: Sources, options: ChainOptions, fallback_size: VoxelSize, progress: Progress
) -> Inputs:
    """`Inputs` in memory, or `InputError` if the chain would not fit there."""
    require_memory(sources.raw.data.shape, BYTES_PER_VOXEL, "working on")
    progress(Report(CHECKING, 0.0))
    return prepared(
        Work.without_folder(progress), sources.checked(progress), options, fallback_size
    )


def prepared(
    work: Work, sources: Sources, options: ChainOptions, fallback_size: VoxelSize
) -> Inputs:
    """Read the checked `sources`. Faults in their voxels come out before the long steps."""
    restoring, fragments, mitochondria = options.restoration.restore == "yes", None, None
    raw = sources.raw.data
    image, sample = _standardised(work, raw, RAW, section_chunks(raw) if restoring else None)
    lines = False
    if sources.fragments is not None:
        fragments, lines = given_fragments(work, sources.fragments)
    if sources.mitochondria is not None:
        mitochondria = given_mitochondria(work, sources.mitochondria)
    if restoring:
        raw = restored(work, work.held(image), image.dtype, options.restoration)[0]
        image, sample = _standardised(work, raw, "the restored volume")
    image.inverted = membranes_are_bright(image, options.run.membranes, work.progress)
    affinities = None
    if sources.boundaries is not None:
        affinities = given_affinities(work, sources.boundaries, image.scaled(sample), options.map)
    return Inputs(
        work.held(image),
        known_voxel_size(sources.raw.voxel_size, work.progress, fallback_size),
        affinities=affinities,
        fragments=fragments,
        constraints=tuple(sources.constraints or ()),
        mitochondria=mitochondria,
        lines=lines,
    )


def membranes_are_bright(image: Array, stated: str, progress: Progress) -> bool:
    """What the user `stated`, or for "auto" a guess from the standardised image."""
    if stated != "auto":
        return stated == "bright"
    if bright := line_darkness(image) < 0:
        notify(progress, "membranes look bright, so contrast is inverted; if they are dark, "
               "use --membranes dark")  # fmt: skip
    return bright


def known_voxel_size(
    size: VoxelSize | None, progress: Progress, fallback: VoxelSize = ASSUMED_VOXEL_SIZE
) -> VoxelSize:
    """`size`, or `fallback` with a notice."""
    if size is None:
        notify(progress, f"no voxel size is known, so {describe(fallback)} nm is assumed; "
               "set it with --voxel-size")  # fmt: skip
    return size or fallback


def _standardised(
    work: Work, raw: Array, name: str, chunks: Sequence[int] | None = None
) -> tuple[Standardised, np.ndarray]:
    """The image, and the raw voxels that its statistics are taken from."""
    staged = stage(work, raw, name, partial(sample_within, sample_stride(raw.shape)), chunks)
    sample = joined_sample(*staged)
    return Standardised(staged.array, sample), sample
