"""Which candidates are open, what each is worth, and each neuron's best."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.review.candidates import (
    NeighbourPairs,
    Survey,
    TreeLinks,
    count_members,
    pairs_of,
    survey_bodies,
)
from napari_emseg.proofread.review.detector import (
    BY_SHAPE,
    KINDS,
    MERGE,
    SPLIT,
    Corrections,
    judged,
    log_odds_of_error,
)
from napari_emseg.proofread.review.signs import (
    faces_reached,
    signs_of_false_merges,
    signs_of_false_splits,
)
from napari_emseg.proofread.state import State
from napari_emseg.proofread.synapses import counts

# Below 1, a likely error goes before a long shot that would save as much on average.
_EFFECT_POWER, _PAIRS_POWER = 0.8, 0.7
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

    def allow(self, bodies: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each pair may be asked about."""
        apart = np.isin(pair_keys(np.column_stack([bodies, others])), self.apart)
        return ~(apart | self.locked[bodies] | self.locked[others])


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
    interest = np.minimum(*(corrections.interest[candidates[side]] for side in ("body", "other")))
    worth = candidates["worth"] ** np.float32(corrections.boldness)
    value = probability_of(candidates, corrections) * worth * interest
    return np.fmax(value, 0)  # a NaN, from damaged tables, would keep `top` searching for ever


class Ranking:
    """Keeps each neuron's best candidate of each kind, and follows the edits.

    An entry may overstate a question whose other neuron has changed, so the top entries are
    always worked out afresh before one is asked.
    """

    def __init__(self, state: State, by: str) -> None:
        self._state, self.by = state, by
        self.best = np.zeros((0, len(KINDS)), CANDIDATE)
        self.survey = Survey.empty()
        self._on_faces = np.zeros(0, np.int64)

    def catch_up(self, rules: Rules, corrections: Corrections) -> None:
        """Rank again the neurons that are new, or that edits have touched."""
        state = self._state
        known, count, fragments = len(self.best), len(state.ids.rows), len(state.body.rows)
        self._weigh()
        if count != known:
            more = np.zeros((max(count - known, 0), len(KINDS)), CANDIDATE)
            self.best = np.concatenate([self.best, more])[:count]
            self.best[self.best["other"] >= count] = 0
        self.survey = self.survey.resized(fragments, count)
        # Only the fragments that edits made can have changed.
        stay = min(len(self._on_faces), state.first_fragments)
        reached = faces_reached(state.box.rows[stay:], state.fragments.shape)
        self._on_faces = np.r_[self._on_faces[:stay], np.packbits(reached, 1, "little")[:, 0]]
        touched = np.array([body for body in state.touched if body < min(known, count)], np.int64)
        state.touched.clear()
        if not len(bodies := np.r_[touched, known:count]):
            return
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
            body, kind = divmod(int(values.argmax()), len(KINDS))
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
        state = self._state
        tables = rules.tied, state.box.rows, self._on_faces, self.weights
        spacing = np.array(state.voxel_size, float)
        links = TreeLinks.room_for(count_members(state.network, bodies))
        return links.only(
            slice(survey_bodies(state.network, *tables, spacing, bodies, self.survey, links))
        )

    def pairs(self, bodies: np.ndarray) -> NeighbourPairs:
        """Each of these neurons with each of its neighbours."""
        return pairs_of(self._state.network, self.survey.loose, bodies)

    def splits(self, bodies: np.ndarray, rules: Rules) -> np.ndarray:
        """The open candidates for parting these neurons."""
        links = self.links(bodies, rules)
        verdict = judged("false merge", signs_of_false_merges(self._state, self.survey, links))
        found = self._candidates(
            SPLIT, links.body, links.body, links.contact, *verdict, links.weights.T
        )
        return found[~rules.closed[links.contact] & ~rules.locked[links.body]]

    def merges(self, bodies: np.ndarray, rules: Rules) -> np.ndarray:
        """The open candidates for joining these neurons to others."""
        state, pairs = self._state, self.pairs(bodies)
        signs = signs_of_false_splits(state, self.survey, pairs)
        if state.membranes is None:
            verdict = log_odds_of_error(BY_SHAPE, signs), np.ones(len(pairs.body))
        else:
            verdict = judged("false split", signs)
        both = np.array([pairs.body, pairs.other])
        found = self._candidates(MERGE, *pairs[:3], *verdict, self.body_weights[both])
        return found[rules.allow(*both)]

    def worth_of(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """That of rightly joining or parting two parts with these weights."""
        if self.by == BY_CONNECTIONS:  # NRI counts pairs of terminals
            return np.multiply(a, b, dtype=float) ** _PAIRS_POWER
        return effect_of(a, b) ** _EFFECT_POWER

    def _candidates(self, kind: int, *columns: np.ndarray) -> np.ndarray:
        *given, shares, (a, b) = columns
        found = np.zeros(len(shares), CANDIDATE)
        found["kind"] = kind
        found["body"], found["other"], found["contact"], found["odds"] = given
        found["effect"], found["worth"] = effect_of(a, b), shares * self.worth_of(a, b)
        return found

    def _weigh(self) -> None:
        """How much each fragment and each body counts: its voxels, and perhaps its terminals."""
        state = self._state
        self.weights, self.body_weights = state.size.rows, state.network.body_size
        if self.by == BY_CONNECTIONS:
            terminal = round(_TERMINAL_NM3 / np.prod(state.voxel_size))
            sites = state.synapses.fragments[counts(state.synapses.rows)]
            at = sites[sites > 0]
            self.weights, self.body_weights = (
                voxels + terminal * np.bincount(owners, minlength=len(voxels))
                for voxels, owners in ((self.weights, at), (self.body_weights, state.body.rows[at]))
            )

    def _keep_best(
        self, bodies: np.ndarray, kind: int, found: np.ndarray, corrections: Corrections
    ) -> None:
        self.best[bodies, kind] = 0
        values = value_of(found, corrections._replace(boldness=1.0))
        found = found[np.lexsort((-values, found["body"]))]
        found = found[np.diff(found["body"], prepend=-1) != 0]
        self.best[found["body"], kind] = found


def effect_of(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The VI, in bits times voxels, that parts of these sizes cost if wrongly apart or joined."""
    return a * np.log2(1 + b / a) + b * np.log2(1 + a / b)
