"""Everything that the window shows of a score, worked out in one job."""

from dataclasses import dataclass

import numpy as np

from napari_emseg.agglomerate.curves import error_curve
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.core.blocks import corner_of
from napari_emseg.core.progress import Progress, Report
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.pair import load_pair
from napari_emseg.measure.scores import (
    Fault,
    Scores,
    boundary_error,
    locate,
    scored_voxels,
    scores_of,
    worst_faults,
)
from napari_emseg.pipeline.evaluation import placed_as
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.terminals import with_synapses

_FAULTS_OF_EACH_KIND = 10


@dataclass(frozen=True, eq=False)
class Assessment:
    """Scores, the worst faults with a voxel of each, and (split, merge) VI at each threshold."""

    scores: Scores
    faults: list[tuple[Fault, tuple[int, ...]]]
    curve: np.ndarray | None


def assess(
    segmentation: object,
    truth: object,
    origin: Segmentation | None,
    progress: Progress,
    synapses: np.ndarray | None = None,
    options: TruthOptions | None = None,
) -> Assessment:
    """Score `segmentation`. There is a curve if its `origin` is known, to agglomerate again."""
    progress(Report("Scoring", 0.0))
    pair = load_pair(segmentation, truth, options or TruthOptions(), progress)
    labels, true_labels = map(np.asarray, pair.scored())
    shared, by_section = pair.shared, pair.by_section
    counted = scored_voxels(true_labels)
    overlap = Overlap.of(labels, true_labels, counted)
    scores = scores_of(overlap, boundary_error(labels, true_labels, by_section), by_section)
    if synapses is not None:
        pair.require_neurons()
        place = placed_as(truth, segmentation)
        scores = with_synapses(scores, labels, true_labels, synapses, place, shared, progress)
    worst = [
        *worst_faults(overlap, "split", _FAULTS_OF_EACH_KIND),
        *worst_faults(overlap, "merge", _FAULTS_OF_EACH_KIND),
    ]
    faults = []
    for index, fault in enumerate(worst):
        progress(Report("Locating the worst errors", index / len(worst)))
        at = locate(fault, labels, true_labels)
        known_as = int((pair.truth if fault.kind == "split" else pair.labels)[at])
        voxel = at + corner_of(shared.in_first)
        faults.append((fault._replace(label=known_as), tuple(voxel.tolist())))
    if origin is None or by_section:
        return Assessment(scores, faults, None)
    case = LabelledGraph(
        origin.graph, Overlap.of(origin.fragments[shared.in_first], true_labels, counted)
    )
    curve = error_curve(case, origin.forest, origin.options, progress, origin.prepared)
    return Assessment(scores, faults, np.array(list(curve)))
