"""A project that opens at once, while its membranes are still being found.

The *draft* is an ordinary project, in which each label is one fragment. Its successor is made
beside it, out of sight, and takes its place only once it has all the edits. A kill loses nothing.
"""

import itertools
import math
import os
import shutil
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from napari_emseg.core.lazy import Relabelled
from napari_emseg.core.placement import placed_like
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.atomic import replacing
from napari_emseg.io.volumes.sparse import LARGE
from napari_emseg.measure.labels.options import LabelOptions
from napari_emseg.pipeline.job import placed
from napari_emseg.proofread.creation.starting import start_from_labels
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.edits.voxel_edits import with_patches
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage import folder, places
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.store import ProjectStore, starting_state

_FEWEST_VOXELS = 2_000_000
_DRAFT = f".draft{folder.SUFFIX}"
_PLACED = {
    "decisions": "voxels",
    "new_synapses": "sites",
    "old_synapses": "sites",
    "objects": "samples",
}
"""The tables of an edit that are kept by position, and their columns of voxels."""


def needs_a_draft(labels: Volume) -> bool:
    """Few voxels take only a moment, and very many may be too many to find membranes in."""
    return _FEWEST_VOXELS <= math.prod(labels.data.shape) < LARGE


def start_draft(
    path: Path, labels: Volume, raw: Volume, checking: LabelOptions, progress: Progress
) -> Path:
    """Write the draft of a project that is to be at `path`. Returns where it is."""
    folder.require_room(path, False, (labels, raw))
    draft = _unused(path, path.name.removesuffix(folder.SUFFIX), _DRAFT)
    labels = placed(placed_like(labels, raw), None, any_order=False)
    start_from_labels(draft, labels, raw, None, progress, checking=checking, cut=False)
    return draft


def is_draft(path: Path) -> bool:
    """Whether the project there is one."""
    has = (path / folder.RAW).exists(), (path / folder.MEMBRANES).exists()
    return path.name.endswith(_DRAFT) and has == (True, False)


def make_successor(draft: Path, progress: Progress) -> None:
    """The slow part. It reads only what never changes, so the draft may be edited meanwhile."""
    discard_successor(draft)
    placement, raw, state = starting_state(draft)
    ids = Relabelled(state.fragments, state.ids.rows[state.body.rows])
    labels = Volume(ids, *placement, folder.orientation_of(draft))
    checked = LabelOptions.pick({"label_check": "skip"})
    image = Volume(raw, *placement)
    start_from_labels(_successor(draft), labels, image, None, progress, checking=checked)


def discard_successor(draft: Path) -> None:
    """If there is one. It holds nothing of the user's."""
    shutil.rmtree(_successor(draft), ignore_errors=True)


def finish_draft(draft: Path) -> Path:
    """Give a closed draft's work to its successor, and remove it. Returns where the project is."""
    successor = _successor(draft)
    with closing(ProjectStore(draft, read_only=False)) as old:
        state = starting_state(successor)[2]
        repeat = _Repeater(old.state, state)
        with closing(Journal(successor / folder.JOURNAL)) as journal:
            undone = [*old.journal.undone()]
            journal.inherit([(repeat(edit), True) for edit in (*old.journal.done(), *undone)])
            for _ in undone:
                journal.step("undo")
        if old.placement.voxel_size:
            folder.write_placement(successor, old.placement)
        if (draft / places.FILE).exists():
            with replacing(successor / places.FILE) as copy:
                shutil.copyfile(draft / places.FILE, copy)
        path = successor.rename(_unused(draft, draft.name.removesuffix(_DRAFT), folder.SUFFIX))
    with suppress(OSError):  # what cannot go, such as a file that the user has put there, stays
        folder.remove_project(draft)
    return path


def _successor(draft: Path) -> Path:
    return draft.with_name(f".{draft.name}.next")


def _unused(beside: Path, stem: str, suffix: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(path for n in names if not os.path.lexists(path := beside.with_name(n + suffix)))


class _Repeater:
    """Makes a draft's edits again, in a `state` of the same neurons in finer fragments."""

    def __init__(self, draft: State, state: State) -> None:
        self._state, self._first, self._labels = (
            state,
            draft.first_fragments,
            state.body.rows.copy(),
        )
        if not np.array_equal(draft.ids.rows[: self._first], state.ids.rows):
            raise ValueError("a draft and its successor have other neurons")

    def __call__(self, edit: Edit) -> Edit:
        """What the queue learnt of the draft's fragments is left behind. The decisions are not."""
        state, blank = self._state, Edit(action="", neurons=())
        parts = [self._parts_of(fragment) for fragment in edit.moves["fragment"].tolist()]
        moves = edit.moves.repeat([*map(len, parts)]) if parts else edit.moves.copy()
        moves["fragment"] = np.concatenate([moves["fragment"][:0], *parts])
        tables = {name: getattr(edit, name).copy() for name in _PLACED}
        for name, rows in tables.items():
            voxels = rows[_PLACED[name]]
            rows["fragments"] = state.fragments.at(voxels.reshape(-1, 3)).reshape(voxels.shape[:2])
        forgotten = {name: getattr(blank, name) for name in ("answers", "settled", "recolourings")}
        again = edit.replace(moves=moves, has_colours=False, **tables, **forgotten)
        if edit.patches:
            bodies = iter(edit.new_fragments["body"].tolist())
            pieces = [(p.box, p.mask(), p.fragment and next(bodies)) for p in edit.patches]
            again = with_patches(state, again, pieces, inherit=edit.action == "split")
        state.apply(again)
        return again

    def _parts_of(self, fragment: int) -> np.ndarray:
        """A draft's first fragments have their neurons' numbers. Those that edits made follow."""
        if fragment < self._first:
            return np.flatnonzero(self._labels == fragment)
        return np.array([fragment - self._first + len(self._labels)])
