"""Finding where sections lie: a few that have slipped, or all of a stack that was never aligned."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import CHECKING, Progress, Report, notify
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import VoxelSize
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.damage import Tissue, named_sections, runs_of
from napari_emseg.pipeline.executor import Arrays, BlockExecutor
from napari_emseg.restoration import jitter, registration, slips
from napari_emseg.restoration.gaps import MOST_LOST_SECTIONS
from napari_emseg.restoration.poses import turned

_COMPARING, _ALIGNING = "Looking for slipped sections", "Matching the sections"
_WINDOW, _WIDE_WINDOW = 512, 2048
_PAIRS_IN_A_TASK, _PLACES_SCREENED, _LEAST_SIDE_IN_SECTIONS = 32, 5, 36
_ALLOWED_FOR = "and the result is carried across that"
_OVERRULE = ("if that is wrong, use ", Setting("damage", "ignore"))


def needed_poses(
    executor: BlockExecutor, image: Array, tissue: Tissue, size: VoxelSize
) -> np.ndarray:
    """(section, 3), which is 0 for a sound stack. That is told quickly, by a sample of pairs."""
    poses, kept = np.zeros((image.shape[0], 3)), np.flatnonzero(tissue.areas)
    if len(kept) < 2 or min(image.shape[1:]) < registration.SHORTEST_SIDE:
        return poses
    near = _Pairs(image, tissue.mask, tissue.window(_WINDOW))
    if _may_be_unaligned(executor, near, tissue, size):
        matched, steps = _steps(executor, image, tissue)
        changes = np.diff(steps[:, :2], axis=0)
        changes = changes[~np.isnan(changes[:, 0])]
        if len(changes) > len(kept) / 2 - 1 and jitter.wobbles(changes, size):
            found = jitter.poses_from(steps, size, _radius(image), exact=False)
            poses = found[np.searchsorted(matched, range(len(poses))).clip(max=len(found) - 1)]
            cause = f"the sections were never aligned: they are {how_far(poses)}"
            notify(executor.progress, f"{cause}, {_ALLOWED_FOR}", _OVERRULE)
            return poses
    poses[:, :2] = _slips(executor, near, kept, size)
    _tell_of_slips(poses, tissue.areas == 0, executor.progress)
    return poses


def measured_poses(
    executor: BlockExecutor, image: Array, tissue: Tissue, size: VoxelSize
) -> np.ndarray:
    """(section, 3), from every pair. It is 0 for a section that is lost, or matches no other."""
    poses, lost = np.zeros((image.shape[0], 3)), tissue.areas == 0
    if np.count_nonzero(~lost) < 2:
        return poses
    matched, steps = _steps(executor, image, tissue)
    if not len(matched):
        raise InputError(
            "no section matches the next one",
            "check that they are in order, overlap by half, and are turned by 12 degrees at most",
        )
    poses[matched] = jitter.poses_from(steps, size, _radius(image))
    strange, unknown = ~lost, np.zeros_like(lost)
    strange[matched], unknown[matched[1:]] = False, np.isnan(steps[:, 0])
    for sections, what in (
        (strange, "no match for {}, which the alignment passes over"),
        (unknown, "no match with the section before for {}, so the alignment breaks there"),
    ):
        if sections.any():
            notify(executor.progress, f"found {what.format(named_sections(runs_of(sections)))}")
    return poses


def how_far(poses: np.ndarray) -> str:
    """Such as "shifted by up to 30 pixels and turned by up to 2.5 degrees"."""
    degrees = np.abs(poses[:, 2]).max()
    turning = f" and turned by up to {degrees:.1f} degrees" * bool(degrees >= 0.05)
    pixels = max(round(np.hypot(*poses.T[:2]).max()), 1)
    return f"shifted by up to {pixels} pixel{'s' * (pixels > 1)}{turning}"


class _Pairs(NamedTuple):
    """Tasks on rows of two sections, each with a row of results.

    Attributes:
        trusting: The stack is known to need aligning, so a match may rest on a few objects.
    """

    image: Array
    mask: Array
    window: Box
    trusting: bool = False

    def likenesses(self, pairs: np.ndarray) -> Arrays:
        first = int(pairs[0, 0])
        box = (slice(first, int(pairs[-1, 1]) + 1), *self.window)
        values, tissue = self.image[box], self.mask[box]
        own = (slice(a - first, b - first + 1, b - a) for a, b in pairs.tolist())
        return [np.array([slips.likeness(values[pair], tissue[pair]) for pair in own])]

    def rough_steps(self, trios: np.ndarray) -> Arrays:
        """Two for each row of three sections, which are read at once as they share their chunks."""
        pairs: list[tuple[Arrays, Arrays]] = []
        for trio in trios:
            task_progress()(Report(CHECKING, trio[-1] / self.image.shape[0]))
            values, tissue = (list(of[(trio, *self.window)]) for of in (self.image, self.mask))
            pairs += [(values[:2], tissue[:2]), (values[1:], tissue[1:])]
        side = registration.ROUGH_SIDE
        found = in_threads(lambda pair: registration.shift_between(*pair, side), pairs)
        return [np.array(list(map(self._step, found)))]

    def slips(self, pairs: np.ndarray) -> Arrays:
        found = (registration.shift_between(*self._read(pair), _WINDOW) for pair in pairs)
        return [np.array(list(map(slips.plain_slip, found)))]

    def steps(self, pairs: np.ndarray) -> Arrays:
        found = (registration.match_between(*self._read(pair, _ALIGNING)) for pair in pairs)
        return [np.array(list(map(self._step, found)))]

    def _read(self, pair: np.ndarray, stage: str = CHECKING) -> tuple[Arrays, Arrays]:
        task_progress()(Report(stage, pair[1] / self.image.shape[0]))
        boxes = [(z, *self.window) for z in pair.tolist()]
        return [self.image[box] for box in boxes], [self.mask[box] for box in boxes]

    def _step(self, match: registration.Match) -> list[float]:
        """About the section's middle, and not the window's."""
        if not (match.sure if self.trusting else match.broad):
            return [np.nan] * 3
        aside = (np.array([s.start + s.stop for s in self.window]) - self.image.shape[1:]) / 2
        return [*(aside - turned(match.degrees) @ aside + match[:2]), match.degrees]


def _batches(pairs: np.ndarray) -> list[np.ndarray]:
    return np.array_split(pairs, -(-len(pairs) // _PAIRS_IN_A_TASK)) if len(pairs) else []


def _rows(results: list[Arrays], columns: int) -> np.ndarray:
    return np.concatenate([np.zeros((0, columns)), *(rows for (rows,) in results)])


def _consecutive(sections: np.ndarray) -> np.ndarray:
    return np.column_stack([sections[:-1], sections[1:]])


def _radius(image: Array) -> float:
    return float(np.hypot(image.shape[1], image.shape[2])) / 3


def _may_be_unaligned(
    executor: BlockExecutor, near: _Pairs, tissue: Tissue, size: VoxelSize
) -> bool:
    """By three sections in a row, at a few places."""
    kept = np.flatnonzero(tissue.areas)
    if len(kept) < 3:
        return False
    starts = np.unique(np.linspace(0, len(kept) - 3, _PLACES_SCREENED).astype(int))
    trios = kept[starts[:, None] + np.arange(3)]
    steps = _rows(executor.run(near.rough_steps, [trios], _COMPARING), 3)
    if not jitter.wobbles((steps[1::2] - steps[::2])[:, :2], size):
        return False
    if np.isnan(steps).mean() < 0.5:
        return True
    # They may be turned or far apart. Small parts of thick sections have little in common anyway.
    if np.prod(near.image.shape[1:]) ** 0.5 * size[1] < _LEAST_SIDE_IN_SECTIONS * size[0]:
        return False
    wide = near._replace(window=tissue.window(_WIDE_WINDOW))
    return np.isnan(_rows(executor.run(wide.steps, [trios[:, :2]], _COMPARING), 3)).mean() < 0.5


def _steps(executor: BlockExecutor, image: Array, tissue: Tissue) -> tuple[np.ndarray, np.ndarray]:
    """The sections that have tissue and match a neighbour, and the steps between those."""
    kept = np.flatnonzero(tissue.areas)
    task = _Pairs(image, tissue.mask, tissue.window(_WIDE_WINDOW), trusting=True)
    found = executor.run_unless_done("steps", task.steps, _batches(_consecutive(kept)), _ALIGNING)
    steps = _rows(found, 3)
    unknown = np.pad(np.isnan(steps[:, 0]), 1, constant_values=True)
    ranks = np.flatnonzero(~(unknown[:-1] & unknown[1:]))
    steps, across = steps[ranks[:-1]], np.diff(ranks) > 1
    pairs = _consecutive(kept[ranks])[across]
    steps[across] = _rows(executor.run(task.steps, _batches(pairs), _ALIGNING), 3)
    return kept[ranks], steps


def _slips(executor: BlockExecutor, near: _Pairs, kept: np.ndarray, size: VoxelSize) -> np.ndarray:
    """Only pairs that are unusually unlike are searched for a slip, as that takes longer."""
    pairs = _consecutive(kept)
    pairs = pairs[pairs[:, 1] - pairs[:, 0] <= MOST_LOST_SECTIONS + 1]
    found = executor.run(near.likenesses, _batches(pairs), _COMPARING)
    suspects = pairs[slips.suspects(np.concatenate([[], *(part for (part,) in found)]))]
    shifts = _rows(executor.run(near.slips, _batches(suspects), _COMPARING), 2).astype(int)
    measured = dict(zip(suspects[:, 1].tolist(), shifts, strict=True))
    plain = slips.beyond_jitter(measured, dict(pairs[:, ::-1].tolist()), size)
    return slips.displacements(near.image.shape[0], plain)


def _tell_of_slips(poses: np.ndarray, lost: np.ndarray, progress: Progress) -> None:
    slipped = poses.any(axis=1) & ~lost
    if slipped.any():
        most = np.hypot(*poses[slipped].T[:2])
        by = f"{'up to ' * bool(np.ptp(most))}{most.max():.0f} pixels"
        cause = f"{named_sections(runs_of(slipped))} slipped sideways by {by}"
        notify(progress, f"{cause}, {_ALLOWED_FOR}", _OVERRULE)
