"""The one door for writing: the check that every output passes, before the work and after it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import require_boolean
from napari_emseg.io.files.atomic import replacing, taking_turns
from napari_emseg.io.files.origins import Origin, origins_of
from napari_emseg.io.files.soundness import damage_named

_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_OF_A_PROJECT = ("project.json", "base.safetensors")


def holds_a_file(output: "Output") -> bool:
    """The `holds` of an output that is one file, whose suffix tells its kind."""
    if output.path.is_dir():
        raise InputError(f"{output.path} is a folder", "name a file")
    return output.path.exists()


@dataclass(frozen=True, eq=False)
class Output:
    """A file or folder that a user has asked for.

    Attributes:
        inputs: All that it is made from: names, volumes and arrays, in any collection.
        inner: Its name within `path`, where the rest of an HDF5 file or a zarr store is kept.
        holds: Whether writing would replace something. It raises `InputError` if that is of
            another kind, or is not all ours, as no `overwrite` allows that.
    """

    path: Path
    overwrite: bool = False
    inputs: object = ()
    _: KW_ONLY
    inner: str | None = None
    holds: Callable[["Output"], bool] = holds_a_file

    def __post_init__(self) -> None:
        require_boolean(overwrite=self.overwrite)
        object.__setattr__(self, "path", Path(self.path).expanduser())

    def __str__(self) -> str:
        return str(Origin(self.path, self.inner))

    def check(self) -> None:
        """Raise `InputError` unless it may be written. Call this before any work is spent."""
        for origin in origins_of(self.inputs):
            if relation := _relation(Origin(self.path, self.inner), origin):
                raise InputError(
                    f"the output {self} {relation} the input {origin}", "choose another output"
                )
        for up in self.path.resolve().parents:
            if all((up / name).is_file() for name in _OF_A_PROJECT):
                raise InputError(
                    f"{self} would lie inside the project {up}", "choose a place beside it"
                )
        if not (self.inner and self.path.is_dir()):  # within a store, `holds` knows where
            require_writable(self.path)
        with damage_named(self.path):
            replaces = self.holds(self)
        if replaces and not self.overwrite:
            raise InputError(
                f"{self} exists already",
                ("choose another name, or use ", Setting("overwrite", True)),
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield a path at which to write the file or folder. On success it becomes the output."""
        self.check()
        with replacing(self.path, self.checked_again) as draft:
            yield draft

    @contextmanager
    def checked_again(self) -> Iterator[None]:
        """Around the swap, as something may have appeared meanwhile. Other writers wait."""
        with taking_turns(self.path):
            self.check()
            yield


def require_writable(path: Path) -> None:
    """Raise `InputError` if `path` plainly cannot be written."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise InputError(
            f"the folder {folder} does not exist", "create it, or choose another output"
        )
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{path} may not be written", "choose another output")


def contents_of(folder: Path) -> list[Path]:
    """What a folder holds, if it is there, without what file managers leave behind."""
    return [
        entry
        for entry in (folder.iterdir() if folder.is_dir() else ())
        if entry.name not in _CLUTTER and not entry.name.startswith(("._", ".emseg-"))
    ]


def require_only_ours(folder: Path, is_ours: Callable[[Path], bool]) -> bool:
    """For a `holds`: whether `folder` has any file, at any depth. Each must be one that we wrote.

    Args:
        is_ours: It is given each file's path within `folder`.
    """
    if folder.is_file():
        raise InputError(f"{folder} is a file, and this output is a folder", "choose another name")
    found, waiting = False, contents_of(folder)
    while waiting:
        entry = waiting.pop()
        if entry.is_dir() and not entry.is_symlink():
            waiting += contents_of(entry)
        elif not (found := is_ours(within := entry.relative_to(folder))):
            raise InputError(
                f"{folder} holds {within}, which is no part of an earlier output",
                "move that away, or choose a new folder",
            )
    return found


def _relation(output: Origin, given: Origin) -> str | None:
    """How the output lies to an input, if one of them would change the other."""
    if given.path.is_file() and _same(output.path, given.path):
        if not output.inner:
            return "holds" if given.inner else "is"
        return "is" if Path("/", output.inner) == Path("/", given.inner or "") else None
    if any(_same(up, given.path) for up in output.path.resolve().parents):
        return "lies in"
    # Only another volume may be added to the store of an input.
    ours, theirs = (
        (path / (inner or "").strip("/") if output.inner and path.is_dir() else path).resolve()
        for path, inner in (output, given)
    )
    if _same(ours, theirs):
        return "is"
    if any(_same(ours, up) for up in theirs.parents):
        return "holds"
    return "lies in" if any(_same(up, theirs) for up in ours.parents) else None


def _same(one: Path, other: Path) -> bool:
    """By the file itself, as it may have several names, and a disk may ignore case."""
    with suppress(OSError):
        # Some network drives number no file.
        return one.samefile(other) if one.stat().st_ino else one.resolve() == other.resolve()
    return False
