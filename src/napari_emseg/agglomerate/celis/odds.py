"""The edge classifier's term of the energy, for whole neurons as they merge."""

from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.scores import combined_score, log_odds
from napari_emseg.core.forest import Forest, forest_vote
from napari_emseg.core.kernels import kernel
from napari_emseg.graph.features import FEATURES, describe_regions, edge_features
from napari_emseg.graph.region_graph import RegionGraph, pair_keys


class ClassifierTerm(NamedTuple):
    """Each merge adds `weight` times the log-odds that its boundary is real, less a constant.

    Attributes:
        neutral: The classifier's score that adds nothing: the threshold of `standard`.
        level: The threshold of `celis` at which a merge need only not raise the energy.
    """

    weight: float
    neutral: float
    level: float

    def change(self, odds: np.ndarray) -> np.ndarray:
        """What merges add, from the classifier's log-odds."""
        return self.weight * (odds - log_odds(self.neutral))


class NeuronPairs:
    """The neurons that touch. One action stands for all those between the same two.

    Args:
        roots: Each fragment's neuron, by the id of one of its fragments.

    Attributes:
        first: For each action, the one that stands for it. Within a neuron that one is not `open`.
        open: Whether an action stands for two neurons that are still apart.
        odds: For those, the classifier's log-odds that their boundary is real.
    """

    def __init__(self, graph: RegionGraph, forest: Forest, roots: np.ndarray) -> None:
        self._forest, self._ends = forest, roots[graph.edges].astype(np.int64)
        self._edges = graph.edge_statistics.copy()
        self._regions = np.zeros_like(graph.region_statistics)
        np.add.at(self._regions, roots, graph.region_statistics)
        self._summaries = describe_regions(self._regions)
        self.first, self.odds = np.arange(len(self._ends)), np.zeros(len(self._ends))
        self.open = np.ones(len(self._ends), bool)
        self._gather(self.first.copy())

    def join(self, kept: int, absorbed: int) -> None:
        """Score again every pair that either was in."""
        self._regions[kept] += self._regions[absorbed]
        self._summaries[kept] = describe_regions(self._regions[kept : kept + 1])[0]
        self._ends[self._ends == absorbed] = kept
        a, b = self._ends.T
        self._gather(np.flatnonzero(self.open & ((a == kept) | (b == kept))))

    def _gather(self, actions: np.ndarray) -> None:
        self.open[actions] = False
        actions = actions[np.not_equal(*self._ends[actions].T)]
        keys = pair_keys(self._ends[actions])
        _, places, inverse = np.unique(keys, return_index=True, return_inverse=True)
        firsts, moved = actions[places], np.arange(len(self.first))
        moved[actions] = firsts[inverse]
        self.first, twins = moved[self.first], actions[moved[actions] != actions]
        np.add.at(self._edges, moved[twins], self._edges[twins])
        self.open[firsts] = True
        statistics = self._edges, self._regions, self._summaries
        _score(self._forest, *statistics, self._ends, firsts, self.odds)


@kernel()
def _score(
    forest: Forest,
    edges: np.ndarray,
    regions: np.ndarray,
    summaries: np.ndarray,
    ends: np.ndarray,
    chosen: np.ndarray,
    odds: np.ndarray,
) -> None:
    features = np.empty(FEATURES, np.float32)
    for edge in chosen:
        edge_features(edges, edge, regions, summaries, ends[edge, 0], ends[edge, 1], features)
        odds[edge] = log_odds(combined_score(forest_vote(forest, features), edges, edge))
