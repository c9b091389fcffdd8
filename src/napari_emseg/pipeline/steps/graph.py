"""The region graph of the whole volume, as the sum of those of its blocks."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.constraints import fragment_pairs
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box, after_neighbours, corner_of, relative, whole
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.progress import Report
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph, build_graph, summed_graph
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.steps.boundaries import Maps
from napari_emseg.pipeline.steps.fragments import Stitched, with_given_lines

_STAGE = "Measuring contacts"
GRAPH_CURE = "crop the volume, or make fewer fragments with --seed-smoothing"
_BYTES_PER_FRAGMENT = 12_000
"""At the peak of agglomeration, with the six edges that go with each."""


class Share(NamedTuple):
    """A block's part in the graph: the `volumes` of its `ids`, and the `areas` of its `rows`."""

    ids: np.ndarray
    volumes: np.ndarray
    rows: np.ndarray
    areas: np.ndarray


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

    def measure(self, core: Box) -> Arrays:
        """One of the parts of `summed_graph`."""
        box = after_neighbours(core)
        ids, fragments = numbered(self.fragments[box])
        graph = self.graph_of(fragments, box, core)
        return ids, graph.region_statistics, ids[graph.edges], graph.edge_statistics


class FragmentGraph(NamedTuple):
    """The graph, what it was measured on, and by blocks each block's share in it."""

    graph: RegionGraph
    volumes: Volumes
    shares: Sequence[Share]

    @property
    def whole(self) -> FragmentVolumes:
        """The volumes of a run in memory."""
        return self.volumes.within(whole(self.volumes.image.shape), self.volumes.fragments[...])

    def without_affinities(self) -> Self:
        """So that their memory is free for the later steps."""
        return self._replace(volumes=dataclasses.replace(self.volumes, affinities=None))


def region_graph(run: Run, fragments: Array, maps: Maps) -> FragmentGraph:
    """The graph, which knows the user's constraints. Fragments in memory are also a preview."""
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
        graph, shares = _summed(run, volumes, fragments.count)
    else:
        shown = with_given_lines(run, fragments)
        shown = inputs.damage.on_tissue(shown) if inputs.damage else shown
        run.work.progress(Report(_STAGE, 0.0, preview=shown))
        graph, shares = volumes.graph_of(fragments[...], whole(run.shape), whole(run.shape)), []
    if volumes.mitochondria is not None:
        source = "the painted class" if given is None else "the given map"
        graph = dataclasses.replace(graph, mitochondria_from=source)
    together, apart = fragment_pairs(fragments, inputs.moved_constraints)
    return FragmentGraph(
        dataclasses.replace(graph, together=together, apart=apart), volumes, shares
    )


def _summed(run: Run, volumes: Volumes, count: int) -> tuple[RegionGraph, list[Share]]:
    require_bytes(count * _BYTES_PER_FRAGMENT, f"the graph of {count:,} fragments", GRAPH_CURE)
    cores = [block.core for block in run.blocks]
    parts = run.work.once("graph", volumes.measure, cores, _STAGE)
    graph = summed_graph(parts, count)
    rows = graph.rows_of(np.concatenate([edges for _, _, edges, _ in parts]))
    own_rows = np.split(rows, np.cumsum([len(edges) for _, _, edges, _ in parts])[:-1])
    shares = [
        Share(ids, regions[:, 0].copy(), own, statistics[:, 0].copy())
        for (ids, regions, _, statistics), own in zip(parts, own_rows, strict=True)
    ]
    return graph, shares
