"""The table of formats, and which of them a name means."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_emseg.core.errors import InputError, absent
from napari_emseg.io.files.output import Output, holds_a_file
from napari_emseg.io.neuroglancer import precomputed, precomputed_writing
from napari_emseg.io.volumes.addresses import (
    Address,
    Folder,
    is_address,
    located,
    without_credentials,
)
from napari_emseg.io.volumes.formats import hdf5, n5, npy, pictures, slices, tiff
from napari_emseg.io.volumes.formats.zarr_metadata import is_zarr
from napari_emseg.io.volumes.stored import Contents
from napari_emseg.io.volumes.streaming import Writing

PROJECT_SUFFIX = ".emseg"
Name = str | os.PathLike[str]


@dataclass(frozen=True)
class Format:
    """How one format is read and written. Its readers take a path and a name within it.

    Attributes:
        open_volume: Also takes the user's axes.
        list_volumes: For a format that holds several, their names.
        recognises: For a format that is a folder, whether a folder of any name is of it. Such a
            format is also read at an `Address`.
        holds: As in `Output`.
    """

    suffixes: tuple[str, ...]
    open_volume: Callable[[Any, str | None, str | None], Contents]
    list_volumes: Callable[[Path], list[str]] | None = None
    recognises: Callable[[Folder], bool] | None = None
    write: Callable[[Output, Writing], None] | None = None
    holds: Callable[[Output], bool] = holds_a_file


def _on_use(module: str, function: str) -> Callable[..., Any]:
    """A function of a module whose library is slow to import."""
    return lambda *given: getattr(import_module(f"{__package__}.formats.{module}"), function)(
        *given
    )


HDF5 = Format(
    hdf5.SUFFIXES,
    hdf5.open_volume,
    hdf5.list_volumes,
    write=hdf5.write,
    holds=hdf5.holds,
)
ZARR = Format(
    (".zarr",),
    _on_use("zarr_reading", "open_volume"),
    _on_use("zarr_reading", "list_volumes"),
    is_zarr,
    _on_use("zarr_writing", "write"),
    _on_use("zarr_writing", "holds"),
)
SLICES = Format((), slices.open_volume, write=slices.write, holds=slices.holds)
PRECOMPUTED = Format(
    (),  # others give such folders any name, so a suffix counts only for an output
    precomputed.open_volume,
    recognises=precomputed.is_precomputed,
    write=precomputed_writing.write,
    holds=precomputed_writing.holds,
)
TIFF = Format(tiff.SUFFIXES, tiff.open_volume, write=tiff.write)
FORMATS = (
    HDF5,
    ZARR,
    TIFF,
    Format(
        (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"),
        _on_use("mrc", "open_volume"),
        write=_on_use("mrc", "write"),
    ),
    Format((".nrrd",), _on_use("nrrd", "open_volume"), write=_on_use("nrrd", "write")),
    Format((".nhdr",), _on_use("nrrd", "open_volume")),
    Format((".nii", ".nii.gz"), _on_use("nifti", "open_volume"), write=_on_use("nifti", "write")),
    Format((".npy",), npy.open_array),
    Format((".npz",), npy.open_member, npy.list_members),
    Format((".n5",), n5.open_volume, n5.list_volumes, n5.is_n5),
    PRECOMPUTED,
    Format(pictures.SUFFIXES, pictures.open_volume),
    SLICES,
)

_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
WRITTEN_SUFFIXES = tuple(suffix for suffix, kind in _BY_SUFFIX.items() if kind.write)
_HOLDERS = "|".join(re.escape(suffix) for suffix, kind in _BY_SUFFIX.items() if kind.list_volumes)
_WITH_INNER = re.compile(rf"(.*?(?:{_HOLDERS}))[/\\]?:(.*)", re.I)
_PACKED = (".gz", ".bz2", ".xz", ".zip", ".tar", ".tgz")


def split_name(name: Name) -> tuple[Path, str | None]:
    """The path, and the name within it. Only a colon after a suffix such as .h5 starts one."""
    if match := _WITH_INNER.fullmatch(os.fspath(name)):
        return Path(match[1]).expanduser(), match[2] or None
    return Path(name).expanduser(), None


def format_at(path: Path) -> Format | None:
    """The format of an existing file by its suffix, or of a folder by what is in it."""
    by_suffix = _BY_SUFFIX.get(suffix_of(path))
    if not path.is_dir():
        return by_suffix
    found = next((kind for kind in FORMATS if kind.recognises and kind.recognises(path)), None)
    return found or (by_suffix if by_suffix and by_suffix.recognises else SLICES)


def input_named(name: Name) -> tuple[Format, Folder, str | None]:
    """The format, the path and the name within it of a volume to read. An address is contacted."""
    if is_address(name):
        if isinstance(folder := located(str(name)), Address):
            return _format_served(folder), folder, None
        name = folder
    path, inner = split_name(name)
    if not path.exists():
        raise absent(without_credentials(str(path)))
    if path.is_dir() and path.suffix.lower() == PROJECT_SUFFIX:
        raise InputError(f"{path} is a project, not a volume", "run emseg export on it first")
    if kind := format_at(path):
        return kind, path, _within(kind, inner)
    if path.suffix.lower() in _PACKED:
        raise InputError(f"{path} is packed", "unzip it first")
    raise InputError(
        f"{path} is of a kind that cannot be read",
        "give TIFF, HDF5, zarr, N5, MRC, NRRD, NIfTI, NumPy, PNG, or a folder of slices",
    )


def output_named(name: Name, dataset: str) -> tuple[Format, Path, str | None]:
    """The same for a volume to write. `dataset` serves HDF5, where every volume has a name."""
    if is_address(name):
        raise InputError("an output cannot be an address", "write it here, and then upload it")
    path, inner = split_name(name)
    suffix = suffix_of(path)
    kind = PRECOMPUTED if suffix == precomputed_writing.SUFFIX else _BY_SUFFIX.get(suffix)
    store = next((up for up in path.parents if up.suffix.lower() in ZARR.suffixes), None)
    if store is not None and kind is None:
        return ZARR, store, path.relative_to(store).as_posix()
    if kind is None and (not path.suffix or path.is_dir() or os.fspath(name)[-1] in ("/", os.sep)):
        kind = SLICES
    if kind is None or kind.write is None:
        raise InputError(
            f"{path} cannot be written",
            "end the name in .h5, .zarr, .tif, .mrc, .nrrd, .nii.gz, .precomputed, or / for a "
            "folder",
        )
    return kind, path, (inner or dataset) if kind is HDF5 else _within(kind, inner)


def suffix_of(path: Path) -> str:
    """In lower case, and double where a format's is, as in .nii.gz."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in _BY_SUFFIX else path.suffix.lower()


def _format_served(folder: Address) -> Format:
    """Each question is a request, so what the name suggests comes first, and then precomputed."""
    hinted = [kind for kind in FORMATS if any(suffix in str(folder) for suffix in kind.suffixes)]
    kinds = [*hinted, PRECOMPUTED, *FORMATS]
    if kind := next((kind for kind in kinds if kind.recognises and kind.recognises(folder)), None):
        return kind
    raise folder.connection.refusal or InputError(
        f"there is no precomputed, zarr or N5 volume at {folder}",
        "check the address; a file of any other kind must be downloaded first",
    )


def _within(kind: Format, inner: str | None) -> str | None:
    """In a folder, a leading slash means its root, not that of the disk."""
    return (inner or "").strip("/\\") or None if kind.recognises else inner
