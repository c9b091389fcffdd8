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
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, Report, as_part

_STAGE = "Learning which fragments to merge"


class Tuned(NamedTuple):
    """The classifier, if one could be learnt, and each method's threshold and held-out VI."""

    forest: Forest | None
    thresholds: dict[str, float]
    errors: dict[str, float]


def tune(
    folds: Sequence[Sequence[Case]], extra: Sequence[Case], seed: int, progress: Progress
) -> Tuned:
    """Train the edge classifier, and tune thresholds by cross-validation over `folds`.

    Args:
        folds: Groups of cases from separate tissue, whose boundaries were not fitted to it.
        extra: Further cases for the classifier to learn from, which judge no threshold.
    """
    if not any(folds):
        raise InputError("too few voxels are labelled to tune on; label a larger volume")
    progress(Report(_STAGE, 0.0))
    groups = [[edge_examples(*case) for case in cases] for cases in (*folds, extra)]
    curves: dict[str, list[np.ndarray]] = {name: [] for name in METHODS}
    for index, cases in enumerate(folds):
        others = [examples for i, group in enumerate(groups) if i != index for examples in group]
        forest = train_forest(others, seed) if has_both_kinds(others) else None
        for i, case in enumerate(cases):
            part = as_part(progress, _STAGE, index * len(cases) + i, len(folds) * len(cases))
            for name, method in METHODS.items():
                if forest is not None or not method.learned:
                    options = AgglomerationOptions(method=name)
                    curve = error_curve(case, forest, options, part)
                    curves[name].append(np.sum(list(curve), axis=1))
    errors = {name: np.mean(found, axis=0) for name, found in curves.items() if found}
    best = {name: _broad_minimum(curve) for name, curve in errors.items()}
    everything = [examples for group in groups for examples in group]
    return Tuned(
        train_forest(everything, seed) if has_both_kinds(everything) else None,
        {name: float(THRESHOLDS[best[name]]) if name in best else 0.5 for name in METHODS},
        {name: float(errors[name][at]) for name, at in best.items()},
    )


def _broad_minimum(curve: np.ndarray) -> int:
    """One decision can make a narrow dip, so smooth first. Flat curves settle near 0.5."""
    smooth = ndimage.gaussian_filter1d(curve, 1.5, mode="nearest")
    return int(np.argmin(smooth + 0.1 * (THRESHOLDS - 0.5) ** 2))
