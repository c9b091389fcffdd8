"""The boundary classifier: logistic regression for each edge, over a window of sparse features."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from napari_emseg.boundaries.devices import plain_cpu
from napari_emseg.boundaries.method import Budget, LearningCurve
from napari_emseg.boundaries.wide.convolution import SparseConvolution
from napari_emseg.boundaries.wide.lbfgs import minimise
from napari_emseg.boundaries.wide.options import WideOptions
from napari_emseg.boundaries.wide.symmetry import Symmetry, edge_points
from napari_emseg.core.errors import StopTraining
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.threads import in_threads

STAGE = "Training the classifier"
_CHECK_EVERY = 5
_PATIENCE = 4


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

    def spread(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(channel, window * 3) float32, and the three biases."""
        rows = free[: -self.biases].astype(np.float32).reshape(-1, self.per_orbit)
        own, tied = np.split(np.pad(rows, [(0, 0), (0, 1)]), [len(self._slots)], axis=1)
        table = np.zeros((self.channels, 3 * math.prod(self.window)), np.float32)
        for turn, moved in enumerate(self._moves):
            table[(self._firsts + turn)[:, None], self._slots[moved]] = own
        table[self._ties[:, None], self._slots] = tied[:, self._rings]
        return table, free[-self.biases :][self._axes].astype(np.float32)

    def gathered(self, table: np.ndarray, biases: np.ndarray) -> np.ndarray:
        """The transpose of `spread`."""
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


class Labelled(NamedTuple):
    """A volume's convolution, its edges' signed weights, and its middle section."""

    convolution: Any
    weights: np.ndarray
    section: np.ndarray


def log_loss(
    tying: Tying,
    volumes: Sequence[Labelled],
    free: np.ndarray,
    progress: Progress,
    *,
    gradient: bool = True,
) -> tuple[float, np.ndarray]:
    """The weighted log loss summed over all edges, and its gradient or else the last scores."""
    (table, biases), loss, total = tying.spread(free), 0.0, np.zeros(tying.size)
    for convolution, weights, _ in volumes:
        scores = convolution.forward(table, STAGE, progress)
        slopes = np.empty_like(weights)

        def section_loss(
            z: int,
            scores: np.ndarray = scores,
            weights: np.ndarray = weights,
            slopes: np.ndarray = slopes,
        ) -> float:
            scores[z] += biases
            margins = scores[z] * np.sign(weights[z])
            small = np.exp(-np.abs(margins))
            slopes[z] = -weights[z] * np.where(margins > 0, small, 1) / (1 + small)
            return float(
                (np.abs(weights[z]) * (np.log1p(small) - np.minimum(margins, 0))).sum(dtype=float)
            )

        loss += sum(in_threads(section_loss, range(len(weights))))
        if gradient:
            by_axis = slopes.sum(axis=0).reshape(-1, 3).sum(axis=0, dtype=float)
            total += tying.gathered(convolution.backward(slopes), by_axis)
    return loss, total if gradient else scores


def fit(
    tying: Tying,
    training: Sequence[Labelled],
    held_out: Sequence[Labelled],
    options: WideOptions,
    budget: Budget,
    progress: Progress,
) -> np.ndarray:
    """The free weights that did best on `held_out`. `StopTraining` from `progress` ends early."""
    edges, unseen = (
        max(sum(np.count_nonzero(v.weights) for v in part), 1) for part in (training, held_out)
    )
    step, done, start = 0, 0.0, time.monotonic()
    checks: list[float] = []
    best: list[np.ndarray] = []

    def stay_cancellable(_: Report) -> None:
        progress(Report(STAGE, done))

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = log_loss(tying, training, free, stay_cancellable)
        return loss / edges, gradient / edges

    def validate(free: np.ndarray, curve: LearningCurve) -> LearningCurve:
        loss, scores = log_loss(tying, held_out, free, stay_cancellable, gradient=False)
        if loss < min(checks, default=math.inf):
            best[:] = [free]
        checks.append(loss)
        membranes = special.expit(-scores[len(scores) // 2, ..., 1:]).mean(axis=-1)
        return curve._replace(
            held_out_loss=loss / unseen, picture=(held_out[-1].section, membranes)
        )

    def after_step(free: np.ndarray, loss: float) -> bool:
        nonlocal step, done
        step += 1
        done = budget.spent(step, time.monotonic() - start)
        curve = LearningCurve(step, loss, of_all_data=True)
        if held_out and step % _CHECK_EVERY == 0:
            curve = validate(free, curve)
        try:
            progress(Report(STAGE, done, preview=curve))
        except StopTraining:
            return True
        stale = bool(checks) and len(checks) - 1 - int(np.argmin(checks)) >= _PATIENCE
        return done == 1 or (stale and budget.steps is None)

    # A weight that is used often has a steep gradient, and needs a short step.
    uses = sum(
        tying.gathered(
            v.convolution.backward(np.abs(v.weights)),
            np.abs(v.weights).sum(axis=(0, 1, 2), dtype=float),
        )
        for v in training
    )
    scales = np.sqrt(edges / (uses + 4 * options.l2 + 1) / (3 * math.prod(tying.window)))
    penalised = (np.arange(tying.size) < tying.size - tying.biases) / edges
    free = minimise(objective, scales, options.l1 * penalised, options.l2 * penalised, after_step)
    if held_out:
        validate(free, LearningCurve(step, 0.0))
    return best[0] if best else free
