"""Which candidates are open, what each is worth, and each neuron's best."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.review.candidates import (
    NeighbourPairs,
    Survey,
    TreeLinks,
    pairs_of,
    survey_bodies,
)
from napari_emseg.proofread.review.detector import (
    MERGE,
    SPLIT,
    Corrections,
    faces_reached,
    log_odds_of_error,
    signs_of_false_merges,
    signs_of_false_splits,
)
from napari_emseg.proofread.state import State

# Below 1, a likely error goes before a long shot that would save as much on average.
_EFFECT_POWER, _PAIRS_POWER = 0.4, 0.7
_BODIES_AT_ONCE = 4000
RANKINGS = BY_VOLUME, BY_CONNECTIONS = "volume", "connections"
# A terminal outweighs the tissue around it many times over. Volume still counts a little, as a
# piece without terminals can be the bridge between two that have some.
_TERMINAL_NM3 = 5e9


class Rules(NamedTuple):
    """What is not to be asked."""

    locked: np.ndarray  # by body
    apart: np.ndarray  # keys of pairs of bodies
    closed: np.ndarray  # by contact: confirmed or skipped
    tied: np.ndarray  # (body, fragment, fragment) that the user has said are one, sorted


CANDIDATE = np.dtype(
    [
        ("kind", np.int8),
        ("body", np.int32),
        ("other", np.int32),
        ("contact", np.int32),
        ("odds", np.float32),  # the log odds of an error, before any answer
        ("effect", np.float32),  # in bits times weight; 0 where there is no candidate
        ("worth", np.float32),  # of mending it, as the queue counts
    ]
)


def probability_of(candidates: np.ndarray, corrections: Corrections) -> np.ndarray:
    """That each is wrong as it is, given the answers so far."""
    shift = corrections.body[candidates["body"]] + corrections.body[candidates["other"]]
    return expit(candidates["odds"] + corrections.kind[candidates["kind"]] + shift)


def value_of(candidates: np.ndarray, corrections: Corrections) -> np.ndarray:
    """What the queue is ordered by."""
    interest = corrections.interest[candidates["body"]] * corrections.interest[candidates["other"]]
    value = probability_of(candidates, corrections) * candidates["worth"] * interest
    return np.fmax(value, 0)  # a NaN, from damaged tables, would keep `top` searching for ever


class Ranking:
    """Keeps each neuron's best candidate of each kind, and follows the edits.

    An entry may overstate a question whose other neuron has changed, so the top entries are
    always worked out afresh before one is asked.
    """

    def __init__(self, state: State, by: str) -> None:
        self._state, self.by = state, by
        self.best = np.zeros((0, 2), CANDIDATE)
        self.survey = Survey(np.zeros(0), np.zeros(0), np.zeros(0))
        self._on_faces = np.zeros(0, np.int64)

    def catch_up(self, rules: Rules, corrections: Corrections) -> None:
        """Rank again the neurons that are new, or that edits have touched."""
        state = self._state
        known, count, fragments = len(self.best), len(state.ids.rows), len(state.body.rows)
        self._weigh()
        if count != known:
            self.best = np.concatenate([self.best, np.zeros((count, 2), CANDIDATE)])[:count]
            self.best[self.best["other"] >= count] = 0
        if (len(self.survey.loose), known) != (fragments, count):
            lengths = zip(self.survey, (fragments, count, count), strict=True)
            self.survey = Survey(*(np.r_[column, np.zeros(n)][:n] for column, n in lengths))
        # Only the fragments that edits made can have changed.
        stay = min(len(self._on_faces), state.first_fragments)
        reached = faces_reached(state.box.rows[stay:], state.fragments.shape)
        self._on_faces = np.r_[self._on_faces[:stay], np.packbits(reached, 1, "little")[:, 0]]
        touched = np.array([body for body in state.touched if body < min(known, count)], np.int64)
        state.touched.clear()
        bodies = np.r_[touched, known:count]
        batches = np.array_split(bodies, len(bodies) // _BODIES_AT_ONCE + 1)
        # Every neuron is surveyed before any pair is judged.
        for batch in batches:
            self._keep_best(batch, SPLIT, self.splits(batch, rules), corrections)
        for batch in batches:
            self._keep_best(batch, MERGE, self.merges(batch, rules), corrections)

    def top(self, rules: Rules, corrections: Corrections) -> np.ndarray | None:
        """The most valuable candidate, as an array of one."""
        values, fresh = value_of(self.best, corrections), np.zeros(len(self.best), bool)
        while True:
            body, kind = divmod(int(values.argmax()), 2)
            if values[body, kind] <= 0:
                return None
            if kind == SPLIT or fresh[body]:
                return self.best[body, kind : kind + 1].copy()
            near = np.flatnonzero((values[:, MERGE] > 0.9 * values[body, kind]) & ~fresh)
            near = near[np.argsort(-values[near, MERGE])[:32]]
            self._keep_best(near, MERGE, self.merges(near, rules), corrections)
            values[near], fresh[near] = value_of(self.best[near], corrections), True

    def links(self, bodies: np.ndarray, rules: Rules) -> TreeLinks:
        """Survey these neurons, and list the links that hold them together."""
        tables = rules.tied, self._on_faces, self.weights
        return survey_bodies(self._state.network, *tables, bodies, self.survey)

    def pairs(self, bodies: np.ndarray) -> NeighbourPairs:
        """Each of these neurons with each of its neighbours."""
        return pairs_of(self._state.network, self.survey.loose, bodies)

    def splits(self, bodies: np.ndarray, rules: Rules) -> np.ndarray:
        """The open candidates for parting these neurons."""
        links = self.links(bodies, rules)
        signs = signs_of_false_merges(self._state, self.survey, links)
        odds = log_odds_of_error("false merge", signs)
        found = self._candidates(
            SPLIT, links.body, links.body, links.contact, odds, links.weights.T
        )
        return found[~rules.closed[links.contact] & ~rules.locked[links.body]]

    def merges(self, bodies: np.ndarray, rules: Rules) -> np.ndarray:
        """The open candidates for joining these neurons to others."""
        state, pairs = self._state, self.pairs(bodies)
        regression = "false split, by shape" if state.membranes is None else "false split"
        odds = log_odds_of_error(regression, signs_of_false_splits(state, self.survey, pairs))
        both = np.array([pairs.body, pairs.other])
        found = self._candidates(MERGE, *pairs[:3], odds, self.body_weights[both])
        return found[~rules.locked[both].any(axis=0) & ~np.isin(pair_keys(both.T), rules.apart)]

    def _candidates(self, kind: int, *columns: np.ndarray) -> np.ndarray:
        *given, (a, b) = columns
        found = np.zeros(len(given[0]), CANDIDATE)
        found["kind"], found["effect"] = kind, effect_of(a, b)
        found["body"], found["other"], found["contact"], found["odds"] = given
        if self.by == BY_CONNECTIONS:  # NRI counts pairs of terminals
            found["worth"] = (a.astype(float) * b) ** _PAIRS_POWER
        else:
            found["worth"] = found["effect"] ** _EFFECT_POWER
        return found

    def _weigh(self) -> None:
        """How much each fragment and each body counts: its voxels, and perhaps its terminals."""
        state = self._state
        self.weights, self.body_weights = state.size.rows, state.network.body_size
        if self.by == BY_CONNECTIONS:
            terminal = round(_TERMINAL_NM3 / np.prod(state.voxel_size))
            at = state.synapses.fragments[state.synapses.fragments > 0]
            self.weights, self.body_weights = (
                voxels + terminal * np.bincount(owners, minlength=len(voxels))
                for voxels, owners in ((self.weights, at), (self.body_weights, state.body.rows[at]))
            )

    def _keep_best(
        self, bodies: np.ndarray, kind: int, found: np.ndarray, corrections: Corrections
    ) -> None:
        self.best[bodies, kind] = 0
        found = found[np.lexsort((-value_of(found, corrections), found["body"]))]
        found = found[np.diff(found["body"], prepend=-1) != 0]
        self.best[found["body"], kind] = found


def effect_of(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The VI, in bits times voxels, that parts of these sizes cost if wrongly apart or joined."""
    return a * np.log2(1 + b / a) + b * np.log2(1 + a / b)
