"""A merge history that also knows the energy along the way."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.graph.region_graph import RegionGraph, pair_keys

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


class Offers(NamedTuple):
    """The actions that would lower the energy, and when those are few, the next best.

    Each row holds until there is another for its action.

    Attributes:
        steps: The count of merges from which on the row holds.
        changes: What the action would add, or infinity if it is no longer among them.
        by_shape: The part of that which is due to shape.
    """

    steps: np.ndarray = np.zeros(0, np.int32)
    actions: np.ndarray = np.zeros(0, np.int32)
    changes: np.ndarray = np.zeros(0, np.float32)
    by_shape: np.ndarray = np.zeros(0, np.float32)


@dataclass(frozen=True, eq=False)
class EnergyHistory(MergeHistory):
    """An action joins two neurons, or one neuron with itself at another place.

    Attributes:
        energies: After each count of merges, from 0. It is NaN among those that were given.
        shape_energies: The same without any term of the edge classifier.
        taken_at: For each action, the count of merges from which on it is done.
        changes: For each action, its last change in shape energy, or 0 if no descriptor sees it.
    """

    energies: np.ndarray
    shape_energies: np.ndarray
    offers: Offers
    taken_at: np.ndarray
    changes: np.ndarray

    def candidates(self, graph: RegionGraph, step: int) -> Offers:
        """After so many merges, the best offer for each two neurons that may merge, best first."""
        offers, table = self.offers, self.table(step)
        known = int(np.searchsorted(offers.steps, np.int32(step), side="right"))
        latest = np.full(len(graph.edges), -1)
        np.maximum.at(latest, offers.actions[:known], np.arange(known))
        rows = latest[latest >= 0]
        rows = rows[offers.changes[rows] < np.inf]
        rows = rows[np.argsort(offers.changes[rows], kind="stable")]
        ends = table[graph.edges[offers.actions[rows]]]
        keys = pair_keys(ends)
        free = np.not_equal(*ends.T) & ~np.isin(keys, pair_keys(table[graph.apart]))
        rows = rows[free][np.sort(np.unique(keys[free], return_index=True)[1])]
        return Offers(*(column[rows] for column in offers))

    def boundary_probabilities(self, otherwise: np.ndarray) -> np.ndarray:
        return np.where(self.changes != 0, probability_of(self.changes), otherwise)
