"""How likely each contact is to part two neurons: from the edge classifier, or from shape alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.core.lazy import Array
from napari_emseg.proofread.contacts import Contacts

_MOST_SURE_BY_SHAPE = 0.05


class Evidence(NamedTuple):
    """A uint8 boundary map, and doubts for some pairs of fragments, sorted by key.

    Attributes:
        doubts: Between two neurons, that of the whole of both.
        own_doubts: That of the two fragments alone.
    """

    membranes: Array
    keys: np.ndarray
    doubts: np.ndarray
    own_doubts: np.ndarray


def doubts_of(
    contacts: Contacts, sizes: np.ndarray, voxel_size: Sequence[float], evidence: Evidence | None
) -> np.ndarray:
    """Each contact's doubt and own doubt, in two rows. Without evidence, they go by its width."""
    face = np.prod(voxel_size) / max(voxel_size)
    smaller = sizes[contacts.ends].min(axis=1) * np.prod(voxel_size)
    doubts = 1 - _MOST_SURE_BY_SHAPE * np.minimum(contacts.area * face / smaller ** (2 / 3), 1)
    both = np.array([doubts, doubts], np.float32)
    if evidence is not None:
        known = np.isin(contacts.keys, evidence.keys)
        rows = np.searchsorted(evidence.keys, contacts.keys[known])
        both[:, known] = evidence.doubts[rows], evidence.own_doubts[rows]
    return both
