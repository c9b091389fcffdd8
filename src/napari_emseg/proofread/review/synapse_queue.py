"""Asking about the synapses that were found, the most doubtful first."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.edits.columns import SynapseStatus as Status
from napari_emseg.proofread.state import State
from napari_emseg.proofread.synapses import is_among
from napari_emseg.proofread.voxels import Voxel
from napari_emseg.proofread.wiring import Wiring

_UNDECIDED = Status.DISPUTED, Status.FOUND, Status.CANDIDATE


class SynapseQuestion(NamedTuple):
    """Is there a synapse from the first of two sites to the second?

    Attributes:
        neurons: The ids at the `sites`.
        score: The detector's probability, or None.
        status: "found" if it counts now; otherwise "candidate", or "disputed" between copies.
        left: How many there are to ask about, with this one.
    """

    sites: tuple[Voxel, Voxel]
    neurons: tuple[int, int]
    score: float | None
    status: str
    left: int


class SynapseQueue:
    """Skipped ones come again once the project is opened again."""

    def __init__(self, state: State, wiring: Wiring) -> None:
        self._state, self._wiring = state, wiring
        self._skipped: list[tuple[Voxel, Voxel]] = []

    def next(self, neuron: int | None, partner: int | None) -> SynapseQuestion | None:
        """Of all, of those that a neuron has a part in, or of those from it to a partner."""
        rows = self._wiring.distinct()
        rows = rows[np.isin(rows["status"], _UNDECIDED) & rows["fragments"].all(axis=1)]
        rows = rows[~is_among(rows["sites"], np.array(self._skipped))]
        ids = self._wiring.neurons_of(rows)
        if neuron is not None:
            asked = ids == np.array([neuron, partner or neuron], np.uint64)
            wanted = asked.all(axis=1) if partner else asked.any(axis=1)
            rows, ids = rows[wanted], ids[wanted]
        if not len(rows):
            return None
        # One within a neuron was found across a split that has been mended since.
        doubt = np.abs(rows["score"] - 0.5), ids[:, 0] != ids[:, 1]
        places = rows["sites"].reshape(-1, 6).T
        at = np.lexsort((*places, *doubt, rows["status"] != Status.DISPUTED))[0]
        (pre, post), (a, b), score = rows["sites"][at].tolist(), ids[at].tolist(), rows["score"][at]
        status = Status(rows["status"][at]).name.lower()
        sites = tuple(pre), tuple(post)
        return SynapseQuestion(sites, (a, b), float(score) or None, status, len(rows))

    def row_of(self, question: object) -> np.ndarray:
        """Its one row, if that is still undecided."""
        synapses = self._state.synapses
        if isinstance(question, SynapseQuestion):
            rows = synapses.rows[synapses.among(np.array(question.sites))]
            if np.isin(rows["status"], _UNDECIDED).any():
                return rows
        raise InputError("that question is out of date", "get one from next_synapse")

    def skip(self, question: SynapseQuestion) -> None:
        """Leave it undecided."""
        self._skipped.append(question.sites)
