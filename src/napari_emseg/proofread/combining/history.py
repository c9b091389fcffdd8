"""The steps by which the copies came about, as one graph, and where any two of them parted."""

import hashlib
import json
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

from napari_emseg.io.files.soundness import damage_named
from napari_emseg.proofread.edits.edit import COMBINE, Edit
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.encoding import decode, encode
from napari_emseg.proofread.storage.journal import Journal

ANCESTORS = "ancestors.zip"
"""In a combined project, the steps of its copies. Only a later combination reads it."""
START = ""

Plan: TypeAlias = "str | tuple[Plan, Plan, Plan]"
"""The name of a step, or two plans to merge and that of their base."""


class Step(NamedTuple):
    """A "do", "undo" or "redo" of one edit, or a combination with its edits in force and undone."""

    parents: Sequence[str]
    event: str
    time: str
    edits: Sequence[Edit]
    undone: Sequence[Edit] = ()


class History:
    """A step is named by a hash of all that led to it, so that copies agree on the names.

    Attributes:
        tips: The last step of each copy.
        heads: Those that no other copy has gone on from, in an order of their own.
    """

    def __init__(self, copies: Sequence[Path]) -> None:
        self.steps = {START: Step((), COMBINE, "", ())}
        self.tips = [self._read(path) for path in copies]
        for name, step in self.steps.items():
            if step.event == COMBINE and step.parents == [START]:
                self.steps[name] = step._replace(parents=self._likely_parents(step))
        self.heads = self._latest(self._up_to(self.tips))

    def plan(self, heads: Sequence[str]) -> Plan:
        """How to merge these. Where two share several latest steps, those merge into their base."""
        plan: Plan = heads[0]
        for at, head in enumerate(heads[1:], 1):
            shared = self._up_to(heads[:at]) & self._up_to([head])
            plan = plan, head, self.plan(self._latest(shared))
        return plan

    def in_force(self, name: str) -> list[Edit]:
        """The edits that hold after a step, oldest first."""
        line = [self.steps[name]]
        while line[-1].event != COMBINE:
            line.append(self.steps[line[-1].parents[0]])
        edits: list[Edit] = []
        for step in reversed(line):
            if step.event == "undo":
                edits.pop()
            else:
                edits += step.edits
        return edits

    def known(self, names: Iterable[str]) -> dict[str, Edit]:
        """By key, the users' edits up to these steps, in force or not, oldest first."""
        wanted, depth = self._up_to(names), {START: 0}
        for name, step in self.steps.items():
            depth[name] = 0 if step.event == COMBINE else 1 + depth[step.parents[0]]
        found: dict[str, Edit] = {}
        for name in sorted(wanted, key=lambda name: (depth[name], name)):
            step = self.steps[name]  # an edit itself comes after a combination's record of it
            found |= {edit.key: edit for edit in (*step.edits, *step.undone) if edit.action}
        return dict(sorted(found.items(), key=lambda item: item[1].time))

    def write(self, path: Path) -> None:
        """Keep it all in the combined project `path`."""
        with zipfile.ZipFile(path / ANCESTORS, "w", zipfile.ZIP_DEFLATED) as archive:

            @cache
            def stored(edit: Edit) -> str:
                header, arrays = encode(edit)
                content = header.encode() + b"\0" + arrays
                if (name := _name(content)) not in archive.NameToInfo:
                    archive.writestr(name, content)
                return name

            steps = {
                name: [*step[:3], [*map(stored, step.edits)], [*map(stored, step.undone)]]
                for name, step in self.steps.items()
            }
            archive.writestr("steps.json", json.dumps({"heads": self.heads, "steps": steps}))

    def _read(self, path: Path) -> str:
        parents = self._read_ancestors(path / ANCESTORS) if (path / ANCESTORS).exists() else [START]
        with damage_named(path), closing(Journal(path / folder.JOURNAL)) as journal:
            log, edits = journal.log(), journal.everything()
            opening = max(
                (n for n, (e, _) in enumerate(edits, 1) if e.action == COMBINE), default=0
            )
            tip = START
            if opening:
                last = edits[opening - 1][0]
                done, undone = ([e for e, on in edits[:opening] if on == o] for o in (True, False))
                tip = last.key
                self.steps.setdefault(tip, Step(parents, COMBINE, last.time, done, undone))
            for entry in (entry for entry in log if entry.edit > opening):
                step = Step([tip], entry.event, entry.time, [edits[entry.edit - 1][0]])
                tip = _name(f"{tip} {step.event} {step.time} {step.edits[0].key}".encode())
                self.steps.setdefault(tip, step)
        return tip

    def _read_ancestors(self, file: Path) -> list[str]:
        with damage_named(file), zipfile.ZipFile(file) as archive:

            @cache
            def edit(name: str) -> Edit:
                header, arrays = archive.read(name).split(b"\0", 1)
                return decode(header.decode(), arrays)

            index = json.loads(archive.read("steps.json"))
            for name, (parents, event, time, *both) in index["steps"].items():
                if name not in self.steps:
                    done, undone = ([*map(edit, names)] for names in both)
                    self.steps[name] = Step(parents, event, time, done, undone)
            return list(index["heads"])

    def _likely_parents(self, combination: Step) -> list[str]:
        """A combination of format 3 does not name its copies, but it lists all their edits."""
        held = {edit.key for edit in combination.edits}
        keys = held | {edit.key for edit in combination.undone}
        # For each earlier step, what it has undone and the combination has not.
        lacking, parents = {START: frozenset[str]()}, {START}
        for name, step in self.steps.items():
            if name == START or step is combination or (key := step.edits[-1].key) not in keys:
                continue
            before = START if step.event == COMBINE else step.parents[0]
            if before in lacking and (
                step.event in ("do", COMBINE) or step.time <= combination.time
            ):
                lacking[name] = lacking[before] - {key}
                lacking[name] |= {key} & held if step.event == "undo" else set()
                parents |= set() if lacking[name] else {name}
        return self._latest(self._up_to(parents))

    def _up_to(self, names: Iterable[str]) -> set[str]:
        found, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self.steps[name].parents
        return found

    def _latest(self, names: set[str]) -> list[str]:
        return sorted(names - {parent for name in names for parent in self.steps[name].parents})


def steps_in(plan: Plan) -> set[str]:
    """All that a plan merges."""
    return {plan} if isinstance(plan, str) else set().union(*map(steps_in, plan))


def _name(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
