"""A project's synapses. Each is two voxels, so it follows whatever neurons lie there."""

import numpy as np

from napari_emseg.proofread.edits.columns import SYNAPSE, SynapseStatus
from napari_emseg.proofread.edits.edit import Patch

_COUNTING = SynapseStatus.GIVEN, SynapseStatus.CONFIRMED, SynapseStatus.FOUND


class Synapses:
    """`rows` of `SYNAPSE`, no two with the same sites. A change makes a new array."""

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


def counts(rows: np.ndarray) -> np.ndarray:
    """For each row, whether its status makes it a synapse."""
    return np.isin(rows["status"], _COUNTING)


def is_among(sites: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each pair of voxels in `sites`, whether `others` has it."""
    mine, theirs = (np.asarray(pairs, np.int64).reshape(-1, 6) for pairs in (sites, others))
    # One column rules out nearly all, and cheaply.
    found = np.isin(mine[:, 2], theirs[:, 2]) & np.isin(mine[:, 1], theirs[:, 1])
    found[found] = np.isin(_whole(mine[found]), _whole(theirs))
    return found


def rows_with(sites: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each pair of voxels in `sites`, where `others` has it, or -1."""
    there, found = np.flatnonzero(is_among(others, sites)), np.full(len(sites), -1)
    keys, known = _whole(others[there]), is_among(sites, others[there])
    order = np.argsort(keys)
    found[known] = there[order[np.searchsorted(keys[order], _whole(sites[known]))]]
    return found


def _whole(sites: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(sites, np.int64).reshape(-1, 6).view("V48").ravel()
