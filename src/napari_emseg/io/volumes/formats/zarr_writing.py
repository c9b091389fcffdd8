"""OME-Zarr with a pyramid. The voxels are written by tasks, which may run on a cluster."""

import itertools
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from napari_emseg.core.blocks import Box, scaled
from napari_emseg.core.errors import InputError
from napari_emseg.io.files.atomic import drafting, flush, put_in_place, replacing
from napari_emseg.io.files.output import Output, contents_of, require_only_ours, require_writable
from napari_emseg.io.files.room import require_room
from napari_emseg.io.volumes import streaming
from napari_emseg.io.volumes.attributes import attributes_of
from napari_emseg.io.volumes.formats import zarr_metadata
from napari_emseg.io.volumes.formats.zarr_metadata import is_zarr, node_at, read_json, volumes_under
from napari_emseg.io.volumes.kinds import looks_like_labels
from napari_emseg.io.volumes.pyramid import growth_of, halved, halvings
from napari_emseg.io.volumes.streaming import WRITING, Writing, boxes_of, output_chunks, read_box

_CHUNK = (32, 128, 128)
_LABELS = "labels"
_KEY = "consolidated_metadata"
_OF_AN_IMAGE = re.compile(
    r"(\d+/)?(zarr\.json|\.z(array|attrs|group|metadata)|(c[/.])?\d+([/.]\d+)*)"
)


def holds(output: Output) -> bool:
    """Only one volume is ever replaced, and only if nothing else lies in its folder."""
    path, inner = output.path, output.inner
    if any(part.startswith(".") for part in Path(inner or "").parts):
        raise InputError(f"{inner!r} cannot be a path within {path}", "choose another name")
    target = path / (inner or "")
    if path.exists() and not (is_zarr(path) or _is_empty(path)):
        raise InputError(
            f"{path} exists and is no zarr store", "remove it, or choose another output"
        )
    for parent in _groups_above(path, target):
        node = node_at(parent)
        if parent.is_file() or (node and node.layout) or _is_a_scale(parent, target):
            raise InputError(f"{path} has no room for a volume {inner!r}", "choose another name")
    require_writable(_first_new(path, target))
    if not target.exists() or _is_empty(target):
        return False
    if not is_zarr(target) or any(found != target for found in volumes_under(target)):
        raise InputError(
            f"{output} holds other volumes",
            f"write {path.name}:NAME to add one, or choose a new store",
        )
    return require_only_ours(target, lambda file: bool(_OF_AN_IMAGE.fullmatch(file.as_posix())))


def write(output: Output, job: Writing) -> None:
    """Write version 0.5, or 0.4 within a store of zarr 2. The rest of a store is kept."""
    path, inner = output.path, output.inner
    target, root = path / (inner or ""), node_at(path)
    version: Any = root.version if root and inner else 3
    new = _first_new(path, target)
    annotated = node_at(target.parent.parent) if inner and target.parent.name == _LABELS else None
    scales = annotated.ome.get("multiscales") if annotated else None
    if scales and np.dtype(job.volume.data.dtype).kind == "f":
        raise InputError(
            f"{path}:{inner} is a place for ids, not for floats", "choose another name"
        )
    labels = job.labels
    if scales or labels is None:
        labels = bool(scales) or looks_like_labels(job.volume.data, target.name)
    # Labels must have as many levels as their image.
    count = len(scales[0]["datasets"]) - 1 if scales else None
    steps = halvings(job.volume.data.shape, job.volume.voxel_size or (1, 1, 1), count)
    require_room(path, job.volume.data, job.progress, growth=growth_of(steps))

    with drafting(new) as draft:
        image = draft / target.relative_to(new)
        for parent in _groups_above(draft, image):
            zarr.create_group(parent, zarr_format=version)
        _write_image(image, target.name.split(".")[0], job, labels, version, steps)
        flush(draft)
        with output.checked_again():
            # Another writer may have made the store, or groups of it, meanwhile.
            absent = _first_new(path, target)
            with reconsolidating(absent):
                put_in_place(draft / absent.relative_to(new), absent.resolve(), draft.parent)
                if scales:
                    _list_among_labels(target, version)


