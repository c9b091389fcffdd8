"""A volume that stays in its file until a part of it is asked for."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from napari_emseg.core.arrays import require_image
from napari_emseg.core.blocks import Box, corner_of, moved, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray, samples_of
from napari_emseg.core.messages import Kind, Message, Setting
from napari_emseg.core.placement import Cutout
from napari_emseg.core.volume import Orientation, Volume, describe
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.axes import axes_from_shape, require_fitting, with_time_as_depth
from napari_emseg.io.volumes.sources import Coverage, Source

Lengths = tuple[float, ...] | None
_CHECKED_IN_FULL = 2**26


class StoredArray(LazyArray):
    """A source as (z, y, x) or (channel, z, y, x), in this machine's byte order.

    It may be read from any thread, and pickles small, to be read in another process.

    Args:
        axes: A letter for each stored axis: z, y, x, and any other for channels.
        grey: The channels are the equal colours of grey, and only one is given.

    Attributes:
        chunks: The parts that are decoded whole, or None if any box costs only its own size.
        letters: What each stored axis is read as.
        corner: The source's (z, y, x) voxel that is the first here.
    """

    def __init__(self, source: Source, axes: str, grey: bool = False) -> None:
        require_fitting(axes, source.shape, source.name)
        self.source, self.axes, self._grey = source, axes, grey
        self.letters = axes = with_time_as_depth(axes, source.shape)
        others = [i for i, letter in enumerate(axes) if letter not in "zyx"]
        self._order = [*others, *(axes.index(letter) for letter in "zyx" if letter in axes)]
        self._channel = next((i for i in others if source.shape[i] > 1), None)
        super().__init__(self._arranged(source.shape), source.dtype.newbyteorder("="))
        self.chunks = None if source.chunks is None else self._arranged(source.chunks)
        self.corner = np.zeros(3, int)

    def within(self, box: Box) -> Self:
        """A (z, y, x) box of it, with any channels."""
        part = copy.copy(self)
        LazyArray.__init__(part, (*self.shape[:-3], *shape_of(box)), self.dtype)
        part.corner = self.corner + corner_of(box)
        return part

    def stored_box(self, box: Box) -> Box:
        """Where a box lies in the source."""
        sides = dict(zip("zyx", moved(box[-3:], self.corner), strict=True))
        stored = [
            sides.get(letter, slice(0, n))
            for letter, n in zip(self.letters, self.source.shape, strict=True)
        ]
        if self.ndim == 4 and self._channel is not None:
            stored[self._channel] = box[0]
        return tuple(stored)

    def read(self, box: Box) -> np.ndarray:
        if 0 in shape_of(box):
            return np.empty(shape_of(box), self.dtype)
        with damage_named(self.source.path):
            part = self.source.read(self.stored_box(box))
            part = part.transpose(self._order).reshape(-1, *shape_of(box[-3:]))
        if self._grey and not _colours_equal(part):
            raise InputError(f"{self.source.name} is grey but for some colour", "save it as grey")
        return np.ascontiguousarray(part if self.ndim == 4 else part[0], self.dtype)

    def _arranged(self, sizes: Sequence[int]) -> tuple[int, ...]:
        named = dict(zip(self.letters, sizes, strict=True))
        channels = () if self._channel is None or self._grey else (sizes[self._channel],)
        return (*channels, *(named.get(letter, 1) for letter in "zyx"))


def arranged(source: Source, axes: str | None) -> StoredArray:
    """`source` under `axes`, or if None under those that its shape suggests. Grey RGB is grey."""
    require_image(source, source.name)

    def is_grey(axes: str) -> bool:
        return _is_grey(StoredArray(source, axes))

    axes = axes or axes_from_shape(source.shape, is_grey, source.name)
    return StoredArray(source, axes, is_grey(axes))


def size_note(cause: str, cure: str) -> Message:
    """What is unsure of a file's voxel size. The `cure` leads up to the option."""
    return Message(cause, (f"{cure} ", Setting("voxel_size")), Kind.VOXEL_SIZE)


class Place(NamedTuple):
    """Where a file says that its voxels lie, in nm.

    Attributes:
        voxel_size: Its z is NaN if the file gives only the size of a pixel.
        notes: Any guess that was made, in words that follow the file's name.
        in_voxels: While there is no voxel size, the offset counts voxels.
    """

    voxel_size: Lengths = None
    offset: Lengths = None
    notes: tuple[Message, ...] = ()
    in_voxels: bool = False


