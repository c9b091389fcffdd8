"""What the synapse detector gives."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

COLUMNS = (
    *(f"{side}_{axis}" for side in ("pre", "post") for axis in "zyx"),
    *("pre_neuron", "post_neuron", "score", "area_nm2"),
)
SAME_SYNAPSE_NM = 400.0
"""Two finds or marks between the same two neurons are one synapse if their middles are so near."""


@dataclass(frozen=True, eq=False)
class FoundSynapses:
    """One row for each pair of partners, the likeliest first.

    Attributes:
        sites: (n, 2, 3) int64: a voxel inside the presynaptic neuron, and one inside its partner.
        neurons: (n, 2) uint64: the ids there, which are never 0.
        scores: The probability that each is a synapse, in this direction.
        areas: Those of the synaptic part of each contact, in nm².
    """

    sites: np.ndarray
    neurons: np.ndarray
    scores: np.ndarray
    areas: np.ndarray

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, which: Any) -> Self:
        """Some rows, by a mask, a slice or indices."""
        return type(self)(*(column[which] for column in vars(self).values()))

    def columns(self, first: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the table, by name. `first` is the volume's first voxel in the dataset."""
        values = *(self.sites + first).reshape(-1, 6).T, *self.neurons.T
        return dict(zip(COLUMNS, (*values, self.scores.round(3), self.areas.round()), strict=True))
