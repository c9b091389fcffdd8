"""A synapse detector: a linear model of patches, and the calibration of its candidates."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit

from napari_emseg.detection.synapses.candidates import (
    LEAST_LOGIT,
    SIGNS,
    Candidates,
    candidates_among,
)
from napari_emseg.detection.synapses.features import FEATURE_SET, FEATURES, SURROUNDINGS
from napari_emseg.detection.synapses.patches import Patches

_SHAPES = {
    "weights": (2 * FEATURES + 1,),
    "calibration": (SIGNS + 1,),
    "usual": (2, FEATURES),
    "typical": (2, FEATURES),
}
UNKNOWN, FAMILIAR = 0.84, 0.93
"""Levels of `Likeness`."""
_FEWEST_TO_JUDGE, _BEST_FOREIGN = 0.1, 0.88
_WIDEST_RATIO, _TELLING_NM2, _BEST_PATCHES = 1.6, 3e6, 2000


class Likeness(NamedTuple):
    """How well the best candidates in some tissue resemble a detector's own synapses.

    Attributes:
        cosine: Between the two means of the standardised shapes and contents of both sides.
        synapses: How many it expects there.
    """

    cosine: float
    synapses: float

    def below(self, level: float) -> bool:
        """Allowing that few synapses are never quite typical."""
        return self.cosine < level / np.sqrt(1 + 0.7 / max(self.synapses, _FEWEST_TO_JUDGE))

    @property
    def foreign(self) -> bool:
        """A small piece of known tissue may just have no synapse, which tells nothing."""
        return self.synapses >= _FEWEST_TO_JUDGE and self.below(UNKNOWN)

    @property
    def familiar(self) -> bool:
        """With no allowance that a few synapses of the fly could pass by."""
        return self.cosine >= _BEST_FOREIGN and not self.below(FAMILIAR)


@dataclass(frozen=True, eq=False)
class SynapseDetector:
    """It sees features as they stand out from a volume's other contacts, so that stain, focus and
    noise matter little.

    Attributes:
        weights: Of the presynaptic side's features, then of the postsynaptic side's, and a bias.
        calibration: Of a candidate's signs, and a bias.
        usual: The `statistics_of` the tissue that it has learnt from.
        typical: The mean standardised features on the two sides of a synapse there.
    """

    feature_set: ClassVar[str] = FEATURE_SET
    weights: np.ndarray
    calibration: np.ndarray
    usual: np.ndarray
    typical: np.ndarray

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Those of a file, or `ValueError`."""
        own = {name: np.asarray(arrays[name], float) for name in _SHAPES}
        sound = all(a.shape == _SHAPES[name] and np.isfinite(a).all() for name, a in own.items())
        if not sound or (own["usual"][1] <= 0).any():
            raise ValueError("its synapse detector is not sound")
        return cls(**own)

    def judged(self, patches: Patches, statistics: np.ndarray) -> Patches:
        """Those that may be part of a synapse, with logits in the place of their features."""
        mean, deviation = np.tile(statistics, 2)
        weights = self.weights[:-1] / deviation
        logits = logits_of(patches.values, np.r_[weights, self.weights[-1] - weights @ mean])
        return dataclasses.replace(patches, values=logits)[logits.max(axis=1) > LEAST_LOGIT]

    def scores(self, candidates: Candidates) -> np.ndarray:
        """The probability that each is a synapse."""
        return expit(candidates.signs @ self.calibration[:-1] + self.calibration[-1])

    def likeness(self, patches: Patches, statistics: np.ndarray) -> Likeness:
        """Of the tissue that these are a sample of."""
        seen = typical_of(standardised(patches, statistics), self.weights)
        ours, theirs = (features[:, SURROUNDINGS].ravel() for features in (self.typical, seen))
        cosine = ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-12)
        scores = self.scores(candidates_among(self.judged(patches, statistics)))
        return Likeness(float(cosine), float(scores.sum()))


def statistics_of(patches: Patches, usual: np.ndarray | None = None) -> np.ndarray:
    """Each feature's mean and deviation, by area. They keep near the `usual` if there are few."""
    total, sums = patches.areas.sum(), np.zeros((2, FEATURES))
    shares = (patches.areas / total / 2).astype(np.float32)
    for side in patches.values.swapaxes(0, 1):
        sums += shares @ side, shares @ side**2
    found = np.array([sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0)) + 0.01])
    if usual is not None:
        found += (usual - found) * _TELLING_NM2 / (total + _TELLING_NM2)
        found[1] = found[1].clip(usual[1] / _WIDEST_RATIO, usual[1] * _WIDEST_RATIO)
    return found


def standardised(patches: Patches, statistics: np.ndarray) -> Patches:
    """With features of mean 0 and deviation 1."""
    mean, deviation = statistics.astype(np.float32)
    return dataclasses.replace(patches, values=(patches.values - mean) / deviation)


def logits_of(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n, direction), from the (n, side, feature) of patches."""
    by_side = weights[:-1].reshape(2, -1).astype(np.float32)
    first, second = ((features.reshape(-1, FEATURES) @ own).reshape(-1, 2) for own in by_side)
    return first + second[:, ::-1] + np.float32(weights[-1])


def typical_of(patches: Patches, weights: np.ndarray) -> np.ndarray:
    """(side, feature): the mean of standardised patches, as far as each seems synaptic."""
    logits = logits_of(patches.values, weights)
    rows = np.argsort(-logits.max(axis=1))[:_BEST_PATCHES]
    side = logits[rows].argmax(axis=1)
    shares = patches.areas[rows] * expit(logits[rows, side].astype(float)) + 1e-30
    return np.average(patches.values[rows[:, None], np.c_[side, 1 - side]], 0, shares)
