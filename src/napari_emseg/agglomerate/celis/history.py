"""A merge history that also knows the energy along the way."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_emseg.agglomerate.history import MergeHistory

_SMALL_CHANGE, _LARGEST_CHANGE = 10.0, 1e6
ODDS_SCALE = 100.0
"""The odds of a real boundary grow in step with a change in energy well beyond this."""


def score_of(change: float) -> float:
    """A change in energy on the threshold's scale: 0.5 for none, and logarithmic to both sides."""
    spread = math.asinh(change / _SMALL_CHANGE) / math.asinh(_LARGEST_CHANGE / _SMALL_CHANGE)
    return min(max((1 + spread) / 2, 0.0), 1.0)


def probability_of(changes: np.ndarray) -> np.ndarray:
    """That a boundary is real, from what dissolving it would add to the energy."""
    return special.expit(np.arcsinh(changes / ODDS_SCALE))


@dataclass(frozen=True, eq=False)
class EnergyHistory(MergeHistory):
    """An action joins two neurons, or one neuron with itself at another place.

    Attributes:
        energies: After each count of merges, from 0. It is NaN among those that were given.
        taken_at: For each action, the count of merges from which on it is done.
        changes: For each action, its last change in energy, or 0 if no descriptor sees it.
    """

    energies: np.ndarray
    taken_at: np.ndarray
    changes: np.ndarray

    def boundary_probabilities(self, otherwise: np.ndarray) -> np.ndarray:
        return np.where(self.changes != 0, probability_of(self.changes), otherwise)
