"""Oblivious decision trees: every node of a level asks the same question.

A tree is then a few comparisons and one look-up, with no branch, for many voxels at a time.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numba import njit

from napari_emseg.core.simd import LANES, add_lanes

DEPTH = 6
LEAVES = 2**DEPTH
_GROUP = 4  # trees whose leaves are added in one go
_RUN = 512  # voxels whose features and sums stay in the processor's cache together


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
        classes = self.leaves.shape[2]
        padded = np.pad(
            self.leaves, [(0, -len(self.leaves) % _GROUP), (0, 0), (0, -classes % LANES)]
        )
        logits = np.empty((classes, features[0].size), np.float32)
        rows = np.ascontiguousarray(features).reshape(len(features), -1)
        _sum_leaves(rows, self.feature, self.threshold, padded, logits)
        return softmax(logits).reshape(classes, *features.shape[1:])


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


@njit(nogil=True, cache=True)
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


@njit(nogil=True, cache=True)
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
