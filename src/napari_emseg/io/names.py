"""Choosing among the volumes of one file."""

from collections.abc import Sequence
from pathlib import Path

from napari_emseg.core.errors import InputError


def only_volume(path: Path, asked: str | None, names: Sequence[str]) -> str:
    """The file's one volume if none was `asked` for. Otherwise, the error that lists them."""
    if asked is None and len(names) == 1:
        return names[0]
    if not names:
        raise InputError(f"{path} holds no image or volume; choose another file")
    cause = "holds several volumes" if asked is None else f"has no dataset {asked!r}"
    named = [name for name in names if name]
    if not named:
        raise InputError(f"{path} {cause}; write {path.name} alone")
    listed = ", ".join(named[:12]) + (", ..." if len(named) > 12 else "")
    raise InputError(f"{path} {cause}; write {path.name}:NAME, with NAME one of {listed}")
