"""Patches of a volume, and the turns and mirrorings under which the model is covariant.

Features live on the corners between voxels, since a patch of even width has one as its centre.
Places around a corner are given in half voxels: a voxel has three odd coordinates, the edge
between two voxels has an even one along its axis, and another corner has three even ones.

With G symmetries, channel `orbit * G + g` is an orbit's first centre turned by `g`. After those,
each orbit has one channel that no symmetry changes. It stands for a tie within the orbit, which
could not be broken without favouring a direction.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ALIKE = 1.1
STAGE = "Matching patches"


class Symmetry:
    """48 for cubic voxels, 16 if z differs, and the 8 mirrorings if y and x differ too."""

    def __init__(self, count: int) -> None:
        orders: dict[int, Sequence[tuple[int, ...]]] = {
            48: list(itertools.permutations(range(3))),
            16: [(0, 1, 2), (0, 2, 1)],
            8: [(0, 1, 2)],
        }
        if count not in orders:
            raise ValueError(f"there is no group of {count} symmetries")
        signs = list(itertools.product((1, -1), repeat=3))
        self.matrices = np.array(
            [np.eye(3, dtype=int)[list(o)] * s for o in orders[count] for s in signs]
        )
        self.count = count
        # A point in general position has a different image under each symmetry.
        self.product = self.moves(self.matrices @ (1, 2, 3))

    @classmethod
    def of(cls, voxel_size: Sequence[float]) -> "Symmetry":
        """The largest group that the voxels allow."""
        if max(voxel_size) <= _ALIKE * min(voxel_size):
            return cls(48)
        return cls(16 if max(voxel_size[1:]) <= _ALIKE * min(voxel_size[1:]) else 8)

    def sides(self, width: int, voxel_size: Sequence[float], least: int = 2) -> tuple[int, ...]:
        """Even sides of a box that the group maps to itself, about `width` of the finest voxels."""
        sizes = np.array(voxel_size, float)
        sizes[{48: 0, 16: 1, 8: 2}[self.count] :] = sizes[2]
        widest = width + width % 2
        return tuple(
            min(max(2 * round(widest * sizes.min() / s / 2), least), widest) for s in sizes
        )

    def moves(self, points: np.ndarray) -> np.ndarray:
        """(symmetry, point): the index of the point to which each one is taken."""
        reach = np.abs(points).max()
        index = np.full((2 * reach + 1,) * 3, -1)
        index[tuple((points + reach).T)] = np.arange(len(points))
        moved = index[tuple((self.matrices @ points.T + reach).swapaxes(0, 1))]
        if moved.min() < 0:
            raise ValueError("the box is not symmetric")
        return moved

    def turned(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(orbit * symmetry, point): every turned copy of each row of `values`."""
        return values[:, np.argsort(self.moves(points), axis=1)].reshape(-1, len(points))

    def action(self, orbits: int) -> np.ndarray:
        """(symmetry, channel) uint16: the channel that each one becomes."""
        members = self.count * np.arange(orbits)[:, None] + self.product[:, None, :]
        ties = np.broadcast_to(orbits * self.count + np.arange(orbits), (self.count, orbits))
        return np.hstack([members.reshape(self.count, -1), ties]).astype(np.uint16)

    def mirrored_out(self, channels: np.ndarray, orbits: int, margins: Sequence[int]) -> np.ndarray:
        """A volume of channels, continued as if the image were mirrored at its faces."""
        action = self.action(orbits)
        for axis, margin in enumerate(margins):
            last = channels.shape[axis] - 1
            folded = np.arange(-margin, last + 1 + margin) % (2 * last)
            channels = channels.take(np.minimum(folded, 2 * last - folded), axis)
            beyond = (slice(None),) * axis + (folded > last,)
            channels[beyond] = action[4 >> axis][channels[beyond]]
        return channels


def grid(*coordinates: np.ndarray) -> np.ndarray:
    """(point, 3), in raster order."""
    return np.stack(np.meshgrid(*coordinates, indexing="ij"), -1).reshape(-1, 3)


def voxel_points(sides: Sequence[int]) -> np.ndarray:
    """The voxels of a box around a corner, in raster order."""
    return grid(*(np.arange(1 - side, side, 2) for side in sides))


def edge_points(sides: Sequence[int]) -> np.ndarray:
    """The edges between those voxels: by voxel, then by the axis along which it looks back."""
    points = (voxel_points(sides)[:, None] - np.eye(3, dtype=int)).reshape(-1, 3)
    return points[np.all(np.abs(points) < sides, axis=1)]


class Patches(NamedTuple):
    """Patch i is `source[starts[i] + offsets]`. Entries that are alike should come in eights."""

    source: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
