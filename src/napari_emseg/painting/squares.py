"""Labels over a volume of any size. Only the squares that hold some take memory."""

import copy
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from napari_emseg.core.blocks import Box, grown, shape_of, shared_part
from napari_emseg.core.lazy import LazyArray
from napari_emseg.painting.regions import box_around

SIDE = 64
Corner = tuple[int, ...]


class Squares(LazyArray):
    """A (z, y, x) array that can be assigned to, and is 0 at first.

    Attributes:
        squares: The labels by each square's first voxel. They are replaced and never changed,
            so a shallow copy is a snapshot.
    """

    def __init__(self, shape: Sequence[int], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype)
        self.squares: dict[Corner, np.ndarray] = {}

    def snapshot(self) -> Self:
        """A copy that later painting leaves alone."""
        snapshot = copy.copy(self)
        snapshot.squares = dict(self.squares)
        return snapshot

    def changed_since(self, earlier: Mapping[Corner, np.ndarray]) -> list[Corner]:
        """The squares that differ from `earlier` ones."""
        corners = self.squares.keys() | earlier.keys()
        return [at for at in corners if self.squares.get(at) is not earlier.get(at)]

    def box_around(self, corners: Iterable[Corner]) -> Box:
        """The voxels of the volume in the smallest box that holds some squares."""
        return grown(box_around([_box_at(at) for at in corners]), 0, self.shape)

    def read(self, box: Box) -> np.ndarray:
        result = np.zeros(shape_of(box), self.dtype)
        for corner in self._painted_corners(box):
            in_box, in_square = shared_part(box, _box_at(corner))
            result[in_box] = self.squares[corner][in_square[1:]]
        return result

    def __setitem__(self, key: Any, values: Any) -> None:
        box, within = self.bounds_of(key)
        part = self.read(box)
        part[within] = values
        for corner in itertools.product(*_starts(box)):
            in_box, in_square = shared_part(box, _box_at(corner))
            square = self.squares.get(corner, np.zeros((SIDE, SIDE), self.dtype)).copy()
            if np.any(square[in_square[1:]] != part[in_box]):
                square[in_square[1:]] = part[in_box][0]
                self.squares[corner] = square
                if not square.any():
                    del self.squares[corner]

    def _painted_corners(self, box: Box) -> list[Corner]:
        z, y, x = _starts(box)
        if len(z) * len(y) * len(x) < len(self.squares):
            return [at for at in itertools.product(z, y, x) if at in self.squares]
        return [at for at in self.squares if at[0] in z and at[1] in y and at[2] in x]


def _starts(box: Box) -> list[range]:
    sides = zip(box, (1, SIDE, SIDE), strict=True)
    return [range(span.start // side * side, span.stop, side) for span, side in sides]


def _box_at(corner: Corner) -> Box:
    return tuple(slice(at, at + side) for at, side in zip(corner, (1, SIDE, SIDE), strict=True))
