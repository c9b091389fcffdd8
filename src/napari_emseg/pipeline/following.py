"""The public call that traces one neurite through a stack: `follow`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Preview, Progress, Report, unwatched
from napari_emseg.core.volume import describe
from napari_emseg.linking.stack import Stack
from napari_emseg.model.model import Model
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.options import FOLLOW_OPTIONS
from napari_emseg.pipeline.sources import Sources, placed

STAGE = "Following the neurite"


@dataclass(frozen=True, eq=False)
class Followed(Preview):
    """The neurite so far, as a `mask` over the fragments, and the `section` of its tip."""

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
    sources = Sources(
        placed(raw, voxel_size), mask=mask, boundaries=boundaries, fragments=fragments
    )
    progress = progress or unwatched
    job = Job.of(sources, model, options | {"method": "3c"}).fitted(progress)
    run = job.in_memory(progress)
    start = checked_voxel(voxel, (run.inputs.damage.mask if run.inputs.damage else run).shape)
    stack = run_chain(run, job.model, job.options, merge=False).stack
    assert stack is not None
    neurite = followed(stack, start, progress)[stack.shown]
    return neurite[0] if len(sources.raw.data.shape) == 2 else neurite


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


def followed(stack: Stack, voxel: tuple[int, ...], progress: Progress) -> np.ndarray:
    """The neurite's fragments, as a mask. Each preview is a section and the mask so far."""
    from napari_emseg.linking.cross.following import follow_from  # needs torch

    if not (fragment := int(stack.shown[voxel])):
        raise InputError(f"no fragment lies at {voxel}", "choose a voxel inside a neurite")
    visited = set()
    for z, mask in follow_from(stack, fragment):
        visited.add(z)
        progress(Report(STAGE, len(visited) / len(stack.fragments), preview=Followed(z, mask)))
    return mask
