"""From the steps between the sections of a stack that was never aligned, to each one's pose.

A step is a `Match`'s (y, x, degrees). Part of it is the tissue's own, as neurites run aslant, and
taking that out too would shear the stack. Tissue keeps its course for many sections, and the
microscope does not, so the steady part of the steps is left in.
"""

import numpy as np

from napari_emseg.core.volume import VoxelSize
from napari_emseg.restoration.poses import turned

_LEAST_WOBBLE, _WOBBLE_IN_SECTIONS, _MOST_WOBBLE_NM = 1.5, 2.0, 80
_USUAL_SLANT, _SLANT_ERROR = 0.5, 0.05
"""In thicknesses of a section, from one to the next."""
_SURE, _OUTLIER, _MOST_SLIPS, _FEWEST_STEPS = 3, 5, 0.15, 5


def wobbles(changes: np.ndarray, size: VoxelSize) -> bool:
    """Whether (y, x) changes from one step to the next are often beyond those of sound stacks.

    A change is NaN where sections did not match, and counts as a large one.
    """
    most = min(_WOBBLE_IN_SECTIONS * size[0], _MOST_WOBBLE_NM)
    calm = np.hypot(*(changes * size[1:]).T) < max(most, _LEAST_WOBBLE * size[1])
    return int(np.count_nonzero(~calm)) > max(len(calm) / 4, len(calm) > 1)


def poses_from(
    steps: np.ndarray, size: VoxelSize, radius: float, *, exact: bool = True
) -> np.ndarray:
    """(section, 3), for one more section than there are `steps`, of which NaN are unknown.

    Args:
        radius: Of a section, in pixels.
        exact: If not, sections that are hardly turned are moved by whole pixels, and not turned.
    """
    known, thickness = ~np.isnan(steps[:, 0]), size[0] / size[1]
    turns, shifts = np.zeros(len(steps)), np.zeros((len(steps), 2))
    if not known.any():
        return np.zeros((len(steps) + 1, 3))
    at_rim = np.radians(steps[known, 2]) * radius
    turning = exact or np.quantile(np.abs(at_rim), 0.75) > max(thickness, _LEAST_WOBBLE)
    if turning:
        turns[known] = np.degrees(_unsteady(at_rim, thickness) / radius)
    degrees = _path(turns)
    along_stack = (turned(-degrees[1:][known]) @ steps[known, :2, None])[..., 0]
    shifts[known] = np.column_stack([_unsteady(axis, thickness) for axis in along_stack.T])
    return np.column_stack([_path(shifts if turning else np.rint(shifts)), degrees])


def _path(steps: np.ndarray) -> np.ndarray:
    """Their running sum, from where the middle one of the sections lies."""
    places = np.cumsum(np.insert(steps, 0, 0, axis=0), axis=0)
    return places - np.quantile(places, 0.5, axis=0, method="lower")


def _unsteady(steps: np.ndarray, thickness: float) -> np.ndarray:
    """Steps along one axis, less as much of their running mean as is likely the tissue's.

    The mean is over as many sections as it takes to know it well. Sections may scatter about one
    line, or each may start from the last; far fewer are needed in the first case.
    """
    if len(steps) < _FEWEST_STEPS:
        return steps
    apart = steps - np.median(steps)
    slip = np.abs(apart) > max(_OUTLIER * 1.5 * np.median(np.abs(apart)), thickness)
    usual = np.where(slip & (slip.mean() < _MOST_SLIPS), np.median(steps), steps)
    apart, counts = usual - usual.mean(), np.arange(_FEWEST_STEPS, len(steps) + 1.0)
    scatters = apart[1:] @ apart[:-1] < -0.2 * apart @ apart
    variance = np.mean(np.diff(usual) ** 2)
    errors = np.sqrt(2 * variance / counts**3 if scatters else variance / 2 / counts)
    chosen = min(int(np.count_nonzero(errors > _SLANT_ERROR * thickness)), len(counts) - 1)
    ranks = np.arange(1, counts[chosen] + 1)
    weights = ranks * ranks[::-1] if scatters else np.ones_like(ranks)  # a straight line's fit
    slant = np.convolve(usual, weights / weights.sum(), "valid")
    slant = np.pad(slant, ((len(ranks) - 1) // 2, len(ranks) // 2), "edge")
    likely = 1 / (1 + (errors[chosen] / (_USUAL_SLANT * thickness)) ** 2)
    return steps - slant * np.where(np.abs(slant) > _SURE * errors[chosen], 1, likely)
