"""Choosing a level and a box of a volume, and the same part of the volumes that go with it."""

import dataclasses
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box, corner_of, moved, shape_of, shared_part, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import Extent, lined_up, with_voxel_size
from napari_emseg.core.progress import silent
from napari_emseg.core.volume import VoxelSize
from napari_emseg.io.volumes.stored import Contents

GivenBox = str | Sequence[slice | Sequence[int | None]]
_SAME_SIZE = 0.15


def at_level(contents: Contents, level: int | None) -> Contents:
    """From this level of its pyramid on. None is the finest that is there."""
    if level is None:
        return contents
    there = [grid.level for grid in contents.all_grids]
    if isinstance(level, bool) or not isinstance(level, numbers.Integral) or level not in there:
        raise InputError(
            f"{contents.name} has no level {level!r}",
            ("set ", Setting("level"), f" to {' or '.join(map(str, there))}"),
        )
    at = there.index(level)
    grids, remarks = contents.all_grids[at:], () if contents.grids else contents.remarks
    return dataclasses.replace(
        contents, levels=contents.levels[at:], place=grids[0].place, grids=grids, remarks=remarks
    )


def bounds_of(contents: Contents) -> Box:
    """The box of all its voxels, as the user counts them."""
    return moved(whole(contents.levels[0].shape[-3:]), contents.all_grids[0].first)


def as_text(box: Box) -> str:
    """As the user types it."""
    return ",".join(f"{side.start}:{side.stop}" for side in box)


def voxels_in(contents: Contents, given: GivenBox) -> Box:
    """The user's box as indices of the finest level. An end that is left out is the volume's."""
    bounds, ends = bounds_of(contents), _ends_of(given)
    box = tuple(
        slice(side.start if low is None else low, side.stop if high is None else high)
        for (low, high), side in zip(ends, bounds, strict=True)
    )
    if any(None not in pair and pair[0] >= pair[1] for pair in ends):
        raise InputError(f"the box {as_text(box)} is empty", "give each start before its end")
    if not all(b.start <= a.start < a.stop <= b.stop for a, b in zip(box, bounds, strict=True)):
        level = f" at level {contents.all_grids[0].level}" * bool(contents.all_grids[0].level)
        raise InputError(
            f"the box {as_text(box)} reaches outside {contents.name}, which spans "
            f"{as_text(bounds)}{level}",
            "give it as z,y,x, in the voxels of that level",
        )
    return moved(box, -corner_of(bounds))


def within(contents: Contents, box: Box) -> Contents:
    """These indices of the finest level alone, in their place."""
    volume, grid = contents.volume, contents.all_grids[0]
    offset = volume.offset + corner_of(box) * np.array(volume.voxel_size or 1.0)
    place = contents.place._replace(offset=tuple(offset.tolist()))
    if shape_of(box)[0] == 1:  # which is otherwise given the thickness of a pixel
        place = place._replace(voxel_size=volume.voxel_size)
    grid = grid._replace(place=place, first=tuple((grid.first + corner_of(box)).tolist()))
    level = contents.levels[0].within(box)
    return dataclasses.replace(contents, levels=[level], place=place, grids=[grid], is_part=True)


def matching(other: Contents, main: Contents, box: Box, size: VoxelSize | None = None) -> Contents:
    """What `other` has of a box of `main`, at its own level of the same voxel size.

    Args:
        size: The voxel size that the user has given `main`.
    """
    other, cut = at_level(other, _level_like(other, main)), within(main, box).volume
    volume, shape, sides = other.volume, other.levels[0].shape[-3:], main.levels[0].shape[-3:]
    if shape == (1, *sides[1:]) and sides[0] > 1 and volume.offset[0] in (0, main.volume.offset[0]):
        return within(other, (slice(0, 1), *box[1:]))  # as a mask for all sections is
    fitting = shape_of(box), (1, *shape_of(box)[1:])
    if shape != sides and shape in fitting and not any(volume.offset):
        shared, in_box = whole(shape), whole(shape)  # it was made for the box
    else:
        under = Extent(
            with_voxel_size(main.volume, size) if size else main.volume, sides, main.name
        )
        both = lined_up(Extent(volume, shape, other.name), under, silent)
        in_shared, in_box = shared_part(both.in_second, box)
        shared = moved(in_shared, corner_of(both.in_first))
    if 0 in shape_of(shared):
        raise InputError(f"{other.name} has no voxel in the box", ("correct ", Setting("box")))
    part = within(other, shared)
    own, size = volume.voxel_size, cut.voxel_size
    if own and (size is None or not np.allclose(own, size, rtol=_SAME_SIZE, atol=0)):
        if any(volume.offset):
            return part
        size = own
    first = np.divide(cut.offset, cut.voxel_size or 1) + corner_of(in_box)
    place = part.place._replace(voxel_size=size, offset=tuple((first * (size or 1)).tolist()))
    return dataclasses.replace(part, place=place)


def _level_like(other: Contents, main: Contents) -> int | None:
    size, shape = main.volume.voxel_size, main.levels[0].shape[-3:]
    for grid, level in zip(other.all_grids, other.levels, strict=True):
        own = grid.place.voxel_size
        if size and own and not math.isnan(own[0]):
            if np.allclose(own, size, rtol=_SAME_SIZE, atol=0):
                return grid.level
        elif level.shape[-3:] == shape:
            return grid.level
    return None


def _ends_of(given: GivenBox) -> list[tuple[Any, Any]]:
    sides: Any = given
    try:
        if isinstance(given, str):
            texts = [side.split(":") for side in re.sub(r"[\s()\[\]]", "", given).split(",")]
            sides = [[int(end) if end else None for end in side] for side in texts]
        sides = [(s.start, s.stop) if isinstance(s, slice) and not s.step else s for s in sides]
        ends = [(low, high) for low, high in sides]
    except (TypeError, ValueError):
        ends = []
    if len(ends) != 3 or not all(isinstance(n, numbers.Integral | None) for e in ends for n in e):
        raise InputError(
            f"the box {given!r} is unusable", "give Z0:Z1,Y0:Y1,X0:X1, such as 0:100,512:1024,0:512"
        )
    return [(low if low is None else int(low), high and int(high)) for low, high in ends]
