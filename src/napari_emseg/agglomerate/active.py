"""Learning which fragments to merge from a few answers, and choosing what to ask."""

import numpy as np

from napari_emseg.agglomerate.classifier import train_forest
from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.examples import EdgeExamples, has_both_kinds, importance, weighed
from napari_emseg.agglomerate.greedy import Policy, merge_greedily
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.core.forest import Forest, forest_votes, joined_forests
from napari_emseg.core.progress import unwatched
from napari_emseg.graph.features import SMALLER_VOLUME, graph_features
from napari_emseg.graph.region_graph import RegionGraph, pair_keys

_LEVELS = (0.15, 0.3, 0.45)
_GUESSED_EDGES = 1500
_GUESSES_WORTH, _PRIOR_WORTH = 30, 100  # in answers


class ActiveLearner:
    """Answers are pairs of fragments of `graph`, `together` or `apart`.

    An answer is an example on the fragments, and again on the bodies that they have grown into
    at a few levels of the mean boundary value, as long as those differ and touch.

    Args:
        prior: The classifier so far. With none, the mean boundary value is the first guess.
    """

    def __init__(self, graph: RegionGraph, prior: Forest | None) -> None:
        self._graph, self._prior = graph, prior
        free = RegionGraph(graph.edges, graph.edge_statistics, graph.region_statistics)
        history = merge_greedily(free, None, Policy.STANDARD, max(_LEVELS), unwatched)
        self._tables = [history.table(0), *map(history.table_at, _LEVELS)]
        self._graphs = [free.contracted(table) for table in self._tables]
        self._features = [graph_features(coarse) for coarse in self._graphs]

    def usable(self, pairs: np.ndarray) -> int:
        """How many of these answers it can learn from."""
        return int(np.any([rows >= 0 for rows in self._rows(pairs)], axis=0).sum())

    def forest(self, together: np.ndarray, apart: np.ndarray, seed: int = 0) -> Forest | None:
        """The classifier after these answers. The more there are, the less the prior counts."""
        pairs = np.vstack([together, apart])
        if not (answers := self.usable(pairs)):
            return self._prior
        is_real = np.arange(len(pairs)) >= len(together)
        examples = [
            weighed(features[rows[rows >= 0]], is_real[rows >= 0])
            for features, rows in zip(self._features, self._rows(pairs), strict=True)
        ]
        worth = sum(part.weights.sum() for part in examples) / answers * _GUESSES_WORTH
        examples.append(self._guesses(worth, np.random.default_rng(seed)))
        if not has_both_kinds(examples):
            return self._prior
        own = train_forest(examples, seed)
        if self._prior is None:
            return own
        kept = round(len(own.roots) * _PRIOR_WORTH / answers)
        if kept >= len(self._prior.roots):
            return joined_forests(own, self._prior)
        return joined_forests(own, self._prior._replace(roots=self._prior.roots[:kept]))

    def most_informative(
        self, forest: Forest | None, together: np.ndarray, apart: np.ndarray
    ) -> np.ndarray:
        """The rows of the edges that the answers leave open, by doubt times importance."""
        group, features = groups_of(self._graph.node_count, together), self._features[0]
        ends = group[self._graph.edges]
        open_ = (ends[:, 0] != ends[:, 1]) & ~np.isin(pair_keys(ends), pair_keys(group[apart]))
        votes = self._graph.edge_means() if forest is None else forest_votes(forest, features)
        value = np.minimum(votes, 1 - votes) * importance(features[:, SMALLER_VOLUME])
        order = np.argsort(-value, kind="stable")
        return order[open_[order]]

    def _rows(self, pairs: np.ndarray) -> list[np.ndarray]:
        return [g.rows_of(t[pairs]) for g, t in zip(self._graphs, self._tables, strict=True)]

    def _guesses(self, worth: float, rng: np.random.Generator) -> EdgeExamples:
        """Edges labelled by the prior. Answers are all on hard cases, and these hold the rest."""
        scores = np.concatenate([edge_scores(coarse, self._prior) for coarse in self._graphs])
        some = rng.permutation(len(scores))[:_GUESSED_EDGES]
        guessed = weighed(np.vstack(self._features)[some], scores[some] > 0.5)
        sureness = (2 * scores[some] - 1) ** 2 + 1e-6
        return guessed._replace(weights=guessed.weights * sureness * worth / guessed.weights.sum())
