"""A project's synapses. Each is two voxels, so it follows whatever neurons lie there."""

from collections.abc import Sequence

import numpy as np

from napari_emseg.proofread.edits.columns import SYNAPSE, SynapseStatus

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

    def change(self, steps: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """For each (added, removed) in turn, remove some rows and then add some."""
        if not (steps := [step for step in steps if any(map(len, step))]):
            return
        added, removed = zip(*steps, strict=True)
        rows = np.concatenate([self.rows, *added], dtype=SYNAPSE)
        came = np.repeat(np.arange(-1, len(steps)), [len(self.rows), *map(len, added)])
        went = np.repeat(np.arange(len(steps)), [*map(len, removed)])[::-1]
        if len(went):
            last = rows_with(rows["sites"], np.concatenate([one["sites"] for one in removed])[::-1])
            rows = rows[(last < 0) | (came >= went[last])]
        self.rows = rows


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
    """For each pair of voxels in `sites`, where `others` first has it, or -1."""
    there, found = np.flatnonzero(is_among(others, sites)), np.full(len(sites), -1)
    keys, known = _whole(others[there]), is_among(sites, others[there])
    order = np.argsort(keys, kind="stable")
    found[known] = there[order[np.searchsorted(keys[order], _whole(sites[known]))]]
    return found


def _whole(sites: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(sites, np.int64).reshape(-1, 6).view("V48").ravel()
