"""What follows from flooding the boundary map from both regions: growth, proximity and angles."""

from typing import NamedTuple

import numpy as np
from bioimage_cpp import distance

from napari_emseg.core.kernels import kernel
from napari_emseg.core.simd import small_zeros
from napari_emseg.graph.local.windows import FIRST, OUTSIDE, RADIUS, SECOND, SIDE, Windows

_LEVELS, _THRESHOLDS = 256, 9
_STEPS = (-(SIDE**2), -SIDE, -1, 1, SIDE, SIDE**2)


class Flood(NamedTuple):
    """Each cell's part and the level at which it was reached, and each edge's first meeting.

    A part's core, its half with the lower boundary values, has level 0. A meeting is a level
    and a flat cell index.
    """

    owner: np.ndarray
    level: np.ndarray
    meetings: np.ndarray


def flooded(windows: Windows) -> Flood:
    """A seeded watershed in each window."""
    owner = np.full_like(windows.parts, OUTSIDE)  # on the rim, so no step leaves the window
    inner = np.s_[:, 1:-1, 1:-1, 1:-1]
    owner[inner] = windows.parts[inner]
    flood = Flood(owner, np.zeros_like(owner), np.tile([_LEVELS, 0], (len(windows), 1)))
    for n, levels in enumerate(windows.levels):
        room = np.zeros((4, _LEVELS), np.int32), np.zeros(levels.size + _LEVELS, np.int32)
        _flood(levels.ravel(), owner[n].ravel(), flood.level[n].ravel(), flood.meetings[n], *room)
    return flood


def growth(windows: Windows) -> np.ndarray:
    """The boundary value at which the two basins meet, and how far from the decision point."""
    level, cell = windows.shared(flooded).meetings.T
    place = np.array(np.unravel_index(cell, (SIDE,) * 3)) - RADIUS
    return np.column_stack([level / 255, np.linalg.norm(place, axis=0)])


def proximity(windows: Windows) -> np.ndarray:
    """The distance between the two cores. The regions themselves always touch."""
    flood, gaps = windows.shared(flooded), np.full((len(windows), 1), float(SIDE))
    for n, cores in enumerate(flood.owner * (flood.level == 0)):
        if (first := cores == FIRST).any() and (second := cores == SECOND).any():
            gaps[n] = distance.distance_transform(~first)[second].min()
    return gaps


def angles(windows: Windows) -> np.ndarray:
    """The line between the centres of mass, and each part's axis against it.

    That is for the masks, for downsampled ones, and for the cores grown to nine thresholds.
    The first two also give the angle between the axes, and each part's elongation and volume.
    """
    flood = windows.shared(flooded)
    sums = np.zeros((len(windows), 2, 3 + _THRESHOLDS, 10))
    _add_moments(windows.parts, flood.level, 0, 0, sums)
    _add_moments(windows.sampled(2)[0], flood.level, 0, 1, sums)
    _add_moments(flood.owner, flood.level, _THRESHOLDS + 1, 2, sums)
    sums = np.concatenate([sums[:, :, :2], sums[:, :, 2:-1].cumsum(axis=2)], axis=2)
    means = sums / np.maximum(sums[..., :1], 1)
    centres = means[..., 1:4]
    products = means[..., [[4, 5, 6], [5, 7, 8], [6, 8, 9]]]
    spreads, axes = np.linalg.eigh(products - centres[..., None] * centres[..., None, :])
    line, axes = centres[:, 1] - centres[:, 0], axes[..., -1]
    length = np.linalg.norm(line, axis=-1)
    columns = [
        length,
        np.abs((axes * line[:, None]).sum(axis=-1)) / np.maximum(length, 1e-6)[:, None],
        np.abs((axes[:, 0, :2] * axes[:, 1, :2]).sum(axis=-1)),
        (spreads[:, :, :2, 2] + 0.1) / (spreads[:, :, :2, 1] + 0.1),
        np.cbrt(sums[:, :, :2, 0]),
    ]
    return np.hstack([column.reshape(len(windows), -1) for column in columns])


@kernel(allocates=False)
def _flood(
    levels: np.ndarray,
    owner: np.ndarray,
    reached: np.ndarray,
    meeting: np.ndarray,
    counts: np.ndarray,
    following: np.ndarray,
) -> None:
    for cell in range(len(owner)):
        counts[owner[cell], levels[cell]] += 1
    medians = small_zeros(4, np.int32)
    for part in (FIRST, SECOND):
        left = 0
        for level in range(_LEVELS):
            left += counts[part, level]
        while left > 2 * counts[part, medians[part]]:
            left -= 2 * counts[part, medians[part]]
            medians[part] += 1
    # One first-in, first-out list for each level. Their heads lie behind the cells' own links.
    tails = small_zeros(_LEVELS, np.int32)
    for level in range(_LEVELS):
        tails[level] = len(owner) + level
    for cell in range(len(owner)):
        if FIRST <= owner[cell] <= SECOND:
            if levels[cell] > medians[owner[cell]]:
                owner[cell] = 0
            else:
                following[tails[0]], tails[0] = cell, cell
    for level in range(_LEVELS):
        cell = following[len(owner) + level]
        while cell:
            part = owner[np.uint64(cell)]
            for step in _STEPS:
                near = np.uint64(cell + step)
                if owner[near] == 0:
                    height = max(level, levels[near], 1)
                    owner[near], reached[near] = part, height
                    following[tails[height]], tails[height] = near, near
                elif owner[near] == FIRST + SECOND - part:
                    height = max(level, reached[near], levels[near], levels[cell])
                    if height < meeting[0]:
                        meeting[0], meeting[1] = height, cell
            cell = following[np.uint64(cell)]


@kernel(allocates=False)
def _add_moments(
    parts: np.ndarray, levels: np.ndarray, bins: int, first: int, sums: np.ndarray
) -> None:
    """Sum 1, z, y, x and their products over each part, in `bins` by level from `first` on."""
    for n in range(len(parts)):
        for z in range(SIDE):
            for y in range(SIDE):
                start = 0
                for end in range(1, SIDE + 1):  # runs of one part and bin are summed at once
                    part, level = parts[n, z, y, start], levels[n, z, y, start] * bins >> 8
                    if end < SIDE and (
                        parts[n, z, y, end] == part and levels[n, z, y, end] * bins >> 8 == level
                    ):
                        continue
                    if FIRST <= part <= SECOND:
                        count, x = float(end - start), (start + end - 1) / 2
                        xx = x * x + (count * count - 1) / 12
                        terms = 1.0, 1.0 * z, 1.0 * y, x, 1.0 * z * z, 1.0 * z * y, z * x
                        for k, term in enumerate((*terms, 1.0 * y * y, y * x, xx)):
                            sums[n, part - FIRST, first + level, k] += count * term
                    start = end
