"""Fitting the classifier by L-BFGS, with early stopping, and the search for its penalties."""

import dataclasses
import itertools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_emseg.boundaries.method import Budget, LearningCurve
from napari_emseg.boundaries.wide.lbfgs import minimise
from napari_emseg.boundaries.wide.options import WideOptions
from napari_emseg.boundaries.wide.regression import STAGE, LabelledFeatures, Tying, log_loss
from napari_emseg.core.errors import StopTraining
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Report, notify

_CHECK_EVERY = 5
_PATIENCE = 4
# Multiples of the given L1 and L2. Each fit starts from the last, so neighbours stand together.
_GRID = ((1, 10), (100, 10), (100, 1), (1, 1), (1, 0.1), (100, 0.1))


class _Candidate(NamedTuple):
    held_out_loss: float
    free: np.ndarray
    l1: float
    l2: float


def fit(
    tying: Tying,
    training: Sequence[LabelledFeatures],
    held_out: Sequence[LabelledFeatures],
    options: WideOptions,
    budget: Budget,
    progress: Progress,
) -> np.ndarray:
    """The free weights that did best on `held_out`. `StopTraining` from `progress` ends early.

    The fits of a search share the budget's seconds, and each gets all of its steps.
    """
    searches = options.penalties == "search"
    if not any(volume.weights.any() for volume in held_out):
        if searches:
            notify(progress, "no labels are held out, so the penalties are used as given")
        searches, held_out = False, []
    grid = [(options.l1 * a, options.l2 * b) for a, b in (_GRID if searches else [(1, 1)])]
    fitter = _Fitter(tying, training, held_out, options.dropout, budget, len(grid), progress)
    for index, (l1, l2) in enumerate(dict.fromkeys(grid)):
        if not fitter.stopped:
            fitter.run(index, l1, l2)
    if fitter.best is None:
        return fitter.free
    if searches:
        chosen = [Setting(name, float(f"{getattr(fitter.best, name):g}")) for name in ("l1", "l2")]
        notify(progress, ("the search chose ", chosen[0], " and ", chosen[1]))
    return fitter.best.free


class _Fitter:
    """Each `run` goes on from the `free` weights of the last. `best` is over all their checks."""

    def __init__(
        self,
        tying: Tying,
        training: Sequence[LabelledFeatures],
        held_out: Sequence[LabelledFeatures],
        dropout: float,
        budget: Budget,
        runs: int,
        progress: Progress,
    ) -> None:
        self._tying, self._training, self._held_out = tying, training, held_out
        self._dropout, self._budget, self._runs, self._progress = dropout, budget, runs, progress
        self._edges, self._unseen = (
            max(sum(np.count_nonzero(v.weights) for v in part), 1) for part in (training, held_out)
        )
        self._uses = sum(
            tying.gathered(
                v.convolution.backward(np.abs(v.weights)),
                np.abs(v.weights).sum(axis=(0, 1, 2), dtype=float),
            )
            for v in training
        )
        self._reports, self._done = itertools.count(1), 0.0
        self.free, self.stopped = np.zeros(tying.size), False
        self.best: _Candidate | None = None

    def run(self, index: int, l1: float, l2: float) -> None:
        tying, step, start = self._tying, 0, time.monotonic()
        checks: list[float] = []

        def after_step(free: np.ndarray, loss: float) -> bool:
            nonlocal step
            step += 1
            spent = self._budget.spent(step, (time.monotonic() - start) * self._runs)
            self._done = (index + spent) / self._runs
            curve = LearningCurve(next(self._reports), loss, of_all_data=True)
            if self._held_out and step % _CHECK_EVERY == 0:
                checked, picture = self._check(free, l1, l2)
                checks.append(checked)
                curve = dataclasses.replace(curve, held_out_loss=checked, picture=picture)
            try:
                self._progress(Report(STAGE, self._done, preview=curve))
            except StopTraining:
                self.stopped = True
            stale = bool(checks) and len(checks) - 1 - int(np.argmin(checks)) >= _PATIENCE
            return self.stopped or spent == 1 or (stale and self._budget.steps is None)

        # A weight that is used often has a steep gradient, and needs a short step.
        scales = np.sqrt(self._edges / (self._uses + 4 * l2 + 1) / (3 * math.prod(tying.window)))
        penalised = (np.arange(tying.size) < tying.size - tying.biases) / self._edges
        penalties = l1 * penalised, l2 * penalised
        self.free = minimise(self._objective, scales, *penalties, after_step, self.free)
        if self._held_out and (step % _CHECK_EVERY or not step):
            self._check(self.free, l1, l2)

    def _objective(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = log_loss(
            self._tying, self._training, free, self._stay_cancellable, dropout=self._dropout
        )
        return loss / self._edges, gradient / self._edges

    def _check(
        self, free: np.ndarray, l1: float, l2: float
    ) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
        loss, scores = log_loss(
            self._tying, self._held_out, free, self._stay_cancellable, gradient=False
        )
        if self.best is None or loss < self.best.held_out_loss:
            self.best = _Candidate(loss, free, l1, l2)
        membranes = special.expit(-scores[len(scores) // 2, ..., 1:]).mean(axis=-1)
        return loss / self._unseen, (self._held_out[-1].section, membranes)

    def _stay_cancellable(self, _: Report) -> None:
        self._progress(Report(STAGE, self._done))
