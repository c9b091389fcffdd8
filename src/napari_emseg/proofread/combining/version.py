"""A project at one step of its history, in terms that all of its copies share."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.edits.edit import Annotation, Conflict, Edit
from napari_emseg.proofread.state import State, constraints_of

TABLES = "tables"
"""The key of what a project starts from, and of the edits that build a combination's tables."""
SAME, DIFFERENT, SYNAPSE, IN_FORCE = "same", "different", "synapse", "in force"
STATUS, NOTE, TYPE, COLOUR = Annotation._fields
_STROKES = ("paint", "erase", "")  # the last is one that an earlier combination has kept


class Fact(NamedTuple):
    """What the edit `key` says. So if two people say the same, one undo does not take both back.

    What a combination has made of several edits has all their keys, with spaces between. What one
    edit says of a further neuron has a second key, so that the same words are different facts.
    """

    key: str
    kind: str
    value: Any = ()


@dataclass(frozen=True)
class Version:
    """What holds at one step, or in a merge of several.

    Attributes:
        ids, fragments: Each piece's neuron, or 0; and its fragment, unless this is a merge.
        strokes: For each piece that is painted or erased, the keys of the last strokes on it.
        facts: The edits in force, and the decisions, synapses and annotations that stand.
        owners: The neuron of each status, note, type and colour.
        conflicts: Those that are open.
        known: By key, every edit that it has ever held.
    """

    ids: np.ndarray
    strokes: Mapping[int, frozenset[str]]
    facts: frozenset[Fact]
    owners: Mapping[Fact, int]
    conflicts: Sequence[Conflict]
    known: Mapping[str, Edit]
    fragments: np.ndarray | None = None

    @cached_property
    def in_force(self) -> set[str]:
        """The keys of its edits."""
        return {fact.key for fact in self.facts if fact.kind == IN_FORCE}

    def author_of(self, *keys: str) -> str:
        """Names for a remark."""
        names = {self.known[key].author for key in " ".join(keys).split() if key in self.known}
        return " and ".join(sorted(names - {""})) or "one copy"

    def time_of(self, keys: str) -> str:
        """That of the latest of a fact's edits."""
        return max((self.known[key].time for key in keys.split() if key in self.known), default="")


class SynapseValue(NamedTuple):
    """What a fact says of a synapse. `sites` are its two voxels in a row."""

    sites: tuple[int, ...]
    status: int
    score: float
    area: float


def values_of(synapses: np.ndarray) -> set[SynapseValue]:
    """Each one as the value of its fact."""
    sites = map(tuple, synapses["sites"].reshape(-1, 6).tolist())
    others = (synapses[name].tolist() for name in SynapseValue._fields[1:])
    return set(map(SynapseValue, sites, *others))


def version_of(
    state: State, edits: Sequence[Edit], known: Mapping[str, Edit], overlay: Overlay
) -> Version:
    """The result of `edits` on the starting `state`, which is used up."""
    fragments, strokes = overlay.start.copy(), dict[int, frozenset[str]]()
    deciders, synapses = [TABLES] * len(state.decisions.rows), defaultdict[tuple, set[str]](set)
    notes: dict[tuple[int, str], Fact] = {}
    for edit in edits:
        state.require_sound(edit)
        state.apply(edit)
        for patch in edit.patches:
            fragments[overlay.under(patch)] = patch.fragment
            if edit.action in _STROKES and edit.key != TABLES:
                strokes |= dict.fromkeys(overlay.under(patch), frozenset(edit.key.split()))
        deciders += [edit.key] * len(edit.decisions)
        added, removed = values_of(edit.new_synapses), values_of(edit.old_synapses)
        for value in removed - added:  # one in both was added by two copies
            synapses.pop(value, None)
        for value in added:
            synapses[value].add(edit.key)
        for at, (body, before, after) in enumerate(edit.annotations):
            key = f"{edit.key} {edit.key}.{at}" if at else edit.key
            for field, old, new in zip(Annotation._fields, before, after, strict=True):
                if old != new:
                    notes[body, field] = Fact(key, field, new)
    state.regroup()
    owners = {
        fact: int(state.ids.rows[body])
        for (body, _), fact in notes.items()
        if state.network.body_size[body] and fact.value
    }
    facts = {*owners, *(Fact(edit.key, IN_FORCE) for edit in edits if edit.action)}
    facts.update(Fact(key, SYNAPSE, value) for value, keys in synapses.items() for key in keys)
    rows, stand = constraints_of(state.decisions.rows), state.decisions_stand()
    facts.update(
        Fact(key, SAME if same else DIFFERENT, (a, b))
        for key, (a, b, same), standing in zip(deciders, rows, stand, strict=True)
        if standing
    )
    ids = state.ids.rows[state.body.rows[fragments]] * (overlay.sizes > 0)
    conflicts = [conflict for conflict, _ in state.open_conflicts()]
    return Version(ids, strokes, frozenset(facts), owners, conflicts, known, fragments)
