"""One gesture of the user's, as plain data that can be applied, reverted and stored."""

import dataclasses
import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from safetensors import numpy as safetensors

from napari_emseg.core.blocks import Box

COMBINE = "combine"
STATUSES = ("to do", "done", "unsure")
TO_DO, DONE, UNSURE = STATUSES


class Patch(NamedTuple):
    """The voxels of `mask`, placed at `corner`, become `fragment`."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]
    bits: bytes  # the mask, packed and deflated: a long history of them stays in memory
    fragment: int

    @classmethod
    def of(cls, corner: Iterable[int], mask: np.ndarray, fragment: int) -> "Patch":
        """A patch from a boolean mask."""
        bits = zlib.compress(np.packbits(mask).tobytes(), 1)
        return cls(tuple(map(int, corner)), mask.shape, bits, fragment)

    @property
    def box(self) -> Box:
        """Where the mask lies in the volume."""
        return tuple(slice(at, at + n) for at, n in zip(self.corner, self.shape, strict=True))

    def mask(self) -> np.ndarray:
        """The boolean mask."""
        packed = np.frombuffer(zlib.decompress(self.bits), np.uint8)
        return np.unpackbits(packed, count=int(np.prod(self.shape))).view(bool).reshape(self.shape)

    def covered(self, pairs: np.ndarray) -> np.ndarray:
        """(row, side) of each of the (n, 2, 3) voxels that the mask covers."""
        voxels = pairs - self.corner
        inside = np.all((voxels >= 0) & (voxels < self.shape), axis=2)
        if inside.any():
            inside[inside] = self.mask()[tuple(voxels[inside].T)]
        return np.argwhere(inside)


class Note(NamedTuple):
    """What the user has said of a neuron."""

    status: str = TO_DO
    text: str = ""


class Conflict(NamedTuple):
    """Two parts that combined copies disagree about. They are apart until someone answers.

    Attributes:
        points: A voxel in each.
        remark: Who held what.
        group: Shared by the conflicts that one Yes settles.
        origin: The key of the edit that first raised it.
        erased: Whether one copy erased the first part, as a No then does.
    """

    points: tuple[tuple[int, ...], tuple[int, ...]]
    remark: str
    group: str
    origin: str
    erased: bool = False


def _rows(width: int, dtype: type = np.int64) -> Any:
    empty: np.ndarray = np.zeros((0, width), dtype)
    return field(default_factory=lambda: empty)


@dataclass(frozen=True, eq=False, kw_only=True)
class Edit:
    """A difference between two states. A body is a neuron's index, where its id is the user's.

    New bodies, fragments, contacts and decisions go on the end of the state's arrays. Undo is
    strictly last in, first out, so reverting them is only to shorten those arrays again.

    Attributes:
        action, neurons, voxel: What the edit log says: the gesture, the ids, and where.
        key, author, time: What tells it from every other edit in any copy, who made it and when.
            Formats 1 and 2 have none of these.
        new_bodies: (id).
        new_fragments: (body, z, y, x of the box's start, z, y, x of its end).
        size_changes: (fragment, voxels gained).
        area_changes: (contact, area gained).
        new_contacts: (fragment, fragment, area, z, y, x), with `new_doubts`.
        moves: (fragment, body before, body after).
        decisions: (same, z, y, x, z, y, x, fragment, fragment).
        settled: (contact) that the user has confirmed to lie within a neuron.
        answers: (kind, the detector's log odds, whether it was an error, fragment, fragment).
        true_ends: (z, y, x) where the user has said that a neuron really ends.
        new_synapses, old_synapses: Those added and deleted, as rows of `Synapses`.
        notes: (body, before, after).
        conflicts: What a combination of copies has left to be asked.
    """

    action: str
    neurons: tuple[int, ...]
    voxel: tuple[int, ...] = ()
    key: str = ""
    author: str = ""
    time: str = ""
    conflicts: tuple[Conflict, ...] = ()
    patches: tuple[Patch, ...] = ()
    notes: tuple[tuple[int, Note, Note], ...] = ()
    new_bodies: np.ndarray = _rows(1, np.uint64)
    new_fragments: np.ndarray = _rows(7)
    size_changes: np.ndarray = _rows(2)
    area_changes: np.ndarray = _rows(2)
    new_contacts: np.ndarray = _rows(6)
    new_doubts: np.ndarray = _rows(1, np.float32)
    moves: np.ndarray = _rows(3)
    decisions: np.ndarray = _rows(9)
    settled: np.ndarray = _rows(1)
    answers: np.ndarray = _rows(5, np.float64)
    true_ends: np.ndarray = _rows(3)
    new_synapses: np.ndarray = _rows(8)
    old_synapses: np.ndarray = _rows(8)

    def but(self, **changes: Any) -> "Edit":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def encoded(self) -> tuple[str, bytes]:
        """JSON and safetensors, for the journal."""
        header = {
            "action": self.action,
            "neurons": self.neurons,
            "voxel": self.voxel,
            "key": self.key,
            "author": self.author,
            "time": self.time,
            "notes": self.notes,
            "conflicts": self.conflicts,
            "patches": [(patch.corner, patch.shape, patch.fragment) for patch in self.patches],
        }
        arrays = {
            name: np.ascontiguousarray(value)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and len(value)
        }
        for index, patch in enumerate(self.patches):
            arrays[f"patch {index}"] = np.frombuffer(patch.bits, np.uint8)
        return json.dumps(header), safetensors.save(arrays)

    @classmethod
    def decoded(cls, text: str, blob: bytes) -> "Edit":
        """The inverse of `encoded`."""
        header, arrays = json.loads(text), safetensors.load(blob)
        patches = tuple(
            Patch(tuple(corner), tuple(shape), arrays.pop(f"patch {index}").tobytes(), fragment)
            for index, (corner, shape, fragment) in enumerate(header["patches"])
        )
        return cls(
            action=header["action"],
            neurons=tuple(header["neurons"]),
            voxel=tuple(header["voxel"]),
            notes=tuple((body, Note(*old), Note(*new)) for body, old, new in header["notes"]),
            patches=patches,
            conflicts=tuple(
                Conflict((tuple(a), tuple(b)), *rest)
                for (a, b), *rest in header.get("conflicts", ())
            ),
            key=str(header.get("key", "")),
            author=str(header.get("author", "")),
            time=str(header.get("time", "")),
            **arrays,
        )
