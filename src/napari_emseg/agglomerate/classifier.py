"""Learning which boundaries are real, from graphs whose true neurons are known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from napari_emseg.agglomerate.greedy import Policy, merge_greedily
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.core.blocks import core_count
from napari_emseg.core.forest import Forest, forest_from_sklearn
from napari_emseg.core.progress import unwatched
from napari_emseg.graph.features import graph_features
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.measure.overlap import Overlap

_TREES = 64
_MOST_LEAVES = 400
_MOST_EXAMPLES_PER_TREE = 40_000
_LEAST_PURITY = 0.6
# Shares of the correct merges after which edges are sampled. Later graphs teach large bodies.
_STAGES = (0.0, 0.5, 0.8, 0.95)


class EdgeExamples(NamedTuple):
    """Rows of features, whether each boundary is real, and how much it matters."""

    features: np.ndarray
    is_real: np.ndarray
    weights: np.ndarray


def edge_examples(graph: RegionGraph, overlap: Overlap) -> EdgeExamples:
    """The edges of `graph`, and of coarser graphs on the way to the truth.

    Args:
        overlap: Of the graph's fragments with the true neurons.
    """
    neuron, purity = overlap.best_neurons(graph.node_count)
    neuron[purity < _LEAST_PURITY] = 0
    a, b = neuron[graph.edges.T]
    correct = (a == b) & (a != 0)
    inner = RegionGraph(
        graph.edges[correct], graph.edge_statistics[correct], graph.region_statistics
    )
    history = merge_greedily(inner, None, Policy.STANDARD, 1.0, unwatched)
    parts = []
    for steps in sorted({round(stage * len(history)) for stage in _STAGES}):
        coarse = graph.contracted(history.table(steps))
        a, b = neuron[coarse.edges.T]
        known = (a != 0) & (b != 0) & ~_touches_itself(coarse, history)
        # A wrong decision costs about as much VI as the smaller side has voxels.
        weights = coarse.region_statistics[coarse.edges, 0].min(axis=1) ** 0.33
        parts.append(EdgeExamples(graph_features(coarse)[known], (a != b)[known], weights[known]))
    return _joined(parts)


def has_both_kinds(examples: Sequence[EdgeExamples]) -> bool:
    """Whether there are both real and false boundaries to learn from."""
    return len({bool(kind) for part in examples for kind in np.unique(part.is_real)}) == 2


def train_forest(examples: Sequence[EdgeExamples], seed: int) -> Forest:
    """A random forest, limited in size, whose vote is the confidence that a boundary is real."""
    features, is_real, weights = _joined(examples)
    classifier = RandomForestClassifier(
        _TREES,
        max_depth=20,
        max_leaf_nodes=_MOST_LEAVES,
        min_samples_leaf=3,
        max_samples=min(len(features), _MOST_EXAMPLES_PER_TREE),
        n_jobs=core_count(),
        random_state=seed,
    )
    return forest_from_sklearn(classifier.fit(features, is_real, weights))


def _touches_itself(graph: RegionGraph, history: MergeHistory) -> np.ndarray:
    """Edges within a neuron whose ends are also joined by a path of far weaker boundaries.

    Two branches of one neuron may touch across a true membrane. Such an edge need not be
    dissolved, and as an example it would teach the classifier to distrust membranes.
    """
    strength, touching = graph.edge_means(), np.zeros(len(graph.edges), bool)
    for level in np.arange(0.3, 0.8, 0.05):
        a, b = history.table_at(level)[graph.edges.T]
        touching |= (a == b) & (strength > level + 0.2)
    return touching


def _joined(examples: Sequence[EdgeExamples]) -> EdgeExamples:
    return EdgeExamples(*(np.concatenate(column) for column in zip(*examples, strict=True)))
