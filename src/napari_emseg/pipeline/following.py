"""The public call that traces one neurite through a stack: `follow`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_emseg.core.arrays import as_volume
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, Report, unwatched
from napari_emseg.core.volume import describe
from napari_emseg.linking.stack import Stack
from napari_emseg.model.model import Model, contents_of
from napari_emseg.pipeline.chain import up_to_merging
from napari_emseg.pipeline.inputs import checked_inputs
from napari_emseg.pipeline.options import FOLLOW_OPTIONS

STAGE = "Following the neurite"


def follow(
    raw: Any,
    voxel: Sequence[int],
    *,
    model: Model | str | os.PathLike[str] | None = None,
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
    parts, progress = contents_of(model), progress or unwatched
    options = parts.with_restoration(options) | {"method": "3c"}
    inputs = checked_inputs(
        raw, boundaries, fragments, voxel_size, parts.voxel_size, options, progress
    )
    start = checked_voxel(voxel, inputs.image.shape)
    stack = up_to_merging(inputs, parts, options, progress).stack
    assert stack is not None
    mask = followed(stack, start, progress)[stack.fragments]
    return mask[0] if len(as_volume(raw, "raw").data.shape) == 2 else mask


def checked_voxel(voxel: Any, shape: Sequence[int]) -> tuple[int, ...]:
    """`voxel` as indices into `shape`, or an `InputError`."""
    place = np.asarray(voxel)
    if (
        place.shape != (3,)
        or place.dtype.kind not in "ui"
        or np.any((place < 0) | (place >= shape))
    ):
        raise InputError(
            f"{voxel} is not among the {describe(shape)} voxels; give whole z, y, x within them"
        )
    return tuple(place.tolist())


def followed(stack: Stack, voxel: tuple[int, ...], progress: Progress) -> np.ndarray:
    """The neurite's fragments, as a mask. Each preview is a section and the mask so far."""
    from napari_emseg.linking.cross.following import follow_from  # needs torch

    if not (fragment := int(stack.fragments[voxel])):
        raise InputError(f"no fragment lies at {voxel}; choose a voxel inside a neurite")
    visited = set()
    for z, mask in follow_from(stack, fragment):
        visited.add(z)
        progress(Report(STAGE, len(visited) / len(stack.fragments), preview=(z, mask)))
    return mask
