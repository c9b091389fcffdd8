"""Choosing each method's threshold on graphs that the classifier has not seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.agglomerate.classifier import edge_examples, has_both_kinds, train_forest
from napari_emseg.agglomerate.curves import THRESHOLDS, Case, error_curve
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.errors import InputError
from napari_emseg.core.forest import Forest, joined_forests
from napari_emseg.core.progress import Progress, Report, as_part

_STAGE = "Learning which fragments to merge"
_CLEARLY_BETTER_BITS = 0.03
_FEW_FRAGMENTS = 200


class Tuned(NamedTuple):
    """The classifier, if one could be learnt, and each method's threshold and held-out VI."""

    forest: Forest | None
    thresholds: dict[str, float]
    errors: dict[str, float]


def tune(
    folds: Sequence[Sequence[Case]],
    extra: Sequence[Case],
    prior: Forest | None,
    seed: int,
    progress: Progress,
) -> Tuned:
    """Train the edge classifier, and tune thresholds by cross-validation over `folds`.

    Args:
        folds: Groups of cases from separate tissue, whose boundaries were not fitted to it.
        extra: Further cases for the classifier to learn from, which judge no threshold.
        prior: Trees learnt elsewhere. A small block shows few kinds of mistake, so they vote
            beside the new trees, unless the new ones alone do clearly better on held-out cases.
    """
    if not any(folds):
        raise InputError("too few voxels are labelled to tune on; label a larger volume")
    progress(Report(_STAGE, 0.0))
    groups = [[edge_examples(*case) for case in cases] for cases in (*folds, extra)]

    def learnt_without(fold: int | None) -> Forest | None:
        examples = [part for index, group in enumerate(groups) if index != fold for part in group]
        return train_forest(examples, seed) if has_both_kinds(examples) else None

    forests, final = [learnt_without(fold) for fold in range(len(folds))], learnt_without(None)
    own = _validated(folds, forests, final, as_part(progress, _STAGE, 0, 2))
    if prior is None or final is None:
        return own
    helped = [prior if forest is None else joined_forests(forest, prior) for forest in forests]
    both = _validated(folds, helped, joined_forests(final, prior), as_part(progress, _STAGE, 1, 2))
    gains = [
        both.errors[name] - error for name, error in own.errors.items() if METHODS[name].learned
    ]
    return own if gains and np.mean(gains) > _CLEARLY_BETTER_BITS else both


def _validated(
    folds: Sequence[Sequence[Case]],
    forests: Sequence[Forest | None],
    final: Forest | None,
    progress: Progress,
) -> Tuned:
    """`final`, with the thresholds that do best when each fold is judged by its own forest."""
    trials = [
        (case, forest) for cases, forest in zip(folds, forests, strict=True) for case in cases
    ]
    curves: dict[str, list[np.ndarray]] = {name: [] for name in METHODS}
    for index, (case, forest) in enumerate(trials):
        part = as_part(progress, _STAGE, index, len(trials))
        for name, method in METHODS.items():
            if forest is not None or not method.learned:
                curve = error_curve(case, forest, AgglomerationOptions(method=name), part)
                curves[name].append(np.sum(list(curve), axis=1))
    errors = {name: np.mean(found, axis=0) for name, found in curves.items() if found}
    fragments = sum(case.graph.node_count for case, _ in trials)
    best = {name: _broad_minimum(errors.get(name), name, fragments) for name in METHODS}
    return Tuned(
        final,
        {name: float(THRESHOLDS[at]) for name, at in best.items()},
        {name: float(curve[best[name]]) for name, curve in errors.items()},
    )


def _broad_minimum(curve: np.ndarray | None, method: str, fragments: int) -> int:
    """One decision can make a narrow dip, so smooth; and trust a curve from few fragments less."""
    smooth = 0 if curve is None else ndimage.gaussian_filter1d(curve, 1.5, mode="nearest")
    straying = (THRESHOLDS - METHODS[method].usual_threshold) ** 2
    return int(np.argmin(smooth + straying * _FEW_FRAGMENTS / fragments))
