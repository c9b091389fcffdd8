"""From the logits of patches to candidate synapses, each of which comes once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import expit

from napari_emseg.detection.synapses.features import pooled
from napari_emseg.detection.synapses.found import SAME_SYNAPSE_NM, FoundSynapses
from napari_emseg.detection.synapses.patches import Patches

LEAST_LOGIT = -6.0
"""A patch below it in both directions has no part in any candidate."""
SIGNS = 4
RIVAL_NM = 300.0
_NEXT_NM, _SPREAD_NM, _ONE_SITE_NM = 200.0, 100.0, 250.0
_FAR_NM = 1e4


class Candidates(NamedTuple):
    """The peaks of the logits on each contact.

    Attributes:
        neurons, sites: As in `FoundSynapses`.
        places: Their middles, in nm.
        signs: What their scores follow from: the peak, the log of the likely area around it, and
            how likely a better candidate beside it is, with the same first or second neuron.
    """

    neurons: np.ndarray
    sites: np.ndarray
    places: np.ndarray
    areas: np.ndarray
    signs: np.ndarray

    def above(self, scores: np.ndarray, least: float) -> FoundSynapses:
        """Those with such a score. The partners at one active zone share its presynaptic site."""
        rows = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores >= least)]
        sites, first = self.sites[rows], np.arange(len(rows))
        for better, worse in close_pairs(self.neurons[rows, :1], self.places[rows], _ONE_SITE_NM):
            if first[worse] == worse and first[better] == better:
                first[worse] = better
        sites[:, 0] = sites[first, 0]
        return FoundSynapses(sites, self.neurons[rows], scores[rows], self.areas[rows])


def candidates_among(patches: Patches) -> Candidates:
    """The `values` of these patches are logits."""
    logits = patches.values.max(axis=1)
    patches = patches[np.argsort(-logits, kind="stable")[: np.count_nonzero(logits > LEAST_LOGIT)]]
    logits, places, count = patches.values.max(axis=1), patches.places, len(patches)
    owner = _peaks(patches.neurons, places, logits)
    peaks, which = np.unique(owner, return_inverse=True)
    # A synapse reaches as far as its probability is half that at its peak.
    areas = patches.areas * (expit(logits) >= expit(logits[owner]) / 2)
    total = np.bincount(which, areas, len(peaks)).astype(float)
    middles = np.column_stack(
        [np.bincount(which, areas * at, len(peaks)) / total for at in places.T]
    )
    away = np.where(areas > 0, np.linalg.norm(places - middles[which], axis=1), np.inf)
    order = np.lexsort((away, which))
    middle = order[np.searchsorted(which[order], np.arange(len(peaks)))]
    direction = patches.values[peaks].argmax(axis=1)
    sides = middle[:, None], np.c_[direction, 1 - direction]
    neurons, keys = patches.neurons[sides], _keys(patches.neurons)
    likely = (patches.areas * expit(logits.astype(float))).reshape(count, 1)
    around = pooled(keys, places, likely, keys[peaks], places[peaks], _SPREAD_NM)[:, 0]
    signs = np.zeros((len(peaks), SIGNS))
    signs[:, 0], signs[:, 1] = logits[peaks], np.log(around / (np.pi * _SPREAD_NM**2))
    for side in range(2):
        better, worse = close_pairs(neurons[:, side, None], places[middle], RIVAL_NM).T
        np.maximum.at(signs[:, 2 + side], worse, expit(signs[better, 0]))
    return Candidates(neurons, patches.sites[sides], places[middle], total, signs)


def _peaks(neurons: np.ndarray, places: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """For each patch, the best of its candidate. The patches come best first."""
    count, (better, worse) = len(logits), close_pairs(neurons, places, _NEXT_NM).T
    owner, likely = np.arange(count), logits[worse] > 0
    np.minimum.at(owner, worse, better)
    # However large it is, an unbroken likely area is one synapse.
    links = np.r_[np.arange(count), better[likely]], np.r_[owner, worse[likely]]
    graph = sparse.coo_array((np.ones(len(links[0]), bool), links), (count, count))
    _, peaks, group = np.unique(connected_components(graph, False)[1], True, True)
    order = np.argsort(peaks)
    peaks, group = peaks[order], np.argsort(order)[group]
    first = np.arange(len(peaks))
    for high, low in close_pairs(neurons[peaks], places[peaks], 1.25 * SAME_SYNAPSE_NM):
        if first[low] == low and first[high] == high:
            first[low] = high
    return peaks[first[group]]


def close_pairs(ids: np.ndarray, places: np.ndarray, nm: float) -> np.ndarray:
    """(n, 2) rows with equal `ids` and near `places`, the lower first, in ascending order."""
    pairs = KDTree(np.c_[_keys(ids) * _FAR_NM, places]).query_pairs(nm, output_type="ndarray")
    return pairs[np.lexsort(pairs.T[::-1])]


def _keys(ids: np.ndarray) -> np.ndarray:
    """A small number for each distinct row."""
    keys = np.zeros(len(ids), np.int64)
    for column in ids.T:
        keys = keys * len(ids) + np.unique(column, return_inverse=True)[1]
    return np.unique(keys, return_inverse=True)[1]
