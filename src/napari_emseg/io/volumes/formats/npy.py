"""NumPy's .npy and .npz. Arrays of objects are refused by their header, and never unpickled."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from napari_emseg.core.arrays import require_image
from napari_emseg.io.volumes.attributes import placement
from napari_emseg.io.volumes.axes import overruled
from napari_emseg.io.volumes.sources import FlatSource, Source, WholeSource, only_volume
from napari_emseg.io.volumes.stored import Contents, arranged

_PLACING = ("resolution", "voxel_size", "offset")


class _Member(WholeSource):
    def open(self) -> np.ndarray:
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[self.inner]


def open_array(path: Path, _: str | None, axes: str | None) -> Contents:
    """A .npy file."""
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        start = file.tell()
    require_image(Source(path, None, shape, dtype), str(path))
    source = FlatSource(path, start, shape, dtype, fortran)
    return Contents([arranged(source, overruled(None, axes, len(shape)))])


def list_members(path: Path) -> list[str]:
    """The arrays of a .npz file that could be images."""
    members = _members(path).items()
    return [name for name, (shape, _, dtype) in members if len(shape) > 1 and dtype.kind in "buif"]


def open_member(path: Path, name: str | None, axes: str | None) -> Contents:
    """One array of a .npz file, placed by its neighbours `resolution` and `offset`."""
    members = _members(path)
    if name is None or name not in members:
        name = only_volume(path, name, list_members(path))
    shape, _, dtype = members[name]
    axes = overruled(None, axes, len(shape))
    with np.load(path, allow_pickle=False) as archive:
        numbers = [key for key in _PLACING if key in members and members[key][2].kind in "uif"]
        placed = placement({key: archive[key] for key in numbers}, axes)
    return Contents([arranged(_Member(path, name, shape, dtype, shape), axes)], placed)


def _members(path: Path) -> dict[str, tuple[Any, ...]]:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _header(member)
    return headers


def _header(file: IO[bytes]) -> tuple[Any, ...]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)
