"""From what a user says of some neurons, in a call or in a table, to an edit."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edits.edit import STATUSES, Annotation, AnnotationChange, Edit
from napari_emseg.proofread.state import State

_MOST_NOTE_CHARACTERS, _MOST_TYPE_CHARACTERS = 10_000, 200


def checked_fields(
    status: Any = None, note: Any = None, type: Any = None, colour: Any = None
) -> dict[str, str]:
    """Those that are given, as an `Annotation` holds them."""
    if status is not None and not (isinstance(status, str) and status in STATUSES):
        raise InputError(f"a status cannot be {status!r}", f"choose {', '.join(STATUSES)}")
    for name, text, most in (
        ("note", note, _MOST_NOTE_CHARACTERS),
        ("type", type, _MOST_TYPE_CHARACTERS),
    ):
        if text is not None and not (isinstance(text, str) and len(text) <= most):
            raise InputError(f"a {name} is text of at most {most:,} characters")
    given = status, note, type and " ".join(type.split()), None if colour is None else _hex(colour)
    fields = zip(Annotation._fields, given, strict=True)
    return {name: str(value) for name, value in fields if value is not None}


def annotate(state: State, said: Mapping[int, Mapping[str, str]]) -> Edit | None:
    """Set some fields of the annotations of these bodies. None if nothing would change."""
    changes = []
    for body, fields in said.items():
        before = state.annotations.get(body, Annotation())
        if (after := before._replace(**fields)) != before:
            changes.append(AnnotationChange(body, before, after))
    if not changes:
        return None
    statuses = [new.status for _, old, new in changes if new.status != old.status]
    changed = (
        name
        for name in Annotation._fields
        if any(getattr(old, name) != getattr(new, name) for _, old, new in changes)
    )
    return Edit(
        action=f"mark {statuses[0]}" if statuses else " and ".join(changed),
        neurons=tuple(state.ids.rows[[change.body for change in changes]].tolist()),
        annotations=tuple(changes),
    )


def _hex(colour: Any) -> str:
    """From a CSS name or code, or from red, green and blue up to 1 or else up to 255."""
    from PIL import ImageColor

    try:
        if isinstance(colour, str):
            if not (text := colour.strip()):
                return ""
            rgb = np.array(ImageColor.getrgb(re.sub(r"^(?=[\da-fA-F]{6}$)", "#", text)), float)
        else:
            rgb = np.array(colour, float)
            rgb[:3] *= 255 if rgb[:3].max() <= 1 else 1
        if rgb.shape in ((3,), (4,)) and np.all((rgb >= 0) & (rgb <= 255)):
            return "#" + np.rint(rgb[:3]).astype(np.uint8).tobytes().hex()
    except (TypeError, ValueError, IndexError):
        pass
    raise InputError(
        f"{str(colour)[:60]!r} is not a colour",
        "give a name such as orange, a code such as #ff8800, or red, green and blue from 0 to 1",
    )
