"""Training the second edge classifier, on the edges that the forest would leave to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.classifier import STAGE
from napari_emseg.agglomerate.examples import (
    EdgeExamples,
    LabelledGraph,
    has_both_kinds,
    importance,
    joined_examples,
    true_edges,
)
from napari_emseg.agglomerate.options import AgglomerationOptions, EdgeOptions
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.agglomerate.second_classifier import SecondClassifier, sure_bodies
from napari_emseg.agglomerate.voters import train_voter
from napari_emseg.core.forest import Forest
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import names_in
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.graph.local.describer import Describer, Edges
from napari_emseg.graph.local.groups import GROUPS

_MOST_EDGES = 3000  # of one graph
_CLEAR_PER_DOUBTFUL, _FEWEST_CLEAR = 2, 200


class EdgeTrainingSetup(NamedTuple):
    """How the classifiers of edges are to be trained. `merging` says what they will be used for."""

    options: EdgeOptions
    sure: float
    seed: int
    device: str
    merging: AgglomerationOptions = AgglomerationOptions()


class LabelledEdges(NamedTuple):
    """Edges, and whether each boundary is real."""

    edges: Edges
    is_real: np.ndarray


def require_room(options: EdgeOptions) -> None:
    """Raise `InputError` now if the examples might not fit in memory."""
    width = sum(GROUPS[name].width for name in names_in(options.edge_features))
    needed = 20 * width * 4 * _MOST_EDGES * (1 + _copies(options))
    cure = "lower ", Setting("copies"), ", or drop some ", Setting("edge_features")
    require_bytes(needed, "this many edge examples", cure)


def labelled_edges(
    case: LabelledGraph, forest: Forest, sure: float, rng: np.random.Generator
) -> list[LabelledEdges]:
    """The doubtful edges and some clear ones: between fragments, and between sure bodies."""
    assert case.volumes is not None
    found = []
    for level in dict.fromkeys((0.0, sure)):
        table, bodies = sure_bodies(case.graph, forest, level)
        known, is_real = true_edges(bodies, case.overlap.merged(table))
        clear = np.abs(edge_scores(bodies, forest) - 0.5) > 0.5 - sure
        doubtful, others = (rng.permutation(np.flatnonzero(known & m)) for m in (~clear, clear))
        doubtful = doubtful[: round(_MOST_EDGES / (1 + _CLEAR_PER_DOUBTFUL))]
        others = others[: max(round(_CLEAR_PER_DOUBTFUL * len(doubtful)), _FEWEST_CLEAR)]
        if len(rows := np.sort(np.r_[doubtful, others])):
            found.append(LabelledEdges(Edges(case.volumes, table, bodies, rows), is_real[rows]))
    return found


def described(
    describer: Describer,
    asked: Sequence[LabelledEdges],
    setup: EdgeTrainingSetup,
    progress: Progress,
) -> list[EdgeExamples]:
    """The examples as they are, and their augmented copies."""
    options = setup.options
    examples: list[EdgeExamples] = []
    variants = [(), *[names_in(options.augment)] * _copies(options)]
    for edges, is_real in asked:
        graph = edges.graph
        weights = importance(graph.region_statistics[graph.edges[edges.rows], 0].min(axis=1))
        for augment in variants:
            part = as_part(progress, STAGE, len(examples), len(asked) * len(variants))
            features = describer.describe(edges, part, augment, setup.seed + len(examples))
            examples.append(EdgeExamples(features, is_real, weights))
    return examples


def train_second_classifier(
    describer: Describer,
    examples: Sequence[EdgeExamples],
    setup: EdgeTrainingSetup,
    progress: Progress,
) -> SecondClassifier | None:
    """None if the examples are all of one kind."""
    if not has_both_kinds(examples):
        return None
    kind, seed, device = setup.options.edge_classifier, setup.seed, setup.device
    return SecondClassifier(
        describer, [train_voter(kind, joined_examples(examples), seed, device, progress)]
    )


def _copies(options: EdgeOptions) -> int:
    return options.copies if names_in(options.augment) else 0
