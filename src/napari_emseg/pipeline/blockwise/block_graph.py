"""The region graph of a run by blocks, as the sum of those of its blocks."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from napari_emseg.agglomerate.greedy import STAGE as MERGING
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import BY_LEVELS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.policies import rule_of
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.second_classifier import SecondClassifier
from napari_emseg.agglomerate.voxel_method import VoxelMethod
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box, after_neighbours
from napari_emseg.core.forest import Forest
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.messages import Setting
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.pipeline.blockwise.block_merging import merged_by_blocks
from napari_emseg.pipeline.blockwise.levels import merged_by_levels
from napari_emseg.pipeline.blockwise.rescoring import rescored_by_blocks
from napari_emseg.pipeline.blockwise.stored_graph import NAME, StoredGraph, kept_apart
from napari_emseg.pipeline.blockwise.work import WorkFolder
from napari_emseg.pipeline.executor import Arrays
from napari_emseg.pipeline.graphs import STAGE, MeasuredGraph
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.fragments import Stitched

_CURE = "crop the volume, or make fewer fragments with ", Setting("seed_smoothing")
_BRIEF_BYTES, _WHOLE_BYTES = 1_200, 12_000
"""For each fragment and its six edges, at the peak of agglomeration: by levels, and otherwise."""


@dataclass(frozen=True, eq=False)
class BlockGraph(MeasuredGraph):
    """Greedy methods go by levels, those that need voxels by blocks, and others on the whole."""

    statistics: StoredGraph

    @classmethod
    def of(cls, run: Run, method: str | None) -> Self:
        work, fragments = run.executor, run.fragments
        assert isinstance(work, WorkFolder)
        assert isinstance(fragments, Stitched)
        require_room_for_graph(fragments.count, f"{fragments.count:,} fragments", method)
        cores = list(enumerate(block.core for block in run.blocks))
        work.results(NAME, partial(measure_block, run, work.folder), cores, STAGE)
        stored = StoredGraph.of(work, run.grid, fragments.count)
        source = run.mitochondria_from * (run.mitochondria is not None)
        return cls(dataclasses.replace(stored.brief, mitochondria_from=source), stored)

    @property
    def stored(self) -> StoredGraph:
        """The statistics, with any constraints that `graph` has been given since."""
        return dataclasses.replace(self.statistics, brief=self.graph)

    @property
    def total(self) -> np.ndarray:
        return self.statistics.total

    def whole(self) -> RegionGraph:
        return self.stored.whole()

    def rescored(self, run: Run, second: SecondClassifier, forest: Forest, sure: float) -> Self:
        statistics = rescored_by_blocks(run, self.stored, second, forest, sure)
        return dataclasses.replace(self, statistics=statistics)

    def scores(self, forest: Forest | None, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.stored.scores(forest, table)

    def prepared(self, run: Run, method: VoxelMethod) -> object:
        return None

    def merged(
        self,
        run: Run,
        forest: Forest | None,
        options: AgglomerationOptions,
        method: VoxelMethod | None,
        prepared: object,
    ) -> MergeHistory:
        if options.method in BY_LEVELS:
            return merged_by_levels(self.stored, rule_of(forest, options), "neurons", MERGING)
        if method is not None:
            return merged_by_blocks(run, self.stored, forest, options, method)
        return agglomerate(self.whole(), forest, options, run.progress)


def require_room_for_graph(fragments: float, what: str, method: str | None) -> None:
    """Raise `InputError` unless this process could hold what `method` needs of the graph."""
    require_bytes(fragments * _BRIEF_BYTES, f"the graph of {what}", _CURE)
    if method is not None and method not in BY_LEVELS:
        cure = f"use a method that merges by levels ({', '.join(BY_LEVELS)}), or crop the volume"
        require_bytes(fragments * _WHOLE_BYTES, f"{method}, on the whole graph of {what},", cure)


def measure_block(run: Run, folder: Path, item: tuple[int, Box]) -> Arrays:
    """A block's part in a `StoredGraph`."""
    index, core = item
    box = after_neighbours(core)
    ids, fragments = numbered(run.volume("fragments")[box])
    return kept_apart(folder, index, ids, run.graph_of(fragments, box, core))
