"""Fragments. Each block numbers its own pieces, and a table joins them into fragments."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import fastremap
import numpy as np
from scipy import ndimage

from napari_emseg.agglomerate.constraints import Constraint, cuts_to_fit, groups_of
from napari_emseg.core.arrays import checked_ids, numbered
from napari_emseg.core.blocks import Block, Box, blocks, box_at, covering, scaled, shared_part
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.placement import part_of
from napari_emseg.fragments.foreign import Flooded, WithLines
from napari_emseg.fragments.make import STAGE, make_fragments, within_tissue
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.linking.stack import cut_into_sections
from napari_emseg.measure.overlap import Overlap
from napari_emseg.pipeline.blockwise.scale import WATERSHED_HALO_NM, halo_for
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.executor import (
    Arrays,
    Result,
    StepVolume,
    Table,
)
from napari_emseg.pipeline.job import FRAGMENTS
from napari_emseg.pipeline.run import Run

_JOINING, _LISTING = "Joining fragments across blocks", "Listing the fragments"
_PIECES = StepVolume("pieces", np.uint32)


class Stitched(LazyArray):
    """Dense uint32 fragment ids, of which there are `count` with 0.

    Args:
        starts: For each block in its grid, the row of `table` that its piece 0 has.
        table: None if the pieces are the fragments, as those of a single block are.
    """

    def __init__(
        self,
        pieces: Array,
        sides: Sequence[int],
        starts: Table,
        table: Table | None,
        count: int,
    ) -> None:
        super().__init__(pieces.shape, np.uint32)
        self._pieces, self._sides, self._starts, self._table = pieces, sides, starts, table
        self._cuts: list[tuple[Box, np.ndarray, int]] = []
        self.count, self.chunks = count, getattr(pieces, "chunks", None)

    def read(self, box: Box) -> np.ndarray:
        ids = self._pieces[box] if self._table is None else self._joined(self._table, box)
        if self._cuts:
            ids = ids.copy()  # in memory, they may be the pieces themselves
        for where, pieces, used in self._cuts:
            in_box, in_cut = shared_part(box, where)
            cut = pieces[in_cut]
            ids[in_box][cut > 0] = cut[cut > 0] + used
        return ids

    def _joined(self, rows: Table, box: Box) -> np.ndarray:
        ids = self._pieces[box]
        spans = (range(side.start, side.stop) for side in covering(box, self._sides))
        for place in itertools.product(*spans):
            block = scaled(box_at(place), self._sides)
            part, start = ids[shared_part(box, block)[0]], int(self._starts[place])
            table = rows[start : start + int(part.max(initial=0)) + 1]
            for section in part:  # fresh memory for a whole block costs more than the look-up
                section[...] = table.take(section)
        return ids

    def box_of(self, fragment: int) -> Box:
        """One that holds a fragment."""
        if self._table is None:
            return self._boxes[fragment - 1]
        starts = self._starts[...]
        rows = np.flatnonzero(self._table[...] == fragment)
        places = np.unravel_index(np.searchsorted(starts.ravel(), rows, "right") - 1, starts.shape)
        return tuple(
            slice(int(at.min()) * side, min((int(at.max()) + 1) * side, n))
            for at, side, n in zip(places, self._sides, self.shape, strict=True)
        )

    @cached_property
    def _boxes(self) -> list[Box]:
        return ndimage.find_objects(self._pieces[...])

    def cut_to_fit(self, membranes: Array, constraints: Sequence[Constraint]) -> "Stitched":
        """With each fragment cut that holds voxels which may have to end up apart."""
        result = copy.copy(self)
        result._cuts = []
        for box, pieces in cuts_to_fit(self, membranes, constraints, self.box_of):
            result._cuts.append((box, pieces, result.count - 1))
            result.count += int(pieces.max())
        return result


def with_fragments(run: Run, options: FragmentOptions, *, by_section: bool) -> Run:
    """With the given fragments or those of a watershed, cut to fit the constraints.

    Args:
        by_section: None may lie in two sections.
    """
    given, membranes = run.fragments, run.volume("membranes")
    if given is not None and run.lined is not None:
        given = run.executor.held(Flooded(given, membranes, FRAGMENTS, run.tissue))
    found = _cut(run, options, by_section) if given is None else _numbered(run, given, by_section)
    fitting = found.cut_to_fit(membranes, run.moved_constraints)
    return run.replace(fragments=run.executor.held(fitting))


def with_pieces(run: Run, cut: Callable[[Block], Arrays], stage: str) -> tuple[Run, np.ndarray]:
    """With fragments that end at the blocks' faces, and a value for each.

    Args:
        cut: Gives the dense pieces of a block's core, and a value for each of them and for 0.
    """
    (pieces,), results = run.executor.volumes(cut, run.blocks, [_PIECES], stage)
    found = [result.load()[0] for result in results]
    starts = np.cumsum([0, *map(len, found)])
    real = np.ones(starts[-1], bool)
    real[starts[:-1]] = False
    fragments = run.executor.held(stitched(run, pieces, starts, np.cumsum(real) * real))
    return run.replace(fragments=fragments), np.r_[found[0][:1], np.concatenate(found)[real]]


def with_given_lines(run: Run, fragments: Array) -> Array:
    """The fragments to show and to deliver, in which the user's lines of 0 are 0 again."""
    return fragments if run.lined is None else run.executor.held(WithLines(fragments, run.lined))


