"""EMISAC (Azadi, Maitin-Shepard and Abbeel 2014): its quadratic program, and the correction.

It is solved by accelerated projected gradients (FISTA, with restarts). Offsets have no bound, and
their part of the Hessian is nearly a Laplacian, so their step is taken in its cosine basis.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.threads import core_count
from napari_emseg.restoration.options import EmisacOptions
from napari_emseg.restoration.sums import Sums, read_section

STAGE = "Finding the correction"
_MOST_STEPS = 3000
MEASURING, WRITING = "Fitting the range of greys", "Correcting sections"
Corrected = Iterator[tuple[np.ndarray, np.ndarray]]


def solve(
    pairs: np.ndarray, gamma: float, progress: Progress, tolerance: float = 2e-5
) -> np.ndarray:
    """(2, section, row, column): gains of at least 1, and offsets whose mean is 0.

    Args:
        pairs: Those of `Sums`.
        gamma: The weight of smoothness within a section.
        tolerance: It stops when a step changes the parameters by less, as a root mean square.
    """
    shape = (pairs.shape[1] + 1, *pairs.shape[2:])
    gain_steps, offset_steps = _step_sizes(pairs, gamma, shape)
    current = np.stack([np.ones(shape), np.zeros(shape)])
    ahead, slope, momentum, done = current.copy(), np.empty_like(current), 1.0, 0.0
    for step in range(_MOST_STEPS):
        _half_gradient(pairs, gamma, ahead, slope)
        with fft.set_workers(core_count()):
            spectrum = fft.dctn(slope[1].astype(np.float32), norm="ortho", overwrite_x=True)
            descent = fft.idctn(spectrum * offset_steps, norm="ortho", overwrite_x=True)
        following = ahead.copy()
        np.maximum(ahead[0] - slope[0] * gain_steps, 1, out=following[0])
        following[1] -= descent
        change = np.subtract(following, current, out=current)
        size = math.sqrt(np.vdot(change, change) / change.size)
        if np.vdot(slope, change) > 0:  # momentum has carried it uphill
            momentum = 1.0
        earlier, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead, current = following + change * ((earlier - 1) / momentum), following
        # Just after a restart, steps are short for lack of momentum alone.
        if size < tolerance * min(earlier / 8, 1):
            break
        done = max(done, min(math.log(size) / math.log(tolerance), 1) ** 3, step / _MOST_STEPS)
        progress(Report(STAGE, done))
    return current


def _step_sizes(
    pairs: np.ndarray, gamma: float, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of a bound on the Hessian: twice bounds on its two diagonal blocks."""
    count, _, _, aa, bb, ab = pairs
    curvature = np.full(shape, 8.0 * gamma)
    curvature[:-1] += aa + np.abs(ab)
    curvature[1:] += bb + np.abs(ab)
    z, y, x = np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape))
    eigenvalues = count.max(initial=1) * z + gamma * (y + x)
    eigenvalues[0, 0, 0] = np.inf  # a shift of the whole stack changes nothing
    return 0.5 / curvature, (0.5 / eigenvalues).astype(np.float32)


@kernel(fastmath=True)
def _half_gradient(pairs: np.ndarray, gamma: float, at: np.ndarray, slope: np.ndarray) -> None:
    _, depth, rows, columns = at.shape
    for kind in range(2):
        for z in range(depth):
            plane = at[kind, z]
            for i in range(rows):
                up, down = max(i - 1, 0), min(i + 1, rows - 1)
                for j in range(columns):
                    beside = plane[i, max(j - 1, 0)] + plane[i, min(j + 1, columns - 1)]
                    around = beside + plane[up, j] + plane[down, j]
                    slope[kind, z, i, j] = gamma * (4 * plane[i, j] - around)
    for z in range(depth - 1):
        for i in range(rows):
            for j in range(columns):
                a, b, ab = pairs[1, z, i, j], pairs[2, z, i, j], pairs[5, z, i, j]
                first, second = at[0, z, i, j], at[0, z + 1, i, j]
                rise = at[1, z + 1, i, j] - at[1, z, i, j]
                jump = pairs[0, z, i, j] * rise + second * b - first * a
                slope[0, z, i, j] += first * pairs[3, z, i, j] - second * ab - rise * a
                slope[0, z + 1, i, j] += second * pairs[4, z, i, j] - first * ab + rise * b
                slope[1, z, i, j] -= jump
                slope[1, z + 1, i, j] += jump


