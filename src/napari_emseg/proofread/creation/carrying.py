"""Carrying a user's work by position, from an earlier project into a new one of the same image.

It arrives as ordinary edits, which the log lists and undo takes back.
"""

import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint, groups_of
from napari_emseg.core.arrays import RAW, lazy_stack
from napari_emseg.core.blocks import Box, box_at, corner_of, moved, shape_of, shared_part, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, samples_of
from napari_emseg.core.placement import Extent, SharedBox, lined_up, moved_voxel, part_of
from napari_emseg.core.progress import Progress, notify, reported, silent
from napari_emseg.core.volume import Volume
from napari_emseg.proofread.edits import annotating, gestures, synapse_edits, synapse_input
from napari_emseg.proofread.edits.edit import (
    DONE,
    STATUSES,
    UNSURE,
    Annotation,
    Edit,
    Patch,
    default_author,
    signed,
)
from napari_emseg.proofread.edits.object_input import moved_solids
from napari_emseg.proofread.edits.voxel_edits import with_patches
from napari_emseg.proofread.objects import object_classes, object_edit
from napari_emseg.proofread.state import State, constraints_of
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.chunks import Place
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.storage.places import Bookmark, Places, read_places, write_places
from napari_emseg.proofread.store import ProjectStore, starting_state
from napari_emseg.proofread.voxels import Voxel, voxel_within

_SAME_IMAGE = 0.9  # a correlation, which survives another type, contrast or a restoration


class EarlierWork:
    """An earlier project, and where it lies in the volume of a new one.

    Attributes:
        shared: The voxels of both, first as the earlier project has them.
    """

    def __init__(self, store: ProjectStore, shared: SharedBox) -> None:
        self.path, self.placement, self.state = store.path, store.placement, store.state
        self.shared = shared
        self.shift = corner_of(shared.in_second) - corner_of(shared.in_first)
        self._strokes: dict[Place, list[Patch]] = defaultdict(list)
        self._first_body = self.state.body.rows.copy()
        for edit in reversed(list(store.journal.done())):
            self._first_body[edit.moves["fragment"]] = edit.moves["before"]
            if edit.action != "split":  # a cut follows from its decisions
                for patch in edit.patches:
                    for place in self.state.fragments.places(patch.box):
                        self._strokes[place].append(patch)

    @classmethod
    def find(
        cls, path: Path, work_from: Path | None, new: Volume, raw: Array | None, progress: Progress
    ) -> "EarlierWork | None":
        """That of `work_from`, or else of a project at `path`, if it is of the same image.

        Args:
            new: Any (z, y, x) volume that is placed as the new project will be.
        """
        if work_from is None and not (folder.is_project(path) and folder.holds_work(path)):
            return None
        source = Path(work_from or path).expanduser()
        try:
            store = ProjectStore(source, read_only=True)
        except InputError as error:
            if work_from is not None:
                raise
            notify(progress, f"no work is carried over from {source}", error.message.cause)
            return None
        with closing(store):
            if shared := _shared_with(store, new, raw):
                return cls(store, shared)
        notify(progress, f"{source} is of another image, so its work is not carried over")
        return None

    def placed(self, placement: folder.Placement) -> folder.Placement:
        """The new project's placement, with the earlier one's voxel size if it has none."""
        size = self.placement.voxel_size
        if placement.voxel_size or size is None:
            return placement
        offset = self.placement.offset - self.shift * size
        return folder.Placement(size, tuple(offset.tolist()))

    def decisions(self, *, on_strokes: bool) -> list[Constraint]:
        """Those that stand, in the new voxels. One on a stroke says nothing of what lies under."""
        rows = self.state.standing_decisions()
        if not on_strokes:
            pairs = rows["voxels"]
            rows = rows[[not any(self._drawn(box_at(end)).any() for end in pair) for pair in pairs]]
        found = constraints_of(rows)
        if not on_strokes:
            found += [
                Constraint(a, b, True) for a, b in self._untied(rows["fragments"][rows["same"]])
            ]
        return _moved(found, self.shared)

    def _untied(self, ties: np.ndarray) -> Iterator[tuple[Voxel, Voxel]]:
        """Voxels of neurons that were merged, where no pair of fragments in `ties` says so."""
        state, count = self.state, self.state.first_fragments
        first, now, size = (
            self._first_body[:count],
            state.body.rows[:count],
            state.size.rows[:count],
        )
        found = np.flatnonzero(np.isin(now, now[now != first]) & (size > 0))
        found = found[np.argsort(-size[found], kind="stable")]
        _, largest, piece = np.unique(
            np.c_[now[found], first[found]], axis=0, return_index=True, return_inverse=True
        )
        piece_of = np.full(len(state.body.rows), -1)
        piece_of[found] = piece.ravel()
        group = groups_of(len(largest), piece_of[ties][(piece_of[ties] >= 0).all(axis=1)])
        for a, b in itertools.pairwise(found[largest[np.unique(group, return_index=True)[1]]]):
            if now[a] == now[b]:
                yield voxel_within(state, a), voxel_within(state, b)

    def chunks(self) -> list[Box]:
        """Boxes of the earlier project that tile the shared voxels."""
        fragments, box = self.state.fragments, self.shared.in_first
        parts = (shared_part(box, fragments.box_of(place))[0] for place in fragments.places(box))
        return [moved(part, corner_of(box)) for part in parts]

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's body, and whether it was painted or erased."""
        return self.state.body.rows[self.state.fragments.read(box)], self._drawn(box)

    @property
    def concerns_neurons(self) -> bool:
        """Whether it has strokes or marks, which need each neuron's heir."""
        return bool(self._strokes or self.state.annotations)

    def _drawn(self, box: Box) -> np.ndarray:
        drawn = np.zeros(shape_of(box), bool)
        for place in self.state.fragments.places(box):
            for patch in self._strokes.get(place, ()):
                in_box, in_patch = shared_part(box, patch.box)
                if 0 not in shape_of(in_box):
                    drawn[in_box] |= patch.mask()[in_patch]
        return drawn


