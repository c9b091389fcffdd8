"""Learning a synapse detector from few marks.

Where nobody has searched, a contact without a mark is not known to be no synapse. It only shows
what contacts are like as a rule, and it is left out as far as it resembles the marked ones. The
scores allow for the share of synapses that have no mark, after Elkan and Noto (2008).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.special import expit, log_expit

from napari_emseg.core.progress import Progress, reported
from napari_emseg.detection.synapses.candidates import (
    RIVAL_NM,
    Candidates,
    candidates_among,
    close_pairs,
)
from napari_emseg.detection.synapses.detector import (
    FAMILIAR,
    SynapseDetector,
    logits_of,
    standardised,
    statistics_of,
    typical_of,
)
from napari_emseg.detection.synapses.features import FEATURES
from napari_emseg.detection.synapses.marks import NO, UNSURE, YES, Marks
from napari_emseg.detection.synapses.patches import Patches

FEWEST_SYNAPSES = _FOLDS = 4
_ROUNDS, _PENALTY = 3, 2.0
_CORE_NM, _RIM_NM, _ONE_FOLD_NM = 100.0, 500.0, 300.0
_OF_PLAIN_PATCH, _OF_REFUSAL, _OF_REVERSAL = 0.02, 0.5, 0.2
"""Weights, beside that of 1 for a synapse."""
_SAMPLED, _HARDEST, _MININGS = 1500, 1500, 3
_USUAL = np.array([0.6, 0.6, -2.0, -2.0, 0.0, -0.5])
_DEVIATIONS = np.array([0.2, 0.2, 1.0, 1.0, 2.5, 2.0])
"""The prior of the calibration, and last of the log odds that a synapse has been marked."""
_OPEN = 2


class Lesson(NamedTuple):
    """One volume's patches, its marks, and for each patch whether all synapses there are marked."""

    patches: Patches
    marks: Marks
    searched: np.ndarray


class Learnt(NamedTuple):
    """A detector, and each lesson's candidates as they are seen without the marks around them."""

    detector: SynapseDetector
    held_out: list[Candidates]


def learn(lessons: Sequence[Lesson], start: SynapseDetector | None, progress: Progress) -> Learnt:
    """The mean of a few models, each of which has not seen the places that calibrate it.

    Args:
        start: If it knows the tissue, the result departs from it only as far as the marks demand.
    """
    usual = np.mean([statistics_of(lesson.patches) for lesson in lessons], axis=0)
    even = [standardised(each.patches, statistics_of(each.patches, usual)) for each in lessons]
    features = [patches.values for patches in even]
    if start is not None:
        statistics = statistics_of(lessons[0].patches, start.usual)
        start = None if start.likeness(lessons[0].patches, statistics).below(FAMILIAR) else start
    regression = _Regression(features[0] if len(features) == 1 else np.concatenate(features), start)
    yes, no, plain = map(np.concatenate, zip(*map(_weights, lessons), strict=True))
    folds, ends = np.concatenate([*map(_folds, lessons)]), np.cumsum([*map(len, features)])[:-1]
    logits, doubted = np.zeros(yes.shape, np.float32), np.zeros(yes.shape)
    prior, rounds = (_USUAL, _DEVIATIONS), _ROUNDS
    if start is not None or all(lesson.searched.all() for lesson in lessons):
        rounds = 1
    if start is not None:
        prior = np.r_[start.calibration, _USUAL[-1]], np.r_[_DEVIATIONS[:-1] / 3, _DEVIATIONS[-1]]
        # Where nobody has looked, its own opinion stands.
        searched = np.concatenate([lesson.searched for lesson in lessons])[:, None]
        doubted = expit(regression.logits(start.weights)) * ~searched
        yes = yes + plain * doubted
    fitted: list[np.ndarray | None] = [None] * _FOLDS
    for fold in reported([*range(_FOLDS)] * rounds, "Learning synapses", progress):
        seen = (folds != fold)[:, None]
        found = regression.fit(yes * seen, (no + plain * (1 - doubted)) * seen, fitted[fold])
        fitted[fold], logits[folds == fold] = found, regression.logits(found)[folds == fold]
        if fold < _FOLDS - 1:
            continue
        held_out = [
            candidates_among(dataclasses.replace(lesson.patches, values=part))
            for lesson, part in zip(lessons, np.split(logits, ends), strict=True)
        ]
        verdicts = np.concatenate([*map(_verdicts, lessons, held_out)])
        signs = np.concatenate([each.signs for each in held_out])
        calibration = _calibration(signs, verdicts, *prior)
        weights = np.mean(np.array(fitted), axis=0)
        typical = np.mean([typical_of(patches, weights) for patches in even], axis=0)
        detector = SynapseDetector(weights, calibration, usual, typical)
        doubted = np.concatenate(
            [_doubted(*both, detector) for both in zip(lessons, held_out, strict=True)]
        )
    return Learnt(detector, held_out)


