"""Gradient boosting of oblivious trees, quick enough to repeat after every stroke."""

import math
from collections.abc import Iterator

import numpy as np
from numba import njit

from napari_emseg.boundaries.pixels.trees import DEPTH, LEAVES, Trees, softmax
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.simd import LANES, add_lanes
from napari_emseg.core.threads import in_threads

STAGE = "Fitting trees"
_BINS = 32
_RATE = 0.3
_SHRINKAGE = 3.0
_ROW_SHARE = 0.3
_TREES_PER_REPORT = 25


def boost(
    features: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
    progress: Progress,
    ensembles: int = 2,
) -> Trees:
    """Fit `count` trees to the weighted log loss.

    Each level of a tree chooses among a few random features, on a random share of the examples.
    A feature that was chosen before is offered more often.

    Args:
        features: (feature, example) int16.
        classes: Each example's class, from 0 without gaps.
        ensembles: The trees form this many, which are averaged, and grow on separate cores.
    """
    sample = np.sort(features[:, :: max(features.shape[1] // 2000, 1)], axis=1)
    edges = np.ascontiguousarray(sample[:, np.arange(1, _BINS) * sample.shape[1] // _BINS])
    bins = _binned(np.ascontiguousarray(features), edges)
    wanted = (np.arange(classes.max() + 1)[:, None] == classes).astype(np.float32)
    weights = (weights / weights.mean()).astype(np.float32)
    size, offers = -(-count // ensembles), min(math.isqrt(len(features)) + 1, 12)
    share = max(_ROW_SHARE, 1000 / len(classes))

    def ensemble(rng: np.random.Generator) -> Iterator[Trees]:
        asked, cut = np.empty((2, size, DEPTH), np.int16)
        leaves = np.empty((size, LEAVES, len(wanted)), np.float32)
        logits, favour = np.zeros_like(wanted), np.full(len(bins), 200 / len(bins))
        for tree in range(size):
            guess = softmax(logits.copy())
            pull, mass = weights * (wanted - guess), weights * guess * (1 - guess)
            rows = np.flatnonzero(rng.random(len(classes), np.float32) < share)
            offered = np.searchsorted(favour.cumsum(), rng.random((DEPTH, offers)) * favour.sum())
            offered = np.minimum(offered, len(bins) - 1)
            leaf = _choose_questions(bins, pull, mass, rows, offered, asked[tree], cut[tree])
            _newton_step(leaf, pull, mass, leaves[tree], logits)
            favour[asked[tree]] += 1
            if (tree + 1) % _TREES_PER_REPORT == 0 or tree + 1 == size:
                done = slice(tree + 1)
                yield Trees(asked[done], edges[asked[done], cut[done]], leaves[done] / ensembles)

    growing = [ensemble(own) for own in rng.spawn(ensembles)]
    for first in range(0, size, _TREES_PER_REPORT):
        progress(Report(STAGE, first / size))
        grown = in_threads(next, growing)
    return Trees(*map(np.concatenate, zip(*grown, strict=True)))


@njit(nogil=True, cache=True)
def _binned(features: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many of its feature's edges each value lies above."""
    bins = np.zeros(features.shape, np.uint8)
    for f in range(len(features)):
        values, counts = features[f], bins[f]
        for edge in edges[f]:
            for i in range(len(values)):
                counts[i] += np.uint8(values[i] > edge)
    return bins


@njit(nogil=True, cache=True)
def _choose_questions(
    bins: np.ndarray,
    pull: np.ndarray,
    mass: np.ndarray,
    rows: np.ndarray,
    offered: np.ndarray,
    asked: np.ndarray,
    cut: np.ndarray,
) -> np.ndarray:
    """Fill in each level's feature and bin, judged on `rows`, and return every example's leaf."""
    classes, examples = pull.shape
    width = (classes + LANES) // LANES * LANES
    # A row holds each class's gradient and then one curvature for them all, to be added at once.
    slopes = np.zeros((len(rows), width), np.float32)
    for k in range(classes):
        for i, row in enumerate(rows):
            slopes[i, k] = pull[k, row]
            slopes[i, classes] += mass[k, row]
    leaf, sums = np.zeros(examples, np.uint8), np.empty((LEAVES // 2, _BINS, width), np.float32)
    for level in range(DEPTH):
        best, nodes = -np.inf, sums[: 1 << level]
        for f in offered[level]:
            nodes[:] = 0
            values = bins[f]
            for lane in range(0, width, LANES):
                for i in range(len(rows)):
                    row = np.uint64(rows[i])
                    at = (leaf[row] * _BINS + values[row]) * width
                    add_lanes(nodes, at + lane, slopes, (i * width + lane,))
            gains = _gains(nodes, classes)
            if gains.max() > best:
                best, asked[level], cut[level] = gains.max(), f, gains.argmax()
        values, limit, bit = bins[asked[level]], cut[level], np.uint8(1 << level)
        for i in range(examples):
            leaf[i] |= bit if values[i] > limit else np.uint8(0)
    return leaf


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _gains(sums: np.ndarray, classes: int) -> np.ndarray:
    """How far the loss would fall for a cut after each bin. `sums` becomes cumulative."""
    gains, width = np.zeros(_BINS - 1, np.float32), sums.shape[2]
    for node in sums:
        for at in range(width, node.size, LANES):
            add_lanes(node, at, node, (at - width,))
        for b in range(_BINS - 1):
            below, above = np.float32(0), np.float32(0)
            for k in range(classes):
                below += node[b, k] ** 2
                above += (node[_BINS - 1, k] - node[b, k]) ** 2
            rest = abs(node[_BINS - 1, classes] - node[b, classes])
            gains[b] += below / (node[b, classes] + _SHRINKAGE) + above / (rest + _SHRINKAGE)
    return gains


@njit(nogil=True, cache=True)
def _newton_step(
    leaf: np.ndarray, pull: np.ndarray, mass: np.ndarray, leaves: np.ndarray, logits: np.ndarray
) -> None:
    for k in range(len(pull)):
        pulls, masses = np.zeros(LEAVES, np.float32), np.full(LEAVES, _SHRINKAGE, np.float32)
        for i in range(len(leaf)):
            pulls[leaf[i]] += pull[k, i]
            masses[leaf[i]] += mass[k, i]
        for j in range(LEAVES):
            pulls[j] = leaves[j, k] = _RATE * pulls[j] / masses[j]
        for i in range(len(leaf)):
            logits[k, i] += pulls[leaf[i]]
