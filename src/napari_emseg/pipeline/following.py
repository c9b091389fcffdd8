"""The public call that traces one neurite through a stack: `follow`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import numpy as np

from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Preview, Progress, Report, unwatched
from napari_emseg.core.volume import describe
from napari_emseg.model.model import Model
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.pipeline.options import FOLLOW_OPTIONS
from napari_emseg.pipeline.running import started_in_memory, with_network_chosen
from napari_emseg.pipeline.segmentation import Segmentation

STAGE = "Following the neurite"


@dataclass(frozen=True, eq=False)
class Followed(Preview):
    """The neurite so far, as a `mask` over the fragments of `unmerged`, and a `section` to show."""

    unmerged: Segmentation
    section: int
    mask: np.ndarray


def follow(
    raw: Any,
    voxel: Sequence[int],
    *,
    model: Model | str | os.PathLike[str] | None = None,
    mask: Any = None,
    boundaries: Any = None,
    fragments: Any = None,
    voxel_size: Sequence[float] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> np.ndarray:
    """Follow the neurite at a (z, y, x) `voxel` from section to section, by mask extension.

    The other arguments are those of `segment`, and the options those of `emseg follow`.

    Returns:
        A boolean mask, in the shape of `raw`.
    """
    refuse_unknown(options, FOLLOW_OPTIONS)
    given = {"mask": mask, "boundaries": boundaries, "fragments": fragments}
    job = Job.of(placed(raw, voxel_size), model, options | {"method": follower()}, **given)
    progress = progress or unwatched
    job = with_network_chosen(job, progress)
    run = started_in_memory(job, progress)
    start = checked_voxel(voxel, (run.damage.mask if run.damage else run).shape)
    unmerged = run_chain(run, job.model, job.options, merge=False)
    neurite = followed(unmerged, start, progress).mask[unmerged.fragments[...]]
    return neurite[0] if len(job.raw.data.shape) == 2 else neurite


def checked_voxel(voxel: object, shape: Sequence[int]) -> tuple[int, ...]:
    """`voxel` as indices into `shape`, or an `InputError`."""
    place = np.asarray(voxel)
    if (
        place.shape != (3,)
        or place.dtype.kind not in "ui"
        or np.any((place < 0) | (place >= shape))
    ):
        raise InputError(
            f"{voxel} is not among the {describe(shape)} voxels", "give whole z, y, x within them"
        )
    return tuple(place.tolist())


def follower() -> str:
    """The merge method that can also follow a single neurite."""
    return next(name for name, method in METHODS.items() if method.follower)


def followed(unmerged: Segmentation, voxel: tuple[int, ...], progress: Progress) -> Followed:
    """The neurite at a voxel of what the `follower` has prepared, with previews on the way."""
    if not (fragment := int(unmerged.fragments[voxel])):
        raise InputError(f"no fragment lies at {voxel}", "choose a voxel inside a neurite")
    visited, follow_from = set(), resolve_name(METHODS[follower()].follower)
    for z, mask in follow_from(unmerged.prepared, fragment):
        visited.add(z)
        share = len(visited) / unmerged.fragments.shape[0]
        progress(Report(STAGE, share, preview=Followed(unmerged, z, mask)))
    return Followed(unmerged, voxel[0], mask)
