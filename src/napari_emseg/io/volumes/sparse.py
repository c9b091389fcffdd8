"""Where a large volume has chunks at all, so that a job can pass over the rest, which is 0."""

import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Block, Box, corner_of, grown, whole
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.stored import StoredArray

LARGE = 2**28
"""Fewer voxels are read about as soon as their chunks are listed."""
_MOST_LISTED, _MOST_STORED = 2**20, 0.5


def stored_boxes(data: Any) -> np.ndarray | None:
    """The first and the end (z, y, x) of each chunk, as (n, 2, 3), if it is large and sparse."""
    if len(data.shape) != 3 or math.prod(data.shape) < LARGE:
        return None
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, StoredArray):
        with damage_named(data.source.path):
            boxes = _listed(data.source.stored_chunks(), data.source)
        if boxes is None or not {*"zyx"} <= {*data.letters}:
            return None
        return within(
            boxes[..., [*map(data.letters.index, "zyx")]] - data.corner, whole(data.shape)
        )
    if library == "h5py":
        from napari_emseg.io.volumes.formats.hdf5 import stored_chunks_of

        return _listed(stored_chunks_of(data), data)
    if library == "zarr" and (root := getattr(data.store, "root", None)):
        from napari_emseg.io.volumes.formats.zarr_reading import stored_chunks_in

        return _listed(stored_chunks_in(Path(root, data.path), data), data)
    return None


def within(boxes: np.ndarray, box: Box) -> np.ndarray:
    """Their parts in `box`, counted from its corner."""
    boxes = boxes.clip(corner_of(box), [side.stop for side in box]) - corner_of(box)
    return boxes[np.all(boxes[:, 0] < boxes[:, 1], axis=1)]


def blocks_on(
    boxes: np.ndarray,
    shape: Sequence[int],
    sides: Sequence[int],
    halo: Sequence[int],
    *,
    tight: bool = False,
) -> list[Block]:
    """Those of `blocks` that meet any of `boxes`. If `tight`, each is cut down to what it meets."""
    met: dict[tuple[int, ...], list[np.ndarray]] = {}
    for box in boxes:
        for place in itertools.product(*map(range, box[0] // sides, -(-box[1] // sides))):
            met.setdefault(place, []).append(box)
    todo = []
    for place, own in sorted(met.items()):
        low = np.multiply(place, sides)
        high = np.minimum(low + sides, shape)
        if tight:
            low, high = np.clip((np.min(own, axis=(0, 1)), np.max(own, axis=(0, 1))), low, high)
        core = tuple(map(slice, low.tolist(), high.tolist()))
        todo.append(Block(core, grown(core, halo, shape)))
    return todo


def _listed(chunks: Iterable[Box] | None, array: Any) -> np.ndarray | None:
    if chunks is None:
        return None
    found = list(itertools.islice(chunks, _MOST_LISTED))
    ends = np.array([[(side.start, side.stop) for side in box] for box in found], np.int64)
    boxes = within(ends.reshape(-1, len(array.shape), 2).swapaxes(1, 2), whole(array.shape))
    share = np.diff(boxes, axis=1).prod(axis=2, dtype=float).sum() / math.prod(array.shape)
    return boxes if len(found) < _MOST_LISTED and share <= _MOST_STORED else None
