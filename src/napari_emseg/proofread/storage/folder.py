"""A project on disk. It refers to nothing outside its folder, so it can be moved or copied."""

import itertools
import json
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors import numpy as safetensors

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, Orientation, VoxelSize, checked_voxel_size
from napari_emseg.io.files.atomic import replacing
from napari_emseg.io.files.output import Output, contents_of, require_only_ours
from napari_emseg.io.files.soundness import damage_named, require_known_version
from napari_emseg.io.volumes.registry import PROJECT_SUFFIX
from napari_emseg.proofread.state import ROOM, SPARE_ROWS
from napari_emseg.proofread.storage import lock, places
from napari_emseg.proofread.storage.chunks import ChunkedVolume
from napari_emseg.proofread.storage.encoding import LAYOUTS
from napari_emseg.proofread.storage.journal import Journal

SUFFIX = PROJECT_SUFFIX
FORMAT, VERSION = "napari-emseg project", 4
MANIFEST, BASE, JOURNAL = "project.json", "base.safetensors", "journal.sqlite"
RANKING = "ranking.safetensors"
FRAGMENTS, RAW, MEMBRANES = "fragments.zarr", "raw.zarr", "boundaries.zarr"
_VOLUMES = FRAGMENTS, RAW, MEMBRANES
_FILES = MANIFEST, BASE, JOURNAL, RANKING, lock.FILE, places.FILE
_COUNTED, _CHECKSUM, _BASE_CHECKSUM = "first_voxel_size", "checksum", "base_checksum"
_ROWS_AT_ONCE = 2**16

# Each array's type, what its rows are counted by, and its further axis.
_BASE = {
    "ids": ("uint64", "bodies", ()),
    "colour": ("uint8", "bodies", ()),
    "body": ("int32", "fragments", ()),
    "size": ("int64", "fragments", ()),
    "box": ("int32", "fragments", (6,)),
    "ends": ("int32", "contacts", (2,)),
    "area": ("int32", "contacts", ()),
    "boundary_probability": ("float32", "contacts", ()),
    "own_boundary_probability": ("float32", "contacts", ()),
    "point": ("int32", "contacts", (3,)),
}
_STORED_NAMES = {"boundary_probability": "doubt", "own_boundary_probability": "own_doubt"}
_DECISIONS = LAYOUTS["decisions"]


class Placement(NamedTuple):
    """Where the volume lies, in nm. With no voxel size, the offset counts voxels."""

    voxel_size: VoxelSize | None
    offset: tuple[float, ...]

    def resized(self, voxel_size: VoxelSize) -> "Placement":
        """With another size. The first voxel keeps its index in the whole dataset."""
        growth = np.divide(voxel_size, self.voxel_size or 1)
        return Placement(voxel_size, tuple((growth * self.offset).tolist()))

    def stored(self) -> dict[str, Any]:
        """For the manifest."""
        return {"voxel_size": self.voxel_size, "offset": list(map(float, self.offset))}


def is_project(path: Path) -> bool:
    """Whether `path` is a project's folder."""
    return (path / MANIFEST).is_file()


def require_project(path: Path) -> None:
    """Raise `InputError` unless it is."""
    if not is_project(path):
        raise InputError(f"{path} is not a project", f"name its {SUFFIX} folder")


def require_room(path: Path, overwrite: bool, inputs: object = ()) -> None:
    """Raise `InputError` unless a project may be created at `path`."""
    Output(path, overwrite, inputs, holds=_holds_a_project).check()


@contextmanager
def new_project(path: Path, overwrite: bool, progress: Progress) -> Iterator[Path]:
    """Yield an empty folder, which on success becomes `path`.

    A project there that holds any work is never discarded, but moved to a name beside it.
    """
    output, target, aside = Output(path, overwrite, holds=_holds_a_project), path.resolve(), None

    @contextmanager
    def making_way() -> Iterator[None]:
        nonlocal aside
        with output.checked_again():
            if is_project(target) and holds_work(target):
                names = (target.with_stem(f"{target.stem}-before-{n}") for n in itertools.count(1))
                aside = target.rename(next(name for name in names if not os.path.lexists(name)))
            yield

    output.check()
    with replacing(path, making_way) as draft:
        draft.mkdir()
        yield draft
    if aside is not None:
        notify(progress, f"the project that was at {path} is kept as {aside.name}")


