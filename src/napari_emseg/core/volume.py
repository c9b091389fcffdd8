"""An array with its place in the tissue."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, NamedTuple

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting

VoxelSize = tuple[float, ...]

ASSUMED_VOXEL_SIZE = (10.0, 10.0, 10.0)
"""For work that needs a size, when neither the volume nor a model has one."""
_FINEST_NM, _FINEST_SECTION_NM, _HIGHEST_RATIO = 0.1, 0.5, 25


class Orientation(NamedTuple):
    """How a NIfTI or NRRD file lays its voxels in space, kept so that a result lies on them."""

    steps: tuple[tuple[float, ...], ...]
    """For z, y and x, the way from one voxel to the next."""
    origin: tuple[float, ...]
    unit: str
    space: str
    """As NRRD names it, such as "left-posterior-superior"; "" if the file does not."""
    read_as: tuple[VoxelSize | None, tuple[float, ...]]
    """The voxel size and the offset that these stand for."""


@dataclass(frozen=True, eq=False)
class Volume:
    """An array whose last axes are z, y, x, with at most one channel axis before them.

    Attributes:
        data: A NumPy, zarr, dask, HDF5 or tensorstore array.
        voxel_size: (z, y, x) in nm, or None if it is not known.
        offset: Where the first voxel lies, (z, y, x) in nm.
        orientation: That of its NIfTI or NRRD file, which such outputs keep.
    """

    data: Any
    voxel_size: VoxelSize | None = None
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    orientation: Orientation | None = None

    def __post_init__(self) -> None:
        if self.voxel_size is not None:
            object.__setattr__(self, "voxel_size", checked_voxel_size(self.voxel_size))
        object.__setattr__(self, "offset", _checked_offset(self.offset))
        if type(self.data).__module__ == "tensorstore":
            from napari_emseg.core.lazy import TensorStoreArray

            object.__setattr__(self, "data", TensorStoreArray(self.data))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Number) or hasattr(other, "dtype"):  # a plain False would be no mask
            raise TypeError("a Volume is no array; compare its data")
        return self is other

    __hash__ = object.__hash__


def _checked_offset(lengths: Any) -> tuple[float, ...]:
    if len(checked := _floats(lengths)) != 3:
        raise InputError(f"the offset {lengths} is unusable", "give three lengths in nm, z,y,x")
    return checked


def _floats(numbers: Any) -> tuple[float, ...]:
    try:
        return () if isinstance(numbers, str) else tuple(map(float, numbers))
    except (TypeError, ValueError):
        return ()


def checked_voxel_size(sizes: Any) -> VoxelSize:
    """Three positive floats, or an `InputError`. A file may state any such size."""
    checked = _floats(sizes)
    if len(checked) != 3 or not all(math.isfinite(size) and size > 0 for size in checked):
        raise InputError(f"the voxel size {sizes} is unusable", "give three positive nm, z,y,x")
    return checked


def plausible_voxel_size(sizes: Any, *, any_order: bool = False) -> VoxelSize:
    """A size that a user gives, or that steers a model: z, y, x in nm, as a microscope has them.

    Args:
        any_order: The stack may have been resliced, so that its sections lie along x.
    """
    size = z, y, x = checked_voxel_size(sizes)
    said, again = f"the voxel size {describe(size)}", ("set ", Setting("voxel_size"), " ")
    if 1 in size and max(size) <= _HIGHEST_RATIO:
        raise InputError(
            f"{said} looks like a ratio, not like nm",
            (*again, "in nm, such as 30,6,6 (for a side that truly is 1 nm, give 1.001)"),
        )
    if min(size) < _FINEST_NM or max(size) < _FINEST_SECTION_NM:
        raise InputError(
            f"{said} is too small for nm, and may be in \u00b5m",
            (*again, "in nm, such as 30,6,6 for 0.03,0.006,0.006 \u00b5m"),
        )
    if not any_order and x >= 1.5 * max(z, y) and max(z, y) <= 1.3 * min(z, y):
        raise InputError(
            f"{said} nm seems to be in the order x,y,z",
            (*again, f"as z,y,x: {x:g},{y:g},{z:g} (or turn a resliced stack's sections to z)"),
        )
    return size


def parse_voxel_size(text: str) -> VoxelSize:
    """A typed voxel size, such as "40,4,4" or "40 x 4 x 4 nm". It must be plausible."""
    numbers = re.split(r"[\s,;x\u00d7]+", text.strip().lower().removesuffix("nm").strip("()[] "))
    try:
        size = checked_voxel_size(numbers)
    except InputError:
        raise InputError(
            f"the voxel size {text!r} is unusable", "give z,y,x in nm, such as 40,4.6,4.6"
        ) from None
    return plausible_voxel_size(size)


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
