"""The graph of a run by blocks. The statistics stay in the work folder, where tasks sum them."""

import dataclasses
import itertools
import shutil
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.agglomerate.second_classifier import enter_opinions
from napari_emseg.core.forest import Forest
from napari_emseg.graph.parts import BRIEF, Outline, add_rows, summed_graph
from napari_emseg.graph.region_graph import RegionGraph, pair_keys, places_among, require_countable
from napari_emseg.graph.statistics import ROW
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.pipeline.blockwise.arrays import WorkTable
from napari_emseg.pipeline.blockwise.work import WorkFolder, load_arrays, written_whole
from napari_emseg.pipeline.executor import Arrays

NAME, REGIONS, EDGES = "graph", "statistics/regions", "statistics/edges"
_SUMMING, _SCORING = "Measuring bodies", "Scoring contacts"
_ROWS_PER_TASK = 100_000
_MOST_EDGES = 2**31 - 1

Measure = Callable[[RegionGraph], np.ndarray]
"""Gives a row for each edge of a graph, from that edge's statistics and its two regions' alone."""


def save_rows(folder: Path, index: int, rows: np.ndarray) -> None:
    """Write one of the files of a `StatisticsRows`."""
    with written_whole(folder / f"{index}.npy") as stream:
        np.save(stream, rows)


