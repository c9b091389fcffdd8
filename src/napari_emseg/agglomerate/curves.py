"""How the error of a method changes with its threshold."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.measure.scores import split_and_merge

THRESHOLDS = np.linspace(0.05, 0.95, 19).round(2)
_FEW_FRAGMENTS = 200


def error_curve(
    case: LabelledGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    prepared: object = None,
) -> Iterator[tuple[float, float]]:
    """Split and merge VI at each of `THRESHOLDS`. Only exact replays are used."""
    assert options.method is not None
    history, replayable = None, METHODS[options.method].replayable
    for i, threshold in enumerate(THRESHOLDS.tolist()):
        if history is None or not history.is_exact_at(threshold):
            run = options.updated({"threshold": 1.0 if replayable else threshold})
            part = as_part(progress, "Trying thresholds", i, len(THRESHOLDS), notices=False)
            history = agglomerate(case.graph, forest, run, part, prepared)
        yield split_and_merge(case.overlap.merged(history.table_at(threshold)))


def best_threshold(
    curves: Sequence[np.ndarray], fragments: int, method: str
) -> tuple[float, float]:
    """From curves of VI on so many fragments in all: the threshold, and the mean VI there."""
    usual = METHODS[method].usual_threshold
    if not curves:
        return usual, np.inf
    # One decision can make a narrow dip, so smooth; and trust a curve from few fragments less.
    curve = np.mean(curves, axis=0)
    smooth = ndimage.gaussian_filter1d(curve, 1.5, mode="nearest")
    best = np.argmin(smooth + (THRESHOLDS - usual) ** 2 * _FEW_FRAGMENTS / fragments)
    return float(THRESHOLDS[best]), float(curve[best])
