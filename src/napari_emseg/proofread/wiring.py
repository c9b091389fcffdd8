"""Which of a project's synapses count, as the neurons are now, and the connections they make."""

from typing import NamedTuple

import numpy as np

from napari_emseg.detection.synapses.found import SAME_SYNAPSE_NM
from napari_emseg.proofread.edits.columns import SynapseStatus as Status
from napari_emseg.proofread.state import State
from napari_emseg.proofread.synapses import counts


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


class Wiring:
    """Two synapses that lie close together between the same neurons are one, and the better counts.

    That is worked out anew after each edit, since a merge can make doubles and a split part them.
    Given synapses are never taken for doubles.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._near: tuple[np.ndarray, object, np.ndarray] | None = None
        self._doubles: tuple[object, np.ndarray] | None = None
        self._counted: tuple[np.ndarray, np.ndarray] | None = None

    def doubles(self) -> np.ndarray:
        """(n, 2): a row of the state's synapses, and a better one that stands for it."""
        state = self._state
        version = state.revision, state.voxel_size
        if self._doubles is None or self._doubles[0] != version:
            rows, near = state.synapses.rows, self._near_pairs()
            own, other = state.body.rows[rows["fragments"][near.T]]
            status, better = rows["status"][near.T]
            # Where someone has decided, the other direction is decided too.
            either_way = (status >= Status.REJECTED) & (better <= Status.REJECTED)
            same = (own == other).all(axis=1) | (either_way & (own == other[:, ::-1]).all(axis=1))
            self._doubles = version, near[same & own.all(axis=1)]
        return self._doubles[1]

    def distinct(self) -> np.ndarray:
        """The rows of any status that are no doubles."""
        return np.delete(self._state.synapses.rows, self.doubles()[:, 0])

    def counted(self) -> np.ndarray:
        """The rows that are synapses, as far as is known. They must not be changed."""
        rows, doubles = self._state.synapses.rows, self.doubles()
        if self._counted is None or self._counted[0] is not doubles:
            kept = counts(rows)
            kept[doubles[:, 0]] = False
            self._counted = doubles, rows if kept.all() else rows[kept]
        return self._counted[1]

    def neurons_of(self, rows: np.ndarray) -> np.ndarray:
        """(n, 2): the ids before and after each."""
        return self._state.ids.rows[self._state.body.rows[rows["fragments"]]]

    def _near_pairs(self) -> np.ndarray:
        rows, size = self._state.synapses.rows, self._state.voxel_size
        if self._near is None or self._near[0] is not rows or self._near[1] != size:
            pairs = np.zeros((0, 2), int)
            if len(some := np.flatnonzero(rows["status"] != Status.GIVEN)):
                own, other, _ = near_pairs(rows["sites"][some], rows["sites"], size)
                places = rows["sites"].reshape(-1, 6).T
                rank = np.lexsort((*places, -rows["score"], rows["status"])).argsort()
                pairs = np.column_stack([some[own], other])[rank[other] < rank[some[own]]]
            self._near = rows, size, pairs
        return self._near[2]


def near_pairs(
    sites: np.ndarray, others: np.ndarray, voxel_size: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of two lists that are close enough to be one synapse: a row of each, and the nm."""
    from scipy.spatial import KDTree

    first, second = (KDTree(pairs.mean(axis=1) * voxel_size) for pairs in (sites, others))
    found = first.sparse_distance_matrix(second, SAME_SYNAPSE_NM, output_type="ndarray")
    return found["i"], found["j"], found["v"]


def area_unit(voxel_size: tuple[float, ...]) -> float:
    """The nm² in a unit of a synapse's stored area, which so follows a corrected voxel size."""
    return float(np.prod(voxel_size) ** (2 / 3))


def connections_of(neurons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each synapse's two ids, the connected pairs and their counts, the strongest first."""
    pairs, weights = np.unique(neurons[neurons.all(axis=1)], axis=0, return_counts=True)
    order = np.argsort(-weights, kind="stable")
    return pairs[order], weights[order]


def partners_of(neurons: np.ndarray, neuron: int) -> list[Partner]:
    """From each synapse's two ids, one neuron's partners, the strongest first."""
    found: dict[int, list[int]] = {}
    for side, (theirs, own) in enumerate((neurons.T, neurons.T[::-1])):
        others, weights = np.unique(theirs[own == np.uint64(neuron)], return_counts=True)
        for other, weight in zip(others.tolist(), weights.tolist(), strict=True):
            found.setdefault(other, [0, 0])[side] = weight
    found.pop(0, None)
    partners = (Partner(other, *both) for other, both in found.items())
    return sorted(partners, key=lambda one: (-one.inputs - one.outputs, one.neuron))
