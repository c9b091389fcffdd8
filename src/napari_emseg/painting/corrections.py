"""The objects that a model has found, under the user's corrections.

An object that the user accepts or edits is copied, voxel by voxel, into a `CorrectionFile`. So it
stays as it was left, whatever is found later. The found objects fill the rest of the volume.
"""

import secrets
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import fastremap
import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_emseg.core.blocks import Box, corner_of, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize
from napari_emseg.painting.file import REJECTED, CorrectionFile
from napari_emseg.painting.regions import Region, box_around
from napari_emseg.painting.squares import SIDE, Corner, Squares
from napari_emseg.pipeline.steps.objects import Objects

_UNDO_STEPS = 200
_COMPACTNESS = 0.3  # with none, a split where there is no neck would leave one side a sliver
_BLANK = np.zeros((SIDE, SIDE), np.uint32)
_Step = dict[Corner, np.ndarray | None]


class Row(NamedTuple):
    """One object's part of `Objects`. It is `checked` if all of it is as the user left it."""

    voxels: int
    place: tuple[int, ...]
    width: float
    box: Box
    doubt: float
    checked: bool = False


class History:
    """Undo and redo for a file's voxels. It outlasts any one set of found objects."""

    def __init__(self, file: CorrectionFile) -> None:
        self.file = file
        self.done: deque[_Step] = deque(maxlen=_UNDO_STEPS)
        self.undone: deque[_Step] = deque()

    @contextmanager
    def step(self) -> Iterator[Squares]:
        """Yield the voxels. What is changed in them is undone as one."""
        marks, before = self.file.labels, self.file.labels.snapshot().squares
        yield marks
        if changed := marks.changed_since(before):
            self.done.append({at: before.get(at) for at in changed})
            self.undone.clear()

    def travel(self, back: bool) -> None:
        """Undo or redo one step, if there is one."""
        source, target = (self.done, self.undone) if back else (self.undone, self.done)
        if source:
            step, squares = source.pop(), self.file.labels.squares
            target.append({at: squares.pop(at, None) for at in step})
            squares |= {at: square for at, square in step.items() if square is not None}


class CorrectedIds(LazyArray):
    """The ids at one moment.

    Args:
        table: The id under which each found object shows, or 0.
        hidden: For some sections, the found objects that do not show in them.
        ids: That of each key in `marks`.
    """

    def __init__(
        self,
        found: np.ndarray | None,
        table: np.ndarray,
        hidden: dict[int, frozenset[int]],
        marks: Squares,
        ids: dict[int, int],
    ) -> None:
        super().__init__(marks.shape, np.uint32)
        self._found, self._table, self._hidden = found, table, hidden
        self.marks, self._ids = marks, ids | {REJECTED: 0}

    def read(self, box: Box) -> np.ndarray:
        result = marks = self.marks.read(box)
        said = marks > 0
        if said.any():
            marks[said] = fastremap.remap(marks[said], self._ids)
        if self._found is not None:
            result = self._table[found := self._found[box]]
            for at, z in enumerate(range(box[0].start, box[0].stop)):
                if hidden := self._hidden.get(z):
                    result[at][np.isin(found[at], [*hidden])] = 0
            result[said] = marks[said]
        return result


