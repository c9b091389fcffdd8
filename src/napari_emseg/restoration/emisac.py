"""EMISAC (Azadi, Maitin-Shepard and Abbeel 2014): fitting a correction, and applying it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numba import njit

from napari_emseg.core.progress import Progress, Report, as_part
from napari_emseg.restoration.options import EmisacOptions
from napari_emseg.restoration.solver import solve
from napari_emseg.restoration.sums import gather_sums, read_section

_MEASURING, _WRITING = "Fitting the range of greys", "Correcting sections"


@dataclass(frozen=True, eq=False)
class Correction:
    """Gains and offsets, (2, row, column), for each section that is not blank.

    Offsets are in the stack's own units, and gains act about `mean`.
    """

    of_section: dict[int, np.ndarray]
    block: int
    mean: float

    @classmethod
    def fit(cls, stack: Any, options: EmisacOptions, progress: Progress) -> Self:
        """The correction of a (z, y, x) stack, from one pass over it."""
        block = options.restore_block
        sums = gather_sums(stack, block, progress)
        found = solve(sums.pairs, options.restore_smoothness * block**2, progress)
        found[1] *= sums.span
        return cls(dict(zip(sums.sections, found.swapaxes(0, 1), strict=False)), block, sums.mean)

    def applied(
        self, stack: Any, stage: str, progress: Progress
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each section as float64, corrected where it shows tissue, and that mask."""
        rows, columns = (_places_among_blocks(n, self.block) for n in stack.shape[1:])
        for z in range(stack.shape[0]):
            progress(Report(stage, z / stack.shape[0]))
            section, tissue = read_section(stack, z)
            if z in self.of_section:
                parameters = np.pad(self.of_section[z], ((0, 0), (0, 1), (0, 1)), "edge")
                _correct(section, tissue, parameters, rows, columns, self.mean)
            yield section, tissue


def restore_into(
    channels: Sequence[Any],
    outputs: Sequence[np.ndarray],
    options: EmisacOptions,
    progress: Progress,
) -> float:
    """Correct each (z, y, x) channel by itself. An output may be its own input.

    Returns:
        The factor by which the contrast of middle greys had to shrink, to fit an integer type.
    """

    def of_channel(index: int) -> Progress:
        return lambda report: as_part(progress, report.stage, index, len(channels))(report)

    corrections = [Correction.fit(c, options, of_channel(i)) for i, c in enumerate(channels)]

    def corrected(index: int, stage: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return corrections[index].applied(channels[index], stage, of_channel(index))

    curve = None
    if outputs[0].dtype.kind in "ui":
        ranges = np.array(
            [
                (section.min(initial=np.inf, where=mask), section.max(initial=-np.inf, where=mask))
                for index in range(len(channels))
                for section, mask in corrected(index, _MEASURING)
            ]
        )
        curve = _fitting_curve(ranges[:, 0].min(), ranges[:, 1].max(), np.iinfo(outputs[0].dtype))
    for index, output in enumerate(outputs):
        for z, (section, tissue) in enumerate(corrected(index, _WRITING)):
            if curve is not None:
                section = np.where(tissue, np.interp(section, *curve), section)
            output[z] = section if output.dtype.kind == "f" else np.rint(section)
    return 1.0 if curve is None else float(np.divide(*np.diff(curve)[::-1, 1]))


def _fitting_curve(low: float, high: float, limits: np.iinfo) -> np.ndarray | None:
    """(2, 4), from and to: the knots of a rising curve that brings all within the limits.

    Only a few pixels lie beyond them, so only the darkest and brightest greys lose contrast: half
    of it, over at most a quarter of the range each. If that is not enough, all is scaled too.
    """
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


@njit(nogil=True, cache=True, fastmath=True)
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
