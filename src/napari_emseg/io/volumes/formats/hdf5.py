"""HDF5 datasets: plain, CREMI's, ilastik's, BigDataViewer's, and NeuroProof's with their bodies.

After a failed write, the HDF5 library cannot close its file, and crashes the process. So it is
never told: the writes that fail are kept in memory until it has closed the file.
"""

import io
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_emseg.core.arrays import require_image
from napari_emseg.core.blocks import Box, moved, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import reported
from napari_emseg.io.files.atomic import drafting, flush, put_in_place
from napari_emseg.io.files.origins import Origin
from napari_emseg.io.files.output import Output, holds_a_file
from napari_emseg.io.files.room import require_room
from napari_emseg.io.volumes.attributes import attributes_of, named_axes, placement
from napari_emseg.io.volumes.axes import letters_of, overruled
from napari_emseg.io.volumes.sources import Coverage, Source, only_volume
from napari_emseg.io.volumes.stored import Contents, arranged
from napari_emseg.io.volumes.streaming import (
    WRITING,
    Writing,
    boxes_of,
    native_type,
    output_chunks,
    read_box,
)

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_CHUNK = (64, 64, 64)
_SUPERVOXELS, _BODIES = "stack", "transforms"


class _Dataset(Source):
    """The file is open only during a read, so that nothing keeps it locked."""

    def __init__(self, path: Path, name: str, stored: h5py.Dataset) -> None:
        super().__init__(path, name, stored.shape, _type_of(stored), stored.chunks)
        self._others = required_files(stored)
        self._itself = Origin(Path(stored.file.filename).resolve(), _behind_links(stored))

    @property
    def origins(self) -> list[Origin]:
        return [*super().origins, self._itself, *map(Origin, self._others)]

    def coverage(self) -> Coverage | None:
        with h5py.File(self.path) as file:
            return coverage_of(file[self.inner])

    def stored_chunks(self) -> list[Box] | None:
        with h5py.File(self.path) as file:
            return stored_chunks_of(file[self.inner])

    def read(self, box: Box) -> np.ndarray:
        if gone := next((other for other in self._others if not other.exists()), None):
            raise lacking(self.name, gone)
        with h5py.File(self.path) as file:
            stored = file[self.inner]
            self.require_unchanged(stored.shape, _type_of(stored))
            try:
                return stored[box].view(self.dtype)
            except OSError:
                _require_filters(stored, self.name)
                raise


class _Bodies(Source):
    """NeuroProof's supervoxels, each replaced by its body."""

    def __init__(self, supervoxels: _Dataset, path: Path, table: h5py.Dataset) -> None:
        super().__init__(path, None, supervoxels.shape, table.dtype, supervoxels.chunks)
        self._supervoxels = supervoxels

    @property
    def origins(self) -> list[Origin]:
        return [*self._supervoxels.origins, Origin(self.path, _BODIES)]

    def coverage(self) -> Coverage | None:
        return self._supervoxels.coverage()

    def open(self) -> np.ndarray:
        with h5py.File(self.path) as file:
            table = file[_BODIES][()]
        table = table if (table[:, 0] == 0).any() else np.insert(table, 0, 0, axis=0)
        return np.ascontiguousarray(table[np.argsort(table[:, 0])].T)

    def read(self, box: Box) -> np.ndarray:
        known, bodies = self.opened
        ids = self._supervoxels.read(box).astype(known.dtype)
        rows = np.searchsorted(known, ids).clip(max=len(known) - 1)
        if (unknown := known[rows] != ids).any():
            raise InputError(
                f"{self.name} gives no body for supervoxel {ids[unknown][0]}",
                f"add it to {_BODIES}, or write {self.path.name}:{_SUPERVOXELS} for the "
                "supervoxels",
            )
        return bodies[rows]


def list_volumes(path: Path) -> list[str]:
    """The datasets that could be images. NeuroProof's bodies have the empty name."""
    with h5py.File(path) as file:
        return [""] * _is_neuroproof(file) + _volumes_in(file)


