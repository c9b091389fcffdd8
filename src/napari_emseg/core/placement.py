"""Lining two volumes up by their offsets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_emseg.core.arrays import as_volume, require_same_shape
from napari_emseg.core.blocks import Box, corner_of, moved, shape_of, shared_part, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, Cropped, LazyArray
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import Volume, VoxelSize, describe, plausible_voxel_size

_SAME_SIZE, _ROUNDED_SIZE, _WHOLE_VOXEL = 1e-3, 0.15, 0.05


@dataclass(frozen=True, eq=False)
class Overruled(Volume):
    """A volume whose voxel size the user has set. Its offset still counts in the `stated` one."""

    stated: VoxelSize | None = None


@dataclass(frozen=True, eq=False)
class Cutout(Overruled):
    """A box of a larger volume. It starts at the same voxel of that, whatever size it is given.

    So its offset counts in `voxel_size`, or in voxels while it has none.

    Attributes:
        start: That voxel.
    """

    start: tuple[int, ...] = (0, 0, 0)

    def is_box_of(self, other: Volume) -> bool:
        """Whether its file gave no place, and `other` is the same box of another file."""
        unplaced = self.stated is None and np.allclose(self.offset_at(None), self.start)
        same_shape = self.data.shape[-3:] == other.data.shape[-3:]
        return unplaced and same_shape and isinstance(other, Cutout) and other.start == self.start

    def offset_at(self, voxel_size: VoxelSize | None) -> tuple[float, ...]:
        """Its offset if its voxels were of this size."""
        stretch = np.divide(voxel_size or 1, self.voxel_size or 1)
        return tuple(np.multiply(self.offset, stretch).tolist())


def counts_in_voxels(volume: Volume) -> bool:
    """Whether it has an offset that is not in nm, which a file of it must then say."""
    return isinstance(volume, Cutout) and volume.voxel_size is None and any(volume.offset)


class Extent(NamedTuple):
    """A volume as the user gave it, with its (z, y, x) shape and its name in messages."""

    source: object
    shape: Sequence[int]
    name: str


class SharedBox(NamedTuple):
    """The voxels that two volumes both have, as a box of each."""

    in_first: Box
    in_second: Box


def lined_up(first: Extent, second: Extent, progress: Progress) -> SharedBox:
    """Where two volumes overlap, with a notice unless they simply cover the same voxels.

    An offset of 0 is also what a file has that states none. So volumes of one shape are taken for
    the same voxels if that offset cannot be true, and two such offsets place nothing.
    """
    a, b = (as_volume(extent.source, extent.name) for extent in (first, second))
    same_shape = tuple(first.shape) == tuple(second.shape)
    alike = SharedBox(whole(first.shape), whole(second.shape))
    if _grids_differ(a, b, flat=first.shape[0] == second.shape[0] == 1):
        raise InputError(
            f"{first.name} and {second.name} differ in voxel size, with "
            f"{describe(a.voxel_size or ())} and {describe(b.voxel_size or ())} nm",
            "resample one to the other's voxel size, or correct the size that is wrong",
        )
    if not (any(a.offset) or any(b.offset)):
        require_same_shape(first.shape, first.name, second.shape, second.name)
        return alike
    is_bare = any(not isinstance(e.source, Volume) and not any(v.offset)
                  for e, v in ((first, a), (second, b)))  # fmt: skip
    sizes = [v.stated if isinstance(v, Overruled) else v.voxel_size for v in (a, b)]
    size = sizes[0] or sizes[1] or a.voxel_size or b.voxel_size or (1.0, 1.0, 1.0)
    offsets = [v.offset_at(size) if isinstance(v, Cutout) else tuple(v.offset) for v in (a, b)]
    one_box = any(isinstance(v, Cutout) and v.is_box_of(w) for v, w in ((a, b), (b, a)))
    if same_shape and (
        is_bare or one_box or np.allclose(offsets[0], offsets[1], rtol=1e-12, atol=0)
    ):
        return alike
    one_grid = all(np.allclose(own or size, size, rtol=_SAME_SIZE, atol=0) for own in sizes)
    exact = np.subtract(offsets[0], offsets[1]) / size
    if not np.isfinite(exact).all():
        raise InputError(f"the offset of {first.name} or {second.name} is no number", "correct it")
    shift = [round(voxels) for voxels in exact.tolist()]
    shared = SharedBox(*shared_part(moved(whole(first.shape), shift), whole(second.shape)))
    apart = 0 in shape_of(shared.in_first)
    pair, places = f"{first.name} and {second.name}", f"{_place(a.offset)} and {_place(b.offset)}"
    unplaced = [own for own, v in zip(sizes, (a, b), strict=True)
                if not (any(v.offset) or isinstance(v, Cutout))]  # fmt: skip
    if same_shape and unplaced and (apart or not one_grid or (any(sizes) and unplaced == [None])):
        notify(progress, f"{pair} have one shape and only one has an offset, so they are taken "
               "for the same voxels")  # fmt: skip
        return alike
    if not one_grid:
        found = " and ".join(describe(own or size) for own in sizes)
        raise InputError(
            f"{pair} have voxels of {found} nm, so their offsets cannot line them up",
            "resample one to the other's voxel size",
        )
    if apart:
        raise InputError(
            f"{pair} share no voxel, as their offsets are {places} nm", "correct the offsets"
        )
    rounded = np.abs(exact - shift).max() > _WHOLE_VOXEL
    if rounded or shared != alike:
        how = ", to the nearest voxel" if rounded else ""
        notify(progress, f"{pair} are lined up by their offsets{how}: "
               f"they share {describe(shape_of(shared.in_first))} voxels, from "
               f"{_place(corner_of(shared.in_second))} of {second.name}")  # fmt: skip
    return shared


def _grids_differ(a: Volume, b: Volume, flat: bool) -> bool:
    """Whether both state a size that could be true, and no size that they go by is the same."""
    sizes = [(v.stated if isinstance(v, Overruled) else v.voxel_size, v.voxel_size) for v in (a, b)]
    try:
        own, other = ([plausible_voxel_size(size)[flat:] for size in both] for both in sizes)
    except InputError:
        return False
    return not any(np.allclose(x, y, rtol=_ROUNDED_SIZE, atol=0) for x in own for y in other)


def with_voxel_size(volume: Volume, voxel_size: VoxelSize | None) -> Volume:
    """`volume`, with a size that overrules its own."""
    if isinstance(volume, Cutout):
        return replace(volume, voxel_size=voxel_size, offset=volume.offset_at(voxel_size))
    stated = volume.stated if isinstance(volume, Overruled) else volume.voxel_size
    return Overruled(volume.data, voxel_size, volume.offset, volume.orientation, stated)


def placed_like(volume: Volume, other: Volume) -> Volume:
    """`volume`, with the voxel size of `other` if it has none, and then perhaps its offset too."""
    if volume.voxel_size is not None or other.voxel_size is None:
        return volume
    if isinstance(volume, Cutout):
        offset = other.offset if volume.is_box_of(other) else volume.offset_at(other.voxel_size)
        return Volume(volume.data, other.voxel_size, offset, volume.orientation)
    same_voxels = (1, *volume.data.shape)[-3:] == (1, *other.data.shape)[-3:]
    offset = other.offset if same_voxels and not any(volume.offset) else volume.offset
    return Volume(volume.data, other.voxel_size, offset, volume.orientation)


def moved_voxel(voxel: Sequence[int], shared: SharedBox) -> tuple[int, ...] | None:
    """A voxel of the first volume as one of the second, or None if that does not have it."""
    within = np.subtract(voxel, corner_of(shared.in_first))
    if np.any((within < 0) | (within >= shape_of(shared.in_first))):
        return None
    return tuple((within + corner_of(shared.in_second)).tolist())


def part_of(data: Array, box: Box) -> Array:
    """A (z, y, x) box of `data` with any channels in front, unread if `data` is."""
    if box == whole(data.shape[-3:]):
        return data
    if isinstance(data, Padded):
        in_box, in_data = shared_part(box, data.box)
        return laid_over(data.data, SharedBox(in_data, in_box), shape_of(box))
    box = (*whole(data.shape[:-3]), *box)
    return data[box] if isinstance(data, np.ndarray) else Cropped(data, box)


def laid_over(data: Array, shared: SharedBox, shape: Sequence[int]) -> Array:
    """The first of two volumes, in the voxels of the second, with 0 where it has none."""
    part = part_of(data, shared.in_first)
    return part if shared.in_second == whole(shape) else Padded(part, shared.in_second, shape)


class Padded(LazyArray):
    """A volume of `shape` that has `data` in a (z, y, x) `box`, and 0 elsewhere."""

    def __init__(self, data: Array, box: Box, shape: Sequence[int]) -> None:
        super().__init__((*data.shape[:-3], *shape), data.dtype)
        self.data, self.box = data, box

    def read(self, box: Box) -> np.ndarray:
        values = np.zeros(shape_of(box), self.dtype)
        in_read, in_data = shared_part(box[-3:], self.box)
        if 0 not in shape_of(in_data):
            values[(*whole(values.shape[:-3]), *in_read)] = self.data[(*box[:-3], *in_data)]
        return values


def _place(numbers: Sequence[float] | np.ndarray) -> str:
    return f"({', '.join(f'{number:.10g}' for number in numbers)})"
