"""A project's objects, such as mitochondria. Each belongs to the neuron that holds most of it."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_emseg.measure.solid import Solid, voxels_of
from napari_emseg.proofread.edits.columns import OBJECT, OBJECT_SAMPLES
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage.chunks import ChunkedVolume


@dataclass(frozen=True, eq=False)
class ObjectClass:
    """The objects of one class at one moment.

    Attributes:
        edit: The one that added them.
        fragments: Those under each object's samples now, and `body` the body of each fragment.
    """

    edit: Edit
    fragments: np.ndarray
    body: np.ndarray
    shape: tuple[int, ...]

    @cached_property
    def holders(self) -> np.ndarray:
        """For each, the body that has most of its samples."""
        bodies = self.body[self.fragments]
        votes = (bodies[:, :, None] == bodies[:, None, :]).sum(axis=2, dtype=np.uint8)
        return bodies[np.arange(len(bodies)), votes.argmax(axis=1)]

    def solid(self, row: int) -> Solid:
        """One object's voxels."""
        ends, voxels = self.edit.objects["end"], int(self.edit.objects["voxels"][row])
        packed = self.edit.object_runs[ends[row - 1] if row else 0 : ends[row]].tobytes()
        steps = np.frombuffer(zlib.decompressobj().decompress(packed, 16 * voxels), "<i8")
        starts, stops = steps.cumsum().reshape(-1, 2).T
        return Solid.united(starts, stops, self.shape)


def column_stem(class_name: str) -> str:
    """How a class is named in the table of neurons. Names that agree in it are one class."""
    return "_".join(class_name.casefold().split())


def object_classes(state: State, body: np.ndarray) -> list[ObjectClass]:
    """Those that have objects now. Later edits do not reach them, unless they change `body`."""
    last = {column_stem(edit.object_class): (edit, under) for edit, under in state.object_edits}
    shape = state.fragments.shape
    return [ObjectClass(e, under, body, shape) for e, under in last.values() if len(under)]


def object_edit(name: str, solids: Iterable[tuple[int, Solid]], fragments: ChunkedVolume) -> Edit:
    """The edit after which the class `name` has just these objects, under their ids."""
    rows, runs, end = [], [], 0
    for number, solid in solids:
        keys = np.column_stack([solid.starts, solid.stops]).ravel()
        runs.append(zlib.compress(np.diff(keys, prepend=0).astype("<i8").tobytes()))
        end += len(runs[-1])
        box = *voxels_of(solid.starts).min(0), *voxels_of(solid.stops - 1).max(0) + 1
        rows.append((number, solid.voxels, box, _samples_in(solid), 0, end))
    objects = relocated(np.array(rows, OBJECT), fragments)
    action = f"add {len(objects):,} objects: {name}" if rows else f"delete objects: {name}"
    packed = np.frombuffer(b"".join(runs), np.uint8)
    return Edit(action=action, neurons=(), object_class=name, objects=objects, object_runs=packed)


def relocated(objects: np.ndarray, fragments: ChunkedVolume) -> np.ndarray:
    """Rows of `OBJECT`, with those of `fragments` that lie under them."""
    objects, under = objects.copy(), fragments.at(objects["samples"].reshape(-1, 3))
    objects["fragments"] = under.reshape(-1, OBJECT_SAMPLES)
    return objects


def _samples_in(solid: Solid) -> np.ndarray:
    """Voxels at equal steps through it, the most central first."""
    ends = (solid.stops - solid.starts).cumsum()
    # The golden ratio keeps the steps out of phase with the rows of a regular shape.
    steps = np.arange(OBJECT_SAMPLES)
    nth = ((steps + (0.5 + 0.618034 * steps) % 1) * ends[-1] / OBJECT_SAMPLES).astype(np.int64)
    run = np.searchsorted(ends, nth, "right")
    voxels = voxels_of(solid.stops[run] - (ends[run] - nth))
    away = np.abs(voxels - voxels.mean(0)) / (voxels.std(0) + 1)
    return voxels[np.argsort(away.sum(axis=1), kind="stable")]
