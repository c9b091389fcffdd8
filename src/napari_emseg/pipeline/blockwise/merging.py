"""CELIS, fusion and 3C by blocks, joined by block merging (Saribekyan 2017, section 3.2.3).

Each block runs the method and names pairs of fragments to merge. Disjoint sets then join the pairs.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_emseg.agglomerate.celis.energies import Energies
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate, start_of_celis
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box
from napari_emseg.graph.local.points import Scene
from napari_emseg.graph.region_graph import RegionGraph, build_graph
from napari_emseg.linking.links import Links, history_of
from napari_emseg.linking.stack import Stack, tracker_steps
from napari_emseg.pipeline.blockwise.arrays import WorkTable
from napari_emseg.pipeline.blockwise.graphing import Share, Volumes
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.spreading import task_progress
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.model import tracker_of

_STAGE = "Merging within blocks"


@dataclass(frozen=True, eq=False)
class _Method:
    """`start` sends each fragment to the body that it is in before any block runs."""

    volumes: Volumes
    merging: AgglomerationOptions
    options: Mapping[str, Any]
    start: WorkTable
    apart: np.ndarray
    energies: Energies | None
    tracker: Mapping[str, np.ndarray]

    def merge_pairs(self, box: Box) -> Arrays:
        """The fragments that touch, or are linked, and end up in one neuron of this box."""
        volumes, progress = self.volumes, task_progress()
        ids, fragments = numbered(volumes.fragments[box])
        affinities, image, size = volumes.affinities_in(box), volumes.image[box], volumes.voxel_size
        graph = self._constrained(build_graph(fragments, affinities, image, size), ids)
        extra: Any
        if self.energies is None:
            extra = Stack.of(fragments, graph, affinities, size, self.tracker, self.options)
        del affinities
        if self.energies is not None:
            from napari_emseg.agglomerate.celis.landscape import Landscape  # only this needs torch

            scene = Scene(fragments, volumes.membranes[box], image, size)
            stride, device = self.merging.celis_stride, self.options["device"]
            extra = Landscape.of(scene, graph, self.energies, stride, device, progress)
        history = agglomerate(graph, None, self.merging, progress, extra)
        links = extra.found.values() if isinstance(extra, Stack) else ()
        pairs = np.concatenate([graph.edges, *(some.pairs for some in links)])
        first, second = history.table(len(history))[pairs.T]
        return [ids[pairs[(first == second) & (pairs[:, 0] != pairs[:, 1])]]]

    def _constrained(self, graph: RegionGraph, ids: np.ndarray) -> RegionGraph:
        first, second = self.start[ids][graph.edges.T]
        apart = np.searchsorted(ids, self.apart[np.isin(self.apart, ids).all(axis=1)])
        return dataclasses.replace(graph, together=graph.edges[first == second], apart=apart)


def merged_by_blocks(
    run: Run,
    volumes: Volumes,
    graph: RegionGraph,
    shares: Sequence[Share],
    merging: AgglomerationOptions,
    energies: Energies | None,
) -> MergeHistory:
    """The result of a linker or, given its `energies`, of CELIS."""
    work, grid = run.work, (1, *tracker_steps(run.voxel_size))
    within = dataclasses.replace(merging, celis_start="fragments")
    start = start_of_celis(graph, run.model.forest, merging if energies else within, work.progress)
    table = WorkTable(work.folder / "start.npy", start.table(len(start)))
    tracker = {} if energies else tracker_of(run.model)
    method = _Method(volumes, within, run.options, table, graph.apart, energies, tracker)
    # On the tracker's grid, every block sees the same pixels of a section.
    boxes = [
        tuple(slice(s.start // n * n, s.stop) for s, n in zip(block.outer, grid, strict=True))
        for block in run.blocks
    ]
    found = [pairs for (pairs,) in work.once("merges", method.merge_pairs, boxes, _STAGE)]
    pairs, blocks = np.concatenate(found), np.arange(len(found)).repeat(list(map(len, found)))
    pairs = pairs[_deciding_blocks(graph, shares, pairs) == blocks]
    return history_of(graph, Links.certain(pairs), merging)


def _deciding_blocks(graph: RegionGraph, shares: Sequence[Share], pairs: np.ndarray) -> np.ndarray:
    """For each pair the block with most of their contact; if they have none, most of the first.

    That block has the whole halo around the place, where others see it near their rim.
    """
    of_edge = _largest_shares([(s.rows, s.areas) for s in shares], len(graph.edges) + 1)
    of_fragment = _largest_shares([(s.ids, s.volumes) for s in shares], graph.node_count)
    rows = graph.rows_of(pairs)
    return np.where(rows >= 0, of_edge[rows], of_fragment[pairs.min(axis=1)])


def _largest_shares(shares: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    largest, blocks = np.zeros(count), np.zeros(count, int)
    for block, (which, amounts) in enumerate(shares):
        larger = amounts > largest[which]
        largest[which[larger]], blocks[which[larger]] = amounts[larger], block
    return blocks
