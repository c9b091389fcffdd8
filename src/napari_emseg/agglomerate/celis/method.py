"""`celis` as an agglomeration method: with the edge classifier, or by shape alone.

torch is imported only where the energy is evaluated or learnt.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.celis.energies import EnergyModel, cell_of
from napari_emseg.agglomerate.celis.field import require_room
from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.agglomerate.celis.odds import ClassifierTerm
from napari_emseg.agglomerate.celis.options import WEIGHT, CelisOptions, EnergyOptions
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.voxel_method import Lesson, Scene, Stored, VoxelMethod
from napari_emseg.boundaries.method import Pretrained
from napari_emseg.core.errors import InputError, no_edge_classifier
from napari_emseg.core.forest import Forest
from napari_emseg.core.messages import Setting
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
    classifier: ClassifierTerm | None = None


def begin(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    landscape: Landscape,
) -> "Descent":
    """A descent that has made only the merges of its start."""
    from napari_emseg.agglomerate.celis.descent import Descent, JointDescent

    start = landscape.start.merges(graph, forest, options, progress)
    if landscape.classifier is None or forest is None:
        return Descent(landscape.global_energy, graph, start, progress)
    return JointDescent(
        landscape.global_energy, graph, start, progress, forest, landscape.classifier
    )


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
        if method is None and not self._joint:
            method = self.learnt.start if self.learnt.start in self.thresholds else "fragments"
            threshold = self.thresholds.get(method) if threshold is None else threshold
        elif method not in (None, "fragments", *self.thresholds):
            raise no_edge_classifier(str(method), "celis_start")
        return Start(method or "fragments", _SUREST if threshold is None else threshold)

    @property
    def classifier(self) -> ClassifierTerm | None:
        """Its term of the energy, if it has one."""
        weight = WEIGHT * self._joint if self.own.celis_weight is None else self.own.celis_weight
        if not weight:
            return None
        if "standard" not in self.thresholds:
            raise InputError(
                "this model has no edge classifier to weigh", ("use ", Setting("celis_weight", 0))
            )
        return ClassifierTerm(weight, self.thresholds["standard"], self.thresholds["celis"])

    @property
    def _joint(self) -> bool:
        """Whether the model's own way is in force, and is to merge with the classifier."""
        unnamed = self.own.celis_start is None and self.own.celis_start_threshold is None
        return unnamed and self.learnt.start == "standard" and "standard" in self.thresholds

    def check(self, shape: Sequence[int], size: VoxelSize, *, training: bool = False) -> None:
        if training:
            cell, kinds = cell_of(size), names_in(self.options.of(EnergyOptions).descriptors)
        else:
            cell, kinds = self.learnt.cell, tuple(self.learnt.kinds)
            _ = self.start, self.classifier  # each refuses what the model cannot run
        require_room(shape, size, cell, kinds, self.own.celis_stride)

    def prepare(self, scene: Scene, progress: Progress) -> Landscape:
        from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy

        how = self.learnt, self.own.celis_stride, self.device, progress
        energy = GlobalEnergy.of(scene.volumes, scene.graph, *how, corner=scene.corner)
        return Landscape(energy, self.start, self.classifier)

    def block_grid(self, size: VoxelSize, halo: Sequence[int]) -> Sequence[int]:
        return _NETWORK_GRID

    def before_blocks(
        self,
        graph: RegionGraph,
        forest: Forest | None,
        options: AgglomerationOptions,
        progress: Progress,
    ) -> tuple[MergeHistory, Self]:
        start, term = self.start.merges(graph, forest, options, progress), self.classifier
        return start, self._from("fragments", term.weight if term else 0)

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
        chosen = self.own.celis_start or ("fragments" if self.own.celis_weight == 0 else None)
        # The forest has learnt from `unseen`, so by default the energy is tried there without it.
        trial = dataclasses.replace(self, learnt=untaught)._from(chosen or "fragments")
        return dataclasses.replace(energies, start=chosen or "standard"), trial

    @classmethod
    def store(cls, learnt: EnergyModel, network: Pretrained | None) -> Stored:
        return learnt.state(network)

    @classmethod
    def load(cls, stored: Stored, network: Pretrained | None) -> EnergyModel:
        return EnergyModel.from_state(*stored, network)

    def _from(self, start: str, weight: float = 0) -> Self:
        options = self.options.updated({"celis_start": start, "celis_weight": weight})
        return dataclasses.replace(self, options=options)
