"""Cubes of the volumes around decision points, as they are or augmented."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.graph.local.points import FragmentVolumes

RADIUS = 16
SIDE = 2 * RADIUS + 1
OTHER, FIRST, SECOND, OUTSIDE = range(4)
_WIDEST_STEP = 2
T = TypeVar("T")


class Windows:
    """A batch of (edge, `SIDE`, `SIDE`, `SIDE`) arrays, whose cubic cells have a voxel's volume.

    Attributes:
        parts: `FIRST` and `SECOND` on the edge's regions; without a swap, the smaller is first.
        levels: The uint8 boundary map. Like `image`, it repeats beyond the volume's faces.
        sizes: (edge, 2), the volumes of the whole regions.

    Args:
        augment: Which of swap, isometry and jitter to draw from `rng` for each edge.
    """

    def __init__(
        self,
        volumes: FragmentVolumes,
        table: np.ndarray,
        pairs: np.ndarray,
        sizes: np.ndarray,
        points: np.ndarray,
        augment: Collection[str],
        rng: np.random.Generator,
    ) -> None:
        count, self._volumes, self._table = len(pairs), volumes, table.astype(np.uint32)
        swapped = (sizes[:, 0] > sizes[:, 1]) ^ (rng.random(count) < 0.5 * ("swap" in augment))
        self._pairs = np.where(swapped[:, None], pairs[:, ::-1], pairs).astype(np.int64)
        self.sizes = np.where(swapped[:, None], sizes[:, ::-1], sizes)
        self._points = points + rng.integers(-1, 2, (count, 3)) * ("jitter" in augment)
        turns = rng.random((count, 4)) < 0.5 * ("isometry" in augment)
        self._signs, self._transposed = 1 - 2 * turns[:, :3], turns[:, 3]
        self._shared: dict[Any, Any] = {}
        self.parts, self.levels, self.image = self.sampled(1)

    def __len__(self) -> int:
        return len(self.parts)

    def sampled(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`parts`, `levels` and `image` on every `step`-th cell, and so over a wider cube."""
        assert step <= _WIDEST_STEP
        volumes, size = self._volumes, np.array(self._volumes.voxel_size)
        reach = np.rint(np.outer(step * np.cbrt(size.prod()) / size, np.arange(SIDE) - RADIUS))
        places = self._points[..., None] + self._signs[..., None] * reach.astype(np.int64)
        clamped = np.clip(places, 0, np.array(volumes.fragments.shape)[:, None] - 1)
        shape = (len(places), SIDE, SIDE, SIDE)
        parts, levels, image = (np.empty(shape, kind) for kind in (np.uint8, np.uint8, np.float32))
        inside = places == clamped
        _gather(*volumes[:3], self._table, self._pairs, clamped, inside, parts, levels, image)
        for array in (parts, levels, image):
            array[self._transposed] = array[self._transposed].swapaxes(2, 3)
        return parts, levels, image

    @property
    def boundary(self) -> np.ndarray:
        """`levels` as float32 from 0 to 1."""
        return self.shared(_as_floats)

    @property
    def masks(self) -> np.ndarray:
        """(edge, 2, z, y, x) bool: the two regions."""
        return self.shared(_as_masks)

    def shared(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(self, *arguments)`, worked out once for all the groups that need it."""
        if function not in self._shared:
            self._shared[function] = function(self, *arguments)
        return self._shared[function]


def reach_of(voxel_size: Sequence[float]) -> list[int]:
    """The voxels, along each axis, from a decision point to the rim of its widest window."""
    size = np.array(voxel_size)
    return np.ceil(_WIDEST_STEP * RADIUS * np.cbrt(size.prod()) / size).astype(int).tolist()


def _as_floats(windows: Windows) -> np.ndarray:
    return windows.levels * np.float32(1 / 255)


def _as_masks(windows: Windows) -> np.ndarray:
    return np.stack([windows.parts == FIRST, windows.parts == SECOND], axis=1)


def middle(array: np.ndarray, radius: int, step: int = 1) -> np.ndarray:
    """The cube of `radius` around the middle of the last three axes."""
    span = slice(array.shape[-1] // 2 - radius, array.shape[-1] // 2 + radius + 1, step)
    return array[..., span, span, span]


@kernel(allocates=False)
def _gather(
    fragments: np.ndarray,
    membranes: np.ndarray,
    grey: np.ndarray,
    table: np.ndarray,
    pairs: np.ndarray,
    places: np.ndarray,
    inside: np.ndarray,
    parts: np.ndarray,
    levels: np.ndarray,
    image: np.ndarray,
) -> None:
    for n in range(len(pairs)):
        first, second, across, within = pairs[n, 0], pairs[n, 1], places[n, 2], inside[n, 2]
        for i in range(SIDE):
            for j in range(SIDE):
                z, y, seen = places[n, 0, i], places[n, 1, j], inside[n, 0, i] & inside[n, 1, j]
                for k in range(SIDE):
                    x = np.uint64(across[k])
                    region = table[fragments[z, y, x]]
                    part = FIRST * (region == first) + SECOND * (region == second)
                    parts[n, i, j, k] = part if seen & within[k] else OUTSIDE
                    levels[n, i, j, k], image[n, i, j, k] = membranes[z, y, x], grey[z, y, x]
