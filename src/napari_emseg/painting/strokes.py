"""Painted classes over a volume of any size. Only the squares that hold paint take memory."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.boundaries.classes import (
    MOST_CLASSES,
    USUAL_NAMES,
    Painted,
    checked_names,
    usual_names,
)
from napari_emseg.core.blocks import Box, shape_of, shared_part
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray

SIDE = 64
Corner = tuple[int, ...]
# Okabe and Ito's colours, which colour-blind eyes tell apart, and then others.
_COLOURS = (
    "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00",
    "#9d6bff", "#a6e22e", "#ff4f79",
)  # fmt: skip


class PaintClass(NamedTuple):
    """A class's name, and its colour as #rrggbb."""

    name: str
    colour: str


class Strokes(LazyArray):
    """A (z, y, x) uint8 array that can be assigned to. 0 is unpainted, and 1 is `classes[0]`.

    Attributes:
        squares: The paint by each square's first voxel. They are replaced and never changed,
            so a shallow copy is a snapshot.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, np.uint8)
        self.squares: dict[Corner, np.ndarray] = {}
        self.classes: tuple[PaintClass, ...] = ()
        self.add_classes(len(USUAL_NAMES))

    @property
    def names(self) -> tuple[str, ...]:
        """The classes' names."""
        return tuple(entry.name for entry in self.classes)

    def set_classes(self, classes: Sequence[Sequence[str]]) -> None:
        """Take these names and colours, or raise `InputError`."""
        names = checked_names([name for name, _ in classes])
        colours = [colour for _, colour in classes]
        if not all(re.fullmatch("#[0-9a-fA-F]{6}", colour) for colour in colours):
            raise InputError("a class has no usable colour", "give it as #rrggbb")
        self.classes = tuple(map(PaintClass, names, colours))

    def add_classes(self, count: int) -> None:
        """Add classes until there are `count`."""
        if count > MOST_CLASSES:
            raise InputError(
                f"there can be {MOST_CLASSES} classes at most", "paint with one of them"
            )
        for index in range(len(self.classes), count):
            taken = {name.casefold() for name in self.names}
            name = next(n for n in usual_names(2 * MOST_CLASSES)[index:] if n not in taken)
            self.classes += (PaintClass(name, _COLOURS[index % len(_COLOURS)]),)

    def snapshot(self) -> "Strokes":
        """A copy that later painting leaves alone."""
        copy = Strokes(self.shape)
        copy.squares, copy.classes = dict(self.squares), self.classes
        return copy

    def changed_since(self, earlier: Mapping[Corner, np.ndarray]) -> list[Corner]:
        """The squares that differ from `earlier` ones."""
        corners = self.squares.keys() | earlier.keys()
        return [at for at in corners if self.squares.get(at) is not earlier.get(at)]

    def same_as(self, other: "Strokes") -> bool:
        """Whether a snapshot has the same paint and names."""
        return self.names == other.names and not self.changed_since(other.squares)

    def painted(self) -> Painted:
        """Every painted voxel."""
        voxels, classes = [np.empty(0, np.int64)], [np.empty(0, np.uint8)]
        for (z, top, left), square in self.squares.items():
            y, x = np.nonzero(square)
            voxels.append((z * self.shape[1] + top + y) * self.shape[2] + left + x)
            classes.append(square[y, x] - 1)
        order = np.argsort(np.concatenate(voxels), kind="stable")
        return Painted(np.concatenate(voxels)[order], np.concatenate(classes)[order], self.names)

    def read(self, box: Box) -> np.ndarray:
        result = np.zeros(shape_of(box), np.uint8)
        for corner in self._painted_corners(box):
            in_box, in_square = shared_part(box, _box_at(corner))
            result[in_box] = self.squares[corner][in_square[1:]]
        return result

    def __setitem__(self, key: Any, values: Any) -> None:
        box, within = self.bounds_of(key)
        part = self.read(box)
        part[within] = values
        self.add_classes(int(np.max(values, initial=0)))
        for corner in itertools.product(*_starts(box)):
            in_box, in_square = shared_part(box, _box_at(corner))
            square = self.squares.get(corner, np.zeros((SIDE, SIDE), np.uint8)).copy()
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
