"""Turning a model's guess at one section into outlined cells, by clicks and lines."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import draw
from skimage.measure import label

from napari_emseg.core.errors import InputError

Pixel = tuple[int, ...]


class OutlinedSection(NamedTuple):
    """The (y, x) ids of the guessed cells and of those that are kept. Edits give a new one."""

    guess: np.ndarray
    kept: np.ndarray

    def toggled(self, pixel: Pixel) -> "OutlinedSection":
        """With the cell at `pixel` kept, or dropped if it was kept."""
        new = 0 if self.kept[pixel] else self._unused()
        return self._replace(kept=np.where(self._cell(pixel), new, self.kept))

    def merged(self, first: Pixel, second: Pixel) -> "OutlinedSection":
        """With two touching cells kept as one."""
        a, b = self._cell(first), self._cell(second)
        if a[second]:
            raise InputError("both clicks are in one cell", "click two cells that touch")
        if not (ndimage.binary_dilation(a) & b).any():
            raise InputError("those cells do not touch", "merge neighbours, one pair at a time")
        new = self._unused()
        return OutlinedSection(np.where(a | b, new, self.guess), np.where(a | b, new, self.kept))

    def cut(self, path: Sequence[Pixel]) -> "OutlinedSection":
        """With each cell that the line through `path` runs right across in parts."""
        line = np.zeros(self.kept.shape, bool)
        for start, end in itertools.pairwise(np.clip(path, 0, np.subtract(line.shape, 1))):
            line[draw.line(*start, *end)] = True
        guess, kept, new = self.guess.copy(), self.kept.copy(), self._unused()
        cells = self._cells()
        for number in np.setdiff1d(cells[line], [0]):
            cell = cells == number
            parts, count = ndimage.label(cell & ~line)
            if count > 1:
                nearest = ndimage.distance_transform_edt(parts == 0, None, False, True)
                guess[cell] = parts[tuple(nearest)][cell] + (new - 1)
                kept[cell] = guess[cell] * (kept[cell] > 0)
                new += count
        if new == self._unused():
            raise InputError("the line parts no cell", "draw it from edge to edge")
        return OutlinedSection(guess, kept)

    def _cells(self) -> np.ndarray:
        """Each connected cell as it is shown: what is kept lies over the guess."""
        shown = np.where(self.kept > 0, self.kept.astype(np.int64) + self._unused(), self.guess)
        return label(shown, connectivity=1)

    def _cell(self, pixel: Pixel) -> np.ndarray:
        if not (cells := self._cells())[pixel]:
            raise InputError("no cell is guessed there", "guess this view first, or use the brush")
        return cells == cells[pixel]

    def _unused(self) -> int:
        return int(max(self.guess.max(), self.kept.max())) + 1


def whole_cells(neurons: np.ndarray, window: Sequence[slice], shape: Sequence[int]) -> np.ndarray:
    """The profiles of `neurons` in a section's `window`, but for those that the window cuts."""
    cells = label(neurons, connectivity=1)
    for axis, (side, length) in enumerate(zip(window, shape, strict=True)):
        for edge in [0] * (side.start > 0) + [-1] * (side.stop < length):
            cells[np.isin(cells, cells.take(edge, axis))] = 0
    return cells