def holds_work(path: Path) -> bool:
    """Whether a project has edits, decisions, bookmarks or a user's files, or perhaps has."""

    def is_ours(file: Path) -> bool:
        if file.parts[0] in _VOLUMES:
            return file.parts[1:2] in (("zarr.json",), ("c",))
        return str(file) in _FILES

    with suppress(InputError), damage_named(path), closing(Journal(path / JOURNAL)) as journal:
        manifest = _read_manifest(path)
        require_only_ours(path, is_ours)
        with safe_open(path / BASE, "np") as file:
            decisions = file.get_slice("decisions").get_shape()[0]
        kept = places.read_places(path, ChunkedVolume(path / FRAGMENTS).shape)
        return bool(
            len(journal) or decisions or kept.bookmarks or kept.notice or _COUNTED in manifest
        )
    return True


def remove_project(path: Path) -> None:
    """Delete what we wrote there. If anything else is left, that raises `OSError`."""
    for name in _FILES:
        (path / name).unlink(missing_ok=True)
    for name in _VOLUMES:
        shutil.rmtree(path / name, ignore_errors=True)
    path.rmdir()


def _holds_a_project(output: Output) -> bool:
    path = output.path
    if not is_project(path):
        if path.is_file() or contents_of(path):
            raise InputError(f"{path} exists and is not a project", "choose another name")
        return False
    if output.overwrite:
        lock.WriterLock(path).release()
    elif holds_work(path):
        raise InputError(f"{path} exists already, and has been worked on", "choose another name")
    return True


def write_base(
    path: Path,
    placement: Placement,
    base: Mapping[str, np.ndarray],
    orientation: Orientation | None = None,
) -> None:
    """Write what a project starts from. Arrays beyond the state's own are kept as they are."""
    typed = {name: np.ascontiguousarray(base[name], kind[0]) for name, kind in _BASE.items()}
    arrays = {**base, **typed, "decisions": _DECISIONS.pack(base["decisions"])}
    save_tables(path / BASE, {_STORED_NAMES.get(name, name): rows for name, rows in arrays.items()})
    manifest = {"format": FORMAT, "version": VERSION, **placement.stored()}
    manifest["volumes"] = [name for name in _VOLUMES if (path / name).exists()]
    if orientation:
        manifest["orientation"] = orientation._asdict()
    (path / MANIFEST).write_text(_sealed(path, manifest), encoding="utf-8")