def open_volume(path: Path, dataset: str | None, axes: str | None) -> Contents:
    """`dataset`, or the file's only volume."""
    with h5py.File(path) as file:
        as_bodies = dataset is None and _is_neuroproof(file)
        if as_bodies:
            dataset = _SUPERVOXELS
        elif dataset is None or not isinstance(file.get(dataset), h5py.Dataset):
            if (
                dataset
                and isinstance(link := file.get(dataset, getlink=True), h5py.ExternalLink)
                and not file.get(dataset)
            ):
                raise lacking(path, f"{link.filename}:{link.path}")
            dataset = only_volume(path, dataset, _volumes_in(file))
        stored = file[dataset]
        require_image(stored, f"{path}:{dataset}")
        plain = _Dataset(path, dataset, stored)
        source = _Bodies(plain, path, file[_BODIES]) if as_bodies else plain
        attributes = dict(stored.attrs)
        own_labels = letters_of([dimension.label for dimension in stored.dims], stored.ndim)
        axes = overruled(named_axes(attributes, stored.ndim) or own_labels, axes, stored.ndim)
    return Contents([arranged(source, axes)], placement(attributes, axes), as_bodies or None)


def holds(output: Output) -> bool:
    """Only one dataset is ever replaced, and only if it is a volume."""
    path, dataset = output.path, output.inner or ""
    parts = dataset.strip("/").split("/")
    if not all(parts):
        raise InputError(f"{dataset!r} cannot name a dataset of {path}", "choose another name")
    if not holds_a_file(output):
        return False
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path} exists and is no HDF5 file", "remove it, or choose another output"
        )
    with h5py.File(path) as file:
        parents = [file.get("/".join(parts[:n])) for n in range(1, len(parts))]
        found = file.get(dataset)
        if h5py.Dataset in map(type, parents) or not (found is None or _is_volume(file, dataset)):
            raise InputError(f"{path} has no room for a dataset {dataset!r}", "choose another name")
        return dataset in file


def write(output: Output, job: Writing) -> None:
    """Add or replace one dataset. The work is done on a copy, so the others are never at risk."""
    path, dataset, volume, data = output.path, output.inner, job.volume, job.volume.data
    chunks = output_chunks(data, _CHUNK)
    require_room(path, data, job.progress, copied=path.stat().st_size if path.exists() else 0)
    with drafting(path) as draft:
        version = _copy(path, draft)
        with hdf5_output(draft) as (file, raise_failure):
            if dataset in file:
                del file[dataset]
            packing = {"chunks": chunks, "compression": "gzip", "compression_opts": 1}
            stored = file.create_dataset(dataset, data.shape, native_type(data), **packing)
            stored.attrs["axes"] = "czyx"[-len(chunks) :]
            stored.attrs.update(attributes_of(volume))
            for box in reported(boxes_of(data, chunks), WRITING, job.progress):
                stored[box] = read_box(data, box)
                raise_failure()
        while True:
            flush(draft)
            with output.checked_again():
                if _version_of(path) == version:
                    return put_in_place(draft, path.resolve(), draft.parent)
            # Another writer came first, so the dataset moves to a copy of the file as it is now.
            earlier = draft.replace(draft.with_name("earlier"))
            version = _copy(path, draft)
            with h5py.File(earlier) as ours, hdf5_output(draft) as (file, _):
                if dataset in file:
                    del file[dataset]
                ours.copy(dataset, file, dataset)


def _copy(path: Path, draft: Path) -> object:
    """Copy the file if there is one, and give its version from before the copy."""
    if version := _version_of(path):
        shutil.copyfile(path, draft)
    return version


def _version_of(path: Path) -> object:
    status = path.stat() if path.exists() else None
    return status and (status.st_ino, status.st_size, status.st_mtime_ns)


def _behind_links(stored: h5py.Dataset) -> str:
    """The name under which its voxels lie, where it was opened through soft links."""
    return h5py.h5r.get_name(stored.ref, stored.file.id).decode(errors="surrogateescape")


