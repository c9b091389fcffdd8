"""The region graph of the whole volume, as the sum of those of its blocks."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.constraints import fragment_pairs
from napari_emseg.agglomerate.methods import BY_LEVELS
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box, after_neighbours, corner_of, relative, whole
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Preview, Report
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph, build_graph
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.stored_graph import NAME, StoredGraph, kept_apart
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.steps.boundaries import Maps
from napari_emseg.pipeline.steps.fragments import Stitched, with_given_lines

_STAGE = "Measuring contacts"
_CURE = "crop the volume, or make fewer fragments with ", Setting("seed_smoothing")
_BRIEF_BYTES, _WHOLE_BYTES = 1_200, 12_000
"""For each fragment and its six edges, at the peak of agglomeration: by levels, and otherwise."""


@dataclass(frozen=True, eq=False)
class FragmentPreview(Preview):
    """The fragments as the user sees them, before any are merged."""

    fragments: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Volumes:
    """All that a graph is measured on. The membranes and mitochondria are uint8."""

    fragments: Array
    affinities: Array | None
    membranes: Array
    image: Array
    mitochondria: Array | None
    voxel_size: VoxelSize

    def affinities_in(self, box: Box) -> np.ndarray:
        """Those of a (z, y, x) box."""
        assert self.affinities is not None
        return self.affinities[(..., *box)]

    def within(self, box: Box, fragments: np.ndarray) -> FragmentVolumes:
        """What edge features and shapes are measured on, with the box's own `fragments`."""
        return FragmentVolumes(fragments, self.membranes[box], self.image[box], self.voxel_size)

    def graph_of(self, fragments: np.ndarray, box: Box, core: Box) -> RegionGraph:
        """That of the `core` of a box, whose `fragments` have dense ids."""
        within, evidence = relative(core, box), (self.affinities_in(box), self.image[box])
        graph = build_graph(fragments, *evidence, self.voxel_size, corner_of(within).tolist())
        if self.mitochondria is None:
            return graph
        return graph.with_mitochondria(fragments[within], self.mitochondria[core], "")

    def measure(self, folder: Path, item: tuple[int, Box]) -> Arrays:
        """A block's part in a `StoredGraph`."""
        index, core = item
        box = after_neighbours(core)
        ids, fragments = numbered(self.fragments[box])
        return kept_apart(folder, index, ids, self.graph_of(fragments, box, core))


class FragmentGraph(NamedTuple):
    """The graph, and what it was measured on.

    By blocks, it is the brief graph of `stored` until `with_statistics` is called.
    """

    graph: RegionGraph
    volumes: Volumes
    stored: StoredGraph | None

    @property
    def whole(self) -> FragmentVolumes:
        """The volumes of a run in memory."""
        return self.volumes.within(whole(self.volumes.image.shape), self.volumes.fragments[...])

    def with_statistics(self) -> Self:
        """With the whole graph in this process, for a method that cannot go by levels."""
        return self if self.stored is None else self._replace(graph=self.stored.whole())

    def without_affinities(self) -> Self:
        """So that their memory is free for the later steps."""
        return self._replace(volumes=dataclasses.replace(self.volumes, affinities=None))


def region_graph(
    run: Run, fragments: Array, maps: Maps, method: str | None = None
) -> FragmentGraph:
    """The graph, which knows the user's constraints. Fragments in memory are also a preview.

    By blocks, it is refused if there is no room for it, or for what `method` will need of it.
    """
    inputs, given = run.inputs, run.inputs.mitochondria
    volumes = Volumes(
        fragments=fragments,
        affinities=maps.affinities,
        membranes=maps.membranes,
        image=inputs.image,
        mitochondria=maps.mitochondria if given is None else given,
        voxel_size=inputs.voxel_size,
    )
    if isinstance(fragments, Stitched):
        require_room_for_graph(fragments.count, f"{fragments.count:,} fragments", method)
        stored = _stored(run, volumes, fragments.count)
        graph = stored.brief
    else:
        shown = with_given_lines(run, fragments)
        shown = inputs.damage.on_tissue(shown) if inputs.damage else shown
        run.work.progress(Report(_STAGE, 0.0, preview=FragmentPreview(np.asarray(shown))))
        graph, stored = volumes.graph_of(fragments[...], whole(run.shape), whole(run.shape)), None
    if volumes.mitochondria is not None:
        source = "the painted class" if given is None else "the given map"
        graph = dataclasses.replace(graph, mitochondria_from=source)
    together, apart = fragment_pairs(fragments, inputs.moved_constraints)
    graph = dataclasses.replace(graph, together=together, apart=apart)
    return FragmentGraph(graph, volumes, stored and dataclasses.replace(stored, brief=graph))


def require_room_for_graph(fragments: float, what: str, method: str | None) -> None:
    """Raise `InputError` unless this process could hold what `method` needs of the graph."""
    require_bytes(fragments * _BRIEF_BYTES, f"the graph of {what}", _CURE)
    if method is not None and method not in BY_LEVELS:
        cure = f"use a method that merges by levels ({', '.join(BY_LEVELS)}), or crop the volume"
        require_bytes(fragments * _WHOLE_BYTES, f"{method}, on the whole graph of {what},", cure)


def _stored(run: Run, volumes: Volumes, count: int) -> StoredGraph:
    cores = list(enumerate(block.core for block in run.blocks))
    run.work.finish(NAME, partial(volumes.measure, run.work.path("")), cores, _STAGE)
    return StoredGraph.of(run.work, run.grid, count)
