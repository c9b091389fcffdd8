"""Training the edge classifiers, and tuning thresholds on graphs that they have not seen."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from napari_emseg.agglomerate.classifier import STAGE, learn_forest
from napari_emseg.agglomerate.context import mitochondrion_shares
from napari_emseg.agglomerate.curves import best_threshold, error_curve
from napari_emseg.agglomerate.examples import LabelledGraph, with_mitochondria_apart
from napari_emseg.agglomerate.methods import METHODS, PAIRWISE
from napari_emseg.agglomerate.second_classifier import SecondClassifier
from napari_emseg.agglomerate.second_training import (
    EdgeTrainingSetup,
    described,
    labelled_edges,
    train_second_classifier,
)
from napari_emseg.core.errors import InputError
from napari_emseg.core.forest import Forest, joined_forests
from napari_emseg.core.options import names_in
from napari_emseg.core.progress import Progress, Report, as_part
from napari_emseg.graph.local.describer import Describer

_CLEARLY_BETTER_BITS = 0.03
_Trial = tuple[LabelledGraph, Forest | None]
T = TypeVar("T")


class Tuned(NamedTuple):
    """The classifiers that could be learnt, and each method's threshold and held-out VI."""

    forest: Forest | None
    second_classifier: SecondClassifier | None
    thresholds: dict[str, float]
    errors: dict[str, float]


def tune(
    folds: Sequence[Sequence[LabelledGraph]],
    extra: Sequence[LabelledGraph],
    prior: tuple[Forest | None, SecondClassifier | None],
    setup: EdgeTrainingSetup,
    progress: Progress,
) -> Tuned:
    """Train both edge classifiers, and tune thresholds by cross-validation over `folds`.

    Args:
        folds: Groups of cases from separate tissue, whose boundaries were not fitted to it.
        extra: Further cases for the classifiers to learn from, which decide no threshold.
        prior: Classifiers learnt elsewhere. A small block shows few kinds of mistake, so they
            vote beside the new ones, unless the new forest alone does clearly better.
    """
    if not any(folds):
        raise InputError("too few voxels are labelled to tune on", "label a larger volume")
    progress(Report(STAGE, 0.0))
    first, rest = (as_part(progress, STAGE, index, 2, notices=False) for index in range(2))
    # The last of each list leaves no fold out, and is the one to keep.
    way, groups = setup.options.edge_training, _to_learn_from([*folds, extra], setup)
    forests = [learn_forest(cases, way, setup.seed, first) for cases in _without_each(groups)]
    known_forest, known_second = prior
    if known_forest is not None and forests[-1] is not None:
        helped = [known_forest if f is None else joined_forests(f, known_forest) for f in forests]
        judge = "context" if _is_for_context(folds, setup) else "standard"
        own, both = (_validated(_trials(folds, f), judge, setup, first) for f in (forests, helped))
        if own[1] < both[1] - _CLEARLY_BETTER_BITS:
            known_second = None
        else:
            forests = list(helped)
    return tune_with(folds, extra, forests, known_second, setup, rest)


def tune_with(
    folds: Sequence[Sequence[LabelledGraph]],
    extra: Sequence[LabelledGraph],
    forests: Sequence[Forest | None],
    prior: SecondClassifier | None,
    setup: EdgeTrainingSetup,
    progress: Progress,
) -> Tuned:
    """The rest of `tune`, given a forest for each fold and then the one to keep."""
    first, rest = (as_part(progress, STAGE, index, 2, notices=False) for index in range(2))
    groups = _to_learn_from([*folds, extra], setup)
    classifiers = _second_classifiers(groups, forests, prior, setup, first)
    rescored = [
        [_rescored(case, forest, second, setup.sure, rest) for case in cases]
        for cases, forest, second in zip(folds, forests, classifiers, strict=False)
    ]
    trials = _trials(rescored, forests)
    # With no mitochondria to tune on, `context` takes the threshold of its first phase.
    names = [name for name in PAIRWISE if name != "context" or _has_mitochondria(folds)]
    found = {name: _validated(trials, name, setup, rest) for name in names}
    return Tuned(
        forests[-1],
        classifiers[-1],
        {name: found.get(name, found["delayed"])[0] for name in PAIRWISE},
        {name: error for name, (_, error) in found.items() if np.isfinite(error)},
    )


