"""The boundary classifier: logistic regression for each edge, over a window of sparse features.

Its convolution is sparse: each corner adds its channel's window of weights to the edges around it.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.boundaries.gpu_drivers import plain_cpu
from napari_emseg.boundaries.wide.symmetry import Symmetry, edge_points
from napari_emseg.core.blocks import Box, blocks
from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.simd import add_rows
from napari_emseg.core.threads import core_count, in_threads

STAGE = "Training the classifier"
_CACHED_VOXELS = 60_000  # a block's edges, 12 bytes a voxel, stay in the second-level cache


class Tying:
    """How the few free weights fill the windows of all channels, so that the result is covariant.

    The free weights are a window for each orbit, a symmetric window for its tie, and a bias for
    the edges along each kind of axis.

    Args:
        orbits: Their number in each layer of features.
    """

    def __init__(self, symmetry: Symmetry, orbits: Sequence[int], window: Sequence[int]) -> None:
        self.symmetry, self.orbits, self.window = symmetry, list(orbits), tuple(window)
        points = edge_points(window)
        self._slots = np.ravel_multi_index(
            (*((points + window) // 2).T, (points % 2).argmin(axis=1)), (*window, 3)
        )
        self._moves = symmetry.moves(points)
        self._rings = np.unique(self._moves.min(axis=0), return_inverse=True)[1]
        self._axes = np.array({48: [0, 0, 0], 16: [0, 1, 1], 8: [0, 1, 2]}[symmetry.count])
        self.per_orbit = len(points) + int(self._rings.max()) + 1
        self.biases = int(self._axes.max()) + 1
        self.size = sum(orbits) * self.per_orbit + self.biases
        sizes = [count * (symmetry.count + 1) for count in orbits]
        self.channels, self._starts = sum(sizes), np.cumsum([0, *sizes[:-1]]).tolist()
        # Each orbit's first channel, and that of its tie.
        layers = list(zip(self._starts, orbits, strict=True))
        self._firsts = np.concatenate([at + symmetry.count * np.arange(n) for at, n in layers])
        self._ties = np.concatenate([at + symmetry.count * n + np.arange(n) for at, n in layers])

    def map_tasks(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(channel, window * 3) float32, and the three biases."""
        rows = free[: -self.biases].astype(np.float32).reshape(-1, self.per_orbit)
        own, tied = np.split(np.pad(rows, [(0, 0), (0, 1)]), [len(self._slots)], axis=1)
        table = np.zeros((self.channels, 3 * math.prod(self.window)), np.float32)
        for turn, moved in enumerate(self._moves):
            table[(self._firsts + turn)[:, None], self._slots[moved]] = own
        table[self._ties[:, None], self._slots] = tied[:, self._rings]
        return table, free[-self.biases :][self._axes].astype(np.float32)

    def gathered(self, table: np.ndarray, biases: np.ndarray) -> np.ndarray:
        """The transpose of `map_tasks`."""
        table = table.reshape(self.channels, -1)
        own = np.zeros((len(self._firsts), len(self._slots)))
        for turn, moved in enumerate(self._moves):
            own += table[self._firsts + turn].take(self._slots[moved], axis=1)
        tied = [np.bincount(self._rings, row[self._slots]) for row in table[self._ties]]
        return np.concatenate([np.hstack([own, tied]).ravel(), np.bincount(self._axes, biases)])

    def convolution(self, features: Sequence[np.ndarray], device: str) -> Any:
        """The sparse convolution over each layer's channels on the corners of a volume."""
        margins = [side // 2 - 1 for side in self.window]
        volumes = [
            self.symmetry.mirrored_out(volume, orbits, margins) + np.uint16(start)
            for volume, orbits, start in zip(features, self.orbits, self._starts, strict=True)
        ]
        if plain_cpu(device):
            return SparseConvolution(volumes, self.window, self.channels)
        from napari_emseg.boundaries.wide import on_torch

        return on_torch.SparseConvolution(volumes, self.window, self.channels, device)


class LabelledFeatures(NamedTuple):
    """A volume's convolution, its edges' signed weights, and its middle section."""

    convolution: Any
    weights: np.ndarray
    section: np.ndarray


def log_loss(
    tying: Tying,
    volumes: Sequence[LabelledFeatures],
    free: np.ndarray,
    progress: Progress,
    *,
    dropout: float = 0.0,
    gradient: bool = True,
) -> tuple[float, np.ndarray]:
    """The weighted log loss summed over all edges, and its gradient or else the last scores.

    Args:
        dropout: The share of features to drop. What that would add to the loss is taken to second
            order: half the loss's curvature at a score, times the variance of that score.
    """
    (table, biases), loss, total = tying.map_tasks(free), 0.0, np.zeros(tying.size)
    for convolution, weights, _ in volumes:
        scores = convolution.forward(table, STAGE, progress)
        scores += biases
        variances = None
        if dropout:
            variances = convolution.forward(table**2 * (dropout / (1 - dropout)), STAGE, progress)
        slopes = np.empty_like(weights)
        section = partial(_section_loss, scores, weights, variances, slopes)
        loss += sum(in_threads(section, range(len(weights))))
        if gradient:
            by_weight = convolution.backward(slopes).reshape(table.shape)
            if variances is not None:
                curvatures = convolution.backward(variances).reshape(table.shape)
                by_weight += curvatures * table * (dropout / (1 - dropout))
            by_axis = slopes.sum(axis=0).reshape(-1, 3).sum(axis=0, dtype=float)
            total += tying.gathered(by_weight, by_axis)
    return loss, total if gradient else scores


def _section_loss(
    scores: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray | None,
    slopes: np.ndarray,
    z: int,
) -> float:
    """It fills in the `slopes`, and replaces any `variances` by the loss's curvatures."""
    margins, sizes = scores[z] * np.sign(weights[z]), np.abs(weights[z])
    small = np.exp(-np.abs(margins))
    wrong = np.where(margins > 0, small, 1) / (1 + small)
    losses, slopes[z] = np.log1p(small) - np.minimum(margins, 0), -weights[z] * wrong
    if variances is not None:
        curvatures = wrong * (1 - wrong)
        added = curvatures * variances[z] / 2
        losses += added
        slopes[z] += weights[z] * added * (2 * wrong - 1)
        variances[z] = sizes * curvatures
    return float((sizes * losses).sum(dtype=float))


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


@kernel()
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
