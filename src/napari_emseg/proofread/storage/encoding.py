"""An edit as the journal stores it: a JSON header, and plain arrays in safetensors.

A record can grow with no new format. A further array is stored under its field's name, and a
further column as "field.column". Like a field of the header, each is left out while it is empty or
all 0, so a release that does not know it refuses just those records that use it.
"""

import json
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from safetensors import numpy as safetensors

from napari_emseg.proofread.edits.edit import (
    STATUSES,
    Annotation,
    AnnotationChange,
    Conflict,
    Edit,
    Patch,
)


class UnknownRecordError(ValueError):
    """It holds something that this release has no field for."""


class Layout(NamedTuple):
    """Some columns of one of an edit's tables, side by side in one 2D array."""

    field: str
    columns: tuple[str, ...]  # none if the field is a plain array
    dtype: type = np.int64

    def pack(self, rows: np.ndarray) -> np.ndarray:
        """The array to store."""
        parts = [rows[name] for name in self.columns] or [rows]
        flat = [part.reshape(len(rows), math.prod(part.shape[1:])) for part in parts]
        return np.concatenate(flat, axis=1, dtype=self.dtype)

    def unpack(self, stored: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The inverse, into `rows` or a new table. It raises unless that is exact."""
        rows = _blank(self.field, len(stored)) if rows is None else rows
        parts = [rows[name] for name in self.columns] or [rows]
        widths, start = [math.prod(part.shape[1:]) for part in parts], 0
        if (stored.dtype, stored.shape) != (self.dtype, (len(rows), sum(widths))):
            raise ValueError(f"the {self.field} have the wrong form")
        if stored.dtype.kind == "f" and not np.isfinite(stored).all():
            raise ValueError(f"the {self.field} are not all numbers")
        for part, width in zip(parts, widths, strict=True):
            part[...] = values = stored[:, start : start + width].reshape(part.shape)
            if part.dtype != stored.dtype and (part != values).any():
                raise ValueError(f"the {self.field} have values out of range")
            start += width
        return rows


# By stored name, as formats 1 to 3 have fixed them.
LAYOUTS = {
    "new_bodies": Layout("new_ids", (), np.uint64),
    "new_fragments": Layout("new_fragments", ("body", "box")),
    "size_changes": Layout("size_changes", ("fragment", "gain")),
    "area_changes": Layout("area_changes", ("contact", "gain")),
    "new_contacts": Layout("new_contacts", ("ends", "area", "point")),
    "new_doubts": Layout("new_contacts", ("boundary_probability",), np.float32),
    "moves": Layout("moves", ("fragment", "before", "after")),
    "decisions": Layout("decisions", ("same", "voxels", "fragments")),
    "settled": Layout("settled", ()),
    "answers": Layout("answers", ("kind", "log_odds", "was_error", "fragments"), np.float64),
    "true_ends": Layout("true_ends", ()),
    "new_synapses": Layout("new_synapses", ("sites", "fragments")),
    "old_synapses": Layout("old_synapses", ("sites", "fragments")),
}
_FIRST_NAMES = frozenset(LAYOUTS)
_LOGGED = ("action", "neurons", "voxel")
_EMPTY = Edit(action="", neurons=())


def _later_layouts() -> dict[str, Layout]:
    """One for each array and each column that those do not cover."""
    covered = {(one.field, name) for one in LAYOUTS.values() for name in one.columns or [""]}
    found = {}
    for field, rows in vars(_EMPTY).items():
        for name in rows.dtype.names or [""] if isinstance(rows, np.ndarray) else ():
            if (field, name) in covered:
                continue
            if name:
                found[f"{field}.{name}"] = Layout(field, (name,), rows[name].dtype.type)
            else:
                found[field] = Layout(field, (), rows.dtype.type)
    return found


LAYOUTS |= _later_layouts()


def encode(edit: Edit) -> tuple[str, bytes]:
    """The header and the arrays."""
    header = {name: getattr(edit, field) for name, (field, _) in _HEADER.items()}
    header = {name: value for name, value in header.items() if value or name in _LOGGED}
    header["patches"] = [(patch.corner, patch.shape, patch.fragment) for patch in edit.patches]
    arrays, fields = {}, set()
    for name, layout in LAYOUTS.items():
        if len(rows := getattr(edit, layout.field)):
            packed = layout.pack(rows)
            if name in _FIRST_NAMES or layout.field not in fields or packed.any():
                arrays[name] = packed
                fields.add(layout.field)
    for index, patch in enumerate(edit.patches):
        arrays[f"patch {index}"] = np.frombuffer(patch.bits, np.uint8)
    return json.dumps(header), safetensors.save(arrays)


def decode(text: str, blob: bytes) -> Edit:
    """The inverse of `encode`. It raises unless every field is known, and has its proper form."""
    header, arrays = json.loads(text), safetensors.load(blob)
    patches = tuple(
        Patch(_voxel(corner), _voxel(shape), arrays.pop(f"patch {at}").tobytes(), _int(fragment))
        for at, (corner, shape, fragment) in enumerate(header.pop("patches"))
    )
    if not all(patch.is_whole() for patch in patches):
        raise ValueError("an edit's voxels are cut short")
    if unknown := (header.keys() - _HEADER.keys()) | (arrays.keys() - LAYOUTS.keys()):
        raise UnknownRecordError(f"an edit has {min(unknown)!r}")
    fields: dict[str, Any] = {_HEADER[name][0]: _HEADER[name][1](v) for name, v in header.items()}
    for name, stored in arrays.items():
        layout = LAYOUTS[name]
        fields[layout.field] = layout.unpack(stored, fields.get(layout.field))
    if any(LAYOUTS[name].field in fields for name in _FIRST_NAMES - arrays.keys()):
        raise ValueError("an edit lacks some of its columns")
    return Edit(patches=patches, **fields)


def _blank(field: str, count: int) -> np.ndarray:
    empty = getattr(_EMPTY, field)
    return np.zeros((count, *empty.shape[1:]), empty.dtype)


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


def _annotation(texts: Any) -> Annotation:
    if any(texts[len(Annotation._fields) :]):
        raise UnknownRecordError("an edit says more of a neuron")
    annotation = Annotation(*map(_text, texts[: len(Annotation._fields)]))
    if annotation.status not in STATUSES or not re.fullmatch("(#[0-9a-f]{6})?", annotation.colour):
        raise UnknownRecordError("an edit has an unknown status or colour")
    return annotation


def _annotation_change(change: Any) -> AnnotationChange:
    body, before, after = change
    return AnnotationChange(_int(body), _annotation(before), _annotation(after))


def _conflict(fields: Any) -> Conflict:
    if len(fields) > len(Conflict._fields):
        raise UnknownRecordError("an edit says more of a conflict")
    (a, b), *rest = fields
    return Conflict((_voxel(a), _voxel(b)), *rest)


_int, _text = _typed(int), _typed(str)
# By stored name, the fields that are JSON, each with what reads and checks it.
_HEADER: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "action": ("action", _text),
    "neurons": ("neurons", _each(_int)),
    "voxel": ("voxel", lambda numbers: _voxel(numbers) if numbers else ()),
    "key": ("key", _text),
    "author": ("author", _text),
    "time": ("time", _text),
    "notes": ("annotations", _each(_annotation_change)),
    "conflicts": ("conflicts", _each(_conflict)),
    "has_colours": ("has_colours", _typed(bool)),
    "object_class": ("object_class", _text),
}
