"""What a user has said of synapses, laid on the patches of a volume."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_emseg.detection.synapses.features import VESICLES
from napari_emseg.detection.synapses.found import SAME_SYNAPSE_NM
from napari_emseg.detection.synapses.patches import Patches

YES, NO, UNSURE = 1, 0, -1
_UNDER_PAINT_NM, _ONE_STROKE_NM = 45.0, 80.0


@dataclass(frozen=True, eq=False)
class Marks:
    """Verdicts on contacts.

    Attributes:
        neurons: (n, 2) ids, the presynaptic first. An `UNSURE` of 0 and 0 holds for any two.
        places: (n, 3) in nm.
        verdicts: `YES`, `NO`, or `UNSURE` for one that is to teach nothing.
    """

    neurons: np.ndarray
    places: np.ndarray
    verdicts: np.ndarray

    def __len__(self) -> int:
        return len(self.verdicts)

    def __getitem__(self, which: Any) -> Self:
        return type(self)(*(column[which] for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        columns = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, columns))

    def near(
        self, neurons: np.ndarray, places: np.ndarray, nm: float = SAME_SYNAPSE_NM
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each mark and row that are so near, with the same two neurons, the nearest first.

        Returns:
            The mark, the row, which of the row's sides is the mark's first, and their distance.
        """
        found = KDTree(self.places).sparse_distance_matrix(
            KDTree(places), nm, output_type="ndarray"
        )
        mark, row, away = (np.sort(found, order="v")[name] for name in "ijv")
        own, theirs = self.neurons[mark], neurons[row]
        forward, backward = ((own == pair).all(axis=1) for pair in (theirs, theirs[:, ::-1]))
        same = forward | backward | (~own.any(axis=1) & (self.verdicts[mark] == UNSURE))
        return mark[same], row[same], backward[same].astype(np.int64), away[same]

    def touching(self, patches: Patches) -> np.ndarray:
        """For each, whether its two neurons touch near it."""
        return np.isin(np.arange(len(self)), self.near(patches.neurons, patches.places)[0])


def marks_under(paint: np.ndarray, patches: Patches) -> Marks:
    """From the (n, 3) places, in nm, that are painted as synapse.

    Paint names no partners. So in each blot the widest contact is a synapse, from the side with
    more vesicles, and the other contacts are left open.
    """
    tree = KDTree(paint)
    links = tree.query_pairs(_ONE_STROKE_NM, output_type="ndarray").T
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (len(paint),) * 2)
    blots = connected_components(graph, False)[1]
    away, nearest = tree.query(patches.places, distance_upper_bound=_UNDER_PAINT_NM)
    under, blot = patches[np.isfinite(away)], blots[nearest[np.isfinite(away)]]
    keys = np.c_[blot.astype(np.uint64), under.neurons]
    contacts, which = np.unique(keys, axis=0, return_inverse=True)
    shares = sparse.coo_array(
        (under.areas, (which, np.arange(len(which)))), (len(contacts), len(which))
    )
    areas = shares.sum(axis=1)
    vesicles, places = (shares @ column for column in (under.values[..., VESICLES], under.places))
    neurons = np.where(vesicles[:, :1] >= vesicles[:, 1:], contacts[:, 1:], contacts[:, :0:-1])
    order, verdicts = np.argsort(-areas, kind="stable"), np.full(len(contacts), UNSURE)
    verdicts[order[np.unique(contacts[order, 0], return_index=True)[1]]] = YES
    return Marks(neurons, places / areas[:, None], verdicts)
