"""Finding the neurons to draw, and making their surfaces."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

import fastremap
import numpy as np

from napari_emseg.core.blocks import blocks, bounding_box, corner_of, moved
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, ObjectMask
from napari_emseg.core.progress import Progress, reported
from napari_emseg.proofread import Snapshot
from napari_emseg.widgets.common.drawing.surfaces import Surface, surface_of

MOST_NEURONS = 500
_VOXELS_IN_ALL, _VOXELS_EACH = 100_000_000, (500_000, 16_000_000)
_SMOOTHING_ROUNDS = 6
_BLOCK = (64, 256, 256)


def ids_in_text(text: str) -> list[int]:
    """Whole numbers between commas or spaces, each once."""
    words = [word for word in re.split(r"[\s,;]+", text) if word]
    for word in words:
        if not re.fullmatch("[0-9]{1,20}", word) or not 0 < int(word) < 2**64:
            raise InputError(f"{word} is not a neuron's id", "list whole numbers, such as 12, 340")
    ids = list(dict.fromkeys(map(int, words)))
    if len(ids) > MOST_NEURONS:
        raise InputError(f"{len(ids):,} neurons are too many to draw", f"list up to {MOST_NEURONS}")
    return ids


def surfaces_of(
    labels: Array | Snapshot, chosen: Sequence[int] | int, spacing: np.ndarray, progress: Progress
) -> dict[int, Surface]:
    """By id, of the `chosen` ids, or of so many of the largest neurons."""
    finder = _in_project if isinstance(labels, Snapshot) else partial(_in_volume, progress=progress)
    masks = finder(labels, chosen)  # type: ignore[arg-type]
    if not masks:
        raise InputError("that layer has no neurons", "choose another")
    most = int(np.clip(_VOXELS_IN_ALL / len(masks), *_VOXELS_EACH))
    return {
        neuron: surface_of(masks[neuron], spacing, most, _SMOOTHING_ROUNDS)
        for neuron in reported(list(masks), "Making surfaces", progress)
    }


def _in_project(snapshot: Snapshot, chosen: Sequence[int] | int) -> dict[int, ObjectMask]:
    bodies = np.flatnonzero(snapshot.sizes[1:]) + 1
    rows = _rows_of(chosen, snapshot.ids[bodies], snapshot.sizes[bodies])
    return {int(snapshot.ids[body]): snapshot.mask_of(body)[0] for body in bodies[rows].tolist()}


def _in_volume(
    labels: Array, chosen: Sequence[int] | int, progress: Progress
) -> dict[int, ObjectMask]:
    tiling = [block.core for block in blocks(labels.shape, _BLOCK, (0, 0, 0))]
    sizes: Counter[int] = Counter()
    present = []
    for box in reported(tiling, "Finding the neurons", progress):
        found, counts = fastremap.unique(np.asarray(labels[box]), return_counts=True)
        sizes.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
        present.append(found.astype(np.uint64))
    ids = np.array([neuron for neuron in sizes if neuron > 0], np.uint64)
    ids = ids[_rows_of(chosen, ids, np.array([sizes[neuron] for neuron in ids.tolist()]))]
    parts: dict[int, list[list[int]]] = {neuron: [] for neuron in ids.tolist()}
    for box, found in reported(list(zip(tiling, present, strict=True)), "Measuring", progress):
        if here := np.intersect1d(ids, found).tolist():
            block = np.asarray(labels[box])
            for neuron in here:
                sides = moved(bounding_box(block == neuron), corner_of(box))
                parts[neuron].append([s.start for s in sides] + [s.stop for s in sides])
    return {neuron: ObjectMask(labels, neuron, boxes) for neuron, boxes in parts.items()}


def _rows_of(chosen: Sequence[int] | int, ids: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    if isinstance(chosen, int):
        return np.argsort(-sizes, kind="stable")[:chosen]
    rows = np.flatnonzero(np.isin(ids.astype(np.uint64), np.array(chosen, np.uint64)))
    if absent := set(chosen) - set(ids[rows].tolist()):
        raise InputError(f"there is no neuron {min(absent)} in that layer", "take it off the list")
    return rows
