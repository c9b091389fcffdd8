"""From a volume of ids, as `find_objects` or any tool gives it, to an edit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.arrays import as_volume, checked_ids, lazy_labels
from napari_emseg.core.blocks import Box, blocks, corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.placement import Extent, laid_over, lined_up
from napari_emseg.core.progress import Progress, notify, reported
from napari_emseg.core.volume import Volume
from napari_emseg.measure.solid import STRIDES, Solid, voxels_of
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.objects import ObjectClass, column_stem, object_classes, object_edit
from napari_emseg.proofread.state import State

_NAME = "the volume of objects"
_READ_AT_ONCE = (32, 512, 512)
_MOST_NAME_CHARACTERS, _MOST_BYTES, _MOST_RUNS = 100, 250_000_000, 100_000_000
_MOST_PIECES, _OBJECTS_CHECKED = 20, 25


class ReadObjects(NamedTuple):
    """An edit that a worker has made ahead, and the state's revision that it holds for."""

    edit: Edit
    revision: int


def checked_class(name: object) -> str:
    """One line of text."""
    if not isinstance(name, str) or not 0 < len(name.strip()) <= _MOST_NAME_CHARACTERS:
        raise InputError("a class's name is text", f"give 1 to {_MOST_NAME_CHARACTERS} characters")
    return " ".join(name.split())


def addition(ids: Any, name: str, fragments: Volume, progress: Progress) -> Edit:
    """The edit that gives the class `name` the objects in `ids`, in place of any that it has."""
    volume, shape = as_volume(ids, _NAME), fragments.data.shape
    data = lazy_labels(volume.data, _NAME)
    given = Extent(volume if volume.voxel_size else ids, data.shape, _NAME)
    shared = lined_up(given, Extent(fragments, shape, "the project"), progress)
    solids = dict(_solids_in(laid_over(data, shared, shape), progress))
    if not solids:
        raise InputError(f"{_NAME} holds none", "give one with an id for each object")
    if len(solids) == 1 and (pieces := (mask := solids[min(solids)]).pieces()).any():
        solids = dict(_grouped(pieces + 1, mask.starts, mask.stops, shape))
        notify(progress, f"{_NAME} is a mask, so each of its {len(solids):,} pieces is one object")
    some = list(solids.values())[:: len(solids) // _OBJECTS_CHECKED + 1]
    if np.median([solid.pieces().max() for solid in some]) >= _MOST_PIECES:
        raise InputError(
            f"each value in {_NAME} lies in many separate places, as classes or probabilities do",
            "give an id for each object, as finding objects does, or a mask of one class",
        )
    each = reported(list(solids.items()), "Finding the objects' neurons", progress)
    edit = object_edit(name, each, fragments.data)
    if len(edit.object_runs) > _MOST_BYTES:
        raise _too_large()
    return edit


def removal(state: State, name: str) -> Edit:
    """The edit that deletes all objects of a class."""
    known = [one.edit.object_class for one in object_classes(state, state.body.rows)]
    if column_stem(name) not in map(column_stem, known):
        cure = f"choose {' or '.join(known)}" if known else "add some first"
        raise InputError(f"the project has no objects of the class {name!r}", cure)
    return object_edit(name, (), state.fragments)


def moved_solids(
    objects: ObjectClass, shift: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[int, Solid]]:
    """The parts of the objects that lie in a volume of `shape`, once they are moved by `shift`."""
    for row, number in enumerate(objects.edit.objects["id"].tolist()):
        solid = objects.solid(row)
        z, y, x = (voxels_of(solid.starts) + shift).T
        first, end = x.clip(0, shape[2]), (x + solid.stops - solid.starts).clip(0, shape[2])
        inside = (z >= 0) & (z < shape[0]) & (y >= 0) & (y < shape[1]) & (first < end)
        if inside.any():
            line = z * STRIDES[0] + y * STRIDES[1]
            yield number, Solid((line + first)[inside], (line + end)[inside], shape)


def _solids_in(ids: Array, progress: Progress) -> Iterator[tuple[int, Solid]]:
    found, count = [], 0
    for block in reported(blocks(ids.shape, _READ_AT_ONCE, (0, 0, 0)), "Reading objects", progress):
        found.append(_runs_in(checked_ids(np.asarray(ids[block.core]), _NAME), block.core))
        if (count := count + len(found[-1][0])) > _MOST_RUNS:
            raise _too_large()
    numbers, starts, stops = map(np.concatenate, zip(*found, strict=True))
    return _grouped(numbers, starts, stops, ids.shape)


def _runs_in(part: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The id of each run along x, the key of its first voxel, and that after its last."""
    rimmed = np.pad(part, ((0, 0), (0, 0), (1, 1)))
    changes = np.argwhere(rimmed[..., 1:] != rimmed[..., :-1])
    numbers, keys = rimmed[..., 1:][tuple(changes.T)], (changes + corner_of(box)) @ STRIDES
    begins = np.flatnonzero(numbers)
    return numbers[begins].astype(np.uint64), keys[begins], keys[begins + 1]


def _grouped(
    numbers: np.ndarray, starts: np.ndarray, stops: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[int, Solid]]:
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    for number, rows in zip(distinct.tolist(), np.split(order, firsts)[1:], strict=True):
        yield number, Solid.united(starts[rows], stops[rows], shape)


def _too_large() -> InputError:
    return InputError(
        f"these objects' outlines take over the {_MOST_BYTES // 10**6} MB that a project keeps",
        "check that they are objects and not neurons, or work on a part of the volume",
    )
