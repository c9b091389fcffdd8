"""The error detector: small networks on signs from the tables, corrected by the answers."""

import json
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.review.signs import Signs
from napari_emseg.proofread.state import State

BY_SHAPE = "false split, by shape"
KINDS = MERGE, SPLIT = 0, 1
_PRIOR_VARIANCE = 0.5  # of a volume's shift in log odds
_PRIOR_ERRORS = 0.5  # a neuron's odds halve when answers have failed to find so many expected ones
_SKIPS = 8  # and the worth of its questions, after so many skips
_PATIENCE, _CAUTION = 3, 0.6  # after so many empty answers, each makes long shots count less


@cache
def bundled_weights() -> dict[str, dict[str, Any]]:
    """For each regression the weight of each sign, and for each network its arrays."""
    return json.loads((resources.files(__package__) / "detector.json").read_text("utf-8"))


def log_odds_of_error(regression: str, signs: Signs) -> np.ndarray:
    """By one of the bundled regressions, before any answer."""
    weights = bundled_weights()[regression]
    terms = [weight * signs[name] for name, weight in weights.items() if name != "intercept"]
    return weights["intercept"] + np.sum(terms, axis=0)


@cache
def _network(name: str) -> dict[str, np.ndarray]:
    parts = bundled_weights()[name].items()
    return {part: np.array(rows, np.float32) for part, rows in parts if part != "signs"}


def judged(network: str, signs: Signs) -> tuple[np.ndarray, np.ndarray]:
    """By one of the bundled networks, before any answer.

    Returns:
        For each candidate, the log odds that it is an error, and the share of its effect that
        mending it would then truly save.
    """
    weights, names = _network(network), bundled_weights()[network]["signs"]
    rows = np.array([signs[name] for name in names], np.float32).T
    rows = (rows.clip(*weights["range"]) - weights["mean"]) / weights["spread"]
    hidden = np.tanh(rows @ weights["hidden"][1:] + weights["hidden"][0])
    odds, share = (np.hstack([rows, hidden]) @ weights["out"][1:] + weights["out"][0]).T
    return odds, expit(share)


def outcomes(answers: np.ndarray) -> np.ndarray:
    """The first answer about each pair of fragments, with the outcome that the last one gave it."""
    keys = pair_keys(answers["fragments"])
    keys = np.where(answers["fragments"].all(axis=1), keys, -1 - np.arange(len(keys)))
    first, last = (np.unique(order, return_index=True)[1] for order in (keys, keys[::-1]))
    found = answers[first]
    found["was_error"] ^= said_same(found) != said_same(answers[::-1][last])
    return found


def said_same(answers: np.ndarray) -> np.ndarray:
    """Whether each was a Yes."""
    return (answers["kind"] == SPLIT) != answers["was_error"]


class Corrections(NamedTuple):
    """What the answers add to the log odds: for each kind of question, and for each body.

    Attributes:
        interest: For each body, a factor on its questions' worth, which falls with every skip.
        boldness: The power of the questions' worth, which falls in a run of empty answers.
    """

    kind: np.ndarray
    body: np.ndarray
    interest: np.ndarray
    boldness: float

    @classmethod
    def of(cls, state: State, skips: Sequence[np.ndarray]) -> "Corrections":
        """From the answers in force, and a pair of fragments for each question skipped."""
        answers = outcomes(state.answers.rows)
        kinds, odds, wrong = answers["kind"], answers["log_odds"], answers["was_error"] * 1.0
        shifts = np.zeros(len(KINDS))
        for _ in range(30):  # the curvature's bound in place of itself, so no step overshoots
            missed = np.bincount(kinds, wrong - expit(odds + shifts[kinds]), len(KINDS))
            curvature = np.bincount(kinds, minlength=len(KINDS)) / 4 + 1 / _PRIOR_VARIANCE
            shifts += (missed - shifts / _PRIOR_VARIANCE) / curvature
        bodies, count = state.body.rows[answers["fragments"]].ravel(), len(state.ids.rows)
        found, expected = (
            _PRIOR_ERRORS + np.bincount(bodies, np.repeat(errors, 2) / 2, count)
            for errors in (wrong, expit(odds + shifts[kinds]))
        )
        skipped = np.array(skips, np.int64).ravel()
        skipped = state.body.rows[skipped[skipped < len(state.body.rows)]]
        interest = 1 / (1 + np.bincount(skipped, minlength=count) / _SKIPS)
        empty = np.r_[state.answers.rows["was_error"][::-1], True].argmax()
        boldness = _CAUTION ** np.clip(empty + 1 - _PATIENCE, 0, 3)
        # A mended neuron is no likelier to be wrong again, so this only ever lowers the odds.
        return cls(shifts, np.minimum(np.log(found / expected), 0), interest, boldness)
