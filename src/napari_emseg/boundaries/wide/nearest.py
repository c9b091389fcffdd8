"""The nearest centre to each patch by L1 distance: exactly, and mostly without measuring it."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from napari_emseg.boundaries.gpu_drivers import plain_cpu
from napari_emseg.boundaries.wide.differences import (
    LANES,
    ROWS,
    at_most,
    block_distances,
    centres_per_block,
    instruction_sets,
    pair_distance,
)
from napari_emseg.boundaries.wide.symmetry import STAGE, Patches
from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress
from napari_emseg.core.threads import in_threads_reporting

_BATCH = 32
_PER_REPORT = 16_384


def nearest_centres(
    patches: Patches,
    centres: np.ndarray,
    orbit: int,
    device: str,
    progress: Progress,
    *,
    bounded: bool = True,
    instructions: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's uint16 channel, and its distance. The earlier of two orbits wins a tie.

    Args:
        centres: (centre, entry) uint8, in orbits of `orbit`.
        bounded: Whether to skip the centres that a lower bound rules out. The result is the same.
    """
    if not plain_cpu(device):
        from napari_emseg.boundaries.wide import on_torch

        return on_torch.nearest_centres(patches, centres, orbit, device, progress)
    instructions = instructions or instruction_sets()[0]
    if instructions not in instruction_sets():
        raise ValueError(f"this processor lacks {instructions}")
    lanes = (0,) * LANES[instructions]
    whole = np.pad(np.ascontiguousarray(centres), [(0, 0), (0, -centres.shape[1] % 64)])
    compared, slack = whole, 0
    if bounded:
        compared = np.empty((len(whole), whole.shape[1] // 8), np.uint8)
        slack = max(map(_coarsen, whole, compared))
    padded = np.pad(compared, [(0, -len(whole) % 64), (0, 0)])
    packed = padded.reshape(-1, centres_per_block(len(lanes)), compared.shape[1] // 8, 8)
    packed = np.ascontiguousarray(packed.swapaxes(1, 2))
    channels, distances = (np.empty(len(patches.starts), kind) for kind in (np.uint16, np.int32))

    def work(first: int) -> None:
        part = slice(first, first + _PER_REPORT)
        some = patches._replace(starts=patches.starts[part])
        _search(*some, whole, packed, slack, orbit, channels[part], distances[part], lanes)

    in_threads_reporting(work, range(0, len(channels), _PER_REPORT), STAGE, progress)
    return channels, distances


@kernel()
def _coarsen(row: np.ndarray, means: np.ndarray) -> np.int64:
    """Fill in the rounded mean of each eight entries, and return what the rounding lost in all."""
    words, lost = row.view(np.uint64), np.int64(0)
    for i in range(len(means)):
        odd = np.uint64(0x00FF00FF00FF00FF)
        pairs = (words[i] & odd) + (words[i] >> np.uint64(8) & odd)
        total = np.int64(pairs * np.uint64(0x0001000100010001) >> np.uint64(48))
        means[i] = total + 4 >> 3
        lost += abs(total - (total + 4 & ~7))
    return lost


@kernel()
def _search(
    source: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    centres: np.ndarray,
    packed: np.ndarray,
    slack: int,
    orbit: int,
    channels: np.ndarray,
    distances: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """`packed` holds the centres themselves, or their means of eight.

    Eight times the distance between means, less what rounding lost, is at most the true distance.
    """
    entries, scale = centres.shape[1], centres.shape[1] // (8 * packed.shape[1])
    rows, lost = np.zeros((_BATCH, entries), np.uint8), np.zeros(_BATCH, np.int64)
    compared = rows if scale == 1 else np.zeros((_BATCH, entries // 8), np.uint8)
    bounds = np.empty((_BATCH, len(packed) * packed.shape[2]), np.int32)
    for first in range(0, len(starts), _BATCH):
        count = min(_BATCH, len(starts) - first)
        for i in range(count):
            start, row = starts[first + i], rows[i]
            for k in range(len(offsets)):
                row[k] = source[np.uint64(start + offsets[k])]
            if scale > 1:
                lost[i] = _coarsen(row, compared[i]) + slack
        for block in range(len(packed)):
            for i in range(0, count, ROWS):
                block_distances(compared, i, packed, block, bounds, lanes)
        bounds[:, len(centres) :] = 2**30
        for i in range(count):
            channels[first + i], distances[first + i] = _best(
                rows[i], centres, bounds[i], scale, lost[i], orbit, lanes
            )


@kernel()
def _best(
    row: np.ndarray,
    centres: np.ndarray,
    bounds: np.ndarray,
    scale: int,
    lost: int,
    orbit: int,
    lanes: tuple[int, ...],
) -> tuple[int, int]:
    lowest = np.int32(2**30)
    for k in range(len(bounds)):
        lowest = min(lowest, bounds[k])
    at = 0
    while not at_most(bounds, at, lowest):
        at += 64
    # The centre with the lowest bound is seldom far from the best, and rules out most others.
    likely = at + trailing_zeros(at_most(bounds, at, lowest))
    least = pair_distance(row, 0, centres, likely * len(row), len(row), lanes)
    best, tied, shift = -1, False, 3 if scale > 1 else 0
    for at in range(0, len(bounds), 64):
        open_ = at_most(bounds, at, least + lost >> shift)
        while open_:
            centre = at + trailing_zeros(open_)
            open_ &= open_ - 1
            distance = pair_distance(row, 0, centres, centre * len(row), len(row), lanes)
            if distance < least or (distance == least and best < 0):
                best, least, tied = centre, distance, False
            elif distance == least and centre // orbit == best // orbit:
                tied = True
    return len(centres) + best // orbit if tied else best, least
