"""Sparse convolution: each corner adds its channel's window of weights to the edges around it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from napari_emseg.core.blocks import Box, blocks
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.simd import add_rows
from napari_emseg.core.threads import core_count, in_threads

_CACHED_VOXELS = 60_000  # a block's edges, 12 bytes a voxel, stay in the second-level cache


class _Block(NamedTuple):
    """A box of corners in the order of their channels, so that a window is fetched only once."""

    reach: Box
    channels: np.ndarray
    places: np.ndarray


class SparseConvolution:
    """The linear map from (channel, *window, 3) weights to (z, y, x, 3) scores, and its transpose.

    Args:
        features: uint16 volumes of channels, all counted in one range. They cover the corners of
            the voxels, and `window / 2 - 1` more on every side.
    """

    def __init__(
        self, features: Sequence[np.ndarray], window: Sequence[int], channels: int
    ) -> None:
        self._window, self._channels = tuple(window), channels
        corners, rim = features[0].shape, np.subtract(window, 1)
        self._outer = (*np.add(corners, rim), 3)
        self._inner = tuple(slice(r, n) for r, n in zip(rim, corners, strict=True))
        side = round(_CACHED_VOXELS ** (1 / 3))
        core = [-(-n // -(-n // max(side - r, 24))) for n, r in zip(corners, rim, strict=True)]
        self._buffer = (*np.add(core, rim), 3)

        def arrange(box: Box) -> _Block:
            found = np.stack([volume[box] for volume in features])
            places = np.ravel_multi_index((*np.indices(found.shape[1:]), 0), self._buffer)
            order = np.argsort(found.ravel(), kind="stable")
            reach = tuple(slice(s.start, s.stop + r) for s, r in zip(box, rim, strict=True))
            return _Block(
                reach, found.ravel()[order], places.ravel()[order % places.size].astype(np.int32)
            )

        self._blocks = in_threads(arrange, [b.core for b in blocks(corners, core, (0, 0, 0))])
        if max(int(block.channels[-1]) for block in self._blocks) >= channels:
            raise ValueError("a feature has no weights")
        self._row = (0,) * (3 * window[2])

    def forward(self, weights: np.ndarray, stage: str, progress: Progress) -> np.ndarray:
        """The scores."""
        weights = np.ascontiguousarray(weights, np.float32).reshape(
            self._channels, *self._window, 3
        )

        def scatter(block: _Block) -> np.ndarray:
            buffer = np.zeros(self._buffer, np.float32)
            _sweep(buffer, weights, block.channels, block.places, True, self._row)
            return buffer

        scores, batch = np.zeros(self._outer, np.float32), 16 * core_count()
        for first in range(0, len(self._blocks), batch):
            progress(Report(stage, first / len(self._blocks)))
            some = self._blocks[first : first + batch]
            for block, buffer in zip(some, in_threads(scatter, some), strict=True):
                scores[block.reach] += buffer[_from_zero(block.reach)]
        return scores[self._inner]

    def backward(self, slopes: np.ndarray) -> np.ndarray:
        """The gradient for the weights, given that for the scores."""
        padded = np.zeros(self._outer, np.float32)
        padded[self._inner] = slopes
        gradient = np.zeros((self._channels, *self._window, 3), np.float32)
        # Each thread has channels of its own, so none needs a copy of the gradient.
        sample = np.concatenate([block.channels[::97] for block in self._blocks])
        cuts = np.quantile(sample, np.arange(1, core_count()) / core_count()).astype(int).tolist()

        def gather(span: tuple[int, int]) -> None:
            buffer = np.zeros(self._buffer, np.float32)
            for block in self._blocks:
                own = slice(*np.searchsorted(block.channels, np.array(span, np.uint16)))
                buffer[_from_zero(block.reach)] = padded[block.reach]
                _sweep(buffer, gradient, block.channels[own], block.places[own], False, self._row)

        in_threads(gather, zip([0, *cuts], [*cuts, self._channels], strict=True))
        return gradient


def _from_zero(box: Box) -> Box:
    return tuple(slice(side.stop - side.start) for side in box)


@njit(nogil=True, cache=True)
def _sweep(
    buffer: np.ndarray,
    table: np.ndarray,
    channels: np.ndarray,
    places: np.ndarray,
    forward: bool,
    row: Any,
) -> None:
    """Add each channel's window in `table` to its places in `buffer`, or the other way round."""
    depth, height = table.shape[1:3]
    line, plane, sheet = buffer[0, 0].size, buffer[0].size, table[0, 0].size
    for i in range(len(channels)):
        for z in range(depth):
            near, own = places[i] + z * plane, (np.int64(channels[i]) * depth + z) * sheet
            if forward:
                add_rows(buffer, near, line, table, own, len(row), height, row)
            else:
                add_rows(table, own, len(row), buffer, near, line, height, row)
