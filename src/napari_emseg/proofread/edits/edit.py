"""One gesture of the user's, as plain data that can be applied and reverted, and who made it."""

import dataclasses
import getpass
import math
import os
import uuid
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edits import columns

COMBINE = "combine"
STATUSES = ("to do", "done", "unsure")
TO_DO, DONE, UNSURE = STATUSES
_MOST_AUTHOR_CHARACTERS = 100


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
        """(row, side) of each of the (n, m, 3) voxels that the mask covers."""
        voxels = pairs - self.corner
        inside = np.all((voxels >= 0) & (voxels < self.shape), axis=2)
        if inside.any():
            inside[inside] = self.mask()[tuple(voxels[inside].T)]
        return np.argwhere(inside)


class Annotation(NamedTuple):
    """What the user has said of a neuron. Its colour is "#rrggbb", or empty for automatic."""

    status: str = TO_DO
    note: str = ""
    type: str = ""
    colour: str = ""

    def joined(self, other: "Annotation") -> "Annotation":
        """With that of a smaller neuron. A type that has to give way is kept in the note."""
        status = UNSURE if UNSURE in (self.status, other.status) else TO_DO
        kind = self.type or other.type
        notes = self.note, other.note, f"a part was {other.type}" * (other.type not in ("", kind))
        note = "; ".join(filter(None, dict.fromkeys(notes)))
        return Annotation(status, note, kind, self.colour or other.colour)


class AnnotationChange(NamedTuple):
    """That of one body."""

    body: int
    before: Annotation
    after: Annotation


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


def _no_rows(dtype: DTypeLike, *width: int) -> Any:
    empty = np.zeros((0, *width), dtype)
    return field(default_factory=lambda: empty)


@dataclass(frozen=True, eq=False, kw_only=True)
class Edit:
    """A difference between two states. `columns` says what its tables hold.

    New bodies, fragments, contacts and decisions go on the end of the state's arrays. Undo is
    strictly last in, first out, so reverting them is only to shorten those arrays again.

    A new field needs a default, which older records then get. If it is no array, it also needs
    a line in `storage.encoding`.

    Attributes:
        action, neurons, voxel: What the edit log says: the gesture, the ids, and where.
        key, author, time: What tells it from every other edit in any copy, who made it and when.
            Formats 1 and 2 have none of these.
        conflicts: What a combination of copies has left to be asked.
        has_colours: Whether its `recolourings` have been worked out.
        new_ids: One for each new body.
        settled: The contacts that the user has confirmed to lie within a neuron.
        true_ends: The voxels where the user has said that a neuron really ends.
        new_synapses, old_synapses: Those added and deleted.
        object_class, objects: A class, and all that it has from now on.
        object_runs: For each object, the steps between the keys of its runs along x, deflated.
    """

    action: str
    neurons: tuple[int, ...]
    voxel: tuple[int, ...] = ()
    key: str = ""
    author: str = ""
    time: str = ""
    conflicts: tuple[Conflict, ...] = ()
    patches: tuple[Patch, ...] = ()
    annotations: tuple[AnnotationChange, ...] = ()
    has_colours: bool = False
    object_class: str = ""
    new_ids: np.ndarray = _no_rows(np.uint64)
    new_fragments: np.ndarray = _no_rows(columns.NEW_FRAGMENT)
    size_changes: np.ndarray = _no_rows(columns.SIZE_CHANGE)
    area_changes: np.ndarray = _no_rows(columns.AREA_CHANGE)
    new_contacts: np.ndarray = _no_rows(columns.NEW_CONTACT)
    moves: np.ndarray = _no_rows(columns.MOVE)
    recolourings: np.ndarray = _no_rows(columns.RECOLOURING)
    decisions: np.ndarray = _no_rows(columns.DECISION)
    settled: np.ndarray = _no_rows(np.int64)
    answers: np.ndarray = _no_rows(columns.ANSWER)
    true_ends: np.ndarray = _no_rows(np.int64, 3)
    new_synapses: np.ndarray = _no_rows(columns.SYNAPSE)
    old_synapses: np.ndarray = _no_rows(columns.SYNAPSE)
    objects: np.ndarray = _no_rows(columns.OBJECT)
    object_runs: np.ndarray = _no_rows(np.uint8)

    def replace(self, **changes: Any) -> "Edit":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def default_author() -> str:
    """`EMSEG_AUTHOR`, or else the name of the login."""
    try:
        name = os.environ.get("EMSEG_AUTHOR", "").strip() or getpass.getuser()
    except (OSError, KeyError, ImportError):  # a container's user may have no name
        name = ""
    return " ".join(name.split())[:_MOST_AUTHOR_CHARACTERS]


def checked_author(name: object) -> str:
    """One line of text."""
    if not isinstance(name, str) or not 0 < len(name.strip()) <= _MOST_AUTHOR_CHARACTERS:
        raise InputError(
            "an author's name is text", f"give 1 to {_MOST_AUTHOR_CHARACTERS} characters"
        )
    return " ".join(name.split())


def now() -> str:
    """The time as the journal writes it, which sorts as text."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def signed(edit: Edit, author: str) -> Edit:
    """`edit`, with its author, the time, and a key that no other edit has."""
    return edit.replace(key=uuid.uuid4().hex, author=author, time=now())
