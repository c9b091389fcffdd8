"""k-means under the L1 distance, on orbits of centres."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.boundaries.wide.nearest import nearest_centres
from napari_emseg.boundaries.wide.symmetry import Patches, Symmetry
from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress
from napari_emseg.core.threads import in_threads


class PatchSource(NamedTuple):
    """Bytes from which a patch can be cut around any corner of a volume.

    Attributes:
        planes: (plane, z, y, x) uint8, mirrored out by half a patch: the image, and then
            perhaps the edges along z, y and x.
        points: The places of a patch's entries.
    """

    planes: np.ndarray
    points: np.ndarray

    @property
    def corners(self) -> tuple[int, ...]:
        """The shape of the volume's corners."""
        return tuple(np.subtract(self.planes.shape[1:], self.points.max(axis=0)).tolist())

    def patches(self, corners: np.ndarray) -> Patches:
        """Those around these flat indices of corners."""
        voxels = (self.points + self.points.max(axis=0) + 1) // 2
        plane = (self.points % 2 == 0) @ (1, 2, 3)
        offsets = np.ravel_multi_index((plane, *voxels.T), self.planes.shape)
        starts = np.ravel_multi_index(
            np.unravel_index(corners, self.corners), self.planes.shape[1:]
        )
        return Patches(self.planes.reshape(-1), offsets, starts)


def in_eights(points: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """The order that puts neighbouring entries of one kind together, which keeps bounds tight."""
    cells = (points + sides) // 4
    return np.lexsort((*cells.T[::-1], (points % 2 == 0) @ (1, 2, 3)))


def random_patches(patches: Patches, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, entry), to start from."""
    starts = rng.choice(patches.starts, count, replace=count > len(patches.starts))
    return patches.source[starts[:, None] + patches.offsets]


class Round(NamedTuple):
    """The new first centre of each orbit, and the old mean distance."""

    firsts: np.ndarray
    distance: float


def improve(
    field: PatchSource,
    corners: np.ndarray,
    firsts: np.ndarray,
    symmetry: Symmetry,
    rng: np.random.Generator,
    device: str,
    progress: Progress,
) -> Round:
    """Assign each patch, turn it back to its orbit's first centre, and take the medians there.

    An orbit that gets no patch starts again from a random one.
    """
    patches, size = field.patches(corners), symmetry.count
    centres = symmetry.turned(firsts, field.points)
    channels, distances = nearest_centres(patches, centres, size, device, progress)
    tied = channels >= len(centres)
    orbits, turns = np.where(tied, channels - len(centres), channels // size), channels % size
    # A tie does not say which turns are nearest. Symmetric patches are few, but in padding or in a
    # single section they are all there is.
    for at in np.flatnonzero(tied)[:: max(np.count_nonzero(tied) // 2000, 1)]:
        row = patches.source[patches.starts[at] + patches.offsets].astype(np.int16)
        first = int(orbits[at]) * size
        turns[at], tied[at] = (
            np.abs(centres[first : first + size] - row).sum(axis=1).argmin(),
            False,
        )
    turned_offsets = patches.offsets[symmetry.moves(field.points)]
    improved = random_patches(patches, len(firsts), rng)
    counts = np.bincount(orbits, minlength=len(firsts))
    members = np.split(np.argsort(orbits, kind="stable"), np.cumsum(counts)[:-1])

    def update(orbit: int) -> None:
        own = members[orbit][~tied[members[orbit]]]
        if len(own):
            _medians(
                patches.source, turned_offsets, patches.starts[own], turns[own], improved[orbit]
            )

    in_threads(update, range(len(firsts)))
    return Round(improved, float(distances.mean()))


@kernel()
def _medians(
    source: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    turns: np.ndarray,
    result: np.ndarray,
) -> None:
    counts = np.zeros((len(result), 256), np.uint32)
    for i in range(len(starts)):
        own = offsets[turns[i]]
        for k in range(len(own)):
            counts[k, source[np.uint64(starts[i] + own[k])]] += 1
    for k in range(len(result)):
        value, seen = 0, counts[k, 0]
        while 2 * seen < len(starts):
            value += 1
            seen += counts[k, value]
        result[k] = value
