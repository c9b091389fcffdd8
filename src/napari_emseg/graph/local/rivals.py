"""How an edge compares with the other edges of its two regions."""

import numpy as np

from napari_emseg.graph.region_graph import RegionGraph


def rivals(graph: RegionGraph) -> np.ndarray:
    """For the smaller and then the larger region: the contact's share of all its contacts and of
    their openness, its neighbours, how much stronger this membrane is than the weakest other
    and than the usual one, and how compact the region is.
    """
    sizes = graph.region_statistics[:, 0]
    area = graph.edge_statistics[:, 0]
    means = graph.edge_means()
    ends = np.where((np.diff(sizes[graph.edges]) < 0), graph.edges[:, ::-1], graph.edges)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(ends.ravel(), values.repeat(2), graph.node_count)[ends]

    strength = np.column_stack([means, means])
    lowest, second = np.ones((2, graph.node_count))
    np.minimum.at(lowest, ends, strength)
    is_lowest = strength == lowest[ends]
    np.minimum.at(second, ends, np.where(is_lowest, 1, strength))
    alone = np.bincount(ends[is_lowest], minlength=graph.node_count)[ends] == 1
    openness = area * (1.01 - means) ** 2
    return np.hstack(
        [
            area[:, None] / total(area),
            openness[:, None] / total(openness),
            total(np.ones(len(area))),
            strength - np.where(is_lowest & alone, second[ends], lowest[ends]),
            strength - total(area * means) / total(area),
            total(area) / sizes[ends] ** (2 / 3),
        ]
    )
