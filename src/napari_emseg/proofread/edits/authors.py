"""Who makes an edit, and when."""

import getpass
import os
import uuid
from datetime import UTC, datetime

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edits.edit import Edit

_MOST_CHARACTERS = 100


def default_author() -> str:
    """`EMSEG_AUTHOR`, or else the name of the login."""
    try:
        name = os.environ.get("EMSEG_AUTHOR", "").strip() or getpass.getuser()
    except (OSError, KeyError, ImportError):  # a container's user may have no name
        name = ""
    return " ".join(name.split())[:_MOST_CHARACTERS]


def checked_author(name: object) -> str:
    """One line of text."""
    if not isinstance(name, str) or not 0 < len(name.strip()) <= _MOST_CHARACTERS:
        raise InputError("an author's name is text", f"give 1 to {_MOST_CHARACTERS} characters")
    return " ".join(name.split())


def now() -> str:
    """The time as the journal writes it, which sorts as text."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def signed(edit: Edit, author: str) -> Edit:
    """`edit`, with its author, the time, and a key that no other edit has."""
    return edit.but(key=uuid.uuid4().hex, author=author, time=now())