def unseen_fragments(run: Run, fragments: Array, count: int) -> np.ndarray:
    """Whether each of the `count` ids has no voxel among `fragments`, in the raw volume's frame."""
    cores = [block.core for block in blocks(fragments.shape, run.block_sides, (0, 0, 0))]
    unseen = np.ones(count, bool)
    for (ids,) in run.executor.run_unless_done(
        "seen", partial(_ids_in, fragments), cores, _LISTING
    ):
        unseen[ids] = False
    return unseen


def _ids_in(fragments: Array, box: Box) -> Arrays:
    return [fastremap.unique(fragments[box])]


def stitched(run: Run, pieces: Array, starts: np.ndarray, table: np.ndarray) -> Stitched:
    """The blocks' `pieces` as the ids of `table`, in which their rows begin at `starts`."""
    keep, count = run.executor.table, int(table.max()) + 1
    joined = keep("fragments", table.astype(np.uint32)) if len(run.blocks) > 1 else None
    first_rows = keep("starts", starts[:-1].reshape(run.grid))
    return Stitched(pieces, run.block_sides, first_rows, joined, count)


def _numbered(run: Run, given: Array, by_section: bool) -> Stitched:
    task = partial(_number_given, given, by_section)
    (pieces,), results = run.executor.volumes(task, run.blocks, [_PIECES], _LISTING)
    keys = [result.load()[0] for result in results]
    table = np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1].ravel()
    return stitched(run, pieces, np.cumsum([0, *map(len, keys)]), table)


def _number_given(given: Array, by_section: bool, block: Block) -> Arrays:
    """The pieces, and for each its given id and, if it must keep to one, its section."""
    ids, numbers = numbered(checked_ids(given[block.core], FRAGMENTS))
    keys = np.column_stack([ids, 0 * ids]).astype(np.uint64)
    if by_section:
        whole, numbers = numbers, cut_into_sections(numbers)
        keys = np.zeros((int(numbers.max()) + 1, 2), np.uint64)
        for z, (old, new) in enumerate(zip(whole, numbers, strict=True), block.core[0].start):
            keys[new, 0], keys[new[new > 0], 1] = ids[old], z
    return numbers, keys


def _cut(run: Run, options: FragmentOptions, by_section: bool) -> Stitched:
    todo = blocks(run.shape, run.block_sides, halo_for(run.voxel_size, WATERSHED_HALO_NM))
    task = partial(_watershed, run, options, by_section)
    (pieces,), results = run.executor.volumes(task, todo, [_PIECES], STAGE)
    starts = np.cumsum([0, *(int(result.load(slice(1))[0]) for result in results)])
    faces = list(_faces(run.grid))
    items = [(results[before], results[after], axis) for before, after, axis in faces]
    found = run.executor.run_unless_done("faces", _same_at_face, items, _JOINING)
    links = [pairs + starts[list(face[:2])] for (pairs,), face in zip(found, faces, strict=True)]
    zeros = np.column_stack([0 * starts[:-1], starts[:-1]])
    table = groups_of(int(starts[-1]), np.concatenate([zeros, *links]))
    return stitched(run, pieces, starts, table)


def _watershed(run: Run, options: FragmentOptions, by_section: bool, block: Block) -> Arrays:
    """The pieces, their count, and how the block sees the two planes that meet at each face."""
    affinities = part_of(run.volume("affinities"), block.outer)
    fragments = make_fragments(affinities, run.voxel_size, options, task_progress(), by_section)
    if run.tissue is not None:
        fragments = within_tissue(fragments, run.tissue[block.outer])
    if by_section:
        fragments = cut_into_sections(fragments)
    if block.core == block.outer:  # it has no neighbour
        return fragments, np.array(int(fragments.max()) + 1)
    core = block.core_in_outer
    ids, pieces = numbered(fragments[core])
    number = np.zeros(int(fragments.max()) + 1, np.uint32)
    number[ids] = np.arange(len(ids))
    faces = [
        number[fragments[(*core[:axis], slice(max(at - 1, 0), at + 1), *core[axis + 1 :])]]
        for axis in range(3)
        for at in (core[axis].start, core[axis].stop)
    ]
    return pieces, np.array(len(ids)), *faces


def _faces(grid: Sequence[int]) -> Iterator[tuple[int, int, int]]:
    """The indices of each two neighbouring blocks, and the axis from the first to the second."""
    indices = np.arange(np.prod(grid)).reshape(grid)
    for axis in range(3):
        along = np.moveaxis(indices, axis, 0)
        for before, after in zip(along[:-1].ravel(), along[1:].ravel(), strict=True):
            yield int(before), int(after), axis


def _same_at_face(item: tuple[Result, Result, int]) -> Arrays:
    """Pieces that each cover most of the other, in the two planes that both blocks have cut.

    Where the blocks disagree, pieces stay apart, and their contact is scored like any other.
    """
    before, after, axis = item
    first, second = before.load()[2 * axis + 2], after.load()[2 * axis + 1]
    both = Overlap.of(first, second, np.ones(first.shape, bool))
    larger = np.maximum(both.sizes_of(both.segments), both.sizes_of(both.neurons))
    same = (2 * both.voxels > larger) & (both.segments > 0) & (both.neurons > 0)
    return [np.column_stack([both.segments, both.neurons])[same].astype(np.int64)]
