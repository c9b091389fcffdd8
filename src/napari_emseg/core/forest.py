"""Decision trees as plain arrays: safe to store and to load, and callable from a kernel."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.core.simd import small_zeros

_LANES = 16


class Forest(NamedTuple):
    """Trees whose leaves are averaged.

    A node's children are `left` and `left + 1`, the latter for values above `threshold`.
    A leaf is its own left child, under an infinite threshold.
    """

    roots: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    left: np.ndarray
    value: np.ndarray


_DTYPES = Forest(*map(np.dtype, ("int32", "uint8", "float32", "int32", "float32")))  # type: ignore[arg-type]
NO_FOREST = Forest(*(np.empty(0, dtype) for dtype in _DTYPES))


def forest_from_sklearn(classifier: Any) -> Forest:
    """The trees of a fitted two-class scikit-learn forest, predicting the second class."""
    columns, start = [], 0
    for tree in (estimator.tree_ for estimator in classifier.estimators_):
        order, left = [0], []
        for place, node in enumerate(order):  # breadth first, which puts siblings side by side
            is_leaf = tree.children_left[node] < 0
            left.append(place if is_leaf else len(order))
            if not is_leaf:
                order += [tree.children_left[node], tree.children_right[node]]
        leaf, exact = tree.children_left[order] < 0, tree.threshold[order]
        # Rounding down keeps every float32 on the side of the threshold that it was on.
        rounded = exact.astype(np.float32)
        rounded = np.where(rounded > exact, np.nextafter(rounded, np.float32(-np.inf)), rounded)
        votes = tree.value[order, 0]
        columns.append(
            (
                [start],
                np.where(leaf, 0, tree.feature[order]),
                np.where(leaf, np.inf, rounded),
                np.add(left, start),
                np.where(leaf, votes[:, 1] / votes.sum(axis=1), 0),
            )
        )
        start += len(order)
    joined = (np.concatenate(column) for column in zip(*columns, strict=True))
    return Forest(*(array.astype(dtype) for array, dtype in zip(joined, _DTYPES, strict=True)))


def joined_forests(first: Forest, second: Forest) -> Forest:
    """One forest with the trees of both."""
    shift = np.int32(len(first.left))
    moved = second._replace(roots=second.roots + shift, left=second.left + shift)
    return Forest(*map(np.concatenate, zip(first, moved, strict=True)))


def checked_forest(arrays: Mapping[str, np.ndarray], feature_count: int) -> Forest:
    """A forest from a file, or `ValueError`. The kernel checks no index, so this must."""
    forest = Forest(*(np.array(arrays[name]) for name in Forest._fields))
    nodes = np.arange(forest.left.size)
    if not (
        all(a.ndim == 1 and a.dtype == dtype for a, dtype in zip(forest, _DTYPES, strict=True))
        and all(len(array) == len(nodes) for array in forest[1:])
        and len(forest.roots) > 0
        and np.all((forest.roots >= 0) & (forest.roots < len(nodes)))
        and np.all(forest.feature < feature_count)
        and np.all((forest.value >= 0) & (forest.value <= 1))
        and np.all(
            np.where(
                forest.left == nodes,
                forest.threshold == np.inf,
                (forest.left > nodes) & (forest.left < len(nodes) - 1),
            )
        )
    ):
        raise ValueError("the edge classifier's trees are not sound")
    return forest


@kernel()
def forest_vote(forest: Forest, features: np.ndarray) -> float:
    """The mean leaf value for one float32 row of features."""
    roots, feature, threshold, left, value = forest
    total, nodes = 0.0, small_zeros(_LANES, np.uint32)
    # Several trees descend together without branching, so their loads overlap. A constant number
    # of them stays in registers, so the last tree fills any spare lanes.
    for first in range(0, len(roots), _LANES):
        for lane in range(_LANES):
            nodes[lane] = roots[min(first + lane, len(roots) - 1)]
        moved = True
        while moved:
            moved = False
            for lane in range(_LANES):
                node = nodes[lane]
                nodes[lane] = left[node] + (features[feature[node]] > threshold[node])
                moved |= nodes[lane] != node
        for lane in range(min(_LANES, len(roots) - first)):
            total += value[nodes[lane]]
    return total / len(roots)


def forest_votes(forest: Forest, rows: np.ndarray) -> np.ndarray:
    """`forest_vote` for each row."""
    _vote(forest, rows, votes := np.empty(len(rows)))
    return votes


@kernel(allocates=False)
def _vote(forest: Forest, rows: np.ndarray, votes: np.ndarray) -> None:
    for i in range(len(rows)):
        votes[i] = forest_vote(forest, rows[i])
