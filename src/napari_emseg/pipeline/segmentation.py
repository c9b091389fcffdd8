"""What the chain gives: fragments, their graph, and the history of their merges."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.agglomerate.context import with_mitochondria_absorbed
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.core.forest import Forest
from napari_emseg.core.lazy import Array, Relabelled
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.damage import Damage
from napari_emseg.pipeline.graphs import MeasuredGraph


@dataclass(frozen=True, eq=False, kw_only=True)
class Segmentation:
    """Fragments and their history, with all that is needed to agglomerate them again.

    After a run by blocks the volumes are lazy, and last as long as the work folder. Only
    `PAIRWISE` methods can then run again, and do so on the whole graph.

    Attributes:
        mitochondrion_shares: Each fragment's, if the model has painted mitochondria.
        prepared: What a method that looks at voxels has prepared of them, in memory.
        unseen: Whether each fragment lies only in a gap in the tissue, and so has no voxel.
    """

    fragments: Array
    measured: MeasuredGraph
    forest: Forest | None
    options: AgglomerationOptions
    history: MergeHistory
    membranes: Array
    constraints: tuple[Constraint, ...]
    voxel_size: VoxelSize
    model: ModelContents
    mitochondria: Array | None = None
    mitochondrion_shares: np.ndarray | None = None
    prepared: Any = None
    damage: Damage | None = None
    unseen: np.ndarray | None = None

    @property
    def graph(self) -> RegionGraph:
        """The fragments' graph. After a run by blocks, it has only the brief statistics."""
        return self.measured.graph

    def rerun(self, progress: Progress, **changes: object) -> "Segmentation":
        """The same fragments, agglomerated with other options."""
        options = self.options.updated(changes)
        history = agglomerate(self.measured.whole(), self.forest, options, progress, self.prepared)
        return dataclasses.replace(self, options=options, history=history)

    def boundary_probabilities(self, table: np.ndarray) -> np.ndarray:
        """For each edge, the probability that it is real, given the neurons of `table`."""
        return self.both_probabilities(table)[0]

    def both_probabilities(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `boundary_probabilities`, and those of each edge's two fragments alone."""
        within, own = self.measured.scores(self.forest, table)
        if self.forest is None:  # a forest ranks better
            within = self.history.boundary_probabilities(within)
        return within, own

    def table(self) -> np.ndarray:
        """Each fragment's uint32 neuron id, from 1 without gaps, after every merge."""
        table = self.seen(self.finished(self.history.table(len(self.history))))
        return np.unique(table, return_inverse=True)[1].astype(np.uint32)

    def finished(self, table: np.ndarray) -> np.ndarray:
        """A history's `table`, with each painted mitochondrion in the neuron around it.

        A method of two phases has done that already, by its own options.
        """
        if self.mitochondrion_shares is None or METHODS[str(self.options.method)].first_phase:
            return table
        return with_mitochondria_absorbed(self.graph, self.mitochondrion_shares, table)

    def seen(self, table: np.ndarray) -> np.ndarray:
        """`table`, with 0 for the neurons that have no voxel."""
        return table if self.unseen is None else table * np.isin(table, table[~self.unseen])

    def labels(self) -> Array:
        """The volume of neuron ids, which is lazy if the fragments are."""
        if isinstance(self.fragments, np.ndarray):
            return self.table()[self.fragments]
        return Relabelled(self.fragments, self.table())
