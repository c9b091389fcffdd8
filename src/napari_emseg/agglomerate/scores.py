"""An edge's score: the confidence of the forest and any second classifier that it is real."""

import math

import numpy as np

from napari_emseg.core.forest import Forest, forest_votes
from napari_emseg.core.kernels import kernel
from napari_emseg.graph.features import graph_features
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.graph.statistics import RESCORED_AREA, RESCORED_LOG_ODDS

_SUREST = 0.999


@kernel()
def log_odds(probability: float) -> float:
    """Finite even for 0 and 1."""
    probability = min(max(probability, 1 - _SUREST), _SUREST)
    return math.log(probability / (1 - probability))


@kernel()
def combined_score(vote: float, edge_statistics: np.ndarray, edge: int) -> float:
    """The mean of the two classifiers' log odds, each by its share of the contact."""
    area, say = edge_statistics[edge, 0], edge_statistics[edge, RESCORED_AREA]
    if say == 0:
        return vote
    mixed = ((area - say) * log_odds(vote) + edge_statistics[edge, RESCORED_LOG_ODDS]) / area
    return 1 / (1 + math.exp(-mixed))


def edge_scores(graph: RegionGraph, forest: Forest | None) -> np.ndarray:
    """Every edge's score. With no forest, it is the mean boundary value."""
    if forest is None:
        return graph.edge_means()
    votes = forest_votes(forest, graph_features(graph))
    for edge in np.flatnonzero(graph.edge_statistics[:, RESCORED_AREA]).tolist():
        votes[edge] = combined_score(votes[edge], graph.edge_statistics, edge)
    return votes


def scores_within(graph: RegionGraph, forest: Forest | None, table: np.ndarray) -> np.ndarray:
    """`edge_scores`, but between two of the neurons of `table`, the score of the whole of both."""
    scores, neurons = edge_scores(graph, forest), graph.contracted(table)
    rows = neurons.rows_of(table[graph.edges])
    scores[rows >= 0] = edge_scores(neurons, forest)[rows[rows >= 0]]
    return scores