def _type_of(stored: h5py.Dataset) -> np.dtype:
    """BigDataViewer keeps the bits of uint16 in int16, unless its setup names another type."""
    cells = re.fullmatch(r"/t\d+/(s\d+)/\d+/cells", stored.name or "")
    if not cells or stored.dtype.name != "int16":
        return stored.dtype
    setup = stored.file.get(cells[1])
    named = np.ravel(setup.attrs.get("dataType", "") if setup else "").astype(str)
    return stored.dtype if "int16" in named else np.dtype(stored.dtype.str.replace("i", "u"))


def _require_filters(stored: h5py.Dataset, name: str) -> None:
    """HDF5 reports a codec that it lacks as it does a damaged chunk."""
    layout = stored.id.get_create_plist()
    for code, _, _, called in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{name} is packed with HDF5 filter {called.decode(errors='replace') or code}, "
                "which is not installed",
                "set HDF5_PLUGIN_PATH to its folder, or save with gzip",
            )


def _is_neuroproof(file: h5py.File) -> bool:
    pair = [file.get(name) for name in (_SUPERVOXELS, _BODIES)]
    whole = all(isinstance(item, h5py.Dataset) and item.dtype.kind in "ui" for item in pair)
    return whole and pair[1].shape[1:] == (2,)


def _volumes_in(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    return [name for name in names if _is_volume(file, name)]


def _is_volume(file: h5py.File, name: str) -> bool:
    return (
        isinstance(item := file[name], h5py.Dataset)
        and item.ndim >= 2
        and item.dtype.kind in "buif"
        and not _is_table(file, name.strip("/"))
    )


def _is_table(file: h5py.File, name: str) -> bool:
    """Whether a dataset is one of the lists that other programs keep beside their volumes."""
    if re.fullmatch(r"s\d+/(resolutions|subdivisions)", name):  # BigDataViewer's
        return True
    if name == _BODIES:
        return _is_neuroproof(file)
    return name.startswith("annotations/") and file[name].ndim == 2 and file[name].shape[1] <= 3


def coverage_of(stored: h5py.Dataset) -> Coverage | None:
    """How much of a dataset has ever been written."""
    if stored.is_virtual:
        mapped = sum(_count(part.vspace, stored) for part in stored.virtual_sources())
        return Coverage(min(mapped, stored.size), stored.size, parts="voxels")
    if stored.chunks:
        grid = (-(-n // side) for n, side in zip(stored.shape, stored.chunks, strict=True))
        return Coverage(stored.id.get_num_chunks(), math.prod(grid))
    return None if stored.external or stored.id.get_storage_size() else Coverage(0, 1)


def stored_chunks_of(stored: h5py.Dataset) -> list[Box] | None:
    """As in `Source`."""
    if not stored.chunks or stored.fillvalue:
        return None
    found: list[Box] = []
    stored.id.chunk_iter(lambda one: found.append(moved(whole(stored.chunks), one.chunk_offset)))
    return found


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
        f"{whole} keeps voxels in {part}, which is missing or cut short",
        "put that back in its place",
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


@contextmanager
def hdf5_output(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """The file, new or as it was, and a function to call often, which raises any failure."""
    exists = path.exists()
    with path.open("rb+" if exists else "wb+", buffering=0) as plain:
        output = _Output(plain)
        # With no cache of chunks, an interrupted write leaves none to be flushed on closing.
        with h5py.File(output, "r+" if exists else "w", rdcc_nbytes=0) as file:
            yield file, output.raise_failure
        output.raise_failure()


class _Output(io.RawIOBase):
    def __init__(self, file: io.FileIO) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell  # type: ignore[method-assign, assignment]
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def write(self, buffer: Any) -> int:
        start, data, done = self.tell(), bytes(buffer), 0
        try:
            while self._failure is None and done < len(data):
                done += self._file.write(data[done:])
        except OSError as error:
            self._failure = OSError(error.errno, error.strerror)
        if self._failure is not None:
            self._unwritten.append((start, data))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, size = self.tell(), len(buffer)
        found = bytearray(self._file.read(size).ljust(size, b"\0"))
        for at, data in self._unwritten:
            low, high = max(at, start), min(at + len(data), start + size)
            if low < high:
                found[low - start : high - start] = data[low - at : high - at]
        memoryview(buffer).cast("B")[:] = found
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._failure = self._failure or OSError(error.errno, error.strerror)
        return size or 0
