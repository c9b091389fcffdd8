"""The three-way merge of the neurons: every cut applies, and every join that nobody opposes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.combining.version import DIFFERENT, SAME, STATUS, TABLES, Fact, Version
from napari_emseg.proofread.edits.edit import DONE
from napari_emseg.proofread.voxels import Voxel


class Claim(NamedTuple):
    """The word of one side, 0 or 1, on two pieces."""

    pieces: tuple[int, int]
    side: int
    author: str
    points: tuple[Voxel, Voxel] | None = None


class Dispute(NamedTuple):
    """Two pieces to ask about, unless they end up in one neuron. See `Conflict`."""

    pieces: tuple[int, int]
    remark: str
    points: tuple[Voxel, Voxel] | None = None
    grouped: bool = False  # one Yes settles all such about the first piece
    erased: bool = False


class Neurons:
    """Pieces that both sides have together form a *part*, and the sides' joins link the parts.

    Attributes:
        speaks: (2, pieces): whether a side has a say on a piece. It has none where only the other
            has painted, erased, or undone a stroke.
        neuron: Each piece's neuron, from 1, or 0.
        disputes: What is left to ask.
    """

    def __init__(
        self, a: Version, b: Version, base: Version, facts: frozenset[Fact], overlay: Overlay
    ) -> None:
        self._sides, self._base, self._overlay = (a, b), base, overlay
        self._ids, self.disputes = np.array([a.ids, b.ids]), list[Dispute]()
        self._done = [
            {
                neuron: side.author_of(fact.key)
                for fact, neuron in side.owners.items()
                if fact[1:] == (STATUS, DONE) and fact in facts and fact not in other.facts
            }
            for side, other in ((a, b), (b, a))
        ]
        change = np.array([_repainted(side, base) for side in (a, b)])
        # The pieces of the base's neurons that no stroke has touched since.
        self._firm = ~change.any(axis=0) & (base.ids != 0)
        for side, done in enumerate(self._done):  # to mark a neuron done is to claim its voxels
            locked = np.isin(self._ids[side], np.array([*done], np.uint64))
            change[side, locked] = change[:, locked].max(axis=0)
        self.speaks = change == change.max(axis=0)
        self._find_parts()
        same, different = (
            [[*self._decided(side, facts, kind)] for side in (0, 1)] for kind in (SAME, DIFFERENT)
        )
        claims = [*self._joins(0, same[0]), *self._joins(1, same[1])]
        joins = self._unopposed(claims, [claim for found in different for claim, _ in found])
        self.neuron = _joined(self._part, joins)
        self.disputes += self._cuts_through_done()
        anchors = [claim.pieces for found in same + different for claim, new in found if new]
        self.disputes += self._between_cuts(np.array([*anchors, *joins], np.int64))

    def _find_parts(self) -> None:
        """A stroke is a part of its own, as is an overlap of strokes that disagree."""
        said, both = self._ids * self.speaks, self.speaks.all(axis=0)
        stroke, numbers = np.zeros(len(both), np.uint64), dict[frozenset[str], int]()
        for side, version in enumerate(self._sides):
            for piece, keys in version.strokes.items():
                if not self.speaks[1 - side, piece]:
                    stroke[piece] = numbers.setdefault(keys, len(numbers) + 1)
        self._part = _numbered(*said, both, stroke) * said.any(axis=0)
        contested = both & ~np.isin(self._part, self._part[self._firm]) & (self._part > 0)
        self._own = said * ~contested
        for pieces in _members(self._part, contested).values():
            piece = self._overlay.largest(pieces)
            names = sorted({one.author_of(*one.strokes.get(piece, ())) for one in self._sides})
            erased = not said[:, piece].all()
            remark = f"The copies of {' and '.join(names)} disagree about these painted voxels."
            remark += " One erased them, as No will." * erased
            for side in np.flatnonzero(said[:, piece]).tolist():
                if mate := self._mate(side, pieces):
                    self.disputes.append(Dispute((piece, mate), remark, None, True, erased))

    def _mate(self, side: int, pieces: np.ndarray) -> int:
        """The nearest piece, of the neuron that a side has these in, which is still that side's."""
        mates = np.flatnonzero(self._own[side] == self._ids[side, pieces[0]])
        return self._overlay.nearest(pieces, mates)

    def _decided(
        self, side: int, facts: frozenset[Fact], kind: str
    ) -> Iterator[tuple[Claim, bool]]:
        """A side's answers, merges or splits that still count, and whether each is new."""
        version = self._sides[side]
        found = sorted(fact for fact in version.facts if fact.kind == kind and fact in facts)
        for fact, pieces in zip(found, self._overlay.at([f.value for f in found]), strict=True):
            new = fact.key != TABLES and fact.key not in self._base.in_force
            claim = Claim(tuple(pieces.tolist()), side, version.author_of(fact.key), fact.value)
            if self._own[side, pieces].all():
                yield claim, new
            elif new:  # the other side has painted over its voxel
                a, b = (int(p) if self._own[side, p] else self._mate(side, p[None]) for p in pieces)
                if a and b:
                    yield claim._replace(pieces=(a, b), points=None), new

    def _joins(self, side: int, decided: list[tuple[Claim, bool]]) -> Iterator[Claim]:
        """Links that make a side's neurons out of what it has kept of the base's.

        Those are its new decisions. An undo or a stroke has none, and links at the widest contact.
        """
        own, state, version = self._own[side], self._overlay.state, self._sides[side]
        firm, pieces = np.flatnonzero(self._firm), np.flatnonzero(own)
        kept = _joined(self._part, self._to_largest(firm, _numbered(own, self._base.ids)))
        linked = DisjointSet()

        def link(pair: Iterable[int]) -> bool:
            for node in (nodes := kept[list(pair)].tolist()):
                linked.add(node)
            return bool(linked.merge(*nodes))

        for claim, new in sorted(decided, key=lambda one: not one[1]):
            if link(claim.pieces) or new:
                yield claim
        ends, area = state.ends.rows, state.area.rows
        inner = np.flatnonzero(np.equal(*own[ends].T) & (own[ends[:, 0]] != 0) & (area > 0))
        inner = inner[np.argsort(-area[inner], kind="stable")]
        pairs = np.vstack([ends[inner], self._to_largest(pieces, own)])
        author = version.author_of(*(version.in_force - self._base.in_force))
        for first, second in pairs[np.not_equal(*kept[pairs].T)].tolist():
            if link((first, second)):
                yield Claim((first, second), side, author)

    def _to_largest(self, pieces: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """(n, 2): each of these, the largest first, with the largest of them that has its label."""
        pieces = pieces[np.argsort(-self._overlay.sizes[pieces], kind="stable")]
        _, first, which = np.unique(labels[pieces], return_index=True, return_inverse=True)
        return np.column_stack([pieces, pieces[first[which]]])

    def _unopposed(self, joins: list[Claim], objections: list[Claim]) -> list[tuple[int, int]]:
        """The joins that can be made. The others become disputes."""
        links = defaultdict[int, dict[int, list[Claim]]](dict)

        def dispute(join: Claim, objection: str) -> None:
            remark = f"{join.author} has these as one neuron, but {objection}."
            self.disputes.append(Dispute(join.pieces, remark, join.points))

        for join in joins:
            a, b = self._part[list(join.pieces)].tolist()
            theirs, done = self._ids[1 - join.side, list(join.pieces)], self._done[1 - join.side]
            if theirs[0] != theirs[1] and (
                names := [done[n] for n in theirs.tolist() if n in done]
            ):
                dispute(join, f"{names[0]} marked one of them done")
            elif a != b:
                links[b][a] = links[a][b] = [*links[a].get(b, ()), join]
        for objection in objections:
            # Any join on the way may be the wrong one, so all of them are asked about.
            while way := _way(links, *self._part[list(objection.pieces)].tolist()):
                what = "them" if len(way) == 1 else "the neurons that this would connect"
                for a, b in way:
                    for join in links[a].pop(b):
                        dispute(join, f"{objection.author} has {what} as two")
                    del links[b][a]
        return [found[0].pieces for ends in links.values() for found in ends.values()]

    def _cuts_through_done(self) -> Iterator[Dispute]:
        for own, done in zip(self._own, self._done, strict=True):
            for neuron, pieces in _members(own, np.isin(own, np.array([*done], np.uint64))).items():
                remark = (
                    f"{done[neuron]} marked this done as one neuron, but another copy splits it."
                )
                main, *others = dict.fromkeys(self._to_largest(pieces, self.neuron)[:, 1].tolist())
                yield from (Dispute((piece, main), remark) for piece in others)

    def _between_cuts(self, spoken_for: np.ndarray) -> Iterator[Dispute]:
        """Two cuts at nearly one place leave a part between them that nobody has spoken for."""
        firm, part = np.flatnonzero(self._firm), self._part
        kept = [_numbered(own, self._base.ids) * self._firm for own in self._own]
        left = ~np.isin(part, part[spoken_for])
        for whole in kept:
            pairs = self._to_largest(firm, whole)
            left &= np.isin(whole, whole[pairs[np.not_equal(*self.neuron[pairs].T), 0]])
        remark = "The copies cut at different places, and this lies between their cuts."
        for pieces in _members(part, left).values():
            piece = self._overlay.largest(pieces)
            for whole in kept:
                others = np.flatnonzero((whole == whole[piece]) & (part != part[piece]))
                yield Dispute((piece, self._overlay.nearest(pieces, others)), remark, None, True)


def _repainted(side: Version, base: Version) -> np.ndarray:
    """For each piece: 2 if a side has a new stroke on it, 1 if it has taken one back, or else 0."""
    change, none = ((side.ids == 0) != (base.ids == 0)).astype(np.int8), frozenset[str]()
    for piece in {*side.strokes, *base.strokes}:
        now, before = side.strokes.get(piece, none), base.strokes.get(piece, none)
        if now - before - base.in_force:
            change[piece] = 2
        elif before - now - side.in_force:
            change[piece] = 1
    return change


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """A number from 1 for each place, equal where all of the columns are."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        pairs = number << 32 | np.unique(column, return_inverse=True)[1]
        number = np.unique(pairs, return_inverse=True)[1]
    return number + 1


def _members(labels: np.ndarray, wanted: np.ndarray) -> dict[int, np.ndarray]:
    """The places where `wanted` is true, by their label."""
    places = np.flatnonzero(wanted)
    places = places[np.argsort(labels[places], kind="stable")]
    found, starts = np.unique(labels[places], return_index=True)
    return dict(zip(found.tolist(), np.split(places, starts[1:]), strict=False))


def _joined(part: np.ndarray, joins: np.ndarray | list[tuple[int, int]]) -> np.ndarray:
    """Each piece's part, once the parts of these pairs of pieces are one. 0 stays 0."""
    a, b = part[np.array(joins, np.int64).reshape(-1, 2).T].astype(np.int32)
    graph = sparse.coo_array((np.ones(len(a)), (a, b)), shape=(part.max() + 1,) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1].astype(np.int64)[part]


def _way(links: dict[int, dict[int, list[Claim]]], start: int, end: int) -> list[tuple[int, int]]:
    """The fewest links from one part to another, or none if they are not connected."""
    before, queue, way = {start: start}, [start], []
    for part in queue:
        for other in links.get(part, ()):
            if other not in before:
                before[other] = part
                queue.append(other)
    while end in before and end != start:
        way.append((before[end], end))
        end = before[end]
    return way
