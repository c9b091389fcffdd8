"""Refusing at once a job that could not fit in memory."""

import math
from collections.abc import Sequence

import psutil

from napari_emseg.core.control_groups import memory_limits
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Text
from napari_emseg.core.volume import describe

MOST_VOXELS = 2**31 - 1
"""The kernels index voxels and regions with 32 bits."""
_COMFORTABLE_SHARE = 0.6


def total_memory() -> int:
    """The machine's bytes, or the fewer that Linux allows a container or a cluster's job."""
    return min([psutil.virtual_memory().total, *memory_limits()])


def fits_comfortably(shape: Sequence[int], bytes_per_voxel: float) -> bool:
    """Whether a job on the whole volume at once would leave room for other programs."""
    voxels = math.prod(shape)
    return voxels <= MOST_VOXELS and voxels * bytes_per_voxel <= _COMFORTABLE_SHARE * total_memory()


def require_memory(shape: Sequence[int], bytes_per_voxel: float, job: str) -> None:
    """Raise `InputError` unless this machine's memory can hold `job` on a volume of `shape`."""
    voxels, there = math.prod(shape), total_memory()
    if voxels * bytes_per_voxel > there or voxels > MOST_VOXELS:
        fits = min(there / bytes_per_voxel, MOST_VOXELS)
        raise InputError(
            f"{job} {describe(shape)} voxels needs about "
            f"{voxels * bytes_per_voxel / 1e9:,.1f} GB of memory and this machine has "
            f"{there / 1e9:,.1f} GB",
            f"crop the volume to under {fits / 1e6:,.0f} million voxels",
        )


def require_bytes(needed: float, what: str, cure: Text) -> None:
    """Raise `InputError` unless this machine has the memory."""
    if needed > (there := total_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory and this machine has "
            f"{there / 1e9:,.1f} GB",
            cure,
        )
