"""An outline or an object, as a mask in a box."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.core.blocks import (
    Box,
    bounding_box,
    box_at,
    corner_of,
    moved,
    shape_of,
    shared_part,
)
from napari_emseg.core.lazy import Array
from napari_emseg.core.volume import VoxelSize
from napari_emseg.detection.objects import depths_in


class Region(NamedTuple):
    """A (z, y, x) `mask` that is not empty, and its `box` in the volume."""

    box: Box
    mask: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, box: Box) -> "Region | None":
        """That of a mask which fills `box`, without its empty margins. None if it is all empty."""
        if not mask.any():
            return None
        tight = bounding_box(mask)
        return cls(moved(tight, corner_of(box)), mask[tight])

    def within(self, box: Box) -> np.ndarray:
        """Its mask in another box."""
        mask, (in_box, in_own) = np.zeros(shape_of(box), bool), shared_part(box, self.box)
        mask[in_box] = self.mask[in_own]
        return mask

    def section(self, z: int) -> "Region | None":
        """Its part in one section."""
        box = (slice(z, z + 1), *self.box[1:])
        return Region.of(self.within(box), box)

    def holds(self, voxel: Sequence[int]) -> bool:
        """Whether a (z, y, x) voxel is in it."""
        return bool(self.within(box_at(voxel)).any())

    def part_at(self, voxel: Sequence[int]) -> "Region | None":
        """Its connected part that holds a voxel."""
        if not self.holds(voxel):
            return None
        parts, _ = ndimage.label(self.mask)
        return Region.of(parts == parts[tuple(voxel - corner_of(self.box))], self.box)

    def overlap(self, other: "Region") -> float:
        """The intersection over the union of two outlines, whatever their sections."""
        shared = np.count_nonzero(other.within((other.box[0], *self.box[1:])) & self.mask)
        return shared / (np.count_nonzero(self.mask) + np.count_nonzero(other.mask) - shared)

    def lies_in(self, ids: Array) -> bool:
        """Whether half of it or more is in the objects of a volume."""
        return bool(np.mean(ids[self.box][self.mask] > 0) >= 0.5)

    def depths(self, size: VoxelSize) -> np.ndarray:
        """How far, in nm, each voxel lies from the rim of its profile."""
        return depths_in(np.pad(self.mask, ((0, 0), (1, 1), (1, 1))), size)[:, 1:-1, 1:-1]

    def widest(self, size: VoxelSize) -> tuple[tuple[int, ...], float]:
        """The middle of the largest circle that fits into a profile, and its diameter in nm."""
        depths = self.depths(size)
        place = np.unravel_index(depths.argmax(), depths.shape) + corner_of(self.box)
        return tuple(place.tolist()), 2 * float(depths.max())


def box_around(boxes: list[Box]) -> Box:
    """The smallest one that holds them all."""
    return tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*boxes, strict=True)
    )