def _has_mitochondria(groups: Sequence[Sequence[LabelledGraph]]) -> bool:
    return all(case.graph.mitochondria_from for cases in groups for case in cases)


def _is_for_context(groups: Sequence[Sequence[LabelledGraph]], setup: EdgeTrainingSetup) -> bool:
    return setup.merging.method == "context" and _has_mitochondria(groups)


def _to_learn_from(
    groups: Sequence[Sequence[LabelledGraph]], setup: EdgeTrainingSetup
) -> Sequence[Sequence[LabelledGraph]]:
    if not _is_for_context(groups, setup):
        return groups
    level = setup.merging.mitochondrion_level
    return [
        [with_mitochondria_apart(case, mitochondrion_shares(case.graph) > level) for case in cases]
        for cases in groups
    ]


def _without_each(groups: Sequence[Sequence[T]]) -> list[list[T]]:
    """The members of all groups but one, for each but the last; and then of all."""
    return [
        [member for index, group in enumerate(groups) if index != left for member in group]
        for left in (*range(len(groups) - 1), None)
    ]


def _trials(
    folds: Sequence[Sequence[LabelledGraph]], forests: Sequence[Forest | None]
) -> list[_Trial]:
    return [(case, forest) for cases, forest in zip(folds, forests, strict=False) for case in cases]


def _second_classifiers(
    groups: Sequence[Sequence[LabelledGraph]],
    forests: Sequence[Forest | None],
    prior: SecondClassifier | None,
    setup: EdgeTrainingSetup,
    progress: Progress,
) -> list[SecondClassifier | None]:
    """One for each forest. A fold's examples are what the forest that never saw it doubts."""
    features, rng = names_in(setup.options.edge_features), np.random.default_rng(setup.seed)
    if not features or (final := forests[-1]) is None:
        return [None] * len(forests)
    asked = [
        [some for case in cases for some in labelled_edges(case, forest or final, setup.sure, rng)]
        for cases, forest in zip(groups, forests, strict=True)
    ]
    describer = Describer.learn(features, [some.edges for group in asked for some in group], rng)
    examples = [
        described(
            describer, group, setup, as_part(progress, STAGE, index, len(asked) + 1, notices=False)
        )
        for index, group in enumerate(asked)
    ]
    last = as_part(progress, STAGE, len(asked), len(asked) + 1, notices=False)
    classifiers = [
        train_second_classifier(describer, some, setup, last) for some in _without_each(examples)
    ]
    return [second and second.helped_by(prior) for second in classifiers]


def _rescored(
    case: LabelledGraph,
    forest: Forest | None,
    second: SecondClassifier | None,
    sure: float,
    progress: Progress,
) -> LabelledGraph:
    if forest is None or second is None or case.volumes is None:
        return case
    return case._replace(graph=second.rescored(case.volumes, case.graph, forest, sure, progress))


def _validated(
    trials: Sequence[_Trial], method: str, setup: EdgeTrainingSetup, progress: Progress
) -> tuple[float, float]:
    """The best threshold, and the VI there, which is infinite if no trial could be run."""
    options = setup.merging.updated({"method": method})
    curves = [
        np.sum(
            list(
                error_curve(
                    case, forest, options, as_part(progress, STAGE, i, len(trials), notices=False)
                )
            ),
            1,
        )
        for i, (case, forest) in enumerate(trials)
        if forest is not None or not METHODS[method].learned
    ]
    return best_threshold(curves, sum(case.graph.node_count for case, _ in trials), method)
