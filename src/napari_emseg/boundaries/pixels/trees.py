"""Oblivious trees, whose every level asks one question, boosted quickly enough for each stroke.

A tree is then a few comparisons and one look-up, with no branch, for many voxels at a time.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.simd import LANES, add_lanes
from napari_emseg.core.threads import in_threads

DEPTH = 6
LEAVES = 2**DEPTH
_GROUP = 4  # trees whose leaves are added in one go
_RUN = 512  # voxels whose features and sums stay in the processor's cache together
STAGE = "Fitting trees"
_BINS = 32
_RATE = 0.3
_SHRINKAGE = 3.0
_ROW_SHARE = 0.3
_TREES_PER_REPORT = 25


class Trees(NamedTuple):
    """Bit `level` of a leaf's number says that `feature` lies above `threshold`.

    Attributes:
        feature, threshold: (tree, level) int16.
        leaves: (tree, leaf, class) float32. Summed over the trees, they are the classes' logits.
    """

    feature: np.ndarray
    threshold: np.ndarray
    leaves: np.ndarray

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """(class, ...) float32 for (feature, ...) int16."""
        return softmax(self.logits(features))

    def logits(self, features: np.ndarray) -> np.ndarray:
        """Those of the `probabilities`."""
        classes = self.leaves.shape[2]
        padded = np.pad(
            self.leaves, [(0, -len(self.leaves) % _GROUP), (0, 0), (0, -classes % LANES)]
        )
        logits = np.empty((classes, features[0].size), np.float32)
        rows = np.ascontiguousarray(features).reshape(len(features), -1)
        _sum_leaves(rows, self.feature, self.threshold, padded, logits)
        return logits.reshape(classes, *features.shape[1:])


def softmax(logits: np.ndarray) -> np.ndarray:
    """Along the first axis, in place."""
    logits -= logits.max(axis=0)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=0)
    return logits


def checked_trees(arrays: Mapping[str, np.ndarray], features: int, classes: int) -> Trees:
    """Trees from a file, or `ValueError`. The kernel checks no index, so this must."""
    feature, threshold, leaves = trees = Trees(*(np.array(arrays[name]) for name in Trees._fields))
    if not (
        [array.dtype for array in trees] == [np.int16, np.int16, np.float32]
        and leaves.shape[1:] == (LEAVES, classes)
        and feature.shape == threshold.shape == (len(leaves), DEPTH)
        and np.all((feature >= 0) & (feature < features))
        and np.isfinite(leaves).all()
    ):
        raise ValueError("the voxel classifier's trees are not sound")
    return trees


@kernel()
def _sum_leaves(
    features: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    leaves: np.ndarray,
    logits: np.ndarray,
) -> None:
    width, size = leaves.shape[2], leaves[0].size
    leaf, sums = np.zeros((_GROUP, _RUN), np.uint8), np.empty((_RUN, width), np.float32)
    # The features' rows often lie a power of two apart, and would evict each other from the cache.
    near = np.zeros((len(features), _RUN), np.int16)
    for start in range(0, features.shape[1], _RUN):
        count = min(_RUN, features.shape[1] - start)
        for f in range(len(features)):
            source, copy = features[f, start:], near[f]
            for i in range(count):
                copy[i] = source[i]
        sums[:] = 0
        for tree in range(len(leaves)):
            if tree < len(feature):
                _find_leaves(near, feature[tree], threshold[tree], leaf[tree % _GROUP])
            for lane in range(0, width if tree % _GROUP == _GROUP - 1 else 0, LANES):
                at = (tree - 3) * size + lane
                for i in range(count):
                    a, b = at + leaf[0, i] * width, at + size + leaf[1, i] * width
                    c, d = at + 2 * size + leaf[2, i] * width, at + 3 * size + leaf[3, i] * width
                    add_lanes(sums, i * width + lane, leaves, (a, b, c, d))
        for k in range(len(logits)):
            for i in range(count):
                logits[k, start + i] = sums[i, k]


@kernel()
def _find_leaves(
    features: np.ndarray, asked: np.ndarray, limits: np.ndarray, leaf: np.ndarray
) -> None:
    for level in range(0, DEPTH, 3):
        a, b, c = features[asked[level]], features[asked[level + 1]], features[asked[level + 2]]
        first, second, third = limits[level], limits[level + 1], limits[level + 2]
        low, middle, high = np.uint8(1 << level), np.uint8(2 << level), np.uint8(4 << level)
        kept, none = np.uint8(low - 1), np.uint8(0)
        for i in range(len(leaf)):
            bits = (low if a[i] > first else none) | (middle if b[i] > second else none)
            leaf[i] = leaf[i] & kept | bits | (high if c[i] > third else none)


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


@kernel()
def _binned(features: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many of its feature's edges each value lies above."""
    bins = np.zeros(features.shape, np.uint8)
    for f in range(len(features)):
        values, counts = features[f], bins[f]
        for edge in edges[f]:
            for i in range(len(values)):
                counts[i] += np.uint8(values[i] > edge)
    return bins


@kernel()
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


@kernel(fastmath=True, error_model="numpy")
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


@kernel()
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
