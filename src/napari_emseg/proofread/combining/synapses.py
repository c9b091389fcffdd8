"""Making one synapse of what several copies say of it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.combining.version import SYNAPSE, Fact, SynapseValue, Version
from napari_emseg.proofread.edits.columns import SynapseStatus as Status
from napari_emseg.proofread.wiring import near_pairs

_Sites = tuple[int, ...]


def with_synapses_agreed(result: Version, copies: Sequence[Version], overlay: Overlay) -> Version:
    """Each two voxels have one value, and close marks of different copies have the same voxels.

    A decision overrules a find. A Yes leaves it disputed against a No or a Reverse.
    """
    all_facts = {fact for fact in result.facts if fact.kind == SYNAPSE}
    said = defaultdict[_Sites, list[Fact]](list)
    for fact in all_facts:
        if fact.key in result.in_force:
            said[fact.value.sites].append(fact)
    for sites, facts in said.items():
        said[sites] = [fact for fact in facts if fact.value.status < Status.FOUND] or facts
    decided = sorted(sites for sites, facts in said.items() if facts[0].value.status < Status.FOUND)
    for sites, first in _same_marks(decided, result, copies, overlay).items():
        said[first] += said.pop(sites)
    disputed = {sites for sites, facts in said.items() if _at_odds(facts)}
    # The one question settles the direction too, so what a Reverse confirmed waits for that.
    twins = {f.value.sites[3:] + f.value.sites[:3] for sites in disputed for f in said[sites]}
    agreed = set[Fact]()
    for sites, facts in said.items():
        values: list[SynapseValue] = [fact.value for fact in facts]
        value = min(values, key=lambda one: (-one.score, one))._replace(sites=sites)
        statuses = {one.status for one in values}
        status = min(statuses - {Status.DISPUTED} or statuses)
        if sites in disputed:
            status = Status.DISPUTED
        elif status == Status.CONFIRMED and sites in twins:
            status = Status.REJECTED
        value = value._replace(status=int(status))
        agreed.update(fact._replace(value=value) for fact in facts)
    return replace(result, facts=(result.facts - all_facts) | agreed)


def _at_odds(facts: Sequence[Fact]) -> bool:
    statuses = {fact.value.status for fact in facts}
    return min(statuses) <= Status.CONFIRMED and Status.REJECTED in statuses


def _same_marks(
    marks: list[_Sites], result: Version, copies: Sequence[Version], overlay: Overlay
) -> dict[_Sites, _Sites]:
    """For each mark that is another's twin, that one. What one copy has as two stays two."""
    held = [
        {f.value.sites for f in copy.facts if f.kind == SYNAPSE and f.value.status < Status.FOUND}
        for copy in copies
    ]
    marks = [sites for sites in marks if not all(sites in own for own in held)]
    if not marks:
        return {}
    holders = [{at for at, own in enumerate(held) if sites in own} for sites in marks]
    voxels = np.reshape(marks, (-1, 2, 3))
    ids, leader = result.ids[overlay.at(voxels.tolist())], list(range(len(marks)))

    def leader_of(mark: int) -> int:
        return mark if leader[mark] == mark else leader_of(leader[mark])

    a, b, away = near_pairs(voxels, voxels, overlay.state.voxel_size)
    alike = (a < b) & (ids[a] == ids[b]).all(axis=1) & ids[a].all(axis=1)
    for _, *pair in sorted(zip(*(one[alike].tolist() for one in (away, a, b)), strict=True)):
        first, second = sorted(map(leader_of, pair))
        if first != second and not holders[first] & holders[second]:
            leader[second], holders[first] = first, holders[first] | holders[second]
    return {sites: marks[leader_of(at)] for at, sites in enumerate(marks) if leader[at] != at}
