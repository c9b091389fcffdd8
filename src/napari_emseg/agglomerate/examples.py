"""Edges whose truth is known, from graphs whose true neurons are."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.greedy import MergeOracle, Policy, merge_greedily
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.graph.features import SMALLER_VOLUME, graph_features
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.measure.overlap import Overlap, counted_voxels

_LEAST_PURITY = 0.6
# Shares of the correct merges after which edges are sampled. Later graphs teach large bodies.
STAGES = (0.0, 0.5, 0.8, 0.95)
_PROPOSALS_PER_EDGE = 5


class LabelledGraph(NamedTuple):
    """A graph, the overlap of its fragments with the true neurons, and perhaps its volumes."""

    graph: RegionGraph
    overlap: Overlap
    volumes: FragmentVolumes | None = None

    @classmethod
    def of(cls, graph: RegionGraph, volumes: FragmentVolumes, truth: np.ndarray) -> Self:
        """From the true neurons of the `volumes`."""
        return cls(graph, Overlap.of(volumes.fragments, truth, counted_voxels(truth)), volumes)


class EdgeExamples(NamedTuple):
    """Rows of features, whether each boundary is real, and how much it matters."""

    features: np.ndarray
    is_real: np.ndarray
    weights: np.ndarray


def importance(smaller_volumes: np.ndarray) -> np.ndarray:
    """A wrong decision costs about as much VI as the smaller side has voxels; this is gentler."""
    return smaller_volumes**0.33


def weighed(features: np.ndarray, is_real: np.ndarray) -> EdgeExamples:
    """Examples from rows of the forest's features."""
    return EdgeExamples(features, is_real, importance(features[:, SMALLER_VOLUME].astype(float)))


def joined_examples(examples: Sequence[EdgeExamples]) -> EdgeExamples:
    """All in one."""
    return EdgeExamples(*(np.concatenate(column) for column in zip(*examples, strict=True)))


def has_both_kinds(examples: Sequence[EdgeExamples]) -> bool:
    """Whether there are both real and false boundaries to learn from."""
    return len({bool(kind) for part in examples for kind in np.unique(part.is_real)}) == 2


def true_neurons(graph: RegionGraph, overlap: Overlap) -> np.ndarray:
    """Each region's neuron, or 0 if none holds clearly the most of it."""
    neuron, purity = overlap.best_neurons(graph.node_count)
    return np.where(purity < _LEAST_PURITY, 0, neuron)


def with_mitochondria_apart(case: LabelledGraph, organelle: np.ndarray) -> LabelledGraph:
    """The case from which Parag's classifier of cytoplasm learns, given which regions are
    mitochondria: their borders with cytoplasm are real, and those with each other are left out.
    """
    segments, neurons, voxels = case.overlap.segments, case.overlap.neurons, case.overlap.voxels
    own = np.where(organelle[segments], neurons.max(initial=0) + 1 + segments, neurons)
    graph = case.graph.only(~organelle[case.graph.edges].all(axis=1))
    return case._replace(graph=graph, overlap=Overlap.joined([Overlap(segments, own, voxels)]))


def true_edges(graph: RegionGraph, overlap: Overlap) -> tuple[np.ndarray, np.ndarray]:
    """For each edge, whether it is fit to learn from, and whether its boundary is real."""
    neuron = true_neurons(graph, overlap)
    return _labelled(graph, neuron, correct_merges(graph, neuron))


def staged_examples(case: LabelledGraph, stages: Sequence[float]) -> EdgeExamples:
    """The edges of the graphs that lie at these `stages` on the way to the truth."""
    neuron, parts = true_neurons(case.graph, case.overlap), []
    history = correct_merges(case.graph, neuron)
    for steps in sorted({round(stage * len(history)) for stage in stages}):
        coarse = case.graph.contracted(history.table(steps))
        known, is_real = _labelled(coarse, neuron, history)
        parts.append(weighed(graph_features(coarse)[known], is_real[known]))
    return joined_examples(parts)


def proposed_examples(case: LabelledGraph, forest: Forest, progress: Progress) -> EdgeExamples:
    """The merges that `forest` proposes, when only the right ones are made."""
    room = _PROPOSALS_PER_EDGE * len(case.graph.edges)
    oracle = MergeOracle.of(true_neurons(case.graph, case.overlap), room)
    merge_greedily(case.graph, forest, Policy.STANDARD, 1.0, progress, oracle)
    rows = oracle.proposals[: oracle.filled[0]]
    return weighed(rows[:, :-1].copy(), rows[:, -1] > 0)


def correct_merges(graph: RegionGraph, neuron: np.ndarray) -> MergeHistory:
    """Those within each region's true `neuron`, across the weakest membrane first."""
    a, b = neuron[graph.edges.T]
    return merge_greedily(graph.only((a == b) & (a != 0)), None, Policy.STANDARD, 1.0, unwatched)


def _labelled(
    graph: RegionGraph, neuron: np.ndarray, correct: MergeHistory
) -> tuple[np.ndarray, np.ndarray]:
    a, b = neuron[graph.edges.T]
    return (a != 0) & (b != 0) & ~_touches_itself(graph, correct), a != b


def _touches_itself(graph: RegionGraph, history: MergeHistory) -> np.ndarray:
    """Edges within a neuron whose ends are also joined by a path of far weaker boundaries.

    Two branches of one neuron may touch across a true membrane. Such an edge need not be
    dissolved, and as an example it would teach the classifier to distrust membranes.
    """
    strength, touching = graph.edge_means(), np.zeros(len(graph.edges), bool)
    for level in np.arange(0.3, 0.8, 0.05):
        a, b = history.table_at(level)[graph.edges.T]
        touching |= (a == b) & (strength > level + 0.2)
    return touching
