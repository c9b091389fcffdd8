"""The steps from checked inputs to a merge history, each of which a dock can also run alone."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_emseg.agglomerate.celis.history import EnergyHistory, probability_of
from napari_emseg.agglomerate.constraints import Constraint, cut_to_fit, fragment_pairs
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.scores import scores_within
from napari_emseg.core.affinities import boundary_bytes
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.relabelled import Relabelled
from napari_emseg.core.volume import VoxelSize
from napari_emseg.fragments.make import make_fragments
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph, build_graph
from napari_emseg.linking.stack import Stack, cut_into_sections
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import Model, contents_of, tracker_of
from napari_emseg.pipeline.energy import energies_for
from napari_emseg.pipeline.inputs import Inputs, checked_inputs
from napari_emseg.pipeline.options import RunOptions
from napari_emseg.pipeline.prediction import predict_boundaries

if TYPE_CHECKING:
    from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy

GRAPH_STAGE = "Measuring contacts"


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Fragments and their history, with all that is needed to agglomerate them again.

    After a run by blocks the volumes are lazy, and only `PAIRWISE` methods can run again.
    """

    fragments: Any
    graph: RegionGraph
    forest: Forest | None
    options: AgglomerationOptions
    history: MergeHistory
    membranes: Any
    constraints: tuple[Constraint, ...]
    voxel_size: VoxelSize
    model: ModelContents
    mitochondria: Any = None
    global_energy: "GlobalEnergy | None" = None
    stack: Stack | None = None

    @property
    def extra(self) -> Any:
        """What its method needs beyond the graph."""
        return self.global_energy or self.stack

    def rerun(self, progress: Progress, **changes: Any) -> "Segmentation":
        """The same fragments, agglomerated with other options."""
        options = self.options.updated(changes)
        history = agglomerate(self.graph, self.forest, options, progress, self.extra)
        return dataclasses.replace(self, options=options, history=history)

    def doubts(self, table: np.ndarray) -> np.ndarray:
        """For each edge, the probability that it is real, given the neurons of `table`."""
        doubts = scores_within(self.graph, self.forest, table)
        if isinstance(self.history, EnergyHistory):
            seen = self.history.changes != 0
            doubts[seen] = probability_of(self.history.changes[seen])
        return doubts

    def table(self) -> np.ndarray:
        """Each fragment's uint32 neuron id, from 1 without gaps, after every merge."""
        table = self.history.table(len(self.history))
        return np.unique(table, return_inverse=True)[1].astype(np.uint32)

    def labels(self) -> Any:
        """The volume of neuron ids, which is lazy if the fragments are."""
        lazy = not isinstance(self.fragments, np.ndarray)
        return Relabelled(self.fragments, self.table()) if lazy else self.table()[self.fragments]


def fragments_and_graph(
    inputs: Inputs,
    affinities: np.ndarray,
    options: FragmentOptions,
    progress: Progress,
    by_section: bool = False,
) -> tuple[np.ndarray, RegionGraph]:
    """The given fragments, or new ones, and their graph. The fragments are also a preview."""
    fragments = inputs.fragments
    if fragments is None:
        fragments = make_fragments(affinities, inputs.voxel_size, options, progress, by_section)
    if by_section:
        fragments = cut_into_sections(fragments)
    if inputs.constraints:
        fragments = cut_to_fit(fragments, boundary_bytes(affinities), inputs.constraints)
    progress(Report(GRAPH_STAGE, 0.0, preview=fragments))
    graph = build_graph(fragments, affinities, inputs.image, inputs.voxel_size)
    return fragments, constrained(graph, fragments, inputs.constraints)


def constrained(
    graph: RegionGraph, fragments: Any, constraints: Sequence[Constraint]
) -> RegionGraph:
    """The graph that knows which of its fragments are to be together, and which apart."""
    together, apart = fragment_pairs(fragments, constraints)
    return dataclasses.replace(graph, together=together, apart=apart)


def source_of_mitochondria(given: Any) -> str:
    """In words, from the user's map or None."""
    return "the painted class" if given is None else "the given map"


def segment_fully(
    raw: Any,
    *,
    model: ModelContents | Model | str | os.PathLike[str] | None,
    boundaries: Any = None,
    fragments: Any = None,
    mitochondria: Any = None,
    constraints: Sequence[Any] | None = None,
    voxel_size: Sequence[float] | None,
    progress: Progress,
    **options: Any,
) -> Segmentation:
    """`segment` in memory, with the fragments, graph and history that a project needs."""
    parts = model if isinstance(model, ModelContents) else contents_of(model)
    inputs = checked_inputs(
        raw,
        boundaries,
        fragments,
        voxel_size,
        parts.voxel_size,
        parts.with_restoration(options),
        progress,
        constraints,
        mitochondria,
    )
    return run_chain(inputs, parts, options, progress)


def run_chain(
    inputs: Inputs, model: ModelContents, options: Mapping[str, Any], progress: Progress
) -> Segmentation:
    """Every step that `inputs` does not supply already."""
    return up_to_merging(inputs, model, options, progress).rerun(progress)


def up_to_merging(
    inputs: Inputs, model: ModelContents, options: Mapping[str, Any], progress: Progress
) -> Segmentation:
    """The chain without its last step, and so with an empty history."""
    merging = model.agglomeration(AgglomerationOptions.pick(options))
    method = METHODS[str(merging.method)]
    shape, size = inputs.image.shape, inputs.voxel_size
    energies = energies_for(shape, size, model, merging, progress) if method.shapes else None
    cutting = model.fragments.updated(options)
    affinities, _, mitochondria = predict_boundaries(inputs, model, options, progress)
    fragments, graph = fragments_and_graph(inputs, affinities, cutting, progress, method.sections)
    membranes, stack = boundary_bytes(affinities), None
    if method.sections:
        stack = Stack.of(
            fragments, graph, affinities, inputs.voxel_size, tracker_of(model), options
        )
    del affinities
    if inputs.mitochondria is not None:
        mitochondria = inputs.mitochondria
    if mitochondria is not None:
        source = source_of_mitochondria(inputs.mitochondria)
        graph = graph.with_mitochondria(fragments, mitochondria, source)
    volumes, global_energy = (
        FragmentVolumes(fragments, membranes, inputs.image, inputs.voxel_size),
        None,
    )
    if model.second_classifier is not None and model.forest is not None and stack is None:
        graph = model.second_classifier.rescored(
            volumes, graph, model.forest, merging.sure, progress
        )
    if energies is not None:
        from napari_emseg.agglomerate.celis.global_energy import (
            GlobalEnergy,  # only this needs torch
        )

        device = RunOptions.pick(options).device
        global_energy = GlobalEnergy.of(
            volumes, graph, energies, merging.celis_stride, device, progress
        )
    return Segmentation(
        fragments,
        graph,
        model.forest,
        merging,
        MergeHistory.given(graph.ids_by_size()),
        membranes,
        inputs.constraints,
        inputs.voxel_size,
        model,
        mitochondria,
        global_energy,
        stack,
    )
