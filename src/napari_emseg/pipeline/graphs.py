"""The region graph of a run, wherever its statistics lie."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.scores import edge_scores, scores_within
from napari_emseg.agglomerate.second_classifier import SecondClassifier
from napari_emseg.agglomerate.voxel_method import VoxelMethod
from napari_emseg.core.blocks import whole
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Preview, Report
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.fragments import with_given_lines

STAGE = "Measuring contacts"


@dataclass(frozen=True, eq=False)
class FragmentPreview(Preview):
    """The fragments as the user sees them, before any are merged."""

    fragments: np.ndarray


@dataclass(frozen=True, eq=False)
class MeasuredGraph(ABC):
    """`graph` has every edge and constraint, but perhaps only the `BRIEF` statistics."""

    graph: RegionGraph

    @classmethod
    @abstractmethod
    def of(cls, run: Run, method: str | None) -> Self:
        """That of a run's fragments, or `InputError` if `method` would have no room for it."""

    @property
    @abstractmethod
    def total(self) -> np.ndarray:
        """The sum of all fragments' statistics."""

    @abstractmethod
    def whole(self) -> RegionGraph:
        """With all its statistics, in this process."""

    @abstractmethod
    def rescored(self, run: Run, second: SecondClassifier, forest: Forest, sure: float) -> Self:
        """With the second classifier's opinion on each edge that the forest leaves in doubt."""

    @abstractmethod
    def scores(self, forest: Forest | None, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's score given the neurons of `table`, and that of its fragments alone."""

    @abstractmethod
    def prepared(self, run: Run, method: VoxelMethod) -> object:
        """What `method` prepares of the whole volume, or None if each block prepares its own."""

    @abstractmethod
    def merged(
        self,
        run: Run,
        forest: Forest | None,
        options: AgglomerationOptions,
        method: VoxelMethod | None,
        prepared: object,
    ) -> MergeHistory:
        """The merges of `options.method`."""


class HeldGraph(MeasuredGraph):
    """That of one block in memory, whose fragments are also shown as a preview."""

    @classmethod
    def of(cls, run: Run, method: str | None) -> Self:
        fragments, box = run.volume("fragments"), whole(run.shape)
        shown = with_given_lines(run, fragments)
        shown = run.damage.on_tissue(shown) if run.damage else shown
        run.progress(Report(STAGE, 0.0, preview=FragmentPreview(np.asarray(shown))))
        return cls(run.graph_of(fragments[...], box, box))

    @property
    def total(self) -> np.ndarray:
        return self.graph.region_statistics[1:].sum(axis=0)

    def whole(self) -> RegionGraph:
        return self.graph

    def rescored(self, run: Run, second: SecondClassifier, forest: Forest, sure: float) -> Self:
        graph = second.rescored(run.fragment_volumes(), self.graph, forest, sure, run.progress)
        return dataclasses.replace(self, graph=graph)

    def scores(self, forest: Forest | None, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return scores_within(self.graph, forest, table), edge_scores(self.graph, forest)

    def prepared(self, run: Run, method: VoxelMethod) -> object:
        return method.prepare(run.scene(self.graph), run.progress)

    def merged(
        self,
        run: Run,
        forest: Forest | None,
        options: AgglomerationOptions,
        method: VoxelMethod | None,
        prepared: object,
    ) -> MergeHistory:
        return agglomerate(self.graph, forest, options, run.progress, prepared)