def decisions_for(raw: Volume, path: Path) -> list[Constraint]:
    """Those of a project that lie in `raw`, in its voxels. It may be of another crop."""
    image = lazy_stack(raw.data, RAW)
    with closing(ProjectStore(path, read_only=True)) as store:
        if not (shared := _shared_with(store, dataclasses.replace(raw, data=image), image)):
            raise InputError(
                f"{path} is a project of another image, so its decisions do not hold for this one",
                "name a project of this image, or give the offsets that line the two up",
            )
        return _moved(constraints_of(store.state.standing_decisions()), shared)


def _moved(decisions: list[Constraint], shared: SharedBox) -> list[Constraint]:
    there = ((moved_voxel(a, shared), moved_voxel(b, shared), same) for a, b, same in decisions)
    return [Constraint(a, b, same) for a, b, same in there if a and b]


def carry_over(earlier: EarlierWork, draft: Path, progress: Progress) -> None:
    """Give the project in `draft`, which has no edit yet, the earlier one's work."""
    carrier = _Carrier(earlier, starting_state(draft)[2], progress)
    carrier.obey(earlier.decisions(on_strokes=False))
    if earlier.concerns_neurons:
        carrier.carry_marks(carrier.carry_voxels())
    obeyed = carrier.obey(earlier.decisions(on_strokes=True))
    carrier.left["decisions"] = len(earlier.state.standing_decisions()) - obeyed
    carrier.carry_points()
    with closing(Journal(draft / folder.JOURNAL)) as journal:
        journal.inherit((edit, True) for edit in carrier.edits)
    old = read_places(earlier.path, earlier.state.fragments.shape).bookmarks
    at = [moved_voxel(bookmark.voxel, earlier.shared) for bookmark in old]
    if kept := tuple(Bookmark(v, one.note) for v, one in zip(at, old, strict=True) if v):
        write_places(draft, carrier.state.fragments.shape, Places(kept))
    carrier.left["bookmarks"] += len(old) - len(kept)
    notify(progress, f"the work in {earlier.path} is carried over by position")
    if left := ", ".join(f"{what}: {count:,}" for what, count in carrier.left.items() if count):
        notify(
            progress,
            f"some of it lies outside the new neurons, and stays in the earlier project ({left})",
        )


