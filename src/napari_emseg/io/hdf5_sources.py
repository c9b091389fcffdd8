"""The other files in which an HDF5 dataset keeps its voxels. HDF5 reads a missing one as zeros."""

import math
import os
from pathlib import Path

import h5py

from napari_emseg.core.errors import InputError
from napari_emseg.io.sources import Coverage


def coverage_of(stored: h5py.Dataset) -> Coverage | None:
    """How much of a dataset has ever been written."""
    if stored.is_virtual:
        mapped = sum(_count(part.vspace, stored) for part in stored.virtual_sources())
        return Coverage(min(mapped, stored.size), stored.size, parts="voxels")
    if stored.chunks:
        grid = (-(-n // side) for n, side in zip(stored.shape, stored.chunks, strict=True))
        return Coverage(stored.id.get_num_chunks(), math.prod(grid))
    return None if stored.external or stored.id.get_storage_size() else Coverage(0, 1)


def required_files(stored: h5py.Dataset, within: tuple[h5py.Dataset, ...] = ()) -> set[Path]:
    """The files that it draws on. Raise `InputError` if one is missing, or lacks its part."""
    if stored in within:
        raise ValueError("a virtual dataset is made of itself")
    files: set[Path] = set()
    left = stored.nbytes
    for name, start, size in stored.external or ():
        prefix = os.fsdecode(stored.id.get_access_plist().get_efile_prefix())
        file, size = Path(prefix, name).absolute(), min(size, left)
        if size and not (file.is_file() and file.stat().st_size >= start + size):
            raise lacking(stored.file.filename, file)
        files, left = files | ({file} if size else set()), left - size
    for part in stored.virtual_sources() if stored.is_virtual else ():
        if "%b" in part.file_name + part.dset_name:
            continue  # a numbered series, which ends where its files end
        file = _found(part.file_name.replace("%%", "%"), Path(stored.file.filename))
        with h5py.File(file) as other:
            source = other.get(part.dset_name.replace("%%", "%"))
            if not isinstance(source, h5py.Dataset) or not _holds(source, part, stored):
                raise lacking(stored.file.filename, f"{file}:{part.dset_name}")
            files |= {file, *required_files(source, (*within, stored))}
    return files


def lacking(whole: object, part: object) -> InputError:
    """The error for voxels that are kept elsewhere, and are not there."""
    return InputError(
        f"{whole} keeps voxels in {part}, which is missing or cut short; put that back in its place"
    )


def _found(name: str, virtual: Path) -> Path:
    """Where HDF5 looks, in its order."""
    if name == ".":
        return virtual.resolve()
    given = Path(name)
    short = given.name if given.is_absolute() else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(virtual.parent))
    folders: list[str | Path] = [*filter(None, prefixes.split(os.pathsep)), virtual.parent, "."]
    for file in [given] * given.is_absolute() + [Path(folder, short) for folder in folders]:
        if file.is_file():
            return file.resolve()
    raise lacking(virtual, name)


def _holds(source: h5py.Dataset, part: h5py._hl.vds.VDSmap, stored: h5py.Dataset) -> bool:
    if _is_unlimited(part.src_space):
        return True
    if part.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        return source.size >= _count(part.vspace, stored)
    last = (part.src_space.get_select_bounds() or [()])[-1]
    return all(at < n for at, n in zip(last, source.shape, strict=False))


def _count(space: h5py.h5s.SpaceID, stored: h5py.Dataset) -> int:
    return stored.size if _is_unlimited(space) else space.get_select_npoints()


def _is_unlimited(space: h5py.h5s.SpaceID) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return any(h5py.h5s.UNLIMITED in numbers for numbers in space.get_regular_hyperslab())
