"""Copying a user's volume into the work folder: checked, in chunks that suit the blocks, and
hashed, so that a resumed run is sure of having the same voxels.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.arrays import load
from napari_emseg.core.blocks import Box, corner_of, whole
from napari_emseg.core.intensity import sample_stride
from napari_emseg.core.lazy import Array
from napari_emseg.io.volumes.streaming import boxes_of
from napari_emseg.pipeline.blockwise.arrays import WorkArray
from napari_emseg.pipeline.blockwise.spreading import here, readable_by_workers
from napari_emseg.pipeline.blockwise.work import Work, changed, load_arrays, save_arrays

Survey = Callable[[np.ndarray, Box], Any]


class Staged(NamedTuple):
    """The copy, and what a survey found in each of the `boxes` that tile it."""

    array: Array
    boxes: list[Box]
    found: list[Any]


def stage(
    work: Work,
    data: Array,
    name: str,
    survey: Survey | None = None,
    chunks: Sequence[int] | None = None,
) -> Staged:
    """Every run reads `data` through. Only the first writes it. In memory it is just loaded."""
    if work.folder is None:
        values, box = load(data, name), whole(data.shape)
        return Staged(values, [box], [survey and survey(values, box)])
    key = name.removeprefix("the ").replace(" ", "-")
    chunks = chunks or (*data.shape[:-3], *work.chunks)
    array = WorkArray(work.folder / key, data.shape, data.dtype, chunks)
    boxes = boxes_of(data, array.chunks)
    items = [(work.folder / "hashes" / key / f"{i}.npz", box) for i, box in enumerate(boxes)]
    near = readable_by_workers(data) or isinstance(data, WorkArray)
    spread = work.spread if near else here(work.progress)
    task = partial(_copy, data, array, name, survey, work.folder)
    return Staged(array, boxes, spread(task, items, f"Reading {name}"))


def sample_within(stride: int, values: np.ndarray, box: Box) -> np.ndarray:
    """A survey for `joined_sample`."""
    down, across = (-side.start % stride for side in box[-2:])
    return values[..., down::stride, across::stride].copy()


def joined_sample(array: Array, boxes: Sequence[Box], parts: Sequence[np.ndarray]) -> np.ndarray:
    """The voxels that `standardise` would take its statistics from."""
    stride = sample_stride(array.shape[-3:])
    sample = np.empty(
        (*array.shape[:-2], *(-(-n // stride) for n in array.shape[-2:])), array.dtype
    )
    for box, part in zip(boxes, parts, strict=True):
        plane = (slice(-(-side.start // stride), -(-side.stop // stride)) for side in box[-2:])
        sample[(*box[:-2], *plane)] = part
    return sample


def _copy(
    data: Array,
    array: WorkArray,
    name: str,
    survey: Survey | None,
    folder: Path,
    item: tuple[Path, Box],
) -> Any:
    file, box = item
    values = np.ascontiguousarray(load(data[box], name, corner_of(box)))
    digest = hashlib.sha256(f"{box} {array.shape} {array.dtype}".encode())
    digest.update(values.data)
    if not file.exists():
        array[box] = values
        save_arrays(file, [np.array(digest.hexdigest())])
    elif load_arrays(file)[0] != digest.hexdigest():
        raise changed(name, folder)
    return survey(values, box) if survey else None