class _Carrier:
    """Makes the edits, and counts in `left` what has no place in the new project."""

    def __init__(self, earlier: EarlierWork, state: State, progress: Progress) -> None:
        self.earlier, self.state, self._progress = earlier, state, progress
        self.edits, self.left, self._author = list[Edit](), Counter[str](), default_author()
        state.regroup()

    def obey(self, decisions: list[Constraint]) -> int:
        """Merge and split until these hold, and record them. Returns how many lie on neurons."""
        state = self.state
        given = np.array([one[:2] for one in decisions], np.int64).reshape(-1, 3)
        voxels, ends = np.unique(given, axis=0, return_inverse=True)
        ends, same = ends.reshape(-1, 2), np.array([one.same for one in decisions], bool)
        on_neurons = (self._bodies_at(voxels) != 0)[ends].all(axis=1)
        ends, same = ends[on_neurons], same[on_neurons]
        group = groups_of(len(voxels), ends[same])
        for a, b in ends[same]:
            self._make(gestures.merge(state, voxels[a], voxels[b]))
        for a, b in ends[~same]:
            if np.equal(*self._bodies_at(voxels[[a, b]])):
                self._make(self._split(voxels, group, a, b))
        known = set(constraints_of(state.standing_decisions()))
        for (a, b), one in zip(voxels[ends].tolist(), same.tolist(), strict=True):
            if not {(tuple(a), tuple(b), one), (tuple(b), tuple(a), one)} & known:
                self._make(gestures.decision(state, a, b, same=one))
        return len(ends)

    def _split(self, voxels: np.ndarray, group: np.ndarray, a: int, b: int) -> Edit:
        """Part two groups of voxels that the user has tied together, and tear no other group."""
        state, first, second = self.state, group == group[a], group == group[b]
        bodies = self._bodies_at(voxels)
        trial = gestures.split(state, voxels[first], voxels[second])
        state.apply(trial)
        after = self._bodies_at(voxels)
        state.revert(trial)
        state.regroup()
        leader = np.unique(group, return_index=True)[1][group]
        if np.array_equal(after, after[leader]):
            return trial
        within, with_a = bodies == bodies[a], after[leader] == after[a]
        return gestures.split(state, voxels[within & with_a], voxels[within & ~with_a])

    def carry_voxels(self) -> dict[int, int]:
        """Repeat the strokes, and give each neuron that is done exactly the voxels that it had.

        Returns:
            For each earlier body that has one, its heir: the new body that stands for it.
        """
        state, done, heirs = self.state, self.earlier.state.locked(), self._heirs()
        reserved = [heir for body, heir in heirs.items() if done[body]]
        for box in reported(self.earlier.chunks(), "Carrying the strokes over", self._progress):
            (old, drawn), there = self.earlier.read(box), moved(box, self.earlier.shift)
            new = state.body.rows[state.fragments.read(there)]
            fixed = drawn | done[old] | np.isin(new, reserved)
            pieces, count = [], len(state.ids.rows)
            for body in np.unique(old[fixed]).tolist():
                if body not in heirs:
                    heirs[body], count = count, count + 1
                if (mask := fixed & (old == body) & (new != heirs[body])).any():
                    pieces.append((there, mask, heirs[body]))
            if pieces:
                ids = gestures.unused_ids(state, count - len(state.ids.rows))
                edit = Edit(action="paint", neurons=(), new_ids=ids)
                self._make(with_patches(state, edit, pieces, inherit=False))
        return heirs

    def _heirs(self) -> dict[int, int]:
        """Each is the body that holds most of the earlier one, not counting its strokes.

        A neuron that is done shares its heir with none, and must be most of it.
        """
        state, overlaps = self.state, Counter[int]()
        for box in reported(self.earlier.chunks(), "Matching the neurons", self._progress):
            old, drawn = self.earlier.read(box)
            new = state.body.rows[state.fragments.read(moved(box, self.earlier.shift))]
            keys, counts = np.unique((old.astype(np.int64) << 32 | new)[~drawn], return_counts=True)
            overlaps.update(dict(zip(keys.tolist(), counts.tolist(), strict=True)))
        best, seen = dict[int, tuple[int, int]](), Counter[int]()
        for key, count in overlaps.most_common():
            body, heir = divmod(key, 2**32)
            seen[heir] += count
            if body and heir:
                best.setdefault(body, (heir, count))
        done = self.earlier.state.locked()
        own = {body: heir for body, (heir, n) in best.items() if done[body] and 2 * n > seen[heir]}
        taken = set(own.values())
        others = {body: h for body, (h, _) in best.items() if not done[body] and h not in taken}
        return {0: 0} | own | others

    def carry_marks(self, heirs: dict[int, int]) -> None:
        """Those that meet in one neuron are joined, as in a merge. A changed one is not done."""
        old, state, joined = self.earlier.state, self.state, dict[int, Annotation]()
        sizes = old.network.body_size
        bodies = [body for body in old.annotations if sizes[body]]
        for body in sorted(bodies, key=lambda body: -sizes[body]):
            annotation = old.annotations[body]
            size = state.network.body_size[heir := heirs.get(body, 0)]
            if not size:
                self.left["notes, statuses, types and colours"] += 1
                continue
            if annotation.status == DONE and size != sizes[body]:
                annotation = annotation._replace(status=UNSURE)
            joined[heir] = joined[heir].joined(annotation) if heir in joined else annotation
        for status in STATUSES:  # one edit each, as the log names an edit by its status
            said = {heir: one._asdict() for heir, one in joined.items() if one.status == status}
            self._make(annotating.annotate(state, said))

    def carry_points(self) -> None:
        """The synapses with all that was decided of them, the objects and the true ends."""
        old, state, shift = self.earlier.state, self.state, self.earlier.shift
        rows = old.synapses.rows[self._inside(old.synapses.sites, "synapses")]
        if len(rows):
            rows["sites"] += shift
            place = state.fragments, state.body.rows, state.voxel_size
            rows = synapse_input.on_neurons(rows, *place, silent)
            self._make(synapse_edits.addition(state, rows, silent))
        for objects in object_classes(old, old.body.rows):
            solids = moved_solids(objects, shift, state.fragments.shape)
            edit = object_edit(objects.edit.object_class, solids, state.fragments)
            self.left["objects"] += len(objects.edit.objects) - len(edit.objects)
            self._make(edit if len(edit.objects) else None)
        ends = old.true_ends.rows[:, None]
        for end in ends[self._inside(ends, "true ends")] + shift:
            voxel = tuple(end[0].tolist())
            self._make(Edit(action="mark true end", neurons=(), voxel=voxel, true_ends=end))

    def _inside(self, voxels: np.ndarray, what: str) -> np.ndarray:
        """For each row of (n, m, 3) earlier voxels, whether the new volume has them all."""
        voxels = voxels + self.earlier.shift
        inside = ((voxels >= 0) & (voxels < self.state.fragments.shape)).all(axis=(1, 2))
        self.left[what] += int(np.count_nonzero(~inside))
        return inside

    def _bodies_at(self, voxels: np.ndarray) -> np.ndarray:
        return self.state.body.rows[self.state.fragments.at(voxels)]

    def _make(self, edit: Edit | None) -> None:
        if edit is not None:
            self.edits.append(signed(edit, self._author))
            self.state.apply(edit)
            self.state.regroup()


def _shared_with(store: ProjectStore, new: Volume, raw: Array | None) -> SharedBox | None:
    """Where both have an image, that decides. Otherwise shapes and offsets do."""
    old, shape = Volume(store.labels, *store.placement), new.data.shape
    if new.voxel_size is None and old.voxel_size is not None:  # so the new offset counts voxels
        old = Volume(old.data, None, tuple(np.divide(old.offset, old.voxel_size)))

    def candidates() -> Iterator[SharedBox]:
        with suppress(InputError):
            yield lined_up(Extent(old, old.data.shape, ""), Extent(new, shape, ""), silent)
        if raw is not None and store.raw is not None:
            yield SharedBox(*shared_part(whole(old.data.shape), whole(shape)))

    for shared in candidates():
        if raw is None or store.raw is None:
            return shared
        parts = part_of(store.raw, shared.in_first), part_of(raw, shared.in_second)
        first, second = (np.concatenate([*samples_of(part)], axis=None) for part in parts)
        with np.errstate(all="ignore"):
            if np.array_equal(first, second) or abs(np.corrcoef(first, second)[0, 1]) > _SAME_IMAGE:
                return shared
    return None
