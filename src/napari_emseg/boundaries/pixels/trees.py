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
        padded = np.pad(self.leaves, [(0, 0), (0, 0), (0, -classes % LANES)])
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
    width = leaves.shape[2]
    leaf, sums = np.empty(_RUN, np.uint8), np.empty((_RUN, width), np.float32)
    for start in range(0, features.shape[1], _RUN):
        count = min(_RUN, features.shape[1] - start)
        sums[:] = 0
        for tree in range(len(leaves)):
            leaf[:] = 0
            for level in range(DEPTH):
                values = features[feature[tree, level], start : start + count]
                limit, bit = threshold[tree, level], np.uint8(1 << level)
                for i in range(count):
                    leaf[i] |= bit if values[i] > limit else np.uint8(0)
            for lane in range(0, width, LANES):
                for i in range(count):
                    add_lanes(
                        sums, i * width + lane, leaves, (tree * LEAVES + leaf[i]) * width + lane
                    )
        for k in range(len(logits)):
            for i in range(count):
                logits[k, start + i] = sums[i, k]
