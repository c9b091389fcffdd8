"""Learning the pooling layer: feature selection, and sparse multiclass logistic regression."""

import itertools

import numpy as np

from napari_emseg.boundaries.wide.lbfgs import minimise
from napari_emseg.boundaries.wide.pooling import UNIT, Pooling, Selection, window_places
from napari_emseg.boundaries.wide.symmetry import Symmetry
from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.threads import in_threads, in_threads_reporting

STAGE = "Learning to pool"
_ITERATIONS = 30
_L2 = 30.0
_CHUNK = 1024
_MOST_PAIRS = 300_000_000  # 4 bytes each


class Examples:
    """Corners with their joint classes, in a volume of primary features."""

    def __init__(
        self,
        primary: np.ndarray,
        orbits: int,
        symmetry: Symmetry,
        reach: tuple[int, ...],
        corners: np.ndarray,
        classes: np.ndarray,
    ) -> None:
        padded = symmetry.mirrored_out(primary, orbits, reach)
        self.orbits, self.symmetry, self.reach, self.classes = orbits, symmetry, reach, classes
        self.channels = padded.ravel()
        self.starts = np.ravel_multi_index(np.unravel_index(corners, primary.shape), padded.shape)
        self.offsets = np.ravel_multi_index((window_places(reach) + reach).T, padded.shape)


