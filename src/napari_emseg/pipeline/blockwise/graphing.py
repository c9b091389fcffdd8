"""The region graph of the whole volume, as the sum of those of its blocks."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box, after_neighbours, corner_of, relative
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.region_graph import RegionGraph, build_graph, summed_graph
from napari_emseg.pipeline.blockwise.arrays import Fractions
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.stitching import Stitched
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.chain import GRAPH_STAGE, source_of_mitochondria

GRAPH_CURE = "crop the volume, or make fewer fragments with --seed-smoothing"
_BYTES_PER_FRAGMENT = 12_000
"""At the peak of agglomeration, with the six edges that go with each."""


class Share(NamedTuple):
    """A block's part in the graph: the `volumes` of its `ids`, and the `areas` of its `rows`."""

    ids: np.ndarray
    volumes: np.ndarray
    rows: np.ndarray
    areas: np.ndarray


@dataclass(frozen=True, eq=False)
class Volumes:
    """All that a graph is measured on, unread. The affinities and mitochondria are uint8."""

    fragments: Stitched
    affinities: Any
    membranes: Any
    image: Any
    mitochondria: Any
    voxel_size: VoxelSize

    def affinities_in(self, box: Box) -> np.ndarray:
        """As float32."""
        return Fractions(self.affinities)[(slice(None), *box)]

    def measure(self, core: Box) -> Arrays:
        """One of the parts of `summed_graph`."""
        box = after_neighbours(core)
        within, (ids, fragments) = relative(core, box), numbered(self.fragments[box])
        evidence = self.affinities_in(box), self.image[box]
        graph = build_graph(fragments, *evidence, self.voxel_size, corner_of(within).tolist())
        if self.mitochondria is not None:
            graph = graph.with_mitochondria(fragments[within], self.mitochondria[core], "")
        return ids, graph.region_statistics, ids[graph.edges], graph.edge_statistics


def whole_graph(run: Run, volumes: Volumes) -> tuple[RegionGraph, list[Share]]:
    """The graph, and each block's share in it."""
    count = volumes.fragments.count
    require_bytes(count * _BYTES_PER_FRAGMENT, f"the graph of {count:,} fragments", GRAPH_CURE)
    cores = [block.core for block in run.blocks]
    parts = run.work.once("graph", volumes.measure, cores, GRAPH_STAGE)
    graph = summed_graph(parts, count)
    rows = graph.rows_of(np.concatenate([edges for _, _, edges, _ in parts]))
    own_rows = np.split(rows, np.cumsum([len(edges) for _, _, edges, _ in parts])[:-1])
    shares = [
        Share(ids, regions[:, 0].copy(), own, statistics[:, 0].copy())
        for (ids, regions, _, statistics), own in zip(parts, own_rows, strict=True)
    ]
    if volumes.mitochondria is not None:
        source = source_of_mitochondria(run.sources.mitochondria)
        graph = dataclasses.replace(graph, mitochondria_from=source)
    return graph, shares
