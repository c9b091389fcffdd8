"""The review queue: which question is worth the user's time next, and how to show it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from napari_emseg.core.blocks import Box, box_at, corner_of, grown
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.ranking import Ranks, Rules, rank_bodies, spanning_forest
from napari_emseg.proofread.state import State
from napari_emseg.proofread.voxels import Voxel, deepest

_REACH_NM = 200.0
_MOST_REACH = 20
_LARGE_PART_SAMPLES = 500


@dataclass(frozen=True, eq=False)
class Question:
    """Do these two parts belong to one neuron?

    Attributes:
        points: A (z, y, x) voxel well inside each part, near where they meet.
        kind: "merge" if they are two neurons now, and "split" if they are one.
        probability: The estimate that they are wrong as they are.
        effect: The VI, in bits, that mending them would then save.
        centre: A voxel of their contact.
        axis: The axis across which a section through `centre` shows both parts best.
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


def fragments_in(question: Question) -> tuple[np.ndarray, np.ndarray]:
    """The fragments of its two parts, for the docks to show. It is no part of the public API."""
    return question._parts


class ReviewQueue:
    """Keeps each neuron's best question, and ranks again only the neurons that edits touch.

    A neuron's entry may overstate a question whose other neuron has changed, so the top entry is
    always worked out afresh before it is asked.

    Args:
        effect_power: 1 ranks by probability times effect, and 0 by probability alone.
    """

    def __init__(self, state: State, effect_power: float = 1.0) -> None:
        self._state, self._effect_power = state, effect_power
        self._skipped_pairs: list[np.ndarray] = []
        self._skipped_contacts: set[int] = set()
        self._ranks = Ranks(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))
        self._catch_up(self.rules())

    def next(self) -> Question | None:
        """The most valuable open question."""
        rules = self.rules()
        self._catch_up(rules)
        ranks = self._ranks
        while ranks.contact[body := int(ranks.value.argmax())] >= 0:
            expected = ranks.value[body]
            rank_bodies(self._state.network, rules, np.array([body]), ranks)
            if ranks.value[body] < expected:
                continue
            contact = int(ranks.contact[body])
            question = self.about(contact, rules, ranks.probability[body], ranks.effect[body])
            if question is not None:
                return question
            self._pass_over(contact)  # a stroke or a cut has moved the parts from that place
            rules = self.rules()
        return None

    def is_current(self, question: Question) -> bool:
        """Whether nothing has changed since `question` was asked."""
        return question._revision == (id(self._state), self._state.revision)

    def skip(self, question: Question) -> None:
        """Ask no more of this until the project is opened again."""
        if self.is_current(question):
            self._pass_over(question._contact)

    def rules(self) -> Rules:
        """What the user's decisions and skips rule out at present."""
        state = self._state
        body, decisions = state.body.rows, state.standing_decisions()
        together, apart = (decisions[decisions[:, 0] == same, 7:] for same in (1, 0))
        skipped = [pair for pair in self._skipped_pairs if pair.max() < len(body)]
        tied = np.column_stack([body[together[:, 0]], together]).astype(np.int64)
        closed = np.zeros(len(state.area.rows), bool)
        closed[[c for c in state.settled | self._skipped_contacts if c < len(closed)]] = True
        return Rules(
            state.locked(),
            np.sort(pair_keys(body[np.vstack([apart, *skipped])])),
            closed,
            tied[np.argsort(tied[:, 0], kind="stable")],
            np.array(state.voxel_size, float),
            np.array(state.fragments.shape),
            self._effect_power,
        )

    def about(
        self, contact: int, rules: Rules, probability: float, effect: float
    ) -> Question | None:
        """The question about a contact, or None if its two parts cannot be seen there."""
        state = self._state
        first, second = state.body.rows[state.ends.rows[contact]].tolist()
        if first != second:
            parts = state.members(first), state.members(second)
        elif (sides := self._sides_of(contact, first, rules)) is not None:
            parts = sides
        else:
            return None
        centre = tuple(state.point.rows[contact].tolist())
        corner, masks = self._seen_around(centre, parts, 1)
        if not all(mask.any() for mask in masks):
            return None
        # Fragments leak near a doubtful contact, so a large part's point is sought further in.
        far_corner, far_masks = self._seen_around(centre, parts, 2)
        a, b = (
            tuple((far_corner + 2 * deepest(far, state.voxel_size)).tolist())
            if np.count_nonzero(far) > _LARGE_PART_SAMPLES
            else tuple((corner + deepest(near, state.voxel_size)).tolist())
            for near, far in zip(masks, far_masks, strict=True)
        )
        return Question(
            points=(a, b),
            kind="split" if first == second else "merge",
            probability=float(probability),
            effect=float(effect / state.network.body_size.sum()),
            centre=centre,
            axis=clearest_axis(masks, centre - corner),
            _parts=parts,
            _contact=contact,
            _revision=(id(state), state.revision),
        )

    def _seen_around(
        self, centre: Voxel, parts: tuple[np.ndarray, np.ndarray], step: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The corner of a window on every `step`-th voxel, and each part's mask in it."""
        fragments = self._state.fragments
        box = box_around(centre, self._state.voxel_size, fragments.shape, step)
        nearby = fragments.read(box)[::step, ::step, ::step]
        return corner_of(box), [np.isin(nearby, part, kind="table") for part in parts]

    def _sides_of(
        self, contact: int, body: int, rules: Rules
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The larger and the smaller part that this contact links, if it is a link."""
        members, order, parent, link = spanning_forest(self._state.network, rules, body)
        beyond = link == contact
        if not beyond.any():
            return None
        for node in order[parent[order] >= 0].tolist():
            beyond[node] |= beyond[parent[node]]
        sizes = self._state.size.rows
        larger, smaller = sorted((members[beyond], members[~beyond]), key=lambda p: -sizes[p].sum())
        return larger, smaller

    def _pass_over(self, contact: int) -> None:
        ends = self._state.ends.rows[contact]
        first, second = self._state.body.rows[ends]
        if first == second:
            self._skipped_contacts.add(contact)
        else:
            self._skipped_pairs.append(ends.copy())

    def _catch_up(self, rules: Rules) -> None:
        state = self._state
        known, count = len(self._ranks.value), len(state.ids.rows)
        if count != known:
            more = (0, max(count - known, 0))
            self._ranks = Ranks(*(np.pad(column[:count], more) for column in self._ranks))
        touched = np.array([body for body in state.touched if body < min(known, count)], np.int64)
        rank_bodies(state.network, rules, np.r_[touched, known:count], self._ranks)
        state.touched.clear()


def box_around(
    centre: Voxel, voxel_size: Sequence[float], shape: Sequence[int], times: int = 1
) -> Box:
    """The surroundings of a contact that a question is about, or so many `times` as wide."""
    reach = np.clip(_REACH_NM / np.array(voxel_size), 3, _MOST_REACH).astype(int)
    return grown(box_at(centre), (times * reach).tolist(), shape)


def clearest_axis(masks: list[np.ndarray], centre: np.ndarray) -> int:
    """The section that has the most voxels of the less visible part: it shows the most detail."""
    seen = [min(np.count_nonzero(mask.take(centre[a], a)) for mask in masks) for a in range(3)]
    # Users know the imaged plane best, so it gives way only to one that is clearly better.
    return int(np.argmax(np.multiply(seen, [1.3, 1, 1])))
