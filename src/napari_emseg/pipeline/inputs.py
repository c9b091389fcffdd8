"""Checking and converting everything that a run is given, before any work starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint, checked_constraints
from napari_emseg.boundaries.given import BOUNDARIES, given_affinities, given_mitochondria
from napari_emseg.core.arrays import (
    RAW,
    as_volume,
    dense_ids,
    load_labels,
    load_stack,
    require_same_shape,
)
from napari_emseg.core.errors import InputError
from napari_emseg.core.intensity import line_darkness, standardise
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import CHECKING, Progress, Report, notify
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, VoxelSize, checked_voxel_size, describe
from napari_emseg.pipeline.options import MapOptions, RunOptions
from napari_emseg.restoration.emisac import restore_into
from napari_emseg.restoration.options import RestoreOptions

BYTES_PER_VOXEL = 60
"""The chain's peak memory, beyond the network's fixed share."""
FRAGMENTS = "the fragment volume"


@dataclass(frozen=True, eq=False)
class Inputs:
    """A standardised image with dark membranes, and the later steps that the user supplied.

    In a run by blocks, the image is lazy.
    """

    image: Any
    voxel_size: VoxelSize
    affinities: np.ndarray | None = None
    fragments: np.ndarray | None = None
    constraints: tuple[Constraint, ...] = ()
    mitochondria: np.ndarray | None = None


def checked_inputs(
    raw: Any,
    boundaries: Any,
    fragments: Any,
    voxel_size: Sequence[float] | None,
    fallback_size: VoxelSize,
    options: Mapping[str, Any],
    progress: Progress,
    constraints: Any = None,
    mitochondria: Any = None,
) -> Inputs:
    """`Inputs` from the arguments of `segment` or `train`."""
    run, given = RunOptions.pick(options), MapOptions.pick(options)
    volume, restoration = as_volume(raw, RAW), RestoreOptions.pick(options)
    require_memory(volume.data.shape, BYTES_PER_VOXEL, "working on")
    size = volume.voxel_size if voxel_size is None else checked_voxel_size(voxel_size)
    progress(Report(CHECKING, 0.0))
    image = standardise(load_stack(volume.data, RAW))
    constraints = checked_constraints(() if constraints is None else constraints, image.shape)
    if fragments is not None:
        fragments = matching_ids(fragments, FRAGMENTS, image.shape)
    if restoration.restore == "yes":
        restore_into([image], [image], restoration, progress)
        image = standardise(image)
    if membranes_are_bright(image, run.membranes, progress):
        np.negative(image, out=image)
    if boundaries is not None:
        data = as_volume(boundaries, BOUNDARIES).data
        boundaries = given_affinities(data, image, given.map_membranes, given.map_channel, progress)
    if mitochondria is not None:
        mitochondria = given_mitochondria(mitochondria, image.shape)
    size = known_voxel_size(size, progress, fallback_size)
    return Inputs(image, size, boundaries, fragments, constraints, mitochondria)


def membranes_are_bright(image: Any, stated: str, progress: Progress) -> bool:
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


def no_objects(name: str) -> InputError:
    """The error for a label volume without labels."""
    return InputError(f"{name} is 0 everywhere; give a volume with an id for each object")


def matching_ids(source: Any, name: str, shape: Sequence[int]) -> np.ndarray:
    """A label volume of the raw volume's `shape`, with dense uint32 ids."""
    labels = load_labels(as_volume(source, name).data, name)
    require_same_shape(labels.shape, name, shape, RAW)
    if not labels.any():
        raise no_objects(name)
    return dense_ids(labels)
