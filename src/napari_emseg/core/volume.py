"""An array with its place in the tissue."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from napari_emseg.core.errors import InputError

VoxelSize = tuple[float, ...]

ASSUMED_VOXEL_SIZE = (10.0, 10.0, 10.0)
"""For work that needs a size, when neither the volume nor a model has one."""


@dataclass(frozen=True, eq=False)
class Volume:
    """An array whose last axes are z, y, x, with at most one channel axis before them.

    Attributes:
        data: A NumPy, zarr, dask or HDF5 array.
        voxel_size: (z, y, x) in nm, or None if it is not known.
        offset: Where the first voxel lies, (z, y, x) in nm.
    """

    data: Any
    voxel_size: VoxelSize | None = None
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if self.voxel_size is not None:
            object.__setattr__(self, "voxel_size", checked_voxel_size(self.voxel_size))


def checked_voxel_size(sizes: Any) -> VoxelSize:
    """Three positive floats, or an `InputError`."""
    try:
        checked = tuple(float(size) for size in sizes)
    except (TypeError, ValueError):
        checked = ()
    if len(checked) != 3 or not all(math.isfinite(size) and size > 0 for size in checked):
        raise InputError(f"the voxel size {sizes} is unusable", "give three positive nm, z,y,x")
    return checked


def parse_voxel_size(text: str) -> VoxelSize:
    """A typed voxel size, such as "40,4,4" or "40 x 4 x 4 nm"."""
    numbers = re.split(r"[\s,;x\u00d7]+", text.strip().lower().removesuffix("nm").strip("()[] "))
    try:
        return checked_voxel_size(numbers)
    except InputError:
        raise InputError(
            f"the voxel size {text!r} is unusable", "give z,y,x in nm, such as 40,4.6,4.6"
        ) from None


def thick_sections(voxel_size: Sequence[float]) -> bool:
    """Whether z is so much coarser than the plane that sections are best treated one by one."""
    return voxel_size[0] >= 2 * max(voxel_size[1:])


def best_seen_flat(depth: int, voxel_size: Sequence[float]) -> bool:
    """Whether sections are thick, or so few that a 3D filter would mostly see their mirror."""
    return thick_sections(voxel_size) or depth < 8


def flattened(voxel_size: Sequence[float]) -> VoxelSize:
    """The voxel size at which no section tells anything of the next."""
    return (math.inf, *voxel_size[1:])


def describe(sizes: Sequence[float]) -> str:
    """A shape or a voxel size, for a message."""
    return " x ".join(f"{size:.10g}" for size in sizes)
