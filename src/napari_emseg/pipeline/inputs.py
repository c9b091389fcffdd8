"""The first steps of the chain: from what a user gives to the forms that the methods take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.arrays import RAW, dense_ids, load
from napari_emseg.core.intensity import (
    SAMPLE_SIDE,
    Standardised,
    line_darkness,
    middle_sample,
    sample_stride,
    thinned,
)
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import Padded
from napari_emseg.core.progress import CHECKING, Progress, Report, notify, silent
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, VoxelSize, describe
from napari_emseg.measure.labels.check import Reference, require_ids_on
from napari_emseg.pipeline.blockwise.staging import joined_sample, sample_within, stage
from napari_emseg.pipeline.blockwise.work import Work
from napari_emseg.pipeline.damage import Damage
from napari_emseg.pipeline.options import ChainOptions, RunOptions
from napari_emseg.pipeline.sources import FRAGMENTS, Sources
from napari_emseg.pipeline.steps.damage import (
    Tissue,
    damage_of,
    tell_of_gaps,
    tissue_of,
    tissue_under_map,
)
from napari_emseg.pipeline.steps.given import given_affinities, given_fragments, given_mitochondria
from napari_emseg.pipeline.steps.restoring import restored, section_chunks

BYTES_PER_VOXEL = 60
"""The chain's peak memory, beyond the network's fixed share."""
_MOST_VOXELS_TO_SEARCH = 200_000_000


@dataclass(frozen=True, eq=False)
class Inputs:
    """A standardised image with dark membranes, and the later steps that the user supplied.

    In a run by blocks, they are lazy.

    Attributes:
        tissue: Where fragments may lie. None is everywhere.
        damage: If there is any, the volumes are in its frame; `constraints` are not.
    """

    image: Array
    voxel_size: VoxelSize
    affinities: Array | None = None
    fragments: Array | None = None
    constraints: tuple[Constraint, ...] = ()
    mitochondria: Array | None = None
    lines: bool = False
    """Whether the fragments have lines of 0 between them."""
    tissue: Array | None = None
    damage: Damage | None = None

    @property
    def moved_constraints(self) -> tuple[Constraint, ...]:
        """The constraints, in the volumes' frame."""
        if self.damage is None:
            return self.constraints
        move = self.damage.moved_voxel
        return tuple(Constraint(move(a), move(b), same) for a, b, same in self.constraints)


def checked_inputs(
    sources: Sources,
    options: ChainOptions,
    fallback_size: VoxelSize,
    progress: Progress,
    *,
    align: bool = False,
) -> Inputs:
    """`Inputs` in memory, or `InputError` if the chain would not fit there."""
    require_memory(sources.raw.data.shape, BYTES_PER_VOXEL, "working on")
    progress(Report(CHECKING, 0.0))
    work = Work.without_folder(progress)
    return prepared(work, sources.checked(progress), options, fallback_size, align=align)


