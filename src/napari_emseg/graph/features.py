"""The features from which a classifier scores an edge.

They are those of Parag et al. (2015): statistics of the contact and of the two regions, and the
regions' differences. Sizes follow. The smaller region always comes first, so an edge has the
same features from either end.
"""

import numpy as np

from napari_emseg.core.kernels import kernel
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.graph.statistics import SUMMARY, summarise

FEATURE_SET = "parag-1"
"""Model files name the features that their classifier reads. Other features need another name."""

FEATURES = 4 * SUMMARY + 7
SMALLER_VOLUME = 4 * SUMMARY + 1


def graph_features(graph: RegionGraph) -> np.ndarray:
    """(edges, `FEATURES`) float32."""
    out = np.empty((len(graph.edges), FEATURES), np.float32)
    edges, regions = graph.edge_statistics, graph.region_statistics
    _fill(graph.edges.astype(np.int64), edges, regions, describe_regions(regions), out)
    return out


@kernel(allocates=False)
def _fill(
    ends: np.ndarray, edges: np.ndarray, regions: np.ndarray, summaries: np.ndarray, out: np.ndarray
) -> None:
    for edge in range(len(ends)):
        edge_features(edges, edge, regions, summaries, ends[edge, 0], ends[edge, 1], out[edge])


def describe_regions(statistics: np.ndarray) -> np.ndarray:
    """Each region's summary. Kept up to date, it spares every edge from working it out again."""
    _summarise_all(statistics, summaries := np.zeros((len(statistics), SUMMARY), np.float32))
    return summaries


@kernel(allocates=False)
def _summarise_all(statistics: np.ndarray, summaries: np.ndarray) -> None:
    for node in range(len(statistics)):
        if statistics[node, 0] > 0:
            summarise(statistics, node, summaries[node])


@kernel()
def edge_features(
    edge_statistics: np.ndarray,
    edge: int,
    region_statistics: np.ndarray,
    summaries: np.ndarray,
    a: int,
    b: int,
    out: np.ndarray,
) -> None:
    """Write the `FEATURES` values of the edge between regions `a` and `b`."""
    if (region_statistics[a, 0], summaries[a, 0]) > (region_statistics[b, 0], summaries[b, 0]):
        a, b = b, a
    summarise(edge_statistics, edge, out)
    for i in range(SUMMARY):
        out[SUMMARY + i] = summaries[a, i]
        out[2 * SUMMARY + i] = summaries[b, i]
        out[3 * SUMMARY + i] = abs(summaries[a, i] - summaries[b, i])
    area, small, large = edge_statistics[edge, 0], region_statistics[a, 0], region_statistics[b, 0]
    at = 4 * SUMMARY
    out[at], out[at + 1], out[at + 2] = area, small, large
    out[at + 3] = area / small ** (2 / 3)
    out[at + 4] = small / large
    # How far the contact stands out from the less distinct region, in each channel.
    half = SUMMARY // 2
    out[at + 5] = out[0] - max(summaries[a, 0], summaries[b, 0])
    out[at + 6] = out[half] - min(summaries[a, half], summaries[b, half])
