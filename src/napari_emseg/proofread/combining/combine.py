"""`emseg combine`: from the copies' folders to a new one."""

import hashlib
import itertools
import shutil
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report, notify, reported
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.proofread.combining.history import History, Plan, steps_in
from napari_emseg.proofread.combining.merging import Outcome, merged
from napari_emseg.proofread.combining.overlay import Overlay
from napari_emseg.proofread.combining.records import records, table_edits
from napari_emseg.proofread.combining.synapses import with_synapses_agreed
from napari_emseg.proofread.combining.version import SYNAPSE, Version, version_of
from napari_emseg.proofread.edits.columns import SynapseStatus
from napari_emseg.proofread.edits.edit import COMBINE, Edit, signed
from napari_emseg.proofread.objects import column_stem
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.storage.places import join_bookmarks
from napari_emseg.proofread.store import starting_state

_MOST_LISTED = 10


def combine(
    path: Path, sources: Sequence[Path], author: str, overwrite: bool, progress: Progress
) -> None:
    """Write the project `path`, which appears whole or not at all."""
    if len(sources) < 2:
        raise InputError("there is nothing to combine", "name at least two copies of a project")
    progress(Report("Reading the copies", 0.0))
    source = _with_newest_size(sources, progress)
    folder.require_room(path, overwrite, sources)
    history, outcome = History(sources), Outcome()
    result, edits = _merged(source, history, outcome, progress)
    last = signed(Edit(action=COMBINE, neurons=(), conflicts=tuple(result.conflicts)), author)
    with folder.new_project(path, overwrite, progress) as draft:
        _write(draft, source, [*edits, (last, True)], progress)
        history.write(draft)
        ordered = [copy for _, copy in sorted(zip(history.tips, sources, strict=True))]
        for notice in join_bookmarks(ordered, draft, starting_state(source)[2].fragments.shape):
            notify(progress, notice)
    _tell(history, result, outcome, progress)


def _with_newest_size(sources: Sequence[Path], progress: Progress) -> Path:
    """One that was given a voxel size, or else any. Refuses those that are not copies."""
    starts, by_size = [], {}
    for source in sources:
        folder.require_project(source)
        with damage_named(source), (source / folder.BASE).open("rb") as file:
            placement, first = starting_state(source)[0], folder.counted_size(source)
            corner = np.round(placement.resized((1.0, 1.0, 1.0)).offset, 3).tolist()
            starts.append((hashlib.file_digest(file, "sha256").digest(), first, corner))
        by_size[placement.voxel_size] = source
        if starts[-1] != starts[0]:
            raise InputError(
                f"{sources[0]} and {source} are not copies of one project, as they start from "
                "different neurons",
                "combine only copies of the same folder",
            )
    *others, chosen = sorted(by_size, key=lambda size: (size is not None, size != first))
    if others and others[-1] not in (None, first):
        raise InputError(
            f"{by_size[others[-1]]} and {by_size[chosen]} were given different voxel sizes",
            "give them the same one",
        )
    if others:
        notify(progress, f"the copies' voxel sizes differ, and that of {by_size[chosen]} is kept")
    return by_size[chosen]


def _merged(
    source: Path, history: History, outcome: Outcome, progress: Progress
) -> tuple[Version, list[tuple[Edit, bool]]]:
    """The merge of all heads, and its journal."""

    def start() -> State:
        return starting_state(source)[2]

    @cache
    def version(plan: Plan) -> Version:
        progress(Report("Comparing the neurons", 0.0))
        if isinstance(plan, str):
            with damage_named(source):
                return version_of(start(), history.in_force(plan), history.known([plan]), overlay)
        a, b, base = map(version, plan)
        return merged(a, b, base, overlay, Outcome())

    def result_of(plan: Plan) -> Version:
        """As `version`, but with the outcome told. That of merging a base is no news."""
        if isinstance(plan, str):
            return version(plan)
        return merged(result_of(plan[0]), version(plan[1]), version(plan[2]), overlay, outcome)

    plan = history.plan(history.heads)
    patches = (p for name in steps_in(plan) for e in history.in_force(name) for p in e.patches)
    overlay = Overlay(start(), patches, progress)
    copies = [*map(version, history.heads)]
    result = with_synapses_agreed(result_of(plan), copies, overlay)
    state, edits = start(), []
    for edit in table_edits(state, result, copies, overlay):
        state.apply(edit)
        edits.append((edit, True))
    return result, [*edits, *records(state, result, [*history.known(history.heads).values()])]


def _write(draft: Path, source: Path, edits: list[tuple[Edit, bool]], progress: Progress) -> None:
    volumes = [source / name for name in (folder.FRAGMENTS, folder.RAW, folder.MEMBRANES)]
    files = [source / folder.MANIFEST, source / folder.BASE]
    files += [file for volume in volumes for file in volume.rglob("*") if file.is_file()]
    for file in reported(files, "Writing the project", progress):
        (draft / file.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, draft / file.relative_to(source))
    folder.raise_version(draft)
    Journal.create(draft / folder.JOURNAL)
    with closing(Journal(draft / folder.JOURNAL)) as journal:
        journal.inherit(edits)


def _rival_classes(history: History) -> int:
    """Those whose last edits differ between two copies, neither of which knows the other's."""
    last = [
        {column_stem(e.object_class): e.key for e in history.in_force(head) if e.object_class}
        for head in history.heads
    ]
    known = [
        history.known([head]) if own else {} for head, own in zip(history.heads, last, strict=True)
    ]
    return len(
        {
            name
            for (a, known_a), (b, known_b) in itertools.combinations(
                zip(last, known, strict=True), 2
            )
            for name in a.keys() & b.keys()
            if a[name] not in known_b and b[name] not in known_a
        }
    )


def _tell(history: History, result: Version, outcome: Outcome, progress: Progress) -> None:
    """Say all that did not simply apply."""
    for fact in outcome.orphans:
        gone = f"a neuron was painted over whole, and its {fact.kind} went with it: {fact.value}"
        notify(progress, gone)
    held = {edit.key for tip in history.tips for edit in history.in_force(tip) if edit.action}
    undone, unsure = len(held - result.in_force), sorted(outcome.unsure)
    listed = ", ".join(map(str, unsure[:_MOST_LISTED])) + " and more" * (len(unsure) > _MOST_LISTED)
    synapses = {fact.value for fact in result.facts if fact.kind == SYNAPSE}
    disputed = sum(value.status == SynapseStatus.DISPUTED for value in synapses)
    for count, notice in (
        (disputed, "synapses that one copy accepts and another rejects, which their review asks"),
        (_rival_classes(history), "classes of objects that several copies added; the latest stand"),
        (len(result.conflicts), "conflicts between the copies, which the review queue asks first"),
        (undone, "shared edits that one copy has undone, and so are undone in the result"),
        (len(unsure), f"neurons now marked unsure, as the copies disagree about them ({listed})"),
        (outcome.renamed, "neurons with a new id, as the copies gave theirs to different neurons"),
    ):
        if count:
            notify(progress, f"{notice}: {count:,}")