@dataclass(frozen=True, eq=False)
class StatisticsRows:
    """They are numbered through all the files. It pickles as its paths.

    Attributes:
        starts: The first row of each file, and last the count of rows.
        opinions: For each row of a contact, the second classifier's log odds or NaN.
    """

    folder: Path
    starts: WorkTable
    opinions: WorkTable | None = None

    @classmethod
    def of(cls, folder: Path, counts: Sequence[int]) -> Self:
        """Those that `save_rows` has written."""
        return cls(folder, WorkTable(folder / "starts.npy", np.cumsum([0, *counts])))

    def with_opinions(self, opinions: np.ndarray) -> Self:
        """The files stay as they are, so a resumed run finds what the first one found."""
        table = WorkTable(self.folder / "opinions.npy", opinions)
        return dataclasses.replace(self, opinions=table)

    def read(self, index: int, some: slice | np.ndarray = np.s_[:]) -> np.ndarray:
        """Some rows of one file."""
        with damage_named(file := self.folder / f"{index}.npy"):
            rows = np.array(np.load(file, "r")[some])
        if self.opinions is not None:
            start, stop = self.starts[index : index + 2]
            enter_opinions(rows, self.opinions[start:stop][some])
        return rows

    def summed(self, rows: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
        """`count` sums, to which each of `rows` is added at its place."""
        order, starts, sums = np.argsort(rows), self.starts[...], np.zeros((count, ROW))
        rows, places = rows[order], places[order]
        files = np.searchsorted(starts, rows, "right") - 1
        cuts = np.flatnonzero(np.diff(files, prepend=-1, append=-1))
        for first, last in itertools.pairwise(cuts):
            index = files[first]
            add_rows(sums, places[first:last], self.read(index, rows[first:last] - starts[index]))
        return sums


def kept_apart(folder: Path, index: int, ids: np.ndarray, graph: RegionGraph) -> Arrays:
    """Store the statistics of a block, whose regions have these `ids`, and give back the rest."""
    regions, rows = graph.region_statistics, graph.edge_statistics
    save_rows(folder / REGIONS, index, regions)
    save_rows(folder / EDGES, index, rows)
    return ids, ids[graph.edges], regions[:, :BRIEF], rows[:, :BRIEF], regions[1:].sum(axis=0)


class BlockPart(NamedTuple):
    """The `Part` of one block. Its `file` has the result of `kept_apart`."""

    file: Path
    block: int
    regions: StatisticsRows
    edges: StatisticsRows

    def outline(self) -> Outline:
        """As in `Part`."""
        ids, edges = load_arrays(self.file, slice(2))
        return Outline(ids, edges, pair_keys(edges))

    def statistics(self, width: int) -> Sequence[np.ndarray]:
        """As in `Part`."""
        if width == BRIEF:
            return load_arrays(self.file, slice(2, 4))
        return self.regions.read(self.block), self.edges.read(self.block)


class Share(NamedTuple):
    """A block's `ids`, and the `rows` of the brief graph that have faces in it."""

    ids: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredGraph:
    """It lasts as long as the work folder.

    Attributes:
        grid: How many blocks there are along each axis.
        brief: The whole graph, with only the `BRIEF` columns of its statistics.
        total: The sum of all fragments' statistics.
    """

    work: WorkFolder
    grid: tuple[int, ...]
    brief: RegionGraph
    total: np.ndarray
    shares: Sequence[Share]
    regions: StatisticsRows
    edges: StatisticsRows

    @classmethod
    def of(cls, work: WorkFolder, grid: Sequence[int], node_count: int) -> Self:
        """Once each block's task has given the result of `kept_apart`, under `NAME`."""
        files = [work.result_file(NAME, index) for index in range(np.prod(grid))]
        counts, total = [], np.zeros(ROW)
        for ids, pairs, _, _, own in map(load_arrays, files):
            counts.append((len(ids), len(pairs)))
            total += own
        regions, edges = map(
            StatisticsRows.of,
            (work.folder / REGIONS, work.folder / EDGES),
            zip(*counts, strict=True),
        )
        parts = [BlockPart(file, index, regions, edges) for index, file in enumerate(files)]
        brief = summed_graph(parts, node_count, BRIEF)
        require_countable(len(brief.edges), _MOST_EDGES, "a graph")
        keys = pair_keys(brief.edges)
        shares = [
            Share(ids, places_among(keys, own).astype(np.uint32))
            for ids, _, own in map(BlockPart.outline, parts)
        ]
        return cls(work, tuple(grid), brief, total, shares, regions, edges)

    @property
    def parts(self) -> list[BlockPart]:
        """Those of the blocks, in raster order."""
        return [
            BlockPart(self.work.result_file(NAME, index), index, self.regions, self.edges)
            for index in range(len(self.shares))
        ]

    def whole(self) -> RegionGraph:
        """The graph with all its statistics, in this process."""
        full = summed_graph(self.parts, self.brief.node_count, ROW)
        return dataclasses.replace(
            self.brief,
            edge_statistics=full.edge_statistics,
            region_statistics=full.region_statistics,
        )

    def with_opinions(self, opinions: np.ndarray) -> Self:
        """With the second classifier's log odds, or NaN, for each edge."""
        own = np.concatenate([opinions[share.rows] for share in self.shares])
        return dataclasses.replace(self, edges=self.edges.with_opinions(own))

    def scores(self, forest: Forest | None, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `scores_within` and `edge_scores` would give them, as float32."""
        measure, graph = partial(_scores, forest), self.brief
        alone, rows = (np.arange(n, dtype=np.int32) for n in (graph.node_count, len(graph.edges)))
        own = self.measured(measure, alone, graph.edges, rows)
        pairs, rows = graph.contacts_between(table)
        doubts = own.copy()
        doubts[rows >= 0] = self.measured(measure, table, pairs, rows)[rows[rows >= 0]]
        return doubts, own

    def measured(
        self, measure: Measure, table: np.ndarray, pairs: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """What `measure` gives for some `pairs` of the bodies of `table`.

        Args:
            rows: For each edge, the pair whose contact it is a part of, or -1.
        """
        if not len(pairs):
            return np.zeros(0, np.float32)
        folder = self.work.folder / "statistics" / uuid.uuid4().hex
        wanted = np.zeros(int(table.max()) + 1, bool)
        wanted[pairs] = True
        bodies = np.where(wanted[table], table.astype(np.int32), -1)
        batches = _batches((bodies[share.ids] for share in self.shares), len(wanted))
        task = partial(_sum_regions, self.regions, folder)
        summed = [own for (own,) in self.work.run(task, list(enumerate(batches)), _SUMMING)]
        place = np.zeros(len(wanted), np.int32)
        place[np.concatenate(summed)] = np.arange(sum(map(len, summed)))
        sums = StatisticsRows.of(folder, [len(own) for own in summed])
        ends = WorkTable(folder / "ends.npy", place[pairs])
        batches = _batches((rows[share.rows] for share in self.shares), len(pairs))
        found = self.work.run(partial(_measure, measure, sums, ends, self.edges), batches, _SCORING)
        values = np.empty((len(pairs), *found[0][1].shape[1:]), found[0][1].dtype)
        for some, own in found:
            values[some] = own
        shutil.rmtree(folder, ignore_errors=True)
        return values


class _Batch(NamedTuple):
    """All the stored `rows` of some groups, and the group of each."""

    rows: np.ndarray
    groups: np.ndarray

    def summed(self, stored: StatisticsRows) -> tuple[np.ndarray, np.ndarray]:
        groups, places = np.unique(self.groups, return_inverse=True)
        return groups, stored.summed(self.rows, places, len(groups))


def _batches(groups: Iterable[np.ndarray], count: int) -> list[_Batch]:
    """From the group, or -1, of each row of each block.

    A group goes with the first block that has it, so that a task opens few files.
    """
    home, start = np.full(count + 1, -1, np.int32), 0
    found: dict[int, list[Arrays]] = {}
    for own in groups:
        row_type = np.uint32 if start + len(own) < 2**32 else np.int64
        rows = np.flatnonzero(own >= 0)
        home[own[home[own] < 0]] = start // _ROWS_PER_TASK
        rows = rows[np.argsort(home[own[rows]], kind="stable")]
        homes = home[own[rows]]
        cuts = np.flatnonzero(np.diff(homes, prepend=-1, append=-1))
        for first, last in itertools.pairwise(cuts):
            some = rows[first:last]
            found.setdefault(homes[first], []).append(((start + some).astype(row_type), own[some]))
        start += len(own)
    return [_Batch(*map(np.concatenate, zip(*found.pop(at), strict=True))) for at in sorted(found)]


def _sum_regions(regions: StatisticsRows, folder: Path, item: tuple[int, _Batch]) -> Arrays:
    index, batch = item
    bodies, sums = batch.summed(regions)
    save_rows(folder, index, sums)
    return [bodies]


def _measure(
    measure: Measure, regions: StatisticsRows, ends: WorkTable, edges: StatisticsRows, batch: _Batch
) -> Arrays:
    pairs, sums = batch.summed(edges)
    rows, places = np.unique(ends[pairs], return_inverse=True)
    bodies = regions.summed(rows, np.arange(len(rows)), len(rows))
    return pairs, measure(RegionGraph(places.reshape(-1, 2).astype(np.int32), sums, bodies))


def _scores(forest: Forest | None, graph: RegionGraph) -> np.ndarray:
    return edge_scores(graph, forest).astype(np.float32)
