"""Block merging (Saribekyan 2017, section 3.2.3), for the methods that need voxels.

Each block runs the method and names pairs of fragments to merge. Disjoint sets then join the pairs,
so the threshold and the veto act on the whole.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.voxel_method import Scene, VoxelMethod
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box, corner_of
from napari_emseg.core.forest import Forest
from napari_emseg.core.messages import Kind
from napari_emseg.core.progress import Report, notify
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.parts import BRIEF
from napari_emseg.graph.region_graph import RegionGraph, build_graph, pair_keys, places_among
from napari_emseg.graph.statistics import RESCORED_AREA, RESCORED_LOG_ODDS
from napari_emseg.linking.links import Links, history_of
from napari_emseg.pipeline.blockwise.stored_graph import StoredGraph
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.executor import Arrays, Table
from napari_emseg.pipeline.run import Run

_STAGE = "Merging within blocks"
_RESCORED = np.array([RESCORED_AREA, RESCORED_LOG_ODDS])


def merged_by_blocks(
    run: Run,
    stored: StoredGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    method: VoxelMethod,
) -> MergeHistory:
    """A pair counts from the block with most of its contact, or if none, of its first fragment.

    That block has the whole halo around the place, where others see it near their rim.
    """
    graph, grid = stored.whole(), method.block_grid(run.voxel_size, run.halo)
    start, method = method.before_blocks(graph, forest, options, run.progress)
    table = None if start is None else run.executor.table("start", start.table(len(start)))
    boxes = [
        tuple(slice(s.start // n * n, s.stop) for s, n in zip(block.outer, grid, strict=True))
        for block in run.blocks
    ]
    task = _Task(run, options, method, forest, _Opinions.of(graph, run), table, graph.apart)
    results = run.executor.run_unless_done("merges", task, boxes, _STAGE)
    found = [Links(pairs, scores) for pairs, scores, _ in results]
    if late := sum(bool(cut_short) for *_, cut_short in results):
        cause = f"{options.method} ran out of time in {late:,} blocks"
        notify(run.progress, cause, method.more_time, Kind.OUT_OF_TIME)
    pairs, scores = Links.joined(found)
    blocks = np.arange(len(found)).repeat([len(links.pairs) for links in found])
    volumes, areas = zip(*(part.statistics(BRIEF) for part in stored.parts), strict=True)
    of_edge = _largest_shares([s.rows for s in stored.shares], areas, len(graph.edges) + 1)
    of_fragment = _largest_shares([s.ids for s in stored.shares], volumes, graph.node_count)
    rows = graph.rows_of(pairs)
    heeded = blocks == np.where(rows >= 0, of_edge[rows], of_fragment[pairs.min(axis=1)])
    return history_of(graph, Links(pairs[heeded], scores[heeded]), options)


class _Opinions(NamedTuple):
    """The second edge classifier's, for each unit of area of the contacts that it has scored."""

    keys: Table
    values: Table

    @classmethod
    def of(cls, graph: RegionGraph, run: Run) -> Self:
        rows = np.flatnonzero(graph.edge_statistics[:, RESCORED_AREA])
        values = graph.edge_statistics[np.ix_(rows, _RESCORED)] / graph.edge_statistics[rows, :1]
        keys = run.executor.table("rescored-keys", pair_keys(graph.edges[rows]))
        return cls(keys, run.executor.table("rescored-values", values))

    def enter(self, graph: RegionGraph, ids: np.ndarray) -> None:
        """Write them into the graph of a block, whose fragments have these `ids` in the whole."""
        places = places_among(self.keys[...], pair_keys(ids[graph.edges]))
        rows, statistics = np.flatnonzero(places >= 0), graph.edge_statistics
        statistics[np.ix_(rows, _RESCORED)] = self.values[places[rows]] * statistics[rows, :1]


@dataclass(frozen=True, eq=False)
class _Task:
    """Any `start` sends each fragment to the body that it is in before a block runs."""

    run: Run
    options: AgglomerationOptions
    method: VoxelMethod
    forest: Forest | None
    opinions: _Opinions
    start: Table | None
    apart: np.ndarray

    def __call__(self, box: Box) -> Arrays:
        """The pairs of a box, their scores, and whether the method ran out of time."""
        cut_short, progress = [], task_progress()

        def listen(report: Report) -> None:
            cut_short.append(report.message is not None and report.message.kind is Kind.OUT_OF_TIME)
            progress(report)

        ids, scene = self._scene(box)
        graph, prepared = scene.graph, self.method.prepare(scene, progress)
        del scene
        history = agglomerate(graph, self.forest, self.options, listen, prepared)
        pairs, scores = self.method.pairs(graph, history, prepared)
        return ids[pairs], scores, np.array(any(cut_short))

    def _scene(self, box: Box) -> tuple[np.ndarray, Scene]:
        run = self.run
        ids, fragments = numbered(run.volume("fragments")[box])
        membranes, affinities = run.volume("membranes")[box], run.volume("affinities")[(..., *box)]
        volumes = FragmentVolumes(fragments, membranes, run.image[box], run.voxel_size)
        graph = self._started(ids, build_graph(fragments, affinities, *volumes[2:]))
        self.opinions.enter(graph, ids)
        return ids, Scene(graph, volumes, affinities, corner_of(box).tolist())

    def _started(self, ids: np.ndarray, graph: RegionGraph) -> RegionGraph:
        if self.start is None:
            return graph
        together = graph.edges[np.equal(*self.start[ids][graph.edges.T])]
        apart = np.searchsorted(ids, self.apart[np.isin(self.apart, ids).all(axis=1)])
        return dataclasses.replace(graph, together=together, apart=apart)


def _largest_shares(shares: Arrays, statistics: Arrays, count: int) -> np.ndarray:
    largest, blocks = np.zeros(count), np.zeros(count, int)
    for block, (which, rows) in enumerate(zip(shares, statistics, strict=True)):
        amounts = rows[:, 0]
        larger = amounts > largest[which]
        largest[which[larger]], blocks[which[larger]] = amounts[larger], block
    return blocks
