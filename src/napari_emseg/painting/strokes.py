"""Painted classes over a volume of any size."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.boundaries.classes import (
    MOST_CLASSES,
    USUAL_NAMES,
    Painted,
    checked_names,
    usual_names,
)
from napari_emseg.core.errors import InputError
from napari_emseg.painting.squares import Squares

# Okabe and Ito's colours, which colour-blind eyes tell apart, and then others.
_COLOURS = (
    "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00",
    "#9d6bff", "#a6e22e", "#ff4f79",
)  # fmt: skip


class PaintClass(NamedTuple):
    """A class's name, and its colour as #rrggbb."""

    name: str
    colour: str


class Strokes(Squares):
    """0 is unpainted, and 1 is `classes[0]`."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, np.uint8)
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

    def __setitem__(self, key: Any, values: Any) -> None:
        self.add_classes(int(np.max(values, initial=0)))
        super().__setitem__(key, values)
