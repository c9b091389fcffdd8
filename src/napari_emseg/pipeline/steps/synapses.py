"""From a volume and its neurons to their patches of contact, block by block."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from napari_emseg.core.arrays import checked_ids, load, values_at
from napari_emseg.core.blocks import (
    Block,
    Box,
    blocks,
    box_at,
    core_within,
    corner_of,
    grown,
    shape_of,
)
from napari_emseg.core.label_habits import without_outside
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import Report, TaskMap
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import VoxelSize
from napari_emseg.detection.synapses.features import REACH_NM, patches_in
from napari_emseg.detection.synapses.marks import Marks
from napari_emseg.detection.synapses.patches import GAP_NM, Patches, patch_sides
from napari_emseg.detection.synapses.texture import MAPS, Grid, maps_of
from napari_emseg.pipeline.blockwise.task_maps import task_progress

NEURONS = "the neuron volume"
BLOCK_CELLS, _BYTES_PER_CELL = 24_000_000, 60
_VOXELS_AT_ONCE = 2**24
_GREYS = np.linspace(-6, 6, 769)


@dataclasses.dataclass(frozen=True)
class Tissue:
    """A standardised image and its neurons, either of which may be lazy. It can go to a worker.

    Attributes:
        mask: Where it is 0, there is no neuron.
        greys: For each section of the grid, its usual grey and the spread of its greys.
    """

    image: Array
    neurons: Array
    voxel_size: VoxelSize
    mask: Array | None = None
    greys: np.ndarray | None = None

    @property
    def grid(self) -> Grid:
        """The cells in which it is seen."""
        return Grid.of(tuple(self.image.shape), self.voxel_size)

    def blocks(self, voxels: Sequence[int] | None = None, cells: int = BLOCK_CELLS) -> list[Block]:
        """Of the grid: about so many `voxels` along each side, or else at most so many `cells`."""
        grid = self.grid
        sides = patch_sides(grid)
        halo = (np.ceil(REACH_NM / (sides * grid.size)).astype(int) * sides).tolist()
        core = core_within(grid.shape, cells, halo, sides.tolist())
        if voxels is not None:
            core = (-(-np.array(voxels) // (sides * grid.steps)) * sides).tolist()
        largest = np.minimum(np.add(core, np.multiply(2, halo)), grid.shape).tolist()
        require_memory(largest, _BYTES_PER_CELL, "searching a block, with its halo, of")
        return blocks(grid.shape, core, halo)

    def evened(self, todo: Sequence[Block], map_tasks: TaskMap) -> "Tissue":
        """With the `greys` of these blocks' sections, so that flicker is not taken for density."""
        counts = np.zeros((self.grid.shape[0], len(_GREYS)), np.int64)
        found = map_tasks(self._grey_counts, todo, "Measuring the sections' greys")
        for block, part in zip(todo, found, strict=True):
            counts[block.outer[0]] += part
        ranks = counts.cumsum(axis=1) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        low, middle, high = (_GREYS[(ranks >= q).argmax(axis=1)] for q in (0.16, 0.5, 0.84))
        # A blank section has no spread, and comes out as plain grey.
        spread = np.where(high > low, (high - low) / 2, np.inf)
        return dataclasses.replace(self, greys=np.c_[middle, spread].astype(np.float32))

    def patches(self, block: Block) -> Patches | None:
        """With their features. None if the block has no two neurons."""
        grid, progress = self.grid, task_progress()
        ids = np.concatenate([self._ids(slab) for slab in self._slabs(block.outer)])
        if not ((ids != ids.max()) & (ids > 0)).any():
            return None
        assert self.greys is not None
        maps = np.empty((*ids.shape, len(MAPS)), np.int8)
        for slab in self._slabs(block.outer):
            at, (middle, spread) = slab[0].start - block.outer[0].start, self.greys[slab[0]].T
            progress(Report("", 0.6 * at / len(ids)))
            sections = (self._sections(slab) - middle[:, None, None]) / spread[:, None, None]
            maps[at : at + len(sections)] = in_threads(partial(maps_of, grid=grid), sections)
        progress(Report("", 0.6))
        return patches_in(maps, ids, grid, block)

    def marks(self, sites: np.ndarray, verdicts: np.ndarray) -> Marks:
        """From (n, 2, 3) voxels. One just off a neuron takes the nearest in its plane."""
        voxels = sites.reshape(-1, 3)
        ids = np.zeros(len(voxels), np.uint64)
        if len(voxels):
            ids[:] = checked_ids(values_at(self.neurons, voxels), NEURONS)
        reach = [0, *np.ceil(GAP_NM / np.array(self.voxel_size[1:])).astype(int).tolist()]
        for row in np.flatnonzero(ids == 0):
            box = grown(box_at(voxels[row].tolist()), reach, self.neurons.shape)
            around = checked_ids(load(self.neurons[box], NEURONS), NEURONS)
            if len(near := np.argwhere(around)):
                away = np.linalg.norm(
                    (near + corner_of(box) - voxels[row]) * self.voxel_size, axis=1
                )
                ids[row] = around[tuple(near[away.argmin()])]
        return Marks(ids.reshape(-1, 2), sites.mean(axis=1) * self.voxel_size, verdicts)

    def _slabs(self, cells: Box) -> Iterator[Box]:
        """A few sections at a time, as a block has many times more voxels than cells."""
        depth = max(_VOXELS_AT_ONCE // int(np.prod([*shape_of(cells)[1:], *self.grid.steps])), 1)
        for z in range(cells[0].start, cells[0].stop, depth):
            yield (slice(z, min(z + depth, cells[0].stop)), *cells[1:])

    def _ids(self, cells: Box) -> np.ndarray:
        box = self.grid.voxels(cells)
        ids = self.grid.sampled(load(self.neurons[box], NEURONS))
        if self.mask is not None:
            ids = ids * (self.grid.sampled(np.asarray(self.mask[box])) != 0)
        return without_outside(checked_ids(np.ascontiguousarray(ids), NEURONS))[0]

    def _sections(self, cells: Box) -> np.ndarray:
        """Thin ones are averaged."""
        image, step = np.asarray(self.image[self.grid.voxels(cells)]), self.grid.steps[0]
        return image if step == 1 else image.reshape(-1, step, *image.shape[1:]).mean(axis=1)

    def _grey_counts(self, block: Block) -> np.ndarray:
        counts, (_, down, across) = (
            np.zeros((shape_of(block.outer)[0], len(_GREYS)), int),
            self.grid.steps,
        )
        for slab in self._slabs(block.core):
            for z, section in enumerate(self._sections(slab), slab[0].start - block.outer[0].start):
                greys = section[::down, ::across]
                # Padding is flat, and is no tissue.
                rough = (greys[:-1, :-1] != greys[1:, :-1]) | (greys[:-1, :-1] != greys[:-1, 1:])
                levels = np.rint((greys[:-1, :-1][rough] - _GREYS[0]) / (_GREYS[1] - _GREYS[0]))
                counts[z] = np.bincount(
                    levels.astype(int).clip(0, len(_GREYS) - 1), None, len(_GREYS)
                )
        return counts
