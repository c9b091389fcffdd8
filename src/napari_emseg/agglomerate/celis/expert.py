"""What a merge does to the VI, and the oracle that merges greedily by it."""

import heapq
import math

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import split_and_merge


class Bodies:
    """Segments as they merge, with their `error`: the VI against the truth."""

    def __init__(self, overlap: Overlap, node_count: int) -> None:
        self._shares: list[dict[int, float]] = [{} for _ in range(node_count)]
        rows = (column.tolist() for column in (overlap.segments, overlap.neurons, overlap.voxels))
        for segment, neuron, voxels in zip(*rows, strict=True):
            self._shares[segment][neuron] = voxels
        self._sizes = [sum(shares.values()) for shares in self._shares]
        self._total, self.error = overlap.voxels.sum(), sum(split_and_merge(overlap))

    def change(self, a: int, b: int) -> float:
        """What merging two would add to the error."""
        first, second = self._shares[a], self._shares[b]
        shared = sum(_mixing(first[k], second[k]) for k in first.keys() & second.keys())
        return (_mixing(self._sizes[a], self._sizes[b]) - 2 * shared) / self._total

    def merge(self, kept: int, absorbed: int) -> None:
        """`absorbed` is not to be named again."""
        self.error += self.change(kept, absorbed)
        self._sizes[kept] += self._sizes[absorbed]
        for neuron, voxels in self._shares[absorbed].items():
            self._shares[kept][neuron] = self._shares[kept].get(neuron, 0) + voxels


def _mixing(a: float, b: float) -> float:
    return a * math.log2(1 + b / a) + b * math.log2(1 + a / b) if a and b else 0.0


def oracle(graph: RegionGraph, overlap: Overlap) -> MergeHistory:
    """Merge the neighbours that lower the VI most, for as long as any do."""
    bodies, versions = Bodies(overlap, graph.node_count), [0] * graph.node_count
    neighbours: list[set[int]] = [set() for _ in range(graph.node_count)]
    queue: list[tuple[float, int, int, int]] = []
    merges: list[tuple[int, int]] = []

    def offer(a: int, b: int) -> None:
        neighbours[a].add(b)
        neighbours[b].add(a)
        if (change := bodies.change(a, b)) < 0:
            heapq.heappush(queue, (change, a, b, len(merges)))

    for a, b in graph.edges.tolist():
        offer(a, b)
    while queue:
        _, a, b, offered = heapq.heappop(queue)
        if offered >= max(versions[a], versions[b]):
            bodies.merge(a, b)
            merges.append((a, b))
            versions[a] = versions[b] = len(merges)
            for other in (neighbours[a] | neighbours[b]) - {a, b}:
                neighbours[other].discard(b)
                offer(a, other)
            neighbours[a].discard(b)
    return MergeHistory.given(graph.ids_by_size(), merges)
