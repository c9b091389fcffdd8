"""Everything that the Evaluate dock shows, worked out in one job."""

from dataclasses import dataclass

import numpy as np

from napari_emseg.agglomerate.curves import error_curve
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.core.blocks import corner_of
from napari_emseg.core.progress import Progress, Report
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import Scores, boundary_error, load_pair, scored_voxels, scores_of
from napari_emseg.measure.worst import Fault, locate, worst_faults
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
) -> Assessment:
    """Score `segmentation`. There is a curve if its `origin` is known, to agglomerate again."""
    progress(Report("Scoring", 0.0))
    labels, true_labels, shared = load_pair(segmentation, truth, progress)
    counted = scored_voxels(true_labels)
    overlap = Overlap.of(labels, true_labels, counted)
    scores = scores_of(overlap, boundary_error(labels, true_labels))
    if synapses is not None:
        place = placed_as(truth, segmentation)
        scores = with_synapses(scores, labels, true_labels, synapses, place, shared, progress)
    worst = [
        *worst_faults(overlap, "split", _FAULTS_OF_EACH_KIND),
        *worst_faults(overlap, "merge", _FAULTS_OF_EACH_KIND),
    ]
    faults = []
    for index, fault in enumerate(worst):
        progress(Report("Locating the worst errors", index / len(worst)))
        voxel = locate(fault, labels, true_labels) + corner_of(shared.in_first)
        faults.append((fault, tuple(voxel.tolist())))
    if origin is None:
        return Assessment(scores, faults, None)
    case = LabelledGraph(
        origin.graph, Overlap.of(origin.fragments[shared.in_first], true_labels, counted)
    )
    curve = error_curve(case, origin.forest, origin.options, progress, origin.extra)
    return Assessment(scores, faults, np.array(list(curve)))
