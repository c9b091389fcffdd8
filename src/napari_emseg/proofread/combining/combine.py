"""`emseg combine`: from the copies' folders to a new one."""

import shutil
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report, notify, reported
from napari_emseg.io.files.atomic import replacing
from napari_emseg.proofread.combining.copies import Copies
from napari_emseg.proofread.combining.history import conflicts_of, records, table_edits
from napari_emseg.proofread.combining.naming import Shares, entries_of
from napari_emseg.proofread.combining.neurons import neurons_of
from napari_emseg.proofread.combining.overlay import overlay_of
from napari_emseg.proofread.combining.parts import Parts
from napari_emseg.proofread.edits.authors import signed
from napari_emseg.proofread.edits.edit import COMBINE, Edit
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
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(
            f"{path} is one of the copies, which are never changed", "name a new project"
        )
    folder.require_room(path, overwrite)
    progress(Report("Reading the copies", 0.0))
    copies = Copies(sources)
    overlay = overlay_of(copies, starting_state(copies[0].path)[2], progress)
    progress(Report("Comparing the neurons", 0.0))
    state, parts = overlay.state, Parts(copies, overlay)
    neuron, disputes = neurons_of(copies, overlay, parts)
    last = signed(Edit(action=COMBINE, neurons=()), author)
    last = last.but(conflicts=conflicts_of(copies, state, neuron, disputes, last.key))
    raised = [one for one in last.conflicts if one.origin == last.key]
    disputed = {int(neuron[state.fragments[at]]) for one in raised for at in one.points}
    shares = Shares(copies, parts, neuron)
    ids, renamed = shares.ids()
    entries, unsure = entries_of(copies, shares, disputed, last.key)
    for entry in entries.pop(0, ()):
        notify(
            progress,
            f"a neuron was painted over whole, and its {entry.field} went with it: {entry.value}",
        )
    edits, body = table_edits(overlay, ids[neuron])
    body_of = np.zeros(len(ids), np.int64)
    body_of[neuron] = body
    owned = {int(body_of[at]): found for at, found in entries.items()}
    every_id = np.r_[state.ids.rows[:-1], edits[0].new_bodies[:, 0]]
    history = [(edit, True) for edit in edits]
    history += records(copies, state, body, every_id, owned, last)
    _write(path, copies, history, progress)
    _tell(copies, last, ids[[at for at in unsure if at]].tolist(), renamed, progress)


def _write(
    path: Path, copies: Copies, history: list[tuple[Edit, bool]], progress: Progress
) -> None:
    source = copies[0].path
    volumes = [source / name for name in (folder.FRAGMENTS, folder.RAW, folder.MEMBRANES)]
    files = [source / folder.MANIFEST, source / folder.BASE]
    files += [file for volume in volumes for file in volume.rglob("*") if file.is_file()]
    with replacing(path) as draft:
        for file in reported(files, "Writing the project", progress):
            (draft / file.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, draft / file.relative_to(source))
        folder.raise_version(draft)
        Journal.create(draft / folder.JOURNAL)
        with closing(Journal(draft / folder.JOURNAL)) as journal:
            journal.inherit(history)
        shape = copies[0].state.fragments.shape
        for notice in join_bookmarks([copy.path for copy in copies], draft, shape):
            notify(progress, notice)


def _tell(copies: Copies, last: Edit, unsure: list[int], renamed: int, progress: Progress) -> None:
    """Say all that did not simply apply."""
    held = {key for copy in copies for key in copy.in_force}
    undone = sum(not copies.still_held(key, key) for key in held)
    listed = ", ".join(map(str, unsure[:_MOST_LISTED])) + " and more" * (len(unsure) > _MOST_LISTED)
    for count, notice in (
        (len(last.conflicts), "conflicts between the copies, which the review queue asks first"),
        (undone, "shared edits that one copy has undone, and so are undone in the result"),
        (len(unsure), f"neurons now marked unsure, as the copies disagree about them ({listed})"),
        (renamed, "neurons with a new id, as the copies gave theirs to different neurons"),
    ):
        if count:
            notify(progress, f"{notice}: {count:,}")
