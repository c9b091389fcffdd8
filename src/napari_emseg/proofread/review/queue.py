"""The review queue: which question is worth the user's time next, and how to show it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from napari_emseg.core.blocks import Box, box_at, corner_of, grown
from napari_emseg.core.errors import InputError
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.edits.cuts import smaller_side
from napari_emseg.proofread.edits.edit import Conflict, Edit
from napari_emseg.proofread.review.detector import MERGE, Corrections, log_odds_of_error
from napari_emseg.proofread.review.ranking import (
    BY_VOLUME,
    Ranking,
    Rules,
    effect_of,
    probability_of,
    value_of,
)
from napari_emseg.proofread.review.second_looks import doubted, parts_of
from napari_emseg.proofread.review.signs import Signs
from napari_emseg.proofread.review.spanning import looseness, spanning_forest
from napari_emseg.proofread.review.tracing import ahead_of
from napari_emseg.proofread.state import State
from napari_emseg.proofread.voxels import Voxel, fragments_at, voxel_within

_REACH_NM = 200.0
_MOST_REACH = 20
CONTINUATIONS, _MOST_CONTINUATIONS = ("continuation", "continuation, by shape"), 3
_ALTERNATIVES, _ONE_VIEW_NM, _LEAST_CHANCE = 3, 400.0, 0.02
_SURE = 0.8  # of a link's boundary probability: a fragment held with less is part of the bulk


@dataclass(frozen=True, eq=False)
class Question:
    """Do these two parts belong to one neuron?

    Attributes:
        points: A (z, y, x) voxel well inside each part, in a fragment that surely belongs to it.
        kind: "merge" if they are two neurons now, and "split" if they are one.
        probability: The estimate that they are wrong as they are.
        effect: The VI, in bits, that mending them would then save.
        centre: A voxel of their contact; for a continuation, the open end.
        axis: The axis across which a section through `centre` shows both parts best.
        remark: For a conflict between combined copies, who held what. For one that is asked
            again, why. Otherwise it is empty.
        alternatives: Up to three more questions, the likeliest first, about other neurons that
            could continue the first part at this place. All have the same first point.
    """

    points: tuple[Voxel, Voxel]
    kind: Literal["merge", "split"]
    probability: float
    effect: float
    centre: Voxel
    axis: int
    _parts: tuple[np.ndarray, np.ndarray] = field(repr=False)
    _contact: int = field(repr=False)
    _revision: tuple[int, int] = field(repr=False)
    _odds: float = field(default=0.0, repr=False)
    _across: tuple[int, ...] = field(default=(), repr=False)  # the contacts that a split would cut
    _conflict: Conflict | None = field(default=None, repr=False)
    _source: Path | None = field(default=None, repr=False)  # the fragments of its project, if any
    remark: str = ""
    alternatives: tuple["Question", ...] = ()

    @property
    def candidates(self) -> tuple["Question", ...]:
        """This question and its `alternatives`: what `Project.choose` picks from."""
        return self, *self.alternatives


def fragments_in(question: Question) -> tuple[np.ndarray, np.ndarray]:
    """The fragments of its two parts, for the docks to show. It is no part of the public API."""
    return question._parts


class Tally(NamedTuple):
    """How far a review has come.

    Attributes:
        answers: The answers in force.
        mended: Those that found an error.
        remaining: The VI, in bits, that each neuron's best open questions are expected to save.
    """

    answers: int
    mended: int
    remaining: float


class ReviewQueue:
    """Turns the best candidates into questions, and remembers which were skipped."""

    def __init__(self, state: State, ranking: Ranking | None = None) -> None:
        self._state, self.ranking = state, ranking or Ranking(state, BY_VOLUME)
        self._skipped_conflicts: set[Conflict] = set()
        self._skipped_pairs: list[np.ndarray] = []
        self._skipped_contacts: set[int] = set()
        self._skips: list[np.ndarray] = []
        self._second_worths: dict[tuple[int, ...], float] = {}  # by fragments; 0 if passed over
        self.caught_up()

    def next(self, body: int | None = None) -> Question | None:
        """The most valuable open question, of all or about one body. Conflicts come first."""
        locked = self._state.locked()
        for conflict, bodies in self._state.open_conflicts():
            skipped = conflict in self._skipped_conflicts
            if body in (None, *bodies) and not skipped and not locked[bodies].any():
                return self._about_conflict(conflict, bodies)
        while True:
            rules, corrections = self.caught_up()
            if body is None:
                best = self.ranking.top(rules, corrections)
            else:
                one = np.array([body])
                found = np.r_[self.ranking.splits(one, rules), self.ranking.merges(one, rules)]
                best = found[[value_of(found, corrections).argmax()]] if len(found) else None
            least = 0.0 if best is None else float(value_of(best, corrections)[0])
            if (again := self._second_look(body, least, rules, corrections)) or best is None:
                return again
            if best["kind"][0] == MERGE and body is None:
                best = self._from_the_smaller(best)
            if (question := self.about(best, rules, corrections)) is not None:
                return self._with_alternatives(question, best, rules, corrections)
            self._pass_over(int(best["contact"][0]))  # a stroke has moved the parts from there

    def rank_by(self, measure: str) -> None:
        """Weigh the errors by "volume" or by "connections" from now on."""
        if measure != self.ranking.by:
            self.ranking = Ranking(self._state, measure)
            self.caught_up()

    def rank_afresh(self) -> None:
        """For a change that concerns every neuron."""
        self.ranking = Ranking(self._state, self.ranking.by)

    def continuations(self, end: Voxel) -> list[Question]:
        """Questions about the neurons that lie at an end, the likeliest first."""
        rules, corrections = self.caught_up()
        found, signs = self.around(end, rules)
        found["odds"] = log_odds_of_error(CONTINUATIONS[self._state.membranes is None], signs)
        found = found[np.argsort(-probability_of(found, corrections))[:_MOST_CONTINUATIONS]]
        questions = list(
            filter(None, (self.about(one, rules, corrections) for one in found[:, None]))
        )
        box = box_around(end, self._state.voxel_size, self._state.fragments.shape)
        nearby = self._state.fragments.read(box)
        for at, one in enumerate(questions):
            axis = clearest_axis(
                [np.isin(nearby, part) for part in one._parts], end - corner_of(box)
            )
            points = questions[0].points[0], one.points[1]
            questions[at] = replace(one, points=points, centre=end, axis=axis)
        return [
            replace(one, alternatives=tuple(questions[at + 1 :]))
            for at, one in enumerate(questions)
        ]

    def around(self, end: Voxel, rules: Rules) -> tuple[np.ndarray, Signs]:
        """The open candidates that touch an end, and the signs that each continues it."""
        state = self._state
        body = state.body.rows[state.fragments[end]]
        box = box_around(end, state.voxel_size, state.fragments.shape)
        fragments = state.fragments.read(box)
        nearby, bodies = np.unique(fragments), state.body.rows[fragments]
        ahead = ahead_of(bodies, end - corner_of(box), state.voxel_size, len(state.ids.rows))
        contacts = state.contacts_of(nearby[state.body.rows[nearby] == body])
        ends = state.ends.rows[contacts]
        contacts = contacts[np.isin(ends, nearby).all(axis=1) & (state.area.rows[contacts] > 0)]
        away = np.linalg.norm((state.point.rows[contacts] - end) * state.voxel_size, axis=1)
        contacts = contacts[np.argsort(away)]
        others = state.body.rows[state.ends.rows[contacts]].sum(axis=1) - body
        found = self.ranking.merges(np.array([body], np.int64), rules)
        found = found[np.isin(found["other"], others)]
        found["contact"] = [contacts[np.argmax(others == other)] for other in found["other"]]
        other, pairs = found["other"], self.ranking.pairs(np.array([body], np.int64))
        count, seen = (
            len(state.ids.rows),
            np.bincount(bodies.ravel(), minlength=len(state.ids.rows)),
        )
        here, all_over = (
            np.bincount(others, state.area.rows[contacts], count),
            np.bincount(pairs.other, pairs.area, count),
        )
        return found, {
            "detector": found["odds"].copy(),
            # A wall lies ahead of a true end too, but it is of another calibre.
            "its like lies ahead": ahead[other]
            * np.minimum(seen[body] / seen[other], seen[other] / seen[body]),
            "touches only here": here[other] / all_over[other],
        }

    def tally(self) -> Tally:
        """The answers so far, and the error that is estimated to remain."""
        state, corrections = self._state, self.caught_up()[1]
        best = self.ranking.best[self.ranking.best["effect"] > 0]
        best = best[np.unique(_keys_of(best), return_index=True)[1]]
        expected = probability_of(best, corrections) @ best["effect"]
        remaining = float(expected / max(self.ranking.body_weights.sum(), 1))
        return Tally(len(state.answers.rows), int(state.answers.rows["was_error"].sum()), remaining)

    def require_own(self, question: object) -> None:
        """Raise `InputError` unless it is a question, and not another project's."""
        if not isinstance(question, Question):
            raise InputError("there is no question to answer", "get one from next_question")
        if question._source not in (None, self._state.fragments.path):
            raise InputError("the question is another project's", "get one from next_question")

    def is_current(self, question: Question) -> bool:
        """Whether nothing has changed since `question` was asked."""
        return question._revision == (self._state.token, self._state.revision)

    def skip(self, question: Question) -> None:
        """Ask no more of this until the project is opened again."""
        if question._conflict is not None:
            self._skipped_conflicts.add(question._conflict)
            self._skipped_pairs.append(fragments_at(self._state, np.array(question.points)))
            self._state.touched.update(self._state.body.rows[self._skipped_pairs[-1]].tolist())
        elif question._contact < 0:
            fragments = self._state.fragments.at(np.array(question.points))
            self._second_worths[tuple(fragments.tolist())] = 0
        elif self.is_current(question):
            for one in question.candidates:
                self._pass_over(one._contact)
            self._skipped_contacts.update(question._across)
            self._skips.append(self._state.ends.rows[question._contact].copy())

    def caught_up(self) -> tuple[Rules, Corrections]:
        """What is ruled out, and what the answers have taught, with the ranking up to date."""
        rules, corrections = self._rules(), Corrections.of(self._state, self._skips)
        self.ranking.catch_up(rules, corrections)
        return rules, corrections

    def about(
        self, candidate: np.ndarray, rules: Rules, corrections: Corrections
    ) -> Question | None:
        """The question for an array of one candidate, or None if its parts cannot be seen."""
        state, (kind, body, other, contact, odds, *_) = self._state, candidate[0].tolist()
        if kind == MERGE:
            parts, across = (state.members(body), state.members(other)), [contact]
            loose = self.ranking.survey.loose
        else:
            parts, across, loose = self._best_cut(contact, body, rules)
            if rules.closed[across].all():  # another link has led to this very cut
                return None
        centre = tuple(state.point.rows[across[0]].tolist())
        box = box_around(centre, state.voxel_size, state.fragments.shape)
        nearby = state.fragments.read(box)
        masks = [np.isin(nearby, part, kind="table") for part in parts]
        if not all(mask.any() for mask in masks):
            return None
        a, b = (self._point_in(part, loose, centre) for part in parts)
        return Question(
            points=(a, b),
            kind="merge" if kind == MERGE else "split",
            probability=float(probability_of(candidate, corrections)[0]),
            effect=self._effect_of(parts),
            centre=centre,
            axis=clearest_axis(masks, centre - corner_of(box)),
            _parts=parts,
            _contact=contact,
            _revision=(state.token, state.revision),
            _source=state.fragments.path,
            _odds=odds,
            _across=() if kind == MERGE else (contact, *across),
        )

    def _second_look(
        self, body: int | None, least: float, rules: Rules, corrections: Corrections
    ) -> Question | None:
        """An answer that may be a slip, if asking again is worth more than `least`."""
        state, worths, best = self._state, self._second_worths, None
        for decision, doubt in doubted(state, wait=least > 0):
            key = tuple(decision["fragments"].tolist())
            bodies = state.body.rows[decision["fragments"]].tolist()
            if body not in (None, *bodies) or rules.locked[bodies].any():
                continue
            if key not in worths:
                parts = parts_of(state, rules.tied, decision)
                weights = [self.ranking.weights[part].sum() for part in parts or ()]
                worths[key] = float(self.ranking.worth_of(*weights)) if parts else 0
            if (value := doubt * worths[key] ** corrections.boldness) > least:
                least, best = value, (decision, doubt)
        if best is None or (parts := parts_of(state, rules.tied, best[0])) is None:
            return None
        (a, b), same = map(tuple, best[0]["voxels"].tolist()), best[0]["same"]
        remark = f"You answered {'Yes' if same else 'No'} here, against strong signs. Look again."
        question = self._where_they_touch((a, b), parts, "split" if same else "merge", best[1])
        return replace(question, remark=remark)

    def _from_the_smaller(self, candidate: np.ndarray) -> np.ndarray:
        """It is the smaller piece whose continuation is sought."""
        turned, pair = candidate.copy(), (candidate["body"][0], candidate["other"][0])
        turned["body"], turned["other"] = sorted(pair, key=self._state.network.body_size.item)
        return turned

    def _with_alternatives(
        self, question: Question, candidate: np.ndarray, rules: Rules, corrections: Corrections
    ) -> Question:
        """With the other likely neighbours of its first part that can be seen in the same view."""
        if question.kind != "merge":
            return question
        found = self.ranking.merges(candidate["body"].astype(np.int64), rules)
        away = (self._state.point.rows[found["contact"]] - question.centre) * self._state.voxel_size
        chances = probability_of(found, corrections)
        chances *= np.linalg.norm(away, axis=1) <= _ONE_VIEW_NM
        chances *= found["other"] != candidate["other"]
        rows = np.argsort(-chances)[:_ALTERNATIVES]
        found = found[rows[chances[rows] >= _LEAST_CHANCE]]
        others = filter(None, (self.about(one, rules, corrections) for one in found[:, None]))
        first = question.points[0]
        alternatives = tuple(replace(one, points=(first, one.points[1])) for one in others)
        return replace(question, alternatives=alternatives)

    def _about_conflict(self, conflict: Conflict, bodies: list[int]) -> Question:
        self.caught_up()
        parts = self._state.members(bodies[0]), self._state.members(bodies[1])
        question = self._where_they_touch(conflict.points, parts, "merge", 0.5)
        return replace(question, _conflict=conflict, remark=conflict.remark)

    def _where_they_touch(
        self,
        points: tuple[Voxel, Voxel],
        parts: tuple[np.ndarray, np.ndarray],
        kind: Literal["merge", "split"],
        probability: float,
    ) -> Question:
        """A question that is not the detector's. It is shown at the contact nearest its points."""
        state = self._state
        contacts = np.intersect1d(state.contacts_of(parts[0]), state.contacts_of(parts[1]))
        places = state.point.rows[contacts[state.area.rows[contacts] > 0]]
        away = np.linalg.norm((places - np.mean(points, 0)) * state.voxel_size, axis=1)
        centre = tuple(places[away.argmin()].tolist()) if len(places) else points[0]
        box = box_around(centre, state.voxel_size, state.fragments.shape)
        nearby = state.fragments.read(box)
        return Question(
            points=points,
            kind=kind,
            probability=probability,
            effect=self._effect_of(parts),
            centre=centre,
            axis=clearest_axis([np.isin(nearby, part) for part in parts], centre - corner_of(box)),
            _parts=parts,
            _contact=-1,
            _revision=(state.token, state.revision),
            _source=state.fragments.path,
        )

    def _effect_of(self, parts: tuple[np.ndarray, np.ndarray]) -> float:
        weights = (self.ranking.weights[part].sum() for part in parts)
        return float(effect_of(*weights) / self.ranking.body_weights.sum())

    def _point_in(self, part: np.ndarray, loose: np.ndarray, centre: Voxel) -> Voxel:
        """A voxel that stands for the bulk of `part`, as near to `centre` as one can."""
        state = self._state
        sizes, boxes = state.size.rows[part], state.box.rows[part]
        gaps = np.maximum(np.maximum(boxes[:, :3] - centre, centre - boxes[:, 3:]), 0)
        away = np.linalg.norm(gaps * state.voxel_size, axis=1) / _REACH_NM
        # Small and loosely held fragments are those that belong to another neuron.
        fragment = part[np.argmax(sizes * (1 - 0.99 * loose[part]) ** 8 / (1 + away))]
        return voxel_within(state, int(fragment))

    def _best_cut(
        self, contact: int, body: int, rules: Rules
    ) -> tuple[tuple[np.ndarray, np.ndarray], list[int], np.ndarray]:
        """The minimum cut between the bulks on either side of a link.

        Returns:
            The larger and the smaller part; the contacts between them, the best to show first;
            and each fragment's looseness.
        """
        state = self._state
        tree, boundary = (
            spanning_forest(state.network, rules.tied, body),
            state.boundary_probability.rows,
        )
        beyond, sizes = tree.link == contact, state.size.rows[tree.members].astype(float)
        piece = np.arange(len(beyond))
        for node in tree.order[tree.parent[tree.order] >= 0].tolist():
            beyond[node] |= beyond[tree.parent[node]]
            piece[node] = piece[tree.parent[node]]
        linked = piece == piece[beyond.argmax()]
        held = np.where(beyond, *(looseness(tree, boundary, sizes * s) for s in (beyond, ~beyond)))
        tied = np.isin(tree.members, rules.tied[:, 1:])  # what the user joined is never cut
        seeds = linked & ((held <= _SURE * boundary[contact]) | tied)
        nothing = Edit(action="split", neurons=())
        smaller = smaller_side(state, nothing, body, tree.members[seeds], 1 + beyond[seeds])
        loose = np.ones(len(state.body.rows))
        loose[tree.members[seeds]] = held[seeds]
        across = tree.inside[np.isin(state.ends.rows[tree.inside], smaller).sum(axis=1) == 1]
        merit = state.area.rows[across] * (1.01 - boundary[across])
        merit *= (1.01 - loose[state.ends.rows[across]]).prod(axis=1)
        parts = np.setdiff1d(tree.members[linked], smaller), np.sort(smaller)
        return parts, across[np.argsort(-merit)].tolist(), loose

    def _rules(self) -> Rules:
        state = self._state
        body, decisions = state.body.rows, state.standing_decisions()
        together, apart = (decisions["fragments"][decisions["same"] == same] for same in (1, 0))
        skipped = [pair for pair in self._skipped_pairs if pair.max() < len(body)]
        tied = np.column_stack([body[together[:, 0]], together]).astype(np.int64)
        closed = np.zeros(len(state.area.rows), bool)
        closed[[c for c in state.settled | self._skipped_contacts if c < len(closed)]] = True
        apart = pair_keys(body[np.vstack([apart, *skipped])])
        return Rules(state.locked(), apart, closed, tied[np.argsort(tied[:, 0], kind="stable")])

    def _pass_over(self, contact: int) -> None:
        ends = self._state.ends.rows[contact]
        first, second = self._state.body.rows[ends].tolist()
        self._state.touched.update((first, second))
        if first == second:
            self._skipped_contacts.add(contact)
        else:
            self._skipped_pairs.append(ends.copy())


def _keys_of(candidates: np.ndarray) -> np.ndarray:
    return pair_keys(np.column_stack([candidates["body"], candidates["other"]]))


def box_around(centre: Voxel, voxel_size: Sequence[float], shape: Sequence[int]) -> Box:
    """The surroundings of a contact that a question is about."""
    reach = np.clip(_REACH_NM / np.array(voxel_size), 3, _MOST_REACH).astype(int)
    return grown(box_at(centre), reach.tolist(), shape)


def clearest_axis(masks: list[np.ndarray], centre: np.ndarray) -> int:
    """The section that has the most voxels of the less visible part: it shows the most detail."""
    seen = [min(np.count_nonzero(mask.take(centre[a], a)) for mask in masks) for a in range(3)]
    # Users know the imaged plane best, so it gives way only to one that is clearly better.
    return int(np.argmax(np.multiply(seen, [1.3, 1, 1])))
