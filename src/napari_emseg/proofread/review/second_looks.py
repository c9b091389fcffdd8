"""Which answers may have been slips, and how to take one back."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit

from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.review.detector import SPLIT, said_same
from napari_emseg.proofread.review.spanning import spanning_forest, summed_below
from napari_emseg.proofread.state import State

_SLIPS = 0.05  # the share of answers that are taken to be wrong
_LEAST_DOUBT, _MOST_LOOKS = 0.12, 3
_ANSWERS_BETWEEN = 2  # so that the place is seen afresh
_LEAST_NM3 = 5e6  # of the smaller part


def doubted(state: State, *, wait: bool) -> Iterator[tuple[np.ndarray, float]]:
    """Each standing decision whose answers the detector outweighs, and the chance that it is wrong.

    Args:
        wait: Leave out the last few answers.
    """
    answers = state.answers.rows
    keys, first, group, looks = np.unique(
        pair_keys(answers["fragments"]), return_index=True, return_inverse=True, return_counts=True
    )
    last, yes = np.zeros(len(keys), int), said_same(answers)
    last[group] = np.arange(len(answers))
    same = (answers["log_odds"] * np.where(answers["kind"] == SPLIT, -1, 1))[first]
    same += np.bincount(group, np.where(yes, -1, 1) * logit(_SLIPS), len(keys))
    doubts = expit(np.where(yes[last], -same, same))
    # An answer that has been given twice running is the user's word, whatever the signs.
    agreed = np.abs(np.bincount(group, np.where(yes, 1, -1), len(keys))) > 1
    is_open = (doubts >= _LEAST_DOUBT) & ~agreed & (looks < _MOST_LOOKS)
    is_open &= last < len(answers) - _ANSWERS_BETWEEN * wait
    decisions = state.standing_decisions()
    decided = pair_keys(decisions["fragments"])
    for row in np.flatnonzero(is_open):
        for decision in decisions[(decided == keys[row]) & (decisions["same"] == yes[last[row]])][
            -1:
        ]:
            yield decision, float(doubts[row])


def parts_of(
    state: State, tied: np.ndarray, decision: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """What a decision holds together or apart. None if that is small, or others hold it too."""
    a, b = decision["fragments"].tolist()
    if decision["same"]:
        tree = spanning_forest(state.network, tied, int(state.body.rows[a]))
        ends = np.searchsorted(tree.members, [a, b])
        hanging = (tree.parent[ends] == ends[::-1]) & (tree.link[ends] < 0)
        if not hanging.any():
            return None
        node = ends[hanging.argmax()]
        start, count = (
            np.argmax(tree.order == node),
            summed_below(tree, np.ones(len(tree.order)))[0],
        )
        beyond = np.sort(tree.members[tree.order[start : start + int(count[node])]])
        rest = np.setdiff1d(tree.members, beyond)
        parts = (beyond, rest) if hanging[0] else (rest, beyond)
    else:
        parts = state.members(state.body.rows[a]), state.members(state.body.rows[b])
    smaller = min(state.size.rows[part].sum() for part in parts) * np.prod(state.voxel_size)
    return parts if smaller >= _LEAST_NM3 else None