def _weights(lesson: Lesson) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(patch, direction): as a synapse, as none by the user's word, and as a plain contact."""
    patches, marks, _ = lesson
    yes, no = np.zeros((2, len(patches), 2))
    plain = np.full(yes.shape, _OF_PLAIN_PATCH)
    mark, row, side, away = marks.near(patches.neurons, patches.places, _RIM_NM)
    verdict, nearest = marks.verdicts[mark], np.full(len(marks), np.inf)
    np.minimum.at(nearest, mark, away)
    # A mark does not say how far its synapse reaches.
    plain[row[verdict == YES], side[verdict == YES]] = plain[row[verdict == UNSURE]] = 0
    share = patches.areas[row] * (away < np.maximum(nearest[mark] + 40, _CORE_NM))
    share = share / np.bincount(mark, share)[mark]
    np.add.at(yes, (row, side), share * (verdict == YES))
    np.add.at(no, (row, side), share * (verdict == NO) * _OF_REFUSAL)
    np.add.at(no, (row, 1 - side), share * (verdict == YES) * _OF_REVERSAL)
    return yes, no * (yes == 0), plain


def _folds(lesson: Lesson) -> np.ndarray:
    """Each patch goes with the nearest marked synapse. Those take turns, close ones together."""
    places = lesson.marks.places[lesson.marks.verdicts == YES]
    if not len(places):
        return np.zeros(len(lesson.patches), np.int64)
    tree = KDTree(places := places[np.lexsort(places.T)])
    first = np.array([min(near) for near in tree.query_ball_point(places, _ONE_FOLD_NM)])
    turns = np.unique(first[first], return_inverse=True)[1]
    if turns.max() < _FOLDS - 1:
        turns = np.arange(len(places))
    return (turns % _FOLDS)[tree.query(lesson.patches.places)[1]]


def _verdicts(lesson: Lesson, candidates: Candidates) -> np.ndarray:
    """What is known of each. Where nobody has looked, that is `_OPEN`."""
    searched = lesson.searched[KDTree(lesson.patches.places).query(candidates.places)[1]]
    verdicts = np.where(searched, NO, _OPEN)
    mark, row, backward, _ = lesson.marks.near(candidates.neurons, candidates.places)
    said = lesson.marks.verdicts[mark]
    verdicts[row[said != UNSURE]] = NO
    verdicts[row[said == UNSURE]] = UNSURE
    verdicts[row[(said == YES) & (backward == 0)]] = YES
    # Where a site's partners are open, whichever scores best has found it.
    for pair in close_pairs(candidates.neurons[:, :1], candidates.places, RIVAL_NM):
        if tuple(verdicts[pair]) == (UNSURE, YES):
            verdicts[pair] = YES, UNSURE
    return verdicts


