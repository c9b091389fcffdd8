"""A project's synapses. Each is two voxels, so it follows whatever neurons lie there."""

from typing import NamedTuple

import numpy as np

from napari_emseg.proofread.edits.columns import SYNAPSE, table
from napari_emseg.proofread.edits.edit import Patch


class Partner(NamedTuple):
    """A neuron that shares synapses with another.

    Attributes:
        neuron: Its id.
        inputs: The synapses from it to the other.
        outputs: Those from the other to it.
    """

    neuron: int
    inputs: int
    outputs: int


class Synapses:
    """`rows` have the columns of `SYNAPSE`. A change makes a new array."""

    def __init__(self) -> None:
        self.rows = np.zeros(0, SYNAPSE)

    @property
    def sites(self) -> np.ndarray:
        """(n, 2, 3): each one's pre- and postsynaptic voxel."""
        return self.rows["sites"]

    @property
    def fragments(self) -> np.ndarray:
        """(n, 2): the fragments there."""
        return self.rows["fragments"]

    def among(self, sites: np.ndarray) -> np.ndarray:
        """For each synapse, whether it is one of these."""
        return is_among(self.sites, sites)

    def change(self, added: np.ndarray, removed: np.ndarray) -> None:
        """Add some rows, and remove some."""
        if len(removed):
            self.rows = self.rows[~self.among(removed["sites"])]
        if len(added):
            self.rows = np.concatenate([self.rows, added])

    def covered_by(self, patch: Patch) -> np.ndarray:
        """(row, side) of each site under a patch. `rows` is then a fresh copy, to be changed."""
        covered = patch.covered(self.sites)
        if len(covered):
            self.rows = self.rows.copy()
        return covered


def synapses_at(sites: np.ndarray, fragments: np.ndarray) -> np.ndarray:
    """Rows of `SYNAPSE`, from each one's two voxels in turn and the fragments there."""
    sites = sites.reshape(-1, 2, 3)
    return table(SYNAPSE, len(sites), sites=sites, fragments=fragments.reshape(-1, 2))


def is_among(sites: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each pair of voxels in `sites`, whether `others` has it."""
    mine, theirs = (np.asarray(pairs, np.int64).reshape(-1, 6) for pairs in (sites, others))
    # One column rules out nearly all, and cheaply.
    found = np.isin(mine[:, 2], theirs[:, 2]) & np.isin(mine[:, 1], theirs[:, 1])
    whole = [np.ascontiguousarray(rows).view("V48").ravel() for rows in (mine[found], theirs)]
    found[found] = np.isin(whole[0], whole[1])
    return found


def connections_of(neurons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each synapse's two ids, the connected pairs and their counts, the strongest first."""
    pairs, weights = np.unique(neurons[neurons.all(axis=1)], axis=0, return_counts=True)
    order = np.argsort(-weights, kind="stable")
    return pairs[order], weights[order]


def partners_of(neurons: np.ndarray, neuron: int) -> list[Partner]:
    """From each synapse's two ids, one neuron's partners, the strongest first."""
    counts: dict[int, list[int]] = {}
    for side, (theirs, own) in enumerate((neurons.T, neurons.T[::-1])):
        others, weights = np.unique(theirs[own == np.uint64(neuron)], return_counts=True)
        for other, weight in zip(others.tolist(), weights.tolist(), strict=True):
            counts.setdefault(other, [0, 0])[side] = weight
    counts.pop(0, None)
    partners = (Partner(other, *both) for other, both in counts.items())
    return sorted(partners, key=lambda one: (-one.inputs - one.outputs, one.neuron))
