"""The one rule of combining: what either side has changed since their base applies."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from napari_emseg.proofread.combining.neurons import Neurons
from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.combining.version import (
    COLOUR,
    DIFFERENT,
    NOTE,
    SAME,
    STATUS,
    TYPE,
    Fact,
    Version,
    values_of,
)
from napari_emseg.proofread.edits.edit import DONE, TO_DO, UNSURE, Conflict


@dataclass
class Outcome:
    """What did not simply apply: ids now unsure, ids given up, and notes of vanished neurons."""

    unsure: set[int] = field(default_factory=set)
    renamed: int = 0
    orphans: list[Fact] = field(default_factory=list)


def merged(a: Version, b: Version, base: Version, overlay: Overlay, outcome: Outcome) -> Version:
    """The three-way merge of two versions. Where they disagree, it has a conflict."""
    base = _completed(base, a, b, overlay)
    facts = (a.facts & b.facts) | _added(a, b, base) | _added(b, a, base)
    result = Version(a.ids, {}, facts, {}, (), {**a.known, **b.known})
    notes = {f for f in facts & {*a.owners, *b.owners} if result.in_force & {*f.key.split()}}
    facts = facts.difference(a.owners, b.owners)
    neurons = Neurons(a, b, base, facts | notes, overlay)
    votes = _Votes((a, b, base), neurons, overlay.sizes)
    names = votes.ids(overlay.state.ids.rows, outcome)
    ids, strokes = names[neurons.neuron], defaultdict[int, frozenset[str]](frozenset)
    for side, speaks in zip((a, b), neurons.speaks, strict=True):
        for piece, keys in side.strokes.items():
            if speaks[piece]:
                strokes[piece] |= keys
    strokes.update({piece: keys & result.in_force or keys for piece, keys in strokes.items()})
    conflicts, disputed = _conflicts((a, b, base), neurons, ids, overlay)
    held, owners = defaultdict(list), dict[Fact, int]()
    for fact in sorted(notes):
        held[int(names[votes.heir(fact)])].append(fact)
    outcome.orphans += held.pop(0, ())
    for neuron, found in held.items():
        agreed, unsure = _agreed(found, neuron in disputed, base, result)
        owners |= dict.fromkeys(agreed, neuron)
        outcome.unsure |= {neuron} if unsure else set()
    decisions = [fact for fact in facts if fact.kind in (SAME, DIFFERENT)]
    ends = ids[overlay.at([fact.value for fact in decisions])].tolist()
    overruled = {
        fact
        for fact, (first, second) in zip(decisions, ends, strict=True)
        if not (first and second and (first == second) == (fact.kind == SAME))
    }
    facts = facts.difference(overruled).union(owners)
    return replace(
        result, ids=ids, strokes=strokes, facts=facts, owners=owners, conflicts=conflicts
    )


def _agreed(
    facts: list[Fact], disputed: bool, base: Version, result: Version
) -> tuple[list[Fact], bool]:
    """One of each kind from all that is said of a neuron, and whether that has made it unsure."""
    statuses, notes, types, colours = (
        [fact for fact in facts if fact.kind == kind] for kind in (STATUS, NOTE, TYPE, COLOUR)
    )
    statuses = [f for f in statuses if f.value != TO_DO or f not in base.facts] or statuses
    values, at_odds = {fact.value for fact in statuses}, []
    # A neuron that is done is locked, and no answer could then change it.
    if len(values) > 1 or (DONE in values and disputed):
        at_odds += statuses
    if len({fact.value for fact in types}) > 1:
        at_odds += types
    if at_odds:
        marks = ", ".join(f"{result.author_of(f.key)} marked it {f.value}" for f in at_odds)
        notes.append(_as_one(at_odds)._replace(kind=NOTE, value=marks))
        statuses = [fact._replace(kind=STATUS, value=UNSURE) for fact in statuses + at_odds]

    def latest(some: list[Fact]) -> list[Fact]:
        last = max(some, key=lambda fact: result.time_of(fact.key), default=None)
        return [fact for fact in some if last and fact.value == last.value]

    kinds = statuses, notes, latest(types), latest(colours)
    return [_as_one(some) for some in kinds if some], bool(at_odds)


def _added(side: Version, other: Version, base: Version) -> set[Fact]:
    """What a side has gained, but for synapses that its undo brought back and the other deleted."""
    edits = (other.known[key] for key in other.in_force - base.in_force)
    deleted = set().union(*(values_of(e.old_synapses) - values_of(e.new_synapses) for e in edits))
    new = side.facts - base.facts
    return {fact for fact in new if fact.key not in base.in_force or fact.value not in deleted}


def _completed(base: Version, a: Version, b: Version, overlay: Overlay) -> Version:
    """Combinations of format 3 do not keep their copies, so two may share edits that `base` lacks.

    It is then given what those edits still say on either side.
    """
    lacking = (a.known.keys() & b.known.keys()) - base.known.keys()
    if not lacking:
        return base
    ids, strokes, facts = base.ids.copy(), dict(base.strokes), set(base.facts)
    for side, other in ((a, b), (b, a)):
        strokes |= {piece: keys for piece, keys in side.strokes.items() if keys <= lacking}
        facts.update(said := {fact for fact in side.facts if fact.key in lacking})
        for fact in sorted(f for f in said - other.facts if f.kind in (SAME, DIFFERENT)):
            first, second = overlay.at([fact.value])[0]
            if fact.kind == SAME and ids[first] and ids[second]:
                ids[ids == ids[second]] = ids[first]
            elif ids[first] == ids[second] != 0:
                moved = side.ids[first if side.ids[second] == ids[second] else second]
                ids[(ids == ids[first]) & (side.ids == moved)] = moved
    return replace(base, ids=ids, strokes=strokes, facts=frozenset(facts))


def _as_one(facts: Sequence[Fact]) -> Fact:
    keys = dict.fromkeys(key for fact in facts for key in fact.key.split())
    return Fact(" ".join(keys), facts[0].kind, "; ".join(dict.fromkeys(f.value for f in facts)))


class _Votes:
    """Voxels vote for a merged neuron to succeed one of a side. Those of the base vote against.

    So a side that has not changed a neuron has no say in where its id or its note goes.
    """

    def __init__(self, versions: Sequence[Version], neurons: Neurons, sizes: np.ndarray) -> None:
        self._versions, neuron = versions, neurons.neuron
        self._ids, column = np.unique([one.ids for one in versions], return_inverse=True)
        self._alive = np.flatnonzero(np.bincount(neuron, neuron > 0))
        self._shape = neuron.max() + 1, len(self._ids)
        signs = *neurons.speaks, -1 * neurons.speaks.all(axis=0)
        self._votes = [
            sparse.csc_array(
                (sizes * sign * (neuron > 0) * (one.ids > 0), (neuron, at)), self._shape
            )
            for one, sign, at in zip(versions, signs, column.reshape(3, -1), strict=True)
        ]

    def ids(self, reserved: np.ndarray, outcome: Outcome) -> np.ndarray:
        """Each neuron takes the id that it has most votes for, else its old one, else a new one."""
        a, b, against = self._votes
        ids, taken, outbid = [0] * self._shape[0], set(), dict[int, int]()
        for neuron, offer in (*self._offers(a.minimum(b)), *self._offers(a + b + against)):
            if not ids[neuron] and neuron not in outbid:
                if offer in taken:  # fewer votes would give it some other neuron's id
                    outbid[neuron] = offer
                else:
                    ids[neuron] = offer
                    taken.add(offer)
        for neuron, offer in self._offers(-against):
            if not ids[neuron] and offer not in taken:
                ids[neuron] = offer
                taken.add(offer)
        lost = np.array([*outbid.values()], np.uint64)
        outcome.renamed += int(np.sum(~np.isin(lost, self._versions[2].ids)))
        fresh = _unused(np.union1d(self._ids, reserved))
        for neuron in self._alive.tolist():
            ids[neuron] = ids[neuron] or next(fresh)
        return np.array(ids, np.uint64)

    def _offers(self, votes: sparse.sparray) -> Iterator[tuple[int, int]]:
        votes = votes.tocoo()
        order = np.lexsort((votes.row, votes.col, -votes.data))[: np.sum(votes.data > 0)]
        return zip(votes.row[order].tolist(), self._ids[votes.col[order]].tolist(), strict=True)

    def heir(self, fact: Fact) -> int:
        """The neuron that gets an annotation, or 0 if all of its own was painted over."""
        shares = defaultdict[int, int](int)
        for version, votes in zip(self._versions, self._votes, strict=True):
            if fact in version.owners:
                at = np.searchsorted(self._ids, np.uint64(version.owners[fact]))
                rows = slice(votes.indptr[at], votes.indptr[at + 1])
                for neuron, count in zip(votes.indices[rows], votes.data[rows], strict=True):
                    if count:
                        shares[int(neuron)] += int(count)
        return max(shares, key=shares.__getitem__, default=0)


def _unused(used: np.ndarray) -> Iterator[int]:
    yield from range(int(used[-1]) + 1, 2**64)
    taken = set(used.tolist())
    yield from (number for number in range(1, 2**64) if number not in taken)


def _conflicts(
    versions: Sequence[Version], neurons: Neurons, ids: np.ndarray, overlay: Overlay
) -> tuple[list[Conflict], Collection[int]]:
    """Those that neither side has settled, then the new ones; and the ids that those concern."""

    def pairs(conflicts: Sequence[Conflict]) -> list[frozenset[int]]:
        return [*map(frozenset, ids[overlay.at([one.points for one in conflicts])].tolist())]

    # Two combinations of the same copies raise the same conflict, perhaps at other voxels.
    a, b, base = (set(pairs(version.conflicts)) for version in versions)
    kept, found = a & b | (a | b) - base, list[tuple[frozenset[int], Conflict]]()
    for side, other in (versions[:2], versions[1::-1]):
        closed, seen = {*versions[2].conflicts} - {*other.conflicts}, {pair for pair, _ in found}
        own = zip(pairs(side.conflicts), side.conflicts, strict=True)
        found += [(pair, one) for pair, one in own if pair not in seen and one not in closed]
    settled = {conflict.group for pair, conflict in found if len(pair) == 1}
    found = [(p, c) for p, c in found if p in kept and 0 not in p and c.group not in settled]
    asked, disputed = {pair for pair, _ in found}, set[int]()
    for pieces, remark, points, grouped, erased in neurons.disputes:
        if len(pair := frozenset(ids[list(pieces)].tolist())) == 2:
            disputed |= pair
            if pair not in asked:
                asked.add(pair)
                points = points or (overlay.voxel_in(pieces[0]), overlay.voxel_in(pieces[1]))
                remark = remark.replace("o", "O", 1) if remark.startswith("one copy") else remark
                group = str(points[0] if grouped else points)
                found.append((pair, Conflict(points, remark, group, "", erased)))
    return [conflict for _, conflict in found], disputed
