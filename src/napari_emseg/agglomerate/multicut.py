"""`multicut`: the partition that agrees best with all edge scores at once."""

import math

import numpy as np
from bioimage_cpp.graph import UndirectedGraph
from bioimage_cpp.graph.multicut import KernighanLinMulticut, MulticutObjective

from napari_emseg.agglomerate.greedy import STAGE
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.scores import edge_scores, log_odds
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.region_graph import RegionGraph

_AREA_POWER = 0.75


def multicut(
    graph: RegionGraph, forest: Forest, options: AgglomerationOptions, progress: Progress
) -> MergeHistory:
    """An edge that scores under the threshold attracts, and one above it repels."""
    assert options.threshold is not None
    progress(Report(STAGE, 0.0))
    scores, threshold = edge_scores(graph, forest), options.threshold
    costs = log_odds(threshold) - np.array([log_odds(score) for score in scores.tolist()])
    costs *= graph.edge_statistics[:, 0] ** _AREA_POWER
    a, b = partition(graph, costs)[graph.edges.T]
    # The surest edges that span each part stand for its merges.
    joined = np.flatnonzero(a == b)
    parent, steps = np.arange(graph.node_count), []
    for edge in joined[np.argsort(scores[joined], kind="stable")].tolist():
        kept, absorbed = (find_root(parent, int(end)) for end in graph.edges[edge])
        if kept != absorbed:
            parent[absorbed] = kept
            steps.append((kept, absorbed, edge))
    kept_ids, absorbed_ids, edges = np.array(steps, np.int64).reshape(-1, 3).T
    return MergeHistory(
        graph.ids_by_size(),
        kept_ids,
        absorbed_ids,
        np.minimum(scores[edges], threshold),
        np.zeros(len(edges), np.int64),
        threshold,
        math.nextafter(threshold, 2),
    )


def partition(graph: RegionGraph, costs: np.ndarray) -> np.ndarray:
    """Each node's part, such that the edges that are cut cost little in all."""
    apart = np.unique(np.sort(graph.apart, axis=1), axis=0)
    rows = graph.rows_of(apart)
    ends = np.concatenate([graph.edges, apart[rows < 0]]).astype(np.uint64)
    if not len(ends):
        return np.arange(graph.node_count)
    # More than all attractions together, so that no step of the solver gains by joining the two.
    barrier = -1 - np.abs(costs).sum()
    costs = np.pad(costs, (0, len(ends) - len(costs)), constant_values=barrier)
    costs[rows[rows >= 0]] = barrier
    problem = MulticutObjective(UndirectedGraph.from_edges(graph.node_count, ends), costs)
    return KernighanLinMulticut().optimize(problem)
