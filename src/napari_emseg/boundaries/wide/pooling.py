"""The pooled features: the joint class of image and labels that the primary features point to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from napari_emseg.boundaries.wide.symmetry import Symmetry, grid
from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress
from napari_emseg.core.simd import prefetch
from napari_emseg.core.threads import in_threads_reporting

STAGE = "Pooling features"
UNIT = 1024
"""Weights are whole multiples of 1 / `UNIT`, so that sums are exact in any order."""
_MOST_CLASSES, _MOST_PAIRS, _WIDEST_REACH = 14_000, 250_000_000, 4


@dataclass(frozen=True, eq=False)
class Selection:
    """The features that each class depends on. A feature is a channel at a place in the window.

    Attributes:
        primary: The orbits of the primary features.
        reach: The window spans this many corners to each side.
        features: (orbit, selected) int32, `channel * places + place`, for an orbit's first class.
    """

    symmetry: Symmetry
    primary: int
    reach: tuple[int, ...]
    features: np.ndarray

    @property
    def places(self) -> np.ndarray:
        """(place, 3) steps from the middle corner, in raster order."""
        return window_places(self.reach)

    def index(self) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of class and feature as `class * selected + rank`, sorted by feature, and
        where each feature's pairs start.
        """
        action, moves = self.symmetry.action(self.primary), self.symmetry.moves(self.places)
        channels, places = np.divmod(self.features, moves.shape[1])
        turned = (
            action[:, channels].astype(np.int32) * moves.shape[1]
            + moves.astype(np.int32)[:, places]
        )
        return _sorted_by(
            np.ascontiguousarray(turned.swapaxes(0, 1)).ravel(), action.shape[1] * moves.shape[1]
        )


def window_places(reach: Sequence[int]) -> np.ndarray:
    """(place, 3) steps from the middle corner, in raster order."""
    return grid(*(np.arange(-r, r + 1) for r in reach))


@dataclass(frozen=True, eq=False)
class Pooling:
    """`weights` is (orbit, selected + 1) int16, with each orbit's bias last."""

    selection: Selection
    weights: np.ndarray

    def pool(self, primary: np.ndarray, progress: Progress) -> np.ndarray:
        """The likeliest class at each corner, as uint16 channels."""
        selection, size = self.selection, self.selection.symmetry.count
        (pairs, starts), width = selection.index(), 2 * selection.reach[2] + 1
        classes, ranks = np.divmod(pairs, selection.features.shape[1])
        biases = self.weights[:, -1].astype(np.int32).repeat(size)
        # The pairs of one row of the window are handled together, with no look-up for each place.
        behind = (width - 1 - np.arange(len(starts) - 1, dtype=np.int32) % width).repeat(
            np.diff(starts)
        )
        weights = self.weights[classes // size, ranks].astype(np.int32)
        slots = behind * len(biases) + classes
        # Where both fit in 32 bits, twice as many pairs stay in the cache.
        kind: type[np.signedinteger] = np.int32 if width * len(biases) < 2**15 else np.int64
        entries = slots.astype(kind) << 16 | weights & 0xFFFF
        rows = np.ascontiguousarray(starts[::width])
        padded = selection.symmetry.mirrored_out(primary, selection.primary, selection.reach)
        pooled = np.empty(primary.shape, np.uint16)

        def work(z: int) -> None:
            _pool_section(
                padded[z : z + 2 * selection.reach[0] + 1], rows, entries, biases, size, pooled[z]
            )

        in_threads_reporting(work, range(len(pooled)), STAGE, progress)
        return pooled

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a model file keeps."""
        arrays = {"pooling/features": self.selection.features, "pooling/weights": self.weights}
        return {"reach": self.selection.reach}, arrays

    @classmethod
    def from_state(
        cls,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        symmetry: Symmetry,
        primary: int,
    ) -> Self:
        """The inverse of `state`, or `ValueError`. The kernel checks no index, so this must."""
        features, weights = arrays["pooling/features"], arrays["pooling/weights"]
        reach = tuple(map(int, settings["reach"]))
        if not (
            len(reach) == 3
            and all(0 <= side <= _WIDEST_REACH for side in reach)
            and (features.dtype, features.ndim, weights.dtype) == (np.int32, 2, np.int16)
            and weights.shape == (len(features), features.shape[1] + 1)
            and len(features) * (symmetry.count + 1) <= _MOST_CLASSES
            and 0 < features.size * symmetry.count <= _MOST_PAIRS
            and 0
            <= features.min()
            <= features.max()
            < primary * (symmetry.count + 1) * len(window_places(reach))
        ):
            raise ValueError("the pooling layer is not sound")
        symmetry.moves(window_places(reach))
        return cls(Selection(symmetry, primary, reach, features), weights)


@kernel()
def _sorted_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    starts, order = np.zeros(count + 2, np.int32), np.empty(len(keys), np.int32)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    for i, key in enumerate(keys):
        order[starts[key + 1]] = i
        starts[key + 1] += 1
    return order, starts[:-1]


@kernel()
def _pool_section(
    slab: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    biases: np.ndarray,
    size: int,
    pooled: np.ndarray,
) -> None:
    depth, classes = len(slab), len(biases)
    height, rim = slab.shape[1] - len(pooled) + 1, slab.shape[2] - pooled.shape[1]
    # The scores of the corners in reach slide along a buffer, and move back when it runs out.
    scores = np.zeros((4 * rim + 2) * classes, np.int32)
    spans = np.empty((depth * height, 2), np.uint64)
    for y in range(len(pooled)):
        scores[:], at = 0, 0
        for x in range(slab.shape[2]):
            near = scores[at:]
            for dz in range(depth):
                for dy in range(height):
                    row = (np.int64(slab[dz, y + dy, x]) * depth + dz) * height + dy
                    spans[dz * height + dy, 0], spans[dz * height + dy, 1] = (
                        rows[row],
                        rows[row + 1],
                    )
                    prefetch(entries, rows[row])
            for line in range(len(spans)):
                for k in range(spans[line, 0], spans[line, 1]):
                    near[np.uint64(entries[k] >> 16)] += np.int16(entries[k])
            if x >= rim:
                pooled[y, x - rim] = _likeliest(near, biases, size)
            at += classes
            if at + (rim + 1) * classes > len(scores):
                for k in range(rim * classes):
                    scores[k] = scores[at + k]
                scores[rim * classes :], at = 0, 0


@kernel()
def _likeliest(scores: np.ndarray, biases: np.ndarray, size: int) -> int:
    top, first = np.int32(-(2**31)), np.int32(len(biases))
    for k in range(len(biases)):
        scores[k] += biases[k]
        top = max(top, scores[k])
    for k in range(len(biases)):
        first = min(first, np.int32(k) if scores[k] == top else np.int32(len(biases)))
    for k in range(first + 1, (first // size + 1) * size):
        if scores[k] == top:
            return int(len(biases) + first // size)
    return int(first)
