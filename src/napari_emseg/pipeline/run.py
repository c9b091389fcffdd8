"""What every step takes and gives: the volumes so far, their blocks, and who works on those."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.agglomerate.voxel_method import Scene
from napari_emseg.core.blocks import Block, Box, blocks, corner_of, relative
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, silent
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph, build_graph
from napari_emseg.pipeline.damage import Damage
from napari_emseg.pipeline.executor import BlockExecutor, InMemory


@dataclass(frozen=True, eq=False)
class Run:
    """A standardised image with dark membranes, and what the user or the steps have added.

    By default it is one block in memory. By blocks the volumes are lazy.

    Attributes:
        membranes, mitochondria: uint8. The latter came `mitochondria_from` a map or a class.
        lined: The user's fragments, if they have lines of 0 between them.
        tissue: Where fragments may lie. None is everywhere.
        damage: If there is any, the volumes are in its frame; `constraints` are not.
        sides, halo: Those of the blocks. The halo is that of the methods that merge by blocks.
    """

    image: Array
    voxel_size: VoxelSize
    affinities: Array | None = None
    _: KW_ONLY
    membranes: Array | None = None
    fragments: Array | None = None
    mitochondria: Array | None = None
    mitochondria_from: str = "the given map"
    constraints: tuple[Constraint, ...] = ()
    lined: Array | None = None
    tissue: Array | None = None
    damage: Damage | None = None
    executor: BlockExecutor = InMemory(silent)  # noqa: RUF009
    sides: tuple[int, ...] | None = None
    halo: tuple[int, ...] = (0, 0, 0)

    def __getstate__(self) -> dict[str, object]:
        """A task needs only the volumes."""
        left_out = "executor", "blocks", "constraints"
        return {name: value for name, value in vars(self).items() if name not in left_out}

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def watched_by(self, progress: Progress) -> Self:
        """A run in memory that reports to `progress`."""
        return self.replace(executor=InMemory(progress))

    @property
    def progress(self) -> Progress:
        """Where its steps report."""
        return self.executor.progress

    @property
    def shape(self) -> tuple[int, ...]:
        """The volume's."""
        return self.image.shape

    @property
    def block_sides(self) -> tuple[int, ...]:
        """`sides`, or the shape."""
        return self.sides or self.shape

    @property
    def grid(self) -> tuple[int, ...]:
        """How many blocks there are along each axis."""
        return tuple(-(-n // side) for n, side in zip(self.shape, self.block_sides, strict=True))

    @cached_property
    def blocks(self) -> list[Block]:
        """All of them, in raster order."""
        return blocks(self.shape, self.block_sides, self.halo)

    @property
    def moved_constraints(self) -> tuple[Constraint, ...]:
        """The constraints, in the volumes' frame."""
        if self.damage is None:
            return self.constraints
        move = self.damage.moved_voxel
        return tuple(Constraint(move(a), move(b), same) for a, b, same in self.constraints)

    def volume(self, name: str) -> Array:
        """One that an earlier step has added."""
        found = getattr(self, name)
        assert found is not None
        return found

    def graph_of(self, fragments: np.ndarray, box: Box, core: Box) -> RegionGraph:
        """That of the `core` of a box, whose `fragments` have dense ids."""
        within = relative(core, box)
        evidence = self.volume("affinities")[(..., *box)], self.image[box]
        graph = build_graph(fragments, *evidence, self.voxel_size, corner_of(within).tolist())
        if self.mitochondria is None:
            return graph
        shares = self.mitochondria[core]
        return graph.with_mitochondria(fragments[within], shares, self.mitochondria_from)

    def fragment_volumes(self) -> FragmentVolumes:
        """What edge features and shapes are measured on, in memory."""
        fragments, membranes = self.volume("fragments")[...], self.volume("membranes")[...]
        return FragmentVolumes(fragments, membranes, self.image[...], self.voxel_size)

    def scene(self, graph: RegionGraph) -> Scene:
        """All of the voxels, in memory, with the `graph` of their fragments."""
        return Scene(graph, self.fragment_volumes(), self.volume("affinities")[...])