class Grid(NamedTuple):
    """The voxels of one level of a pyramid.

    Attributes:
        level: Its number, among those that the metadata lists.
        first: The (z, y, x) that neuroglancer shows at its first voxel.
    """

    level: int
    place: Place
    first: tuple[int, ...] = (0, 0, 0)


@dataclass(frozen=True, eq=False)
class Contents:
    """What a format finds under one name.

    Attributes:
        levels: The volume, then any coarser copies of it.
        labels: Whether it holds ids, if the file says.
        remarks: What else the user should know, in words that follow the file's name.
        grids: One for each level, from the formats that have levels.
        is_part: It is a box of what is stored.
    """

    levels: Sequence[StoredArray]
    place: Place = Place()  # noqa: RUF009 (it is immutable)
    labels: bool | None = None
    remarks: Sequence[str] = ()
    orientation: Orientation | None = None
    grids: Sequence[Grid] = ()
    is_part: bool = False

    @property
    def name(self) -> str:
        """For messages."""
        return self.levels[0].source.name

    @property
    def all_grids(self) -> Sequence[Grid]:
        """One for each level, whatever the format."""
        return self.grids or [Grid(0, self.place)]

    @property
    def volume(self) -> Volume:
        """The finest level, in its place."""
        size = self.place.voxel_size
        if size and math.isnan(size[0]) and self.levels[0].shape[-3] == 1:
            size = (size[1], *size[1:])  # an image has no thickness of its own
        # Some programs write 0 for a size that is not set.
        known = size and all(0 < length < math.inf for length in size)
        place = size if known else None, self.place.offset or (0, 0, 0)
        is_box = self.place.in_voxels and not known and any(place[1])
        if self.is_part or is_box:  # its file's origin is not its own
            start = tuple(self.levels[0].corner.tolist())
            return Cutout(self.levels[0], *place, self.orientation, place[0], start)
        orientation = self.orientation and self.orientation._replace(read_as=place)
        return Volume(self.levels[0], *place, orientation)

    @cached_property
    def coverage(self) -> Coverage | None:
        """Of the finest level. Raises `InputError` for chunks that are there but out of reach."""
        with damage_named(self.levels[0].source.path):
            return self.levels[0].source.coverage()

    @property
    def notices(self) -> list[Message]:
        """Every guess and gap."""
        said, size = (
            [*self.place.notes, *map(Message, filter(None, self.remarks))],
            self.place.voxel_size,
        )
        if size and math.isnan(size[0]) and min(size[1:]) > 0 and not self.volume.voxel_size:
            pixels = f"has pixels of {describe(size[1:])} nm but gives no thickness"
            said.append(size_note(f"{pixels}, so its voxel size is unknown", "set it with"))
        if (found := self.coverage) and found.stored < found.total:
            absent = f"{'' if found.exact else 'about '}{found.total - found.stored:,}"
            lacks = f"lacks {absent} of its {found.total:,} {found.parts}, which read"
            lacks = lacks if found.stored else "has no voxels stored, so all of it reads"
            said.append(
                Message(f"{lacks} as blank", "unless that is right, copy or write it again")
            )
        return [message.about(self.name) for message in said]


def pyramid_of(
    levels: Sequence[StoredArray], grids: Sequence[Grid], labels: bool | None = None
) -> Contents:
    """A level that states no voxel size of its own gets one from its shape."""
    finest, grids = grids[0].place, list(grids)
    for at, (level, grid) in enumerate(zip(levels, grids, strict=True)):
        if at and finest.voxel_size and grid.place.voxel_size in (None, finest.voxel_size):
            factors = np.rint(np.divide(levels[0].shape[-3:], level.shape[-3:]))
            size = tuple(np.multiply(finest.voxel_size, factors).tolist())
            grids[at] = grid._replace(place=finest._replace(voxel_size=size))
    return Contents(levels, finest, labels, grids=grids)


def _is_grey(array: StoredArray) -> bool:
    if array.ndim == 3 or array.shape[0] not in (3, 4) or min(array.shape[-2:]) <= 4:
        return False
    varies = False
    for sample in samples_of(array):
        if not _colours_equal(sample):
            return False
        varies |= bool(sample[0].min() < sample[0].max())
    if array.size <= _CHECKED_IN_FULL:
        return _colours_equal(array[...])
    return varies  # blank samples prove nothing; every later read checks its own voxels


def _colours_equal(part: Any) -> bool:
    return all(np.array_equal(part[0], colour) for colour in part[1:3])
