"""`celis` as an agglomeration method, from fragments or from another method's result.

torch is imported only where the energy is evaluated or learnt.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.celis.energies import EnergyModel, cell_of
from napari_emseg.agglomerate.celis.field import require_room
from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.agglomerate.celis.options import CelisOptions, EnergyOptions
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.voxel_method import Lesson, Scene, Stored, VoxelMethod
from napari_emseg.boundaries.method import Pretrained
from napari_emseg.core.errors import InputError, no_edge_classifier
from napari_emseg.core.forest import Forest
from napari_emseg.core.options import names_in
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.region_graph import RegionGraph

if TYPE_CHECKING:
    from napari_emseg.agglomerate.celis.descent import Descent
    from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy

_SUREST = 0.2
_NETWORK_GRID = (8, 8, 8)


class Start(NamedTuple):
    """What the descent goes on from: the fragments, or a method's result at a threshold."""

    method: str = "fragments"
    threshold: float = _SUREST

    def merges(
        self,
        graph: RegionGraph,
        forest: Forest | None,
        options: AgglomerationOptions,
        progress: Progress,
    ) -> MergeHistory:
        """Its own, and those that the user ordered."""
        method = self.method
        if method == "fragments":
            method, graph = "mean", graph.only(np.zeros(len(graph.edges), bool))
        first = options.updated({"method": method, "threshold": self.threshold})
        return agglomerate(graph, forest, first, progress)


class Landscape(NamedTuple):
    """The energy of every way to merge a volume's fragments, and where in it to start."""

    global_energy: "GlobalEnergy"
    start: Start = Start()


def begin(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    landscape: Landscape,
) -> "Descent":
    """A descent that has made only the merges of its start."""
    from napari_emseg.agglomerate.celis.descent import Descent

    start = landscape.start.merges(graph, forest, options, progress)
    return Descent(landscape.global_energy, graph, start, progress)


def celis(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    landscape: Landscape,
) -> EnergyHistory:
    """Take the action that lowers the energy most, until none scores the threshold or less."""
    assert options.threshold is not None
    descent = begin(graph, forest, options, progress, landscape)
    descent.run(options.threshold, progress)
    return descent.record()


class Celis(VoxelMethod):
    """What it learns is an `EnergyModel`."""

    bytes_per_voxel, block_share = 100, 1 / 8
    borrowing = "this model has no shape energy, so celis uses the bundled model's"
    learnt: EnergyModel

    @property
    def own(self) -> CelisOptions:
        """Its options."""
        return self.options.of(CelisOptions)

    @property
    def start(self) -> Start:
        """The one that was named, or else the energy's own, if the model can run that."""
        method, threshold = self.own.celis_start, self.own.celis_start_threshold
        if method is None:
            method = self.learnt.start if self.learnt.start in self.thresholds else "fragments"
            threshold = self.thresholds.get(method) if threshold is None else threshold
        elif method not in ("fragments", *self.thresholds):
            raise no_edge_classifier(method, "celis_start")
        return Start(method, _SUREST if threshold is None else threshold)

    def check(self, shape: Sequence[int], size: VoxelSize, *, training: bool = False) -> None:
        if training:
            cell, kinds = cell_of(size), names_in(self.options.of(EnergyOptions).descriptors)
        else:
            cell, kinds, _ = self.learnt.cell, tuple(self.learnt.kinds), self.start
        require_room(shape, size, cell, kinds, self.own.celis_stride)

    def prepare(self, scene: Scene, progress: Progress) -> Landscape:
        from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy

        how = self.learnt, self.own.celis_stride, self.device, progress
        energy = GlobalEnergy.of(scene.volumes, scene.graph, *how, corner=scene.corner)
        return Landscape(energy, self.start)

    def block_grid(self, size: VoxelSize, halo: Sequence[int]) -> Sequence[int]:
        return _NETWORK_GRID

    def before_blocks(
        self,
        graph: RegionGraph,
        forest: Forest | None,
        options: AgglomerationOptions,
        progress: Progress,
    ) -> tuple[MergeHistory, Self]:
        return self.start.merges(graph, forest, options, progress), self._from("fragments")

    def learn(self, lesson: Lesson, progress: Progress) -> tuple[EnergyModel, Self]:
        from napari_emseg.agglomerate.celis.training import EnergyTrainingSetup, train_energies

        cases = (LabelledGraph.of(s.graph, s.volumes, t) for s, t in (lesson.seen, lesson.unseen))
        seen, unseen = ([case] if len(case.overlap.voxels) else [] for case in cases)
        if not seen:
            raise InputError(
                "too few voxels are labelled to learn shapes from", "label a larger volume"
            )
        how = self.own.celis_stride, lesson.seed, self.device, lesson.voxel_range
        setup = EnergyTrainingSetup(self.options.of(EnergyOptions), lesson.network, *how)
        energies, untaught = train_energies(seen, unseen, setup, progress)
        chosen = self.own.celis_start
        # The forest has learnt from `unseen`, so by default the energy is tried there without it.
        trial = dataclasses.replace(self, learnt=untaught)._from(chosen or "fragments")
        return dataclasses.replace(energies, start=chosen or "standard"), trial

    @classmethod
    def store(cls, learnt: EnergyModel, network: Pretrained | None) -> Stored:
        return learnt.state(network)

    @classmethod
    def load(cls, stored: Stored, network: Pretrained | None) -> EnergyModel:
        return EnergyModel.from_state(*stored, network)

    def _from(self, start: str) -> Self:
        return dataclasses.replace(self, options=self.options.updated({"celis_start": start}))