@dataclass(frozen=True, eq=False)
class Correction:
    """Gains and offsets, (2, row, column), for each section that is not blank.

    Offsets are in the stack's own units, and gains act about `mean`.
    """

    of_section: dict[int, np.ndarray]
    block: int
    mean: float

    @classmethod
    def fit(cls, sums: Sums, options: EmisacOptions, progress: Progress) -> Self:
        """The correction of the stack that `sums` were gathered from."""
        block = options.restore_block
        found = solve(sums.pairs, options.restore_smoothness * block**2, progress)
        found[1] *= sums.span
        return cls(dict(zip(sums.sections, found.swapaxes(0, 1), strict=False)), block, sums.mean)

    def within(self, sections: range) -> Self:
        """The part that these sections need."""
        kept = {z: self.of_section[z] for z in sections if z in self.of_section}
        return dataclasses.replace(self, of_section=kept)

    def applied(
        self, stack: Array, stage: str, progress: Progress, sections: range | None = None
    ) -> Corrected:
        """Each section as float64, corrected where it shows tissue, and that mask."""
        rows, columns = (_places_among_blocks(n, self.block) for n in stack.shape[1:])
        sections = sections or range(stack.shape[0])
        for done, z in enumerate(sections):
            progress(Report(stage, done / len(sections)))
            section, tissue = read_section(stack, z)
            if z in self.of_section:
                parameters = np.pad(self.of_section[z], ((0, 0), (0, 1), (0, 1)), "edge")
                _correct(section, tissue, parameters, rows, columns, self.mean)
            yield section, tissue


def ranges_of(sections: Corrected) -> np.ndarray:
    """(section, 2): the lowest and highest values of its tissue."""
    return np.array(
        [(s.min(initial=np.inf, where=at), s.max(initial=-np.inf, where=at)) for s, at in sections]
    )


def finished(
    sections: Corrected, curve: np.ndarray | None, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """The sections with values that `dtype` can hold."""
    for section, tissue in sections:
        if curve is not None:
            section = np.where(tissue, np.interp(section, *curve), section)
        yield section if dtype.kind == "f" else np.rint(section)


def contrast_kept(curve: np.ndarray | None) -> float:
    """The slope of a `fitting_curve` at the middle greys."""
    return 1.0 if curve is None else float(np.divide(*np.diff(curve)[::-1, 1]))


def fitting_curve(ranges: np.ndarray, limits: np.iinfo) -> np.ndarray | None:
    """(2, 4), from and to: the knots of a rising curve that brings all within the limits.

    Only a few pixels lie beyond them, so only the darkest and brightest greys lose contrast: half
    of it, over at most a quarter of the range each. If that is not enough, all is scaled too.
    """
    low, high = ranges[:, 0].min(), ranges[:, 1].max()
    if low >= limits.min and high <= limits.max:
        return None
    margin = (limits.max - limits.min) / 4
    lowest, highest = limits.min - margin, limits.max + margin
    factor = min((highest - lowest) / (high - low), 1.0)
    shift = min(max(0.0, lowest - factor * low), highest - factor * high)
    under = max(limits.min - (factor * low + shift), 0)
    over = max(factor * high + shift - limits.max, 0)
    knees = limits.min + under, limits.max - over
    scaled = np.array([limits.min - under, *knees, limits.max + over])
    return np.array([(scaled - shift) / factor, [limits.min, *knees, limits.max]])


def _places_among_blocks(length: int, block: int) -> np.ndarray:
    """Where each pixel lies, on a scale that numbers the blocks' centres."""
    starts = np.arange(0, length, block)
    centres = (starts + np.minimum(starts + block, length) - 1) / 2
    return np.interp(np.arange(length), centres, np.arange(len(centres)))


@kernel(fastmath=True)
def _correct(
    section: np.ndarray,
    tissue: np.ndarray,
    parameters: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    mean: float,
) -> None:
    for y in range(len(rows)):
        i = int(rows[y])
        gains, offsets = parameters[:, i] + (rows[y] - i) * (
            parameters[:, i + 1] - parameters[:, i]
        )
        for x in range(len(columns)):
            if tissue[y, x]:
                j = int(columns[x])
                gain = gains[j] + (columns[x] - j) * (gains[j + 1] - gains[j])
                offset = offsets[j] + (columns[x] - j) * (offsets[j + 1] - offsets[j])
                section[y, x] = mean + gain * (section[y, x] - mean) + offset