class CorrectedObjects:
    """`rows` by id, and `labels`, both of which follow each edit. `found` must be in memory.

    A found object that is mostly corrected is left out. Of any other, the profiles that are not
    corrected remain. They join the user's object that it matches, or else are one of their own.
    Either way that object counts as unchecked, and as the most doubtful.
    """

    def __init__(self, history: History, found: Objects | None, size: VoxelSize) -> None:
        self.history, self.found, self.size = history, found, size
        self._found = None if found is None else np.asarray(found.labels)
        self._as_found = {} if found is None else _rows_of(found)
        self.rows = dict(self._as_found)
        self._table = np.arange(max(self.rows, default=0) + 1, dtype=np.uint32)
        self._last_id = len(self._table) - 1
        self._hidden: dict[int, frozenset[int]] = {}
        self._ids: dict[int, int] = {}
        self._hosts: dict[int, int] = {}  # the keys that found objects have joined
        self._squares: dict[int, set[Corner]] = defaultdict(set)
        self._seen = CorrectionFile.blank(history.file.labels.shape)
        self.follow()

    def follow(self) -> None:
        """Take up whatever has changed in the file's voxels."""
        before, self._seen = self._seen, self.history.file.labels.snapshot()
        keys: set[int] = set()
        met: set[int] = set()
        for at in sorted(self._seen.changed_since(before.squares)):
            old, new = (marks.squares.get(at, _BLANK) for marks in (before, self._seen))
            changed = old != new
            for key in sorted({*_values(old[changed]), *_values(new[changed])} - {REJECTED}):
                keys.add(key)
                (self._squares[key].add if key in new else self._squares[key].discard)(at)
                if key not in self._ids:
                    self._ids[key] = self._new_id()
            if self._found is not None:
                found = self._found[self._seen.box_around([at])][0]
                met.update(_values(found[changed[: found.shape[0], : found.shape[1]]]))
        for id in met:
            keys |= {self._hosts.pop(id, 0), self._overrule(id)} - {0}
        self.labels = CorrectedIds(
            self._found, self._table.copy(), dict(self._hidden), self._seen, self._ids
        )
        for id in {*met, *(self._ids[key] for key in keys)}:
            self._measure(id)

    def table(
        self, size: VoxelSize | None, first: np.ndarray
    ) -> Callable[[Progress], list[list[object]]]:
        """For a worker: it measures the objects as they are now, by any known voxel `size`."""
        labels, rows = self.labels, dict(sorted(self.rows.items()))

        def measure(progress: Progress) -> list[list[object]]:
            nm = size or self.size
            widths = [
                Region(row.box, labels[row.box] == id).widest(nm)[1] if row.checked else row.width
                for id, row in rows.items()
            ]
            boxes = [[*corner_of(r.box), *(side.stop for side in r.box)] for r in rows.values()]
            objects = Objects(
                labels=labels,
                threshold=0,
                ids=np.array([*rows], int),
                voxels=np.array([row.voxels for row in rows.values()], int),
                places=np.array([row.place for row in rows.values()], int).reshape(-1, 3),
                widths=np.array(widths, float),
                boxes=np.array(boxes, int).reshape(-1, 6),
                doubts=np.array([row.doubt for row in rows.values()], float),
            )
            table = objects.rows(nm, size is not None, first, progress)
            checked = "checked", *(row.checked for row in rows.values())
            return [[*line, last] for line, last in zip(table, checked, strict=True)]

        return measure

    def unchecked(self) -> list[int]:
        """Their ids, the most doubtful first."""
        ids = (id for id, row in self.rows.items() if not row.checked)
        return sorted(ids, key=lambda id: (-self.rows[id].doubt, id))

    def region(self, id: int) -> Region:
        """An object's voxels."""
        box = self.rows[id].box
        return Region(box, self.labels[box] == id)

    def accept(self, id: int) -> None:
        """Keep an object as it is."""
        with self._edit() as marks:
            _mark(marks, self.region(id), self._key(id))

    def reject(self, id: int) -> None:
        """Leave it out."""
        with self._edit() as marks:
            _mark(marks, self.region(id), REJECTED)

    def merge(self, id: int, other: int) -> None:
        """Make `other` a part of `id`."""
        if id == other:
            raise InputError("that is the same object", "click another")
        with self._edit() as marks:
            key = self._key(id)
            for part in (id, other):
                _mark(marks, self.region(part), key)

    def split(self, first: Sequence[int], second: Sequence[int]) -> int:
        """Part the object at two voxels, where it is narrowest. Returns the second's new id."""
        id = int(self.labels[tuple(first)])
        if not id or id != self.labels[tuple(second)] or tuple(first) == tuple(second):
            raise InputError("those are not two places in one object", "click each of its parts")
        whole, new = self.region(id), self._new_id()
        parts = _parted(whole, np.subtract([first, second], corner_of(whole.box)), self.size)
        with self._edit() as marks:
            for number, owner in enumerate((id, new), 1):
                _mark(marks, Region(whole.box, parts == number), self._key(owner))
        return new

    def repaint(
        self, id: int | None, added: Iterable[Region] = (), removed: Iterable[Region] = ()
    ) -> int | None:
        """Change an object, or with no `id` make one. It takes no voxel from another.

        Returns:
            Its id, unless it has no voxel.
        """
        id = id or self._new_id()
        with self._edit() as marks:
            key = self._key(id)
            if id in self.rows:
                _mark(marks, self.region(id), key)
            for box, mask in removed:
                # Elsewhere nothing is said, as those voxels may well be in a neighbour.
                blocked = 0 if self._found is None else REJECTED * (self._found[box] > 0)
                marks[box] = np.where(mask & (marks[box] == key), blocked, marks[box])
            for box, mask in added:
                _mark(marks, Region(box, mask & np.isin(self.labels[box], [0, id])), key)
        return id if id in self.rows else None

    def redraw(
        self, id: int | None, outline: Region, outside: Iterable[Sequence[int]] = ()
    ) -> int | None:
        """`repaint`, with an outline in the place of the object's profiles that it overlaps.

        Args:
            outside: (y, x) pixels whose profiles go too.
        """
        z = outline.box[0].start
        old = self.region(id).section(z) if id else None
        if old is None:
            return self.repaint(id, [outline])
        profiles, _ = ndimage.label(old.mask)
        met = np.isin(profiles, _values(profiles[outline.within(old.box)]))
        others = filter(None, (old.part_at((z, *pixel)) for pixel in outside))
        return self.repaint(id, [outline], [Region(old.box, met), *others])

    def travel(self, back: bool) -> int | None:
        """Undo or redo a step. Returns the largest object that this has changed, if any is left."""
        before = dict(self.rows)
        self.history.travel(back)
        self.follow()
        changed = [id for id, row in self.rows.items() if row != before.get(id)]
        return max(changed, key=lambda id: self.rows[id].voxels, default=None)

    @contextmanager
    def _edit(self) -> Iterator[Squares]:
        with self.history.step() as marks:
            yield marks
        self.follow()

    def _new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def _key(self, id: int) -> int:
        """An object's, which is drawn when it is first needed."""
        while (key := self._known_key(id)) is None:
            self._ids.setdefault(REJECTED + 1 + secrets.randbelow(2**32 - 2), id)
        return key

    def _known_key(self, id: int) -> int | None:
        return next((key for key, of in self._ids.items() if of == id), None)

    def _overrule(self, id: int) -> int:
        """Decide what is left of a found object. Returns the key that it joins, or 0."""
        assert self._found is not None
        box = self._as_found[id].box
        own = self._found[box] == id
        marks = self._seen[box] * own
        areas, covered = (np.count_nonzero(mask, axis=(1, 2)) for mask in (own, marks))
        for z, hide in enumerate(2 * covered > areas, box[0].start):
            others = self._hidden.get(z, frozenset()) - {id}
            self._hidden[z] = others | {id} if hide else others
        self._table[id] = id * (2 * covered.sum() <= areas.sum())
        if self._table[id] and covered.any():
            keys, counts = np.unique(marks[marks > 0], return_counts=True)
            key = int(keys[counts.argmax()])
            if key != REJECTED and 2 * counts.max() > areas[(marks == key).any(axis=(1, 2))].sum():
                self._hosts[id], self._table[id] = key, self._ids[key]
        return self._hosts.get(id, 0)

    def _measure(self, id: int) -> None:
        key, found = self._known_key(id), self._as_found.get(id)
        guests = [self._as_found[guest].box for guest, host in self._hosts.items() if host == key]
        boxes = guests + ([found.box] if found and self._table[id] == id else [])
        checked = not boxes
        if key is not None and self._squares[key]:
            boxes.append(self._seen.box_around(self._squares[key]))
        box = box_around(boxes) if boxes else None
        if box is None or (region := Region.of(self.labels[box] == id, box)) is None:
            self.rows.pop(id, None)
        elif found and not checked and not self._seen[found.box][self._own(id)].any():
            self.rows[id] = found
        else:
            count, doubt = np.count_nonzero(region.mask), float(not checked)
            place, width = region.widest(self.size)
            self.rows[id] = Row(int(count), place, width, region.box, doubt, checked)

    def _own(self, id: int) -> np.ndarray:
        assert self._found is not None
        return self._found[self._as_found[id].box] == id


