"""Joining the parts into neurons, as far as no copy objects. When in doubt, they stay apart."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from napari_emseg.proofread.combining.copies import Copies, Decision
from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.combining.parts import Dispute, Parts, divided, joined, members_by
from napari_emseg.proofread.edits.edit import COMBINE
from napari_emseg.proofread.voxels import Voxel


class Claim(NamedTuple):
    """That two fragments are one neuron, or that they are two."""

    fragments: tuple[int, int]
    same: bool
    author: str
    points: tuple[Voxel, Voxel] | None = None


def neurons_of(copies: Copies, overlay: Overlay, parts: Parts) -> tuple[np.ndarray, list[Dispute]]:
    """Each fragment's neuron, from 1, and what is left to ask."""
    claims = [*_decided(copies, parts), *_implied(copies, overlay, parts)]
    claims = [claim for claim in claims if np.not_equal(*parts.part[list(claim.fragments)])]
    joins, disputes = _unopposed(copies, parts, claims)
    neuron = joined(parts.part, joins)
    for index, (fragment, targets, erased, remark) in enumerate(parts.contested):
        known = [target for target in targets if target is not None]
        if len(known) == len(targets) and len({*neuron[known].tolist()}) == 1:
            joins.append((fragment, known[0]))
        else:
            disputes += [
                Dispute((fragment, t), remark, None, f"stroke {index}", erased) for t in known
            ]
    neuron = joined(parts.part, joins)
    disputes += [*parts.disputes, *_cuts_through_done(copies, parts, neuron)]
    return neuron, [*disputes, *_between_cuts(parts, claims)]


def _claim(
    parts: Parts, index: int, decision: Decision, own: tuple[int, int], author: str
) -> Claim | None:
    a, b = (parts.standing_for(index, *one) for one in zip(decision.points, own, strict=True))
    return Claim((a, b), decision.same, author, decision.points) if a and b else None


def _decided(copies: Copies, parts: Parts) -> Iterator[Claim]:
    """The answers, merges and splits that count. To undo a shared split is to join its sides."""
    seen = set()
    for index, copy in enumerate(copies):
        for decision, own in copy.decisions.items():
            if decision in seen:
                continue
            seen.add(decision)
            claim = _claim(parts, index, decision, own, copies.author_of(decision.key))
            if claim and copies.still_held(decision.key, decision):
                yield claim
            elif claim and not decision.same:
                undone = (
                    c for c in copies if c.knows(decision.key) and decision.key not in c.in_force
                )
                if any(
                    0 < c.body_at(decision.points[0]) == c.body_at(decision.points[1])
                    for c in undone
                ):
                    yield claim._replace(same=True, author="one copy")


def _implied(copies: Copies, overlay: Overlay, parts: Parts) -> Iterator[Claim]:
    """The joins that no decision speaks for any more, as a later split took its voxel away."""
    state = overlay.state
    origin = _origins(copies, overlay)
    for index, copy in enumerate(copies):
        linked = DisjointSet()
        for decision, own in copy.decisions.items():
            if decision.same and (claim := _claim(parts, index, decision, own, "")):
                _link(linked, *parts.part[list(claim.fragments)].tolist())
        merges = [edit for edit in copy.applied if edit.action in ("merge", COMBINE)]
        # A copy that knows of all these merges has the later word on them.
        informed = [
            at for at, other in enumerate(copies) if all(other.knows(e.key) for e in merges)
        ]
        for members in divided(parts.bodies[index], parts.part).values():
            firm = members[~parts.loose[members]]
            for same in members_by(origin[firm], origin[firm]).values():
                for part in np.unique(parts.part[firm[same]]).tolist():
                    _link(linked, part, int(parts.part[firm[same[0]]]))
            contacts = state.contacts_of(members)
            contacts = contacts[np.isin(state.ends.rows[contacts], members).all(axis=1)]
            ends = state.ends.rows[contacts[np.argsort(-state.area.rows[contacts], kind="stable")]]
            by_size = members[np.argsort(-parts.sizes[members], kind="stable")]
            pairs = np.vstack([ends, np.column_stack([by_size, np.full_like(by_size, by_size[0])])])
            for a, b in pairs[np.not_equal(*parts.part[pairs].T)].tolist():
                if _link(linked, *parts.part[[a, b]].tolist()):
                    both = parts.bodies[informed][:, [a, b]]
                    if not (np.not_equal(*both.T) & (both > 0).all(axis=1)).any():
                        yield Claim((a, b), True, (merges and merges[-1].author) or "one copy")


