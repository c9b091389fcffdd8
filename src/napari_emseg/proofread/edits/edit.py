"""One gesture of the user's, as plain data that can be applied, reverted and stored."""

import dataclasses
import json
import math
import zlib
from collections.abc import Callable, Iterable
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

    def is_whole(self) -> bool:
        """Whether its bits are as many as its shape needs. zlib checks them as it unpacks."""
        count = -(-math.prod(self.shape) // 8)
        unpacking = zlib.decompressobj()
        return len(unpacking.decompress(self.bits, count + 1)) == count and unpacking.eof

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
        origin: In format 3, the key of the edit that raised it. Later ones leave it empty.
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

    A new field needs a default, which older records then get. If it is no array, it also needs
    a line in `_HEADER`.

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
        header = {name: getattr(self, name) for name in _HEADER}
        header["patches"] = [(patch.corner, patch.shape, patch.fragment) for patch in self.patches]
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
        """The inverse of `encoded`. It raises unless every field has its proper form."""
        header, arrays = json.loads(text), safetensors.load(blob)
        patches = tuple(
            Patch(
                _voxel(corner), _voxel(shape), arrays.pop(f"patch {at}").tobytes(), _int(fragment)
            )
            for at, (corner, shape, fragment) in enumerate(header.pop("patches"))
        )
        for name, rows in arrays.items():
            empty = getattr(_EMPTY, name)
            if (rows.dtype, rows.shape[1:]) != (empty.dtype, empty.shape[1:]):
                raise ValueError(f"an edit's {name} have the wrong form")
        if not all(patch.is_whole() for patch in patches):
            raise ValueError("an edit's voxels are cut short")
        fields: dict[str, Any] = {name: _HEADER[name](value) for name, value in header.items()}
        fields |= arrays
        return cls(patches=patches, **fields)


def _typed(kind: type) -> Callable[[Any], Any]:
    def checked(value: Any) -> Any:
        if not isinstance(value, kind):
            raise ValueError(f"an edit has {value!r} in place of {kind.__name__}")
        return value

    return checked


def _each(read: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    return lambda values: tuple(map(read, values))


def _voxel(numbers: Any) -> tuple[int, ...]:
    z, y, x = map(_int, numbers)
    return z, y, x


def _note_change(change: Any) -> tuple[int, Note, Note]:
    body, *notes = change
    before, after = (Note(*map(_text, note)) for note in notes)
    if not {before.status, after.status} <= {*STATUSES}:
        raise ValueError("an edit has an unknown status")
    return _int(body), before, after


def _conflict(fields: Any) -> Conflict:
    (a, b), *rest = fields
    return Conflict((_voxel(a), _voxel(b)), *rest)


_EMPTY = Edit(action="", neurons=())
_int, _text = _typed(int), _typed(str)
# The fields that are stored as JSON, each with what reads and checks it.
_HEADER: dict[str, Callable[[Any], Any]] = {
    "action": _text,
    "neurons": _each(_int),
    "voxel": lambda numbers: _voxel(numbers) if numbers else (),
    "key": _text,
    "author": _text,
    "time": _text,
    "notes": _each(_note_change),
    "conflicts": _each(_conflict),
}
