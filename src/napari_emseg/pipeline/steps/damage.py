"""Finding what is not tissue, and with the sections' poses all of a stack's damage.

Sections are searched in tiles that depend on their shape alone, so blocks change nothing.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_emseg.core.arrays import RAW, load
from napari_emseg.core.blocks import Block, Box, blocks, corner_of, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.intensity import (
    SAMPLE_SIDE,
    joined_sample,
    sample_stride,
    sample_within,
    thinned,
)
from napari_emseg.core.lazy import Array, LazyArray, WritableArray
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import Padded, part_of
from napari_emseg.core.progress import CHECKING, Progress, Report, notify
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import VoxelSize
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.damage import (
    WIDEST_SEAM_NM,
    Damage,
    Tissue,
    listed,
    named_sections,
    runs_of,
)
from napari_emseg.pipeline.executor import (
    Arrays,
    BlockExecutor,
)
from napari_emseg.pipeline.job import MASK
from napari_emseg.pipeline.steps.alignment import needed_poses
from napari_emseg.restoration.gaps import MOST_LOST_SECTIONS
from napari_emseg.restoration.tissue import (
    Defect,
    is_drawing,
    only_noise,
    texture_of,
    tissue_in,
)

_SEARCHING = "Finding the tissue"
_TILE, _HALO, _DEPTH = 1024, 128, 32
_MASK_CHUNKS = (16, 256, 256)
_NAMES = {
    Defect.PADDING: "padding",
    Defect.SEAM: "a seam",
    Defect.DATA_BAR: "a data bar",
    Defect.BLANK_PATCH: "a blank patch",
}


def tissue_of(
    executor: BlockExecutor, raw: Array, given: Array | None, guess: bool
) -> Tissue | None:
    """The `given` mask, or else a `guess`. None if all is tissue."""
    if given is not None:
        return _given(executor, given)
    return _guessed(executor, raw) if guess else None


def tissue_under_map(
    executor: BlockExecutor, tissue: Tissue | None, shape: Sequence[int], box: Box
) -> Tissue:
    """The part of it within the `box` that a given boundary map covers."""
    mask, sample, areas, guessed, has_seams = tissue or everywhere(shape)
    stride = sample_stride(shape)
    covered = (box[0], *(slice(-(-s.start // stride), -(-s.stop // stride)) for s in box[1:]))
    sample = Padded(sample[covered], covered, sample.shape)[...]
    most = np.zeros_like(areas)
    most[box[0]] = math.prod(shape_of(box[1:]))
    if not np.minimum(areas, most).any():
        raise InputError(
            "the boundary map covers no tissue", ("correct its offset, or use ", Setting("mask"))
        )
    cause = "the boundary map covers only part of the raw volume, and the rest is left out"
    notify(executor.progress, cause)
    mask = executor.held(Padded(part_of(mask, box), box, shape))
    return Tissue(mask, sample, np.minimum(areas, most), guessed, has_seams)


def damage_of(
    executor: BlockExecutor, image: Array, tissue: Tissue | None, size: VoxelSize, align: bool
) -> Damage | None:
    """None if the stack is whole. Sections out of place count only if it is to `align` them."""
    known = tissue or everywhere(image.shape)
    poses = needed_poses(executor, image, known, size) if align else np.zeros((image.shape[0], 3))
    if tissue is None and not poses.any():
        return None
    return Damage(
        mask=known.mask,
        guessed=known.guessed,
        lost=known.areas == 0,
        poses=poses,
        window=known.window(SAMPLE_SIDE),
        voxel_size=size,
    )


def tell_of_gaps(tissue: Tissue, progress: Progress) -> None:
    """Say what neurons are carried across, and what not."""
    if tissue.has_seams:
        notify(
            progress,
            f"neurons are carried across seams of up to {WIDEST_SEAM_NM} nm",
            ("to end them there, use ", Setting("mask")),
        )
    inner = [r for r in runs_of(tissue.areas == 0) if r.start and r.stop < len(tissue.areas)]
    if short := [run for run in inner if len(run) <= MOST_LOST_SECTIONS]:
        notify(progress, f"neurons are carried across lost {named_sections(short)}")
    if long := [run for run in inner if len(run) > MOST_LOST_SECTIONS]:
        notify(
            progress,
            f"neurons end at lost {named_sections(long)}, as they are carried across "
            f"{MOST_LOST_SECTIONS} at most",
            "join them when you proofread",
        )


class _Mask(LazyArray):
    """Where `marks` are not 0, or with `inverted` where they are, but for the `lost` sections."""

    def __init__(self, marks: Array, lost: np.ndarray, *, inverted: bool) -> None:
        super().__init__(marks.shape, bool)
        self._marks, self._lost, self._inverted = marks, lost, inverted

    def read(self, box: Box) -> np.ndarray:
        mask = self._marks[box] == 0 if self._inverted else self._marks[box] != 0
        mask[self._lost[box[0]]] = False
        return mask


def everywhere(shape: Sequence[int]) -> Tissue:
    """That of a volume which is all tissue."""
    blank = np.broadcast_to(False, shape)
    mask = _Mask(_Zeros(shape, bool), np.zeros(shape[0], bool), inverted=True)
    return Tissue(mask, ~thinned(blank), np.full(shape[0], math.prod(shape[1:])), True)


class _Zeros(LazyArray):
    def read(self, box: Box) -> np.ndarray:
        return np.zeros([side.stop - side.start for side in box], self.dtype)


def _given(executor: BlockExecutor, data: Array) -> Tissue | None:
    marks, boxes, found = executor.staged(data, MASK, partial(_survey, sample_stride(data.shape)))
    samples, counts = zip(*found, strict=True)
    areas = _by_section(boxes, counts, data.shape[0])
    if not areas.any():
        raise InputError(
            f"{MASK} is 0 everywhere", "give one that is 0 only where there is no tissue"
        )
    if areas.sum() == math.prod(data.shape):
        return None
    mask = executor.held(_Mask(marks, areas == 0, inverted=False))
    return Tissue(mask, joined_sample(mask, boxes, samples), areas, False)


def _survey(stride: int, values: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    return sample_within(stride, values, box) != 0, np.count_nonzero(values, axis=(1, 2))


def _guessed(executor: BlockExecutor, raw: Array) -> Tissue | None:
    shape, sides = raw.shape, (_DEPTH, _TILE, _TILE)
    tiles = blocks(shape, sides, (0, _HALO, _HALO))
    marks = executor.array("not-tissue", shape, bool, _MASK_CHUNKS)
    found = executor.run(partial(_search, raw, marks), tiles, _SEARCHING)
    samples, counts, textures, kinds = zip(*found, strict=True)
    cores = [tile.core for tile in tiles]
    areas, texture = (_by_section(cores, parts, shape[0]) for parts in (counts, textures))
    lost = (areas == 0) | only_noise(texture)
    areas[lost] = 0
    if areas.sum() in (0, math.prod(shape)) or is_drawing(texture):
        return None
    mask = executor.held(_Mask(marks, lost, inverted=True))
    sample = joined_sample(mask, cores, samples) & ~lost[:, None, None]
    defects = _by_section(cores, kinds, shape[0]) > 0
    _tell_of_mask(defects, areas, shape, executor.progress)
    return Tissue(
        mask, sample, areas, True, bool(defects[:, list(_NAMES).index(Defect.SEAM)].any())
    )


def _search(raw: Array, marks: WritableArray, tile: Block) -> Arrays:
    """A tile's sample of the mask; and for each section its area, `Texture` and defects."""
    task_progress()(Report(CHECKING, tile.core[0].start / raw.shape[0]))
    values, core = load(raw[tile.outer], RAW, corner_of(tile.outer)), tile.core_in_outer
    masks, defects = zip(*in_threads(tissue_in, values), strict=True)
    tissue = np.stack(masks)[core]
    marks[tile.core] = ~tissue
    textures = in_threads(lambda both: texture_of(*both), zip(values[core], tissue, strict=True))
    return (
        sample_within(sample_stride(raw.shape), tissue, tile.core),
        np.array([np.count_nonzero(section) for section in tissue]),
        np.array(textures, float),
        np.array([[kind in found for kind in _NAMES] for found in defects], int),
    )


def _by_section(boxes: Sequence[Box], parts: Sequence[np.ndarray], depth: int) -> np.ndarray:
    sums = np.zeros((depth, *parts[0].shape[1:]), parts[0].dtype)
    for box, part in zip(boxes, parts, strict=True):
        sums[box[0]] += part
    return sums


def _tell_of_mask(
    kinds: np.ndarray, areas: np.ndarray, shape: Sequence[int], progress: Progress
) -> None:
    lost, kinds = areas == 0, kinds.copy()
    kinds[:, 0] |= ~kinds.any(axis=1) & (areas < math.prod(shape[1:]))  # whole tiles of padding
    where = {"no tissue": lost} | dict(zip(_NAMES.values(), kinds.T & ~lost, strict=True))
    found = [f"{name} in {named_sections(runs_of(at))}" for name, at in where.items() if at.any()]
    share = 100 * (1 - areas.sum() / math.prod(shape))
    amount = f"{share:.0f}" if share >= 1 else "under 1"
    notify(
        progress,
        f"found {listed(found)}, so {amount}% of the volume is left out",
        ("if that is wrong, use ", Setting("mask")),
    )
