"""The error detector: logistic regressions on signs from the tables, corrected by the answers."""

import json
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_emseg.proofread.contacts import GAP
from napari_emseg.proofread.review.candidates import (
    LEAST_PROBABILITY,
    NeighbourPairs,
    Survey,
    TreeLinks,
)
from napari_emseg.proofread.state import State

Signs = dict[str, np.ndarray]

_TYPICAL_NM3 = 1e7
_WIDE_CONTACT = 0.4  # of a cross-section: two ends that meet so look like one neurite, cut across
MERGE, SPLIT = 0, 1
_PRIOR_VARIANCE = 0.5  # of a volume's shift in log odds
_PRIOR_ERRORS = 0.5  # a neuron's odds halve when answers have failed to find so many expected ones


def faces_reached(boxes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(boxes, 6): whether each reaches each face of the volume."""
    return np.hstack([boxes[:, :3] <= 1, boxes[:, 3:] >= np.subtract(shape, 1)])


def signs_of_false_splits(state: State, survey: Survey, pairs: NeighbourPairs) -> Signs:
    """For each pair, the signs that the two are one neuron."""
    network, spacing = state.network, np.array(state.voxel_size)
    first = network.body_size[pairs.body] <= network.body_size[pairs.other]
    both = np.where(first, [pairs.body, pairs.other], [pairs.other, pairs.body])
    volumes, boxes = network.body_size[both] * spacing.prod(), network.body_box[both]
    area = pairs.area * state.area_unit
    small, large = np.log(volumes / _TYPICAL_NM3)
    faces = [faces_reached(box, state.fragments.shape).sum(axis=1) for box in boxes]
    point = network.point[pairs.contact]
    ends = np.array([_end_at(state, *one, point) for one in zip(boxes, volumes, strict=True)])
    shared = boxes[..., 3:].min(axis=0) - boxes[..., :3].max(axis=0)
    extent = (boxes[..., 3:] - boxes[..., :3]).min(axis=0)
    same = -log_odds(pairs.boundary_probability)
    return {
        "classifier": same,
        "classifier, by size": same * small / 4,
        "classifier on the fragments": -log_odds(pairs.own_boundary_probability),
        "classifier on the best contact": -log_odds(pairs.shown_boundary_probability),
        "smaller size": small,
        "larger size": large,
        "width": np.log(area / volumes[0] ** (2 / 3)),
        "share of the surface": np.sqrt(pairs.area / np.maximum(survey.surface[both[0]], 1)),
        "lead of the smaller's best rival": -log_odds(survey.likeliest[both[0]]) - same,
        "lead of the larger's best rival": -log_odds(survey.likeliest[both[1]]) - same,
        "smaller is an orphan": faces[0] == 0,
        "smaller leaves by one face": faces[0] == 1,
        "larger leaves by one face at most": faces[1] <= 1,
        "open ends": (ends > 0).sum(axis=0),
        "ends face each other": (ends.min(axis=0) > 0) & (area > _WIDE_CONTACT * ends.max(axis=0)),
        "side by side": np.clip(shared / extent, 0, 1).min(axis=1),
        "smaller's thickness": _thickness(state, survey, both[0]),
        "larger's thickness": _thickness(state, survey, both[1]),
        "loosely held": survey.loose[network.ends[pairs.contact]].max(axis=1),
    }


def signs_of_false_merges(state: State, survey: Survey, links: TreeLinks) -> Signs:
    """For each link, the signs that it joins two neurons."""
    spacing = np.array(state.voxel_size)
    volumes = np.sort(links.sizes, axis=1).T * spacing.prod()
    area = links.area * state.area_unit
    small, large = np.log(volumes / _TYPICAL_NM3)
    faces = np.take_along_axis(links.faces, np.argsort(links.sizes, axis=1), axis=1).T
    boundary = log_odds(state.boundary_probability.rows[links.contact])
    later = state.ends.rows[links.contact].max(axis=1)
    basin = (state.basins.start <= later) & (later < state.basins.stop)
    alone = links.sizes.min(axis=1) == state.size.rows[later]
    return {
        "classifier": boundary,
        "classifier, by size": boundary * small / 4,
        "membrane across the cut": log_odds(links.boundary_probability),
        "smaller size": small,
        "larger size": large,
        "width of the bridge": np.log(area / volumes[0] ** (2 / 3)),
        "link's share of the cut": state.area.rows[links.contact] / links.area,
        "thickness": _thickness(state, survey, links.body),
        "smaller would be an orphan": faces[0] == 0,
        "both would leave by two faces": faces.min(axis=0) >= 2,
        "parts a basin from its fragment": basin & alone,
    }


def _thickness(state: State, survey: Survey, bodies: np.ndarray) -> np.ndarray:
    """The log of volume over surface, which is low for sheets, such as glia."""
    volumes = state.network.body_size[bodies] * np.prod(state.voxel_size)
    nm = volumes / ((survey.surface[bodies] + 1) * state.area_unit)
    return np.log(np.clip(nm, 5, 200) / 30)


def log_odds(probability: np.ndarray) -> np.ndarray:
    """Finite even for 0 and 1."""
    probability = np.clip(probability, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return np.log(probability / (1 - probability))


def _end_at(state: State, boxes: np.ndarray, volumes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cross-section of each long body that stops at its point, in mid-volume; else 0."""
    spacing, rows = np.array(state.voxel_size), np.arange(len(boxes))
    lengths = (boxes[:, 3:] - boxes[:, :3]) * spacing
    axis = lengths.argmax(axis=1)
    start, end, at = boxes[rows, axis], boxes[rows, 3 + axis], points[rows, axis]
    girth = np.sqrt(volumes / lengths[rows, axis])
    near = girth / spacing[axis] / 2
    at_start = (start > 1) & (start - GAP - 1 <= at) & (at <= start + near)
    last = np.take(state.fragments.shape, axis) - 1
    at_end = (end < last) & (end - near <= at) & (at <= end + GAP)
    return girth**2 * ((lengths[rows, axis] > 1.5 * girth) & (at_start | at_end))


@cache
def bundled_weights() -> dict[str, dict[str, float]]:
    """For each regression, the weight of each sign."""
    return json.loads((resources.files(__package__) / "detector.json").read_text("utf-8"))


def log_odds_of_error(regression: str, signs: Signs) -> np.ndarray:
    """By one of the bundled regressions, before any answer."""
    weights = bundled_weights()[regression]
    return weights["intercept"] + np.sum([weights[name] * signs[name] for name in signs], axis=0)


class Corrections(NamedTuple):
    """What the answers add to the log odds: for each kind of question, and for each body.

    Attributes:
        interest: For each body, a factor on its questions' worth, which falls with every skip.
    """

    kind: np.ndarray
    body: np.ndarray
    interest: np.ndarray

    @classmethod
    def of(cls, state: State, skips: Sequence[np.ndarray]) -> "Corrections":
        """From the answers in force, and a pair of fragments for each question skipped."""
        answers = state.answers.rows
        kinds, odds, wrong = answers["kind"], answers["log_odds"], answers["was_error"] * 1.0
        shifts = np.zeros(2)
        for _ in range(30):  # the curvature's bound in place of itself, so no step overshoots
            missed = np.bincount(kinds, wrong - expit(odds + shifts[kinds]), 2)
            curvature = np.bincount(kinds, minlength=2) / 4 + 1 / _PRIOR_VARIANCE
            shifts += (missed - shifts / _PRIOR_VARIANCE) / curvature
        bodies, count = state.body.rows[answers["fragments"]].ravel(), len(state.ids.rows)
        found, expected = (
            _PRIOR_ERRORS + np.bincount(bodies, np.repeat(errors, 2) / 2, count)
            for errors in (wrong, expit(odds + shifts[kinds]))
        )
        skipped = np.array(skips, np.int64).ravel()
        skipped = state.body.rows[skipped[skipped < len(state.body.rows)]]
        interest = 1 / (1 + np.bincount(skipped, minlength=count) / 2)
        # A mended neuron is no likelier to be wrong again, so this only ever lowers the odds.
        return cls(shifts, np.minimum(np.log(found / expected), 0), interest)