def _calibration(
    signs: np.ndarray, verdicts: np.ndarray, usual: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """The likeliest weights of the signs, if only some share of the synapses has been marked."""
    rows = np.c_[signs, np.ones(len(signs))]
    yes, no, left = (rows[verdicts == verdict] for verdict in (YES, NO, _OPEN))

    def cost(values: np.ndarray) -> float:
        weights, marked = values[:-1], values[-1]
        known = log_expit(yes @ weights).sum() + log_expit(-no @ weights).sum()
        unmarked = np.log1p(-expit(marked) * expit(left @ weights)).sum()
        prior = (((values - usual) / deviations) ** 2).sum() / 2
        return prior - known - unmarked - len(yes) * log_expit(marked)

    # A better peak or a wider area is never a reason against.
    bounds = [(0.05, 5)] * 2 + [(-20, 20)] * (len(usual) - 2)
    return optimize.minimize(cost, usual, bounds=bounds).x[:-1]


def _doubted(lesson: Lesson, candidates: Candidates, detector: SynapseDetector) -> np.ndarray:
    """(patch, direction): how far each should be left out, as it may be an unmarked synapse."""
    scores = detector.scores(candidates) * (_verdicts(lesson, candidates) == _OPEN)
    likely = scores > 0.02
    marks = Marks(candidates.neurons[likely], candidates.places[likely], np.full(likely.sum(), YES))
    mark, row, side, _ = marks.near(lesson.patches.neurons, lesson.patches.places, _RIM_NM)
    doubted = np.zeros((len(lesson.patches), 2))
    np.maximum.at(doubted, (row, side), np.minimum(3 * scores[likely][mark], 1))
    return doubted


class _Regression:
    """Logistic, with a ridge. Of the many plain contacts, it sees the hardest and a sample."""

    def __init__(self, features: np.ndarray, start: SynapseDetector | None) -> None:
        self._features = features
        self._start = np.zeros(2 * FEATURES + 1) if start is None else start.weights
        self._first = None if start is None else start.weights

    def logits(self, weights: np.ndarray) -> np.ndarray:
        return logits_of(self._features, weights)

    def fit(self, yes: np.ndarray, no: np.ndarray, fitted: np.ndarray | None) -> np.ndarray:
        """From (patch, direction) weights, and perhaps an earlier result to go on from."""
        yes, no, fitted = yes.ravel(), no.ravel(), self._first if fitted is None else fitted
        chosen, pool = yes + no > 1.01 * _OF_PLAIN_PATCH, np.flatnonzero(yes + no)
        stride, minings = len(pool) // _SAMPLED + 1, _MININGS - (fitted is not None)
        sample = np.random.default_rng(0).permutation(pool)[::stride]
        for _ in range(minings):
            if fitted is not None:
                hardest = np.argsort(-self.logits(fitted).ravel()[pool])
                chosen[pool[hardest[: max(_HARDEST, len(pool) // 100)]]] = True
            rows = np.r_[np.flatnonzero(chosen), sample[~chosen[sample]]]
            counts = np.where(chosen[rows], 1, stride)
            fitted = _newton(
                self._rows(rows), yes[rows] * counts, no[rows] * counts, self._start, fitted
            )
        assert fitted is not None
        return fitted

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        patch, side = np.divmod(rows, 2)
        both = self._features[patch[:, None], np.c_[side, 1 - side]].reshape(len(rows), -1)
        return np.column_stack([both, np.ones(len(rows))]).astype(np.float32)


def _newton(
    rows: np.ndarray, yes: np.ndarray, no: np.ndarray, start: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """With a ridge around `start`, which scikit-learn does not offer."""
    ridge = np.r_[np.full(rows.shape[1] - 1, _PENALTY), 1e-3]
    weights = start if weights is None else weights

    def cost(weights: np.ndarray) -> float:
        logits = rows @ weights.astype(np.float32)
        return (
            ridge @ (weights - start) ** 2 / 2 - yes @ log_expit(logits) - no @ log_expit(-logits)
        )

    for _ in range(15):
        odds = expit(rows @ weights.astype(np.float32))
        slope = ((yes + no) * odds - yes).astype(np.float32) @ rows + ridge * (weights - start)
        bend = ((yes + no) * odds * (1 - odds)).astype(np.float32)
        near = rows[bend > 2e-5] * np.sqrt(bend[bend > 2e-5, None])
        step = linalg.cho_solve(linalg.cho_factor(near.T @ near + np.diag(ridge)), slope)
        before = cost(weights)
        while (after := cost(weights - step)) > before and np.abs(step).max() > 1e-6:
            step /= 2
        weights = weights - step
        if before - after < 3e-3 * before:
            break
    return weights
