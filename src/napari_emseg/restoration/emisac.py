"""EMISAC (Azadi, Maitin-Shepard and Abbeel 2014): fitting a correction, and applying it."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report
from napari_emseg.restoration.options import EmisacOptions
from napari_emseg.restoration.solver import solve
from napari_emseg.restoration.sums import Sums, read_section

MEASURING, WRITING = "Fitting the range of greys", "Correcting sections"
Corrected = Iterator[tuple[np.ndarray, np.ndarray]]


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
