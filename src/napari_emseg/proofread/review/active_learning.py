"""Active learning on a segmentation: from the answers so far to a better one, and a question."""

import dataclasses
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.active import ActiveLearner
from napari_emseg.agglomerate.constraints import Constraint, fragment_pairs, groups_of
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.core.blocks import corner_of
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.local.points import FragmentVolumes, decision_points
from napari_emseg.model.model import Model
from napari_emseg.pipeline.graphs import HeldGraph
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.proofread.review.queue import Question, box_around, clearest_axis
from napari_emseg.proofread.voxels import deepest
from napari_emseg.training.answers import with_forest

_LEARNED_METHOD = "standard"


class LearningRound(NamedTuple):
    """`model` is None until an answer has taught it, and `question` when none is left."""

    segmentation: Segmentation
    model: Model | None
    question: Question | None


class TeachingSession:
    """Its answers are constraints and its questions are `Question`s, as in the review queue."""

    def __init__(self, segmentation: Segmentation) -> None:
        self.start = segmentation

    @cached_property
    def _learner(self) -> ActiveLearner:
        return ActiveLearner(self.start.graph, self.start.forest)

    def round(
        self,
        answers: Sequence[Constraint],
        skipped: Collection[Question],
        threshold: float,
        progress: Progress,
    ) -> LearningRound:
        """Learn from all of `answers` afresh, so that one can be taken back."""
        progress(Report("Learning from your answers", 0.0))
        start, learner = self.start, self._learner
        together, apart = fragment_pairs(start.fragments, answers)
        # A project may have cut a fragment since. That cannot hold until fragments are made anew.
        group = groups_of(start.graph.node_count, together)
        apart = apart[group[apart[:, 0]] != group[apart[:, 1]]]
        forest, method = learner.forest(together, apart), str(start.options.method)
        declared = METHODS[method]
        too_slow = declared.voxels and not declared.by_section
        if (forest is not start.forest and not declared.learned) or too_slow:
            method = _LEARNED_METHOD if forest is not None else "mean"
        graph = dataclasses.replace(start.graph, together=together, apart=apart)
        result = dataclasses.replace(
            start, measured=HeldGraph(graph), forest=forest, constraints=tuple(answers)
        )
        result = result.rerun(progress, method=method, threshold=threshold)
        model = None
        if forest is not start.forest:
            thresholds = {**start.model.thresholds, method: threshold}
            contents = dataclasses.replace(start.model, method=method, thresholds=thresholds)
            model = with_forest(contents, forest, learner.usable(np.vstack([together, apart])))
        rows = learner.most_informative(forest, together, apart)
        passed = [[part[0] for part in question._parts] for question in skipped]
        rows = rows[~np.isin(rows, graph.rows_of(np.array(passed, np.int64).reshape(-1, 2)))]
        return LearningRound(result, model, _question(result, int(rows[0])) if len(rows) else None)


def _question(segmentation: Segmentation, row: int) -> Question:
    fragments, graph = segmentation.fragments[...], segmentation.graph
    size = segmentation.voxel_size
    volumes = FragmentVolumes(fragments, segmentation.membranes[...], fragments, size)
    centre = decision_points(volumes, np.arange(graph.node_count), graph.edges[[row]])[0, 0]
    return question_about(segmentation, row, tuple(centre.tolist()))


def question_about(segmentation: Segmentation, row: int, centre: tuple[int, ...]) -> Question:
    """That on one edge of the graph, given a voxel of its contact."""
    fragments, graph = segmentation.fragments, segmentation.graph
    size, pair = segmentation.voxel_size, graph.edges[row]
    box = box_around(centre, size, fragments.shape)
    masks, corner = [fragments[box] == end for end in pair], corner_of(box)
    a, b = (tuple((corner + deepest(mask, size)).tolist()) for mask in masks)
    first, second = segmentation.table()[pair]
    real = float(edge_scores(graph.only(np.array([row])), segmentation.forest)[0])
    return Question(
        points=(a, b),
        kind="split" if first == second else "merge",
        probability=real if first == second else 1 - real,
        effect=0.0,
        centre=centre,
        axis=clearest_axis(masks, centre - corner),
        _parts=(pair[:1], pair[1:]),
        _contact=-1,
        _revision=(0, 0),  # of no project, so one that is given the answer goes by the points
    )
