"""A project in memory: fragments, the table to their neurons, and their contacts."""

import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.blocks import Box
from napari_emseg.core.kernels import kernel
from napari_emseg.proofread.contacts import empty_boxes, face_weights
from napari_emseg.proofread.edits import columns
from napari_emseg.proofread.edits.edit import DONE, Annotation, Conflict, Edit, Patch
from napari_emseg.proofread.positions import fragments_under
from napari_emseg.proofread.storage.chunks import ChunkedVolume
from napari_emseg.proofread.synapses import Synapses


class GrowingArray:
    """An array that grows and shrinks at its end, without a copy each time."""

    def __init__(self, rows: np.ndarray, room: np.ndarray | None = None) -> None:
        self._room, self.rows = rows if room is None else room, rows

    def push(self, rows: np.ndarray) -> None:
        """Append `rows`."""
        if not len(rows):
            return
        start, end = len(self.rows), len(self.rows) + len(rows)
        if end > len(self._room):
            self.reserve(len(rows) + end // 8)
        self._room[start:end] = rows
        self.rows = self._room[:end]

    def pop(self, count: int) -> None:
        """Remove the last `count` rows."""
        self.rows = self._room[: len(self.rows) - count]

    def reserve(self, count: int) -> None:
        """Make room for `count` more rows."""
        used = len(self.rows)
        if used + count > len(self._room):
            self._room = np.empty((used + count, *self.rows.shape[1:]), self.rows.dtype)
            self._room[:used] = self.rows
            self.rows = self._room[:used]


class Network(NamedTuple):
    """The state's arrays, as kernels take them. Half-contact h is side h % 2 of contact h // 2."""

    body: np.ndarray  # by fragment, as are the next three
    size: np.ndarray
    first_half: np.ndarray
    next_member: np.ndarray
    ends: np.ndarray  # by contact, as are the next five
    area: np.ndarray
    boundary_probability: np.ndarray  # that the two fragments are different neurons
    own_boundary_probability: np.ndarray  # judged without their neurons; edits' contacts have none
    point: np.ndarray
    next_half: np.ndarray
    first_member: np.ndarray  # by body, as are the next two
    body_size: np.ndarray
    body_box: np.ndarray


SPARE_ROWS = 100_000
ROOM = "room for "
"""Before the name of a base's array, that of a longer one which starts with it."""


class State:
    """Changed only by `apply` and `revert`. Call `regroup` before reading it again.

    Fragment 0 and body 0 are "none". A fragment's box may be larger than the fragment.

    Attributes:
        colour, first_colours: Each body's automatic colour, now and at the start.
        voxel_size: The project's, or else an assumed one.
        counted_size: The size that it started with. The contacts' areas go on being counted by
            its `face_weights`, since every edit holds differences of them.
    """

    def __init__(
        self,
        fragments: ChunkedVolume,
        membranes: ChunkedVolume | None,
        voxel_size: Sequence[float],
        base: Mapping[str, np.ndarray],
    ) -> None:
        self.fragments, self.membranes, self.voxel_size = fragments, membranes, tuple(voxel_size)
        self.counted_size = self.voxel_size

        def growing(*names: str) -> list[GrowingArray]:
            return [GrowingArray(base[name], base.get(ROOM + name)) for name in names]

        self.ids, self.body, self.size, self.box = growing("ids", "body", "size", "box")
        self.ends, self.area, self.point = growing("ends", "area", "point")
        (self.boundary_probability,) = growing("boundary_probability")
        (self.colour,), self.first_colours = growing("colour"), base["colour"].copy()
        self.decisions = GrowingArray(base["decisions"])
        self._first_half = GrowingArray(np.full(len(self.body.rows), -1, np.int32))
        halves = np.empty((len(self.ends.rows) + SPARE_ROWS, 2), np.int32)
        self._next_half = GrowingArray(halves[:-SPARE_ROWS], halves)
        _link(self.ends.rows, self._first_half.rows, self._next_half.rows, 0)
        self._own_boundary_probability = base["own_boundary_probability"]
        self.first_fragments, self.first_contacts = len(self.body.rows), len(self.ends.rows)
        (first_basin,) = base.get("first_basin", [self.first_fragments])
        self.basins = range(first_basin, self.first_fragments)
        """The fragments that were cut out of others, in case those had leaked."""
        self.answers = GrowingArray(np.zeros(0, columns.ANSWER))
        self.true_ends = GrowingArray(np.zeros((0, 3), np.int64))
        self.synapses = Synapses()
        self.object_edits: list[tuple[Edit, np.ndarray]] = []
        """Each with the fragments that lie under its objects' samples now."""
        self.conflicts: tuple[Conflict, ...] = ()
        self._conflict_fragments = np.zeros((0, 2), np.int64)
        self._decided_before_conflicts = 0
        self.settled: set[int] = set()
        self.annotations: dict[int, Annotation] = {}
        self.touched: set[int] = set()
        """The bodies that have changed since the review queue last looked."""
        self.reshaped = Counter[int]()
        """For each fragment that strokes or cuts have changed, a number that stands for those."""
        self.revision = 0
        self.token = uuid.uuid4().int
        """Tells this state from every other, as `id` cannot once one has been freed."""

    @property
    def area_unit(self) -> float:
        """The nm² in one unit of a contact's area. After a new size, a mean over the axes."""
        now, counted = (face_weights(size).sum() for size in (self.voxel_size, self.counted_size))
        return float(np.prod(self.voxel_size) / max(self.voxel_size) * (now / counted))

    def require_sound(self, edit: Edit) -> None:
        """Raise `ValueError` unless a stored edit can follow this state. Kernels check no index."""
        bodies = len(self.ids.rows) + len(edit.new_ids)
        fragments = len(self.body.rows) + len(edit.new_fragments)
        contacts, shape = len(self.ends.rows), np.array(self.fragments.shape)
        moves, added, new_contacts = edit.moves, edit.new_fragments, edit.new_contacts
        patches = [(*patch.corner, *np.add(patch.corner, patch.shape)) for patch in edit.patches]
        drawn = [box for box, patch in zip(patches, edit.patches, strict=True) if patch.fragment]
        places = (
            *(edit.decisions["voxels"], new_contacts["point"], edit.true_ends),
            *(edit.new_synapses["sites"], edit.old_synapses["sites"], edit.objects["samples"]),
            *(edit.voxel, [conflict.points for conflict in edit.conflicts]),
        )
        placed = edit.decisions, edit.answers, edit.new_synapses, edit.old_synapses, edit.objects
        limits: list[tuple[Any, Any]] = [
            (moves["fragment"], fragments),
            (moves["before"], bodies),
            (moves["after"], bodies),
            (added["body"], bodies),
            (edit.recolourings["body"], bodies),
            ([change.body for change in edit.annotations], bodies),
            ([patch.fragment for patch in edit.patches], fragments),
            (edit.size_changes["fragment"], fragments),
            (edit.area_changes["contact"], contacts),
            (new_contacts["ends"], fragments),
            (edit.settled, contacts),
            (edit.answers["kind"], 2),
            (edit.new_synapses["status"], len(columns.SynapseStatus)),
            (edit.old_synapses["status"], len(columns.SynapseStatus)),
            (edit.objects["end"], len(edit.object_runs) + 1),
            *((rows["fragments"], fragments) for rows in placed),
            *((np.reshape(voxels, (-1, 3)), shape) for voxels in places if len(voxels)),
            *((np.reshape(box, (-1, 3)), shape + 1) for box in (added["box"], patches) if len(box)),
        ]
        in_range = all(
            (np.greater_equal(values, 0) & np.less(values, limit)).all()
            for values, limit in limits
            if len(values)
        )
        known = moves[moves["fragment"] < len(self.body.rows)]
        boundary = new_contacts["boundary_probability"]
        if not (
            in_range
            and np.array_equal(self.body.rows[known["fragment"]], known["before"])
            and edit.size_changes["gain"].sum() == 0
            and np.all((boundary >= 0) & (boundary <= 1) & (new_contacts["area"] > 0))
            and [*map(tuple, added["box"].tolist())] == drawn
        ):
            raise ValueError("an edit does not fit the project's tables")

    def apply(self, edit: Edit) -> None:
        """Make an edit."""
        self.apply_to_tables(edit)
        self.catch_up([edit])

    def catch_up(self, edits: Sequence[Edit]) -> None:
        """The rest of `apply`, for edits that are in the tables. It passes over all that is kept by
        position, so a long history has it done only once.
        """
        self.synapses.change([(edit.new_synapses, edit.old_synapses) for edit in edits])
        self._follow([patch for edit in edits for patch in edit.patches])
        self._touch(edits)

    def apply_to_tables(self, edit: Edit) -> None:
        """The first part of `apply`, after which the next edit can be checked."""
        self.ids.push(edit.new_ids)
        self.colour.push(np.zeros(len(edit.new_ids), np.uint8))
        self.colour.rows[edit.recolourings["body"]] = edit.recolourings["after"]
        if edit.patches:
            self._add_voxel_changes(edit)
        self.body.rows[edit.moves["fragment"]] = edit.moves["after"]
        self.decisions.push(edit.decisions)
        self.answers.push(edit.answers)
        self.true_ends.push(edit.true_ends)
        if edit.object_class:
            self.object_edits.append((edit, edit.objects["fragments"]))
        if edit.conflicts:  # never reverted, as undo stops at a combination
            self.conflicts, self._decided_before_conflicts = (
                edit.conflicts,
                len(self.decisions.rows),
            )
            points = np.reshape([one.points for one in edit.conflicts], (-1, 3))
            self._conflict_fragments = self.fragments.at(points).reshape(-1, 2)
        self.settled.update(edit.settled.tolist())
        self._annotate({body: after for body, _, after in edit.annotations})

    def revert(self, edit: Edit) -> None:
        """Take back the last edit that was applied."""
        self._touch([edit])
        self._annotate({body: before for body, before, _ in edit.annotations})
        self.settled.difference_update(edit.settled.tolist())
        self.decisions.pop(len(edit.decisions))
        self.answers.pop(len(edit.answers))
        self.true_ends.pop(len(edit.true_ends))
        self.synapses.change([(edit.old_synapses, edit.new_synapses)])
        if edit.object_class:
            self.object_edits.pop()
        self.body.rows[edit.moves["fragment"]] = edit.moves["before"]
        if edit.patches:
            self._remove_voxel_changes(edit)
        self.colour.rows[edit.recolourings["body"]] = edit.recolourings["before"]
        self.colour.pop(len(edit.new_ids))
        self.ids.pop(len(edit.new_ids))

    def regroup(self) -> None:
        """Work out each body's members, size and box."""
        bodies, body, size = len(self.ids.rows), self.body.rows, self.size.rows
        first, following = np.full(bodies, -1, np.int32), np.full(len(body), -1, np.int32)
        body_size, body_box = np.zeros(bodies, np.int64), empty_boxes(bodies)
        _group(body, size, self.box.rows, first, following, body_size, body_box)
        self.network = Network(
            body=body,
            size=size,
            first_half=self._first_half.rows,
            next_member=following,
            ends=self.ends.rows,
            area=self.area.rows,
            boundary_probability=self.boundary_probability.rows,
            own_boundary_probability=self._own_boundary_probability,
            point=self.point.rows,
            next_half=self._next_half.rows,
            first_member=first,
            body_size=body_size,
            body_box=body_box,
        )

    def members(self, body: int) -> np.ndarray:
        """The fragments of a body that still have voxels."""
        found = np.flatnonzero(self.body.rows == body)
        return found[self.size.rows[found] > 0]

    def contacts_of(self, fragments: np.ndarray) -> np.ndarray:
        """Every contact of these fragments, even those that have lost all their area."""
        return np.unique(_walk(self._first_half.rows, self._next_half.rows, fragments))

    def box_of(self, fragments: np.ndarray) -> Box:
        """A box that holds these fragments."""
        boxes = self.box.rows[fragments]
        return tuple(map(slice, boxes[:, :3].min(0).tolist(), boxes[:, 3:].max(0).tolist()))

    def locked(self) -> np.ndarray:
        """For each body, whether it is marked done."""
        locked = np.zeros(len(self.ids.rows), bool)
        locked[[body for body, note in self.annotations.items() if note.status == DONE]] = True
        return locked

    def standing_decisions(self) -> np.ndarray:
        """The decisions that no later edit has overruled. They never contradict each other."""
        return self.decisions.rows[self.decisions_stand()]

    def decisions_stand(self) -> np.ndarray:
        """For each decision, whether it is one of those."""
        a, b = self.body.rows[self.decisions.rows["fragments"].T]
        return (a != 0) & (b != 0) & ((a == b) == self.decisions.rows["same"])

    def open_conflicts(self) -> list[tuple[Conflict, list[int]]]:
        """Those whose parts have been neither joined nor declared two since, with their bodies."""
        if not self.conflicts:
            return []
        since = self.decisions.rows[self._decided_before_conflicts :]
        apart = set(map(frozenset, self.body.rows[since["fragments"][~since["same"]]].tolist()))
        bodies = self.body.rows[self._conflict_fragments].tolist()
        pairs = list(zip(self.conflicts, bodies, strict=True))
        settled = {conflict.group for conflict, (a, b) in pairs if a == b}
        return [
            (conflict, both)
            for conflict, both in pairs
            if all(both) and conflict.group not in settled and frozenset(both) not in apart
        ]

    def bodies_in(self, *edits: Edit) -> list[int]:
        """Those that applied edits concern."""

        def column(table: str, name: str) -> list[np.ndarray]:
            return [rows[name].ravel() for edit in edits if len(rows := getattr(edit, table))]

        fragments = column("size_changes", "fragment")
        for table in ("decisions", "new_synapses", "old_synapses"):
            fragments += column(table, "fragments")
        bodies = [self.body.rows[some] for some in fragments]
        bodies += column("moves", "before") + column("moves", "after")
        marked = [body for edit in edits for body, _, _ in edit.annotations]
        return (np.unique(np.concatenate(bodies)).tolist() if bodies else []) + marked

    def body_after(self, edit: Edit) -> np.ndarray:
        """Each fragment's body, were `edit` applied."""
        body = np.concatenate([self.body.rows, edit.new_fragments["body"]], dtype=np.int32)
        body[edit.moves["fragment"]] = edit.moves["after"]
        return body

    def _annotate(self, annotations: dict[int, Annotation]) -> None:
        """Blank ones are not kept, as an undo may take their bodies away."""
        self.annotations.update(annotations)
        for body, annotation in annotations.items():
            if annotation == Annotation():
                del self.annotations[body]

    def _touch(self, edits: Sequence[Edit]) -> None:
        self.touched.update(self.bodies_in(*edits))
        self.revision += len(edits)

    def _add_voxel_changes(self, edit: Edit) -> None:
        added, contacts = edit.new_fragments, edit.new_contacts
        self.body.push(added["body"])
        self.box.push(added["box"])
        self.size.push(np.zeros(len(added)))
        self._first_half.push(np.full(len(added), -1))
        np.add.at(self.size.rows, edit.size_changes["fragment"], edit.size_changes["gain"])
        np.add.at(self.area.rows, edit.area_changes["contact"], edit.area_changes["gain"])
        start = len(self.ends.rows)
        self.ends.push(contacts["ends"])
        self.area.push(contacts["area"])
        self.point.push(contacts["point"])
        self.boundary_probability.push(contacts["boundary_probability"])
        self._next_half.push(contacts["ends"])
        _link(self.ends.rows, self._first_half.rows, self._next_half.rows, start)
        for patch in edit.patches:
            self.fragments.push(patch)
        self.reshaped.update(_stamps(edit))

    def _remove_voxel_changes(self, edit: Edit) -> None:
        self.reshaped.subtract(_stamps(edit))
        for patch in reversed(edit.patches):
            self.fragments.pop(patch)
        self._follow(edit.patches, lifted=True)
        count = len(edit.new_contacts)
        for contact in reversed(range(len(self.ends.rows) - count, len(self.ends.rows))):
            self._first_half.rows[self.ends.rows[contact]] = self._next_half.rows[contact]
        for table in (self.ends, self.area, self.point, self.boundary_probability, self._next_half):
            table.pop(count)
        np.subtract.at(self.area.rows, edit.area_changes["contact"], edit.area_changes["gain"])
        np.subtract.at(self.size.rows, edit.size_changes["fragment"], edit.size_changes["gain"])
        for table in (self.body, self.box, self.size, self._first_half):
            table.pop(len(edit.new_fragments))

    def _follow(self, patches: Sequence[Patch], *, lifted: bool = False) -> None:
        """Renew the fragments of all that is kept by position, under patches that came or went."""
        if not patches:
            return
        synapses, decisions = self.synapses, self.decisions.rows
        disputed = np.array([one.points for one in self.conflicts], np.int64).reshape(-1, 2, 3)
        tables = [
            (synapses.sites, synapses.fragments),
            (decisions["voxels"], decisions["fragments"]),
            (disputed, self._conflict_fragments),
            *((edit.objects["samples"], fragments) for edit, fragments in self.object_edits),
        ]
        synaptic, decisions["fragments"], self._conflict_fragments, *objects = fragments_under(
            patches, tables, self.fragments if lifted else None
        )
        if synaptic is not tables[0][1]:
            synapses.rows = synapses.rows.copy()
            synapses.rows["fragments"] = synaptic
        edits = (edit for edit, _ in self.object_edits)
        self.object_edits = list(zip(edits, objects, strict=True))


def _stamps(edit: Edit) -> dict[int, int]:
    return dict.fromkeys(edit.size_changes["fragment"].tolist(), hash(edit.patches))


def constraints_of(decisions: np.ndarray) -> list[Constraint]:
    """The same, as `segment` takes them."""
    rows = zip(decisions["voxels"].tolist(), decisions["same"].tolist(), strict=True)
    return [Constraint(tuple(a), tuple(b), same) for (a, b), same in rows]


@kernel()
def _link(ends: np.ndarray, first_half: np.ndarray, next_half: np.ndarray, start: int) -> None:
    for contact in range(start, len(ends)):
        for side in range(2):
            node = ends[contact, side]
            next_half[contact, side], first_half[node] = first_half[node], 2 * contact + side


@kernel()
def _walk(first_half: np.ndarray, next_half: np.ndarray, fragments: np.ndarray) -> np.ndarray:
    found = []
    for fragment in fragments:
        half = first_half[fragment]
        while half >= 0:
            found.append(half // 2)
            half = next_half[half // 2, half % 2]
    return np.array(found)


@kernel()
def _group(
    body: np.ndarray,
    size: np.ndarray,
    box: np.ndarray,
    first: np.ndarray,
    following: np.ndarray,
    body_size: np.ndarray,
    body_box: np.ndarray,
) -> None:
    for fragment in range(1, len(body)):
        if size[fragment] > 0:
            owner = body[fragment]
            following[fragment], first[owner] = first[owner], fragment
            body_size[owner] += size[fragment]
            for axis in range(3):
                body_box[owner, axis] = min(body_box[owner, axis], box[fragment, axis])
                body_box[owner, 3 + axis] = max(body_box[owner, 3 + axis], box[fragment, 3 + axis])
