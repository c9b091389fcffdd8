"""Merging with no heap and no cache, on which twins of the greedy methods are written."""

from functools import cache

import numpy as np
from helpers import random_graph
from sklearn.ensemble import RandomForestClassifier

from napari_emseg.core.forest import forest_from_sklearn, forest_vote
from napari_emseg.graph.features import graph_features


@cache
def fine_forest():
    """Trees that read every kind of feature, with leaves fine enough that scores do not tie."""
    rng = np.random.default_rng(0)
    features = np.concatenate([graph_features(random_graph(100 + seed)) for seed in range(6)])
    real = features[:, 0] + 0.2 * rng.standard_normal(len(features)) > 0.5
    classifier = RandomForestClassifier(60, min_samples_leaf=4, max_features=2, random_state=0)
    return forest_from_sklearn(classifier.fit(features, real))


class Plain:
    """Regions whose edges are all scored from scratch when asked."""

    def __init__(self, graph, forest):
        self.graph, self.forest, self.merges, self.known_at = graph, forest, [], None
        self.returns = set()
        self.table = np.arange(graph.node_count, dtype=np.uint32)

    def scores(self):
        if self.known_at != len(self.merges):
            self.known_at, self.known = len(self.merges), self.from_scratch()
        return dict(self.known)

    def from_scratch(self):
        graph = self.graph.contracted(self.table)
        if self.forest is None:
            values = graph.edge_statistics[:, 1] / graph.edge_statistics[:, 0]
        else:
            values = [forest_vote(self.forest, row) for row in graph_features(graph)]
        return dict(zip(map(frozenset, graph.edges.tolist()), values, strict=True))

    def merge(self, edge):
        """Returns, for each edge of the merged region, the old edge that it is compared with."""
        sizes, before = self.graph.contracted(self.table).region_statistics[:, 0], self.scores()
        i, j = sorted(edge, key=lambda node: (-sizes[node], node))
        self.table[self.table == j] = i
        self.merges.append((i, j))
        return {
            new: old if (old := new - {i} | {j}) in before else new
            for new in self.scores()
            if i in new
        }

    def start_round(self, waiting, threshold):
        """`waiting` has the count of merges from which on each edge has been set aside."""
        h, now = self.scores(), len(self.merges)
        self.returns |= {(e, since, now) for e, since in waiting.items() if h[e] <= threshold}


def merges_of(history):
    return list(zip(history.kept.tolist(), history.absorbed.tolist(), strict=True))