def _rows_of(found: Objects) -> dict[int, Row]:
    columns = found.ids, found.voxels, found.places, found.widths, found.boxes, found.doubts
    return {
        id: Row(voxels, tuple(place), width, tuple(map(slice, box[:3], box[3:])), doubt)
        for id, voxels, place, width, box, doubt in zip(*(c.tolist() for c in columns), strict=True)
    }


def _values(array: np.ndarray) -> list[int]:
    return np.unique(array[array > 0]).tolist()


def _mark(marks: Squares, region: Region, value: int) -> None:
    marks[region.box] = np.where(region.mask, np.uint32(value), marks[region.box])


def _parted(whole: Region, seeds: np.ndarray, size: VoxelSize) -> np.ndarray:
    """1 and 2 for the sides of two seeds. Each first takes its share of its own profile."""
    height, parts = -whole.depths(size) / size[2], np.zeros(shape_of(whole.box), np.int32)
    parts[tuple(seeds.T)] = 1, 2
    for z in set(seeds[:, 0].tolist()):
        parts[z] = watershed(height[z], parts[z], mask=whole.mask[z], compactness=_COMPACTNESS)
    parts = watershed(height, parts, mask=whole.mask)
    if (whole.mask & (parts == 0)).any():  # pieces that touch neither, as beyond a lost section
        parts = parts[tuple(ndimage.distance_transform_edt(parts == 0, size, False, True))]
    return parts * whole.mask