def _write_image(
    folder: Path, name: str, job: Writing, labels: bool, version: Any, steps: list[tuple[int, ...]]
) -> None:
    volume, data = job.volume, job.volume.data
    factors = np.cumprod([(1, 1, 1), *steps], axis=0).tolist()
    attributes = zarr_metadata.image_attributes(volume, factors, name, labels, version)
    zarr.create_group(folder, zarr_format=version, attributes=attributes)
    chunks = output_chunks(data, _CHUNK)
    for level, factor in enumerate(factors):
        shape = (
            *data.shape[:-3],
            *(-(-n // by) for n, by in zip(data.shape[-3:], factor, strict=True)),
        )
        array = _create(folder / str(level), shape, streaming.native_type(data), chunks, version)
        if level == 0:
            # For those who open the array alone, and know nothing of OME.
            array.attrs.update(attributes_of(volume))
            job.map_tasks(partial(_copy, data, folder / "0"), boxes_of(data, chunks), WRITING)
        else:
            task = partial(_halve, folder, level, steps[level - 1], labels)
            boxes = boxes_of(array, array.chunks, streaming.BOX_BYTES // 8)
            job.map_tasks(task, boxes, f"Writing level {level} of {len(steps)} of the pyramid")
    for leftover in folder.rglob("*.partial"):  # of a worker that was killed
        leftover.unlink()


def _create(
    folder: Path, shape: tuple[int, ...], dtype: np.dtype, chunks: tuple[int, ...], version: Any
) -> Any:
    packing: dict[str, Any] = {
        "compressors": ZstdCodec(level=1, checksum=True),
        "dimension_names": list("czyx"[-len(shape) :]),
    }
    if version == 2:
        packing = {
            "compressors": numcodecs.Blosc("zstd", 1),
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
    return zarr.create_array(
        folder,
        shape=shape,
        dtype=np.uint8 if dtype.kind == "b" else dtype,
        chunks=tuple(map(min, chunks, shape)),
        fill_value=0,
        zarr_format=version,
        **packing,
    )


def _copy(data: Any, folder: Path, box: Box) -> None:
    _store(folder, box, read_box(data, box))


def _halve(folder: Path, level: int, step: tuple[int, ...], labels: bool, box: Box) -> None:
    finer = zarr.open_array(folder / str(level - 1), mode="r")
    coarse = halved(read_box(finer, (*box[:-3], *scaled(box[-3:], step))), step, labels)
    _store(folder / str(level), box, coarse)


def _store(folder: Path, box: Box, part: np.ndarray) -> None:
    """Blank chunks are written too, so that one that is absent is known to be lost."""
    found: Any = zarr.open_array(folder, mode="r+")
    config: Any = {"write_empty_chunks": True}
    zarr.Array(zarr.AsyncArray(found.metadata, found.store_path, config))[box] = part


def _list_among_labels(target: Path, version: int) -> None:
    node = node_at(target.parent)
    listed = list(dict.fromkeys([*(node.ome.get(_LABELS, ()) if node else ()), target.name]))
    attributes = (node.attributes if node else {}) | zarr_metadata.as_attributes(
        {_LABELS: listed}, version
    )
    file = target.parent / ("zarr.json" if version == 3 else ".zattrs")
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    with replacing(file) as draft:
        draft.write_text(json.dumps(group if version == 3 else attributes, indent=2))


def _groups_above(root: Path, target: Path) -> list[Path]:
    """From `root` down to the parent of `target`."""
    return [root / parent for parent in reversed(target.relative_to(root).parents)]


def _first_new(root: Path, target: Path) -> Path:
    """The folder to put in place, with all that is under it, in one step."""
    absent = (up for up in _groups_above(root, target) if not up.exists() or _is_empty(up))
    return next(absent, target)


def _is_empty(path: Path) -> bool:
    return path.is_dir() and not contents_of(path)


def _is_a_scale(image: Path, target: Path) -> bool:
    node = node_at(image)
    multiscales = node.ome.get("multiscales", ()) if node else ()
    paths = (image / dataset["path"] for scale in multiscales for dataset in scale["datasets"])
    return any(path.is_relative_to(target) for path in paths)


@contextmanager
def reconsolidating(target: Path) -> Iterator[None]:
    """Around a change of `target`. The groups above it have no summary meanwhile.

    A store with no summary is slower to list, but a stale one gives wrong voxels.
    """
    above = itertools.dropwhile(lambda up: not is_zarr(up), target.resolve().parents)
    withdrawn: list[tuple[Path, Any]] = []
    try:
        for group in itertools.takewhile(is_zarr, above):
            if version := _withdraw(group):
                withdrawn.append((group, version))
        yield
    finally:
        for group, version in withdrawn:
            # zarr may fail on another program's array, and the store is sound with no summary.
            with suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="zarr")
                warnings.filterwarnings("ignore", category=zarr.errors.ZarrUserWarning)
                zarr.consolidate_metadata(group, zarr_format=version)


def _withdraw(group: Path) -> int | None:
    """Remove a group's summary, and give its version of zarr if it had one."""
    document = read_json(group / "zarr.json")
    if document.pop(_KEY, None):
        with replacing(group / "zarr.json") as draft:
            draft.write_text(json.dumps(document, indent=2))
        return 3
    if (group / ".zmetadata").is_file():
        (group / ".zmetadata").unlink()
        return 2
    return None