def prepared(
    work: Work,
    sources: Sources,
    options: ChainOptions,
    fallback_size: VoxelSize,
    *,
    align: bool = False,
) -> Inputs:
    """Read the checked `sources`. Faults in their voxels come out before the long steps.

    Args:
        align: Move slipped sections back, in a frame that is then wider than the raw volume.
    """
    restoring, fragments, mitochondria = options.restoration.restore == "yes", None, None
    chunks = section_chunks(sources.raw.data) if restoring else None
    raw, sample = _staged(work, sources.raw.data, RAW, chunks)
    lines = False
    if sources.fragments is not None:
        require_ids_on(Reference(raw, RAW), sources.fragments, FRAGMENTS, options.labels)
        fragments, lines = given_fragments(work, sources.fragments)
    if sources.mitochondria is not None:
        mitochondria = given_mitochondria(work, sources.mitochondria)
    search = options.run.damage == "find"
    tissue = tissue_of(work, raw, sources.mask, search)
    if isinstance(sources.boundaries, Padded):
        tissue = tissue_under_map(work, tissue, raw.shape, sources.boundaries.box)
    image = Standardised(raw, _tissue_sample(sample, tissue))
    if restoring:
        mask = tissue.mask if tissue else None
        even = restored(work, work.held(image), image.dtype, options.restoration, mask=mask)[0]
        even, sample = _staged(work, even, "the restored volume")
        image = Standardised(even, _tissue_sample(sample, tissue))
    image.inverted = membranes_are_bright(image, options.run.membranes, work.progress, tissue)
    size = sources.raw.voxel_size or fallback_size
    if tissue and align:
        tell_of_gaps(tissue, work.progress)
    damage = damage_of(work, raw, tissue, size, align and search)
    affinities = None
    if sources.boundaries is not None:
        greys, within = image.scaled(sample), tissue.sample if tissue else None
        affinities = given_affinities(work, sources.boundaries, greys, options.map, within, damage)
    if damage and fragments is not None:
        fragments = work.held(damage.mended(fragments, blend=False))
        fragments = dense_ids(fragments[...]) if work.in_memory else fragments
    if damage and mitochondria is not None:
        mitochondria = work.held(damage.mended(mitochondria, blend=False))
    return Inputs(
        work.held(damage.mended_image(image) if damage else image),
        known_voxel_size(sources.raw.voxel_size, work.progress, fallback_size),
        affinities=affinities,
        fragments=fragments,
        constraints=tuple(sources.constraints or ()),
        mitochondria=mitochondria,
        lines=lines,
        tissue=work.held(damage.bridged()) if damage else None,
        damage=damage,
    )


def lazy_image(sources: Sources, options: RunOptions, size: VoxelSize, progress: Progress) -> Array:
    """The image of `prepared`, computed where it is read.

    A stack that is large, or not in memory, is not read through: a sample sets its grey scale.
    """
    sources, work = sources.checked(progress), Work.without_folder(progress)
    raw, mask = sources.raw.data, sources.mask
    searched = type(raw) is np.ndarray and raw.size <= _MOST_VOXELS_TO_SEARCH
    if not searched:
        mask, work = None if mask is None else middle_sample(mask), Work.without_folder(silent)
    part = load(raw if searched else middle_sample(raw), RAW)
    tissue = tissue_of(work, part, mask, options.damage == "find")
    statistics = _tissue_sample(thinned(part), tissue)
    image, seen = Standardised(raw, statistics), Standardised(part, statistics)
    image.inverted = membranes_are_bright(seen, options.membranes, progress, tissue)
    damage = damage_of(work, raw, tissue, size, align=False) if searched else None
    return damage.mended_image(image) if damage else image


def membranes_are_bright(
    image: Array, stated: str, progress: Progress, tissue: Tissue | None = None
) -> bool:
    """What the user `stated`, or for "auto" a guess from the standardised image."""
    if stated != "auto":
        return stated == "bright"
    mask = None
    if tissue is not None:
        full = np.flatnonzero(tissue.areas >= tissue.areas.max() / 4)
        image, mask = (
            middle_sample(stack, full, tissue.window(SAMPLE_SIDE)) for stack in (image, tissue.mask)
        )
    if bright := line_darkness(image, mask) < 0:
        notify(
            progress,
            "membranes look bright, so contrast is inverted",
            ("if they are dark, use ", Setting("membranes", "dark")),
        )
    return bright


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
    work: Work, raw: Array, name: str, chunks: Sequence[int] | None = None
) -> tuple[Array, np.ndarray]:
    """The volume, and the voxels that its statistics are taken from."""
    staged = stage(work, raw, name, partial(sample_within, sample_stride(raw.shape)), chunks)
    return staged.array, joined_sample(*staged)


def _tissue_sample(sample: np.ndarray, tissue: Tissue | None) -> np.ndarray:
    return sample[tissue.sample] if tissue and tissue.sample.any() else sample