def save_tables(file: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write contiguous arrays, with no copy of them in memory."""
    file.touch()
    mode = file.stat().st_mode  # safetensors would let only its owner read it
    try:
        safetensors.save_file(dict(arrays), file)
    except SafetensorError as error:
        raise OSError(error) from error
    file.chmod(mode)


def raise_version(path: Path) -> None:
    """Mark the project as of this format, before its journal gets what older ones lack."""
    manifest = _read_manifest(path)
    if manifest["version"] < VERSION:
        with suppress(OSError):  # older releases let only its owner write to the journal
            (path / JOURNAL).chmod((path / JOURNAL).stat().st_mode | (path / BASE).stat().st_mode)
        _replace_manifest(path, manifest)


def write_placement(path: Path, placement: Placement) -> None:
    """Give a project another voxel size and offset."""
    raise_version(path)
    manifest = _read_manifest(path)
    _replace_manifest(path, {_COUNTED: manifest["voxel_size"]} | manifest | placement.stored())


def counted_size(path: Path) -> VoxelSize:
    """The voxel size that the project started with, or else the assumed one."""
    manifest = _read_manifest(path)
    return checked_voxel_size(manifest.get(_COUNTED, manifest["voxel_size"]) or ASSUMED_VOXEL_SIZE)


def orientation_of(path: Path) -> Orientation | None:
    """That of the NIfTI or NRRD file that the project started from."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    kept = _read_manifest(path).get("orientation")
    return Orientation(*(frozen(kept[name]) for name in Orientation._fields)) if kept else None


def _read_manifest(path: Path) -> dict[str, Any]:
    with damage_named(path / MANIFEST):
        manifest = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
        require_known_version(path, manifest, FORMAT, VERSION)
    if manifest.pop(_CHECKSUM, None) not in (None, _checksum_of(manifest)):
        raise InputError(
            f"{path / MANIFEST} is damaged, or was changed by hand",
            "put back the original; emseg calibrate changes the voxel size",
        )
    return dict(manifest)


def _replace_manifest(path: Path, manifest: dict[str, Any]) -> None:
    with replacing(path / MANIFEST) as draft:
        draft.write_text(_sealed(path, manifest | {"version": VERSION}), encoding="utf-8")


def _sealed(path: Path, manifest: dict[str, Any]) -> str:
    """Its text, with its own checksum and that of the base. Up to format 3 there are none."""
    if _BASE_CHECKSUM not in manifest:
        manifest = manifest | {_BASE_CHECKSUM: _file_checksum(path / BASE)}
    return json.dumps(manifest | {_CHECKSUM: _checksum_of(manifest)}, indent=2)


def _checksum_of(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _file_checksum(file: Path) -> int:
    checksum = 0
    with file.open("rb") as stream:
        while part := stream.read(2**22):
            checksum = zlib.crc32(part, checksum)
    return checksum


def read_base(path: Path) -> tuple[Placement, dict[str, ChunkedVolume], dict[str, np.ndarray]]:
    """The placement, the volumes by name, and the arrays. Damage raises whatever it raises."""
    manifest = _read_manifest(path)
    size = manifest["voxel_size"]
    placement = Placement(size and checked_voxel_size(size), tuple(map(float, manifest["offset"])))
    names = [name for name in _VOLUMES if name in manifest["volumes"]]
    if unknown := {*manifest["volumes"]}.difference(names):
        raise InputError(
            f"{path} was edited by a later release (it has {min(unknown)!r})",
            "upgrade napari-emseg",
        )
    with ThreadPoolExecutor(1) as beside, safe_open(path / BASE, "np") as file:
        checksum = beside.submit(_file_checksum, path / BASE)
        base, present = {"decisions": _DECISIONS.unpack(file.get_tensor("decisions"))}, file.keys()
        for name in (*_BASE, "first_basin"):
            if (stored := _STORED_NAMES.get(name, name)) in present:
                base[name], base[ROOM + name] = _with_room(file, stored)
    if manifest.get(_BASE_CHECKSUM) not in (None, checksum.result()):
        raise ValueError(f"its {BASE} does not match its checksum")
    if "own_boundary_probability" not in base:  # it was made as format 1
        base["own_boundary_probability"] = base["boundary_probability"].copy()
    if "colour" not in base:  # or as any format before 4
        base["colour"] = np.zeros(len(base["ids"]), np.uint8)
    _require_sound(base)
    return placement, {name: ChunkedVolume(path / name) for name in names}, base


def _with_room(file: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """An array, and a longer one that starts with it, so that no edit need wait for a copy."""
    stored = file.get_slice(name)
    count, *width = stored.get_shape()
    if not count:
        return (np.array(file.get_tensor(name)),) * 2
    room = np.empty((count + min(count, SPARE_ROWS), *width), stored[:1].dtype)
    for first in range(0, count, _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, count)
        room[first:last] = stored[first:last]
    return room[:count], room


def _require_sound(base: Mapping[str, np.ndarray]) -> None:
    """The kernels check no index, so this must."""
    counts: dict[str, int] = {}
    for name, (dtype, counted_by, width) in _BASE.items():
        rows = counts.setdefault(counted_by, len(base[name]))
        if (base[name].dtype, base[name].shape) != (dtype, (rows, *width)):
            raise ValueError(f"its {name} array has the wrong form")
    for indices, count in (
        (base["body"], counts["bodies"]),
        (base["ends"], counts["fragments"]),
        (base["decisions"]["fragments"], counts["fragments"]),
    ):
        if indices.size and not 0 <= indices.min() <= indices.max() < count:
            raise ValueError("its tables do not fit each other")