def _origins(copies: Copies, overlay: Overlay) -> np.ndarray:
    """For each fragment, the id that it started with, or that it was painted to."""
    state = overlay.state
    origin = state.ids.rows[state.body.rows]
    for fragment, edit in enumerate(
        (e for e in overlay.edits if len(e.new_fragments)), state.first_fragments
    ):
        if edit.key in copies.edits:
            origin[fragment] = (*copies.edits[edit.key].neurons, 0)[0]
        else:
            origin[fragment] = origin[edit.size_changes[0, 0]]
    return origin


def _link(linked: DisjointSet, a: int, b: int) -> bool:
    linked.add(a)
    linked.add(b)
    return linked.merge(a, b)


def _unopposed(
    copies: Copies, parts: Parts, claims: list[Claim]
) -> tuple[list[tuple[int, int]], list[Dispute]]:
    """The joins that can be made, and the disputes about the others."""
    disputes, links = [], defaultdict[int, dict[int, list[Claim]]](dict)

    def dispute(join: Claim, objection: str) -> None:
        remark = f"{join.author} has these as one neuron, but {objection}."
        disputes.append(Dispute(join.fragments, remark, join.points))

    for join in (claim for claim in claims if claim.same):
        apart = np.flatnonzero(np.not_equal(*parts.bodies[:, list(join.fragments)].T)).tolist()
        if marks := [key for at in apart for f in join.fragments if (key := parts.done_in(at, f))]:
            dispute(join, f"{copies.author_of(marks[0])} marked one of them done")
        else:
            a, b = parts.part[list(join.fragments)].tolist()
            links[b][a] = links[a][b] = [*links[a].get(b, ()), join]
    for objection in (claim for claim in claims if not claim.same):
        # Any join on the way may be the wrong one, so all of them are asked about.
        while way := _way(links, *parts.part[list(objection.fragments)].tolist()):
            what = "them" if len(way) == 1 else "the neurons that this would connect"
            for a, b in way:
                for join in links[a].pop(b):
                    dispute(join, f"{objection.author} has {what} as two")
                del links[b][a]
    joins = [found[0].fragments for ends in links.values() for found in ends.values()]
    return joins, disputes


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


def _cuts_through_done(copies: Copies, parts: Parts, neuron: np.ndarray) -> Iterator[Dispute]:
    for bodies, done in zip(parts.bodies, copies.done, strict=True):
        for body, members in divided(bodies, neuron).items():
            if body in done:
                remark = f"{copies.author_of(done[body])} marked this done as one neuron, but "
                bulk = np.bincount(neuron[members], parts.sizes[members]).argmax()
                pieces = members_by(neuron[members], neuron[members])
                main = parts.largest(members[pieces.pop(int(bulk))])
                for piece in pieces.values():
                    pair = parts.largest(members[piece]), main
                    yield Dispute(pair, remark + "another copy splits it.")


def _between_cuts(parts: Parts, claims: list[Claim]) -> Iterator[Dispute]:
    """Two cuts at nearly one place leave a part between them that nobody has spoken for."""
    spoken = parts.part[[fragment for claim in claims for fragment in claim.fragments]]
    wholes = [divided(bodies, parts.part) for bodies in parts.bodies]
    shared = (np.isin(bodies, list(own)) for bodies, own in zip(parts.bodies, wholes, strict=True))
    left = np.setdiff1d(parts.part[np.all(list(shared), axis=0)], spoken)
    for part, members in members_by(parts.part, left).items():
        fragment = parts.largest(members[~parts.loose[members]])
        for bodies, own in zip(parts.bodies, wholes, strict=True):
            others = np.setdiff1d(own[int(bodies[fragment])], members)
            remark = "The copies cut at different places, and this lies between their cuts."
            yield Dispute((fragment, parts.nearest(members, others)), remark, None, f"cut {part}")