def select(examples: Examples, orbits: int, count: int, progress: Progress) -> Selection:
    """For each orbit of classes, the `count` features that correlate most with its first class.

    Every example is turned so that its class is the first of its orbit.
    """
    symmetry, size = examples.symmetry, examples.symmetry.count
    action = symmetry.action(examples.orbits)
    back = np.argsort(action, axis=1).astype(np.uint16)
    offsets = examples.offsets[symmetry.moves(window_places(examples.reach))]
    shares = np.bincount(examples.channels, minlength=action.shape[1])[action].mean(axis=0) + 0.5
    shares = (shares / shares.sum()).astype(np.float32)[:, None]
    count = min(count, action.shape[1] * offsets.shape[1])
    features = np.empty((orbits, count), np.int32)

    def choose(orbit: int) -> None:
        own = np.flatnonzero(examples.classes // size == orbit)
        found = _count(
            examples.channels, examples.starts[own], examples.classes[own] % size, offsets, back
        ).T
        correlation = np.abs(found - len(own) * shares) / np.sqrt(shares * (1 - shares))
        features[orbit] = np.sort(np.argpartition(-correlation.ravel(), count - 1)[:count])

    in_threads_reporting(choose, range(orbits), "Selecting features", progress)
    return Selection(symmetry, examples.orbits, examples.reach, features)


class Likelihood:
    """The summed log loss of (orbit, selected + 1) weights, with biases last, and its gradient.

    The pairs of class and feature that are present at each example are listed once, beforehand.
    If they would not fit in memory, only every few examples are used.
    """

    def __init__(self, examples: Examples, selection: Selection) -> None:
        (pairs, starts), self._size = selection.index(), selection.symmetry.count
        self.shape = (len(selection.features), selection.features.shape[1] + 1)
        halves = np.stack(np.divmod(pairs, self.shape[1] - 1), axis=1).astype(np.uint16)
        entries = halves.view(np.uint32)[:, 0]

        def listed(part: slice) -> tuple[np.ndarray, ...]:
            found = _present(
                examples.channels, examples.starts[part], examples.offsets, starts, entries
            )
            return found[0].view(np.uint16), found[1], examples.classes[part]

        total = len(examples.starts)
        trial = listed(slice(None, None, max(total // _CHUNK, 1)))
        step = int(trial[1][-1] / max(len(trial[2]), 1) * total // _MOST_PAIRS) + 1
        parts = [slice(at, at + step * _CHUNK, step) for at in range(0, total, step * _CHUNK)]
        self._chunks = in_threads(listed, parts)
        self.examples = sum(len(chunk[2]) for chunk in self._chunks)

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        weights = free.reshape(self.shape).astype(np.float32)
        rows = np.arange(len(weights), dtype=np.uint32).repeat(self._size) * np.uint32(
            self.shape[1]
        )

        def of_chunks(chunks: list[tuple[np.ndarray, ...]]) -> tuple[float, np.ndarray]:
            loss, gradient = 0.0, np.zeros(self.shape)
            for pairs, bounds, classes in chunks:
                scores = np.tile(weights[:, -1].repeat(self._size), (len(classes), 1))
                _add_weights(scores, weights.ravel(), rows, pairs, bounds)
                scores -= scores.max(axis=1, keepdims=True)
                true = np.arange(len(classes)), classes
                loss -= scores[true].sum(dtype=float)
                totals = np.exp(scores, out=scores).sum(axis=1, keepdims=True)
                loss += np.log(totals).sum(dtype=float)
                scores /= totals
                scores[true] -= 1
                _add_slopes(scores, gradient.ravel(), rows, pairs, bounds)
                gradient[:, -1] += scores.sum(axis=0).reshape(len(weights), -1).sum(axis=1)
            return loss, gradient.ravel()

        found = in_threads(of_chunks, [self._chunks[first::8] for first in range(8)])
        return sum(loss for loss, _ in found), np.sum([gradient for _, gradient in found], axis=0)


def learn_pooling(examples: Examples, orbits: int, selected: int, progress: Progress) -> Pooling:
    """Select the features, and fit their weights."""
    selection = select(examples, orbits, selected, progress)
    progress(Report(STAGE, 0.0))
    likelihood, steps = Likelihood(examples, selection), itertools.count(1)
    scales, l2 = np.ones(likelihood.shape), np.full(likelihood.shape, _L2)

    def after_step(*_: object) -> bool:
        done = next(steps) / _ITERATIONS
        progress(Report(STAGE, done))
        return done >= 1

    free = minimise(likelihood, scales.ravel(), np.zeros(l2.size), l2.ravel(), after_step)
    weights = np.clip(np.rint(free * UNIT), -32767, 32767).astype(np.int16)
    return Pooling(selection, weights.reshape(likelihood.shape))


@kernel()
def _count(
    channels: np.ndarray,
    starts: np.ndarray,
    turns: np.ndarray,
    offsets: np.ndarray,
    back: np.ndarray,
) -> np.ndarray:
    counts = np.zeros((offsets.shape[1], back.shape[1]), np.float32)
    for i, turn in enumerate(turns):
        for place in range(len(counts)):
            counts[place, back[turn, channels[starts[i] + offsets[turn, place]]]] += 1
    return counts


@kernel()
def _present(
    channels: np.ndarray,
    corners: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The entries of the features around each corner, and where each corner's start."""
    spans = np.empty((len(corners) * len(offsets), 2), np.int32)
    for i, corner in enumerate(corners):
        for place, offset in enumerate(offsets):
            feature = np.int64(channels[corner + offset]) * len(offsets) + place
            row = i * len(offsets) + place
            spans[row, 0], spans[row, 1] = starts[feature], starts[feature + 1]
    listed, at = np.empty((spans[:, 1] - spans[:, 0]).sum(), np.uint32), 0
    bounds = np.zeros(len(corners) + 1, np.int64)
    for row in range(len(spans)):
        for k in range(spans[row, 0], spans[row, 1]):
            listed[at] = entries[k]
            at += 1
        bounds[row // len(offsets) + 1] = at
    return listed, bounds


@kernel()
def _add_weights(
    scores: np.ndarray, weights: np.ndarray, rows: np.ndarray, pairs: np.ndarray, bounds: np.ndarray
) -> None:
    for i in range(len(scores)):
        own, listed = scores[i], pairs[2 * bounds[i] : 2 * bounds[i + 1]]
        for k in range(len(listed) // 2):
            own[listed[2 * k]] += weights[np.uint64(rows[listed[2 * k]] + listed[2 * k + 1])]


@kernel()
def _add_slopes(
    slopes: np.ndarray,
    gradient: np.ndarray,
    rows: np.ndarray,
    pairs: np.ndarray,
    bounds: np.ndarray,
) -> None:
    for i in range(len(slopes)):
        own, listed = slopes[i], pairs[2 * bounds[i] : 2 * bounds[i + 1]]
        for k in range(len(listed) // 2):
            gradient[np.uint64(rows[listed[2 * k]] + listed[2 * k + 1])] += own[listed[2 * k]]
