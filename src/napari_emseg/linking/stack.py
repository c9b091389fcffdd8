"""What the linkers need beyond the region graph: where each fragment lies, and the membranes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from napari_emseg.agglomerate.greedy import Policy, merge_greedily
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.core.affinities import boundary_map
from napari_emseg.core.arrays import numbered
from napari_emseg.core.progress import Preview, unwatched
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.linking.links import Links
from napari_emseg.linking.options import CrossOptions, FusionOptions

_TRACKER_PIXEL_NM = 12


class Section(NamedTuple):
    """One section as the tracker sees it.

    Attributes:
        seeds: (y, x) numbers from 1, with 0 for none.
        ids: For each number, the fragment that stands for that seed.
        membranes, to_previous: uint8 boundary values within the section, and towards the last.
    """

    seeds: np.ndarray
    ids: np.ndarray
    membranes: np.ndarray
    to_previous: np.ndarray


@dataclass(frozen=True, eq=False)
class LinkingSetup:
    """The linkers' options, and the weights of the tracker with its device."""

    fusion: FusionOptions
    cross: CrossOptions
    tracker: Mapping[str, np.ndarray]
    device: str


@dataclass(frozen=True, eq=False)
class Stack(Preview):
    """Fragments that each lie in one section.

    Attributes:
        maps: (2, z, y, x), those of each `Section`.
        found: The links of each method that has run. They hold for every threshold.
        on_tissue: In a damaged stack, the fragments as the user sees them.
    """

    fragments: np.ndarray
    graph: RegionGraph
    maps: np.ndarray
    voxel_size: VoxelSize
    fusion: FusionOptions
    cross: CrossOptions
    tracker: Mapping[str, np.ndarray]
    device: str
    found: dict[str, Links] = field(default_factory=dict)
    on_tissue: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        fragments: np.ndarray,
        graph: RegionGraph,
        affinities: np.ndarray,
        voxel_size: VoxelSize,
        setup: LinkingSetup,
    ) -> Self:
        """With the maps that `affinities` give."""
        steps, maps = tracker_steps(voxel_size), []
        for z in range(len(fragments)):
            edges = affinities[:, z : z + 1]
            both = np.concatenate([boundary_map(edges, in_plane=True), 1 - edges[0]])
            smooth = ndimage.uniform_filter(both, (1, *steps))[:, :: steps[0], :: steps[1]]
            maps.append(np.rint(255 * smooth.clip(0, 1)).astype(np.uint8))
        return cls(fragments, graph, np.stack(maps, 1), voxel_size, **vars(setup))

    @property
    def shown(self) -> np.ndarray:
        """The fragments as they lie over the raw volume."""
        return self.fragments if self.on_tissue is None else self.on_tissue

    @cached_property
    def places(self) -> np.ndarray:
        """For each fragment id: its section, its count of pixels, and their sums of y and x."""
        places = np.zeros((4, self.graph.node_count))
        y, x = np.indices(self.fragments.shape[1:]).reshape(2, -1)
        for z, section in enumerate(self.fragments):
            ids, local = numbered(section)
            places[0, ids] = z
            for row, weights in enumerate((None, y, x), 1):
                places[row, ids] = np.bincount(local.ravel(), weights, len(ids))
        return places

    @cached_property
    def in_plane(self) -> np.ndarray:
        """Which of the graph's edges lie within a section."""
        first, second = self.places[0][self.graph.edges.T]
        return first == second

    def flooded(self, height: float) -> MergeHistory:
        """Basins of a section merge as the water tops the mean membrane between them."""
        graph = self.graph.only(self.in_plane)
        return merge_greedily(graph, None, Policy.STANDARD, height, unwatched)

    @cached_property
    def seed_of(self) -> np.ndarray:
        """For each fragment, the one that stands for its seed."""
        return self.flooded(self.cross.seed_height).table_at(self.cross.seed_height)

    def coarse(self, image: np.ndarray) -> np.ndarray:
        """A section's values at the tracker's pixels."""
        down, across = tracker_steps(self.voxel_size)
        return image[::down, ::across]

    def section(self, z: int) -> Section:
        """Section `z`, for the tracker."""
        ids, seeds = numbered(self.seed_of[self.coarse(self.fragments[z])])
        return Section(seeds.astype(np.intp), ids, self.maps[0, z], self.maps[1, z])


def cut_into_sections(fragments: np.ndarray) -> np.ndarray:
    """Dense ids, none of which is in two sections. 0 stays 0."""
    result, used = np.empty(fragments.shape, np.uint32), 0
    for z, section in enumerate(fragments):
        ids, local = numbered(section)
        result[z] = np.where(local, local + used, 0)
        used += len(ids) - 1
    return result


def tracker_steps(voxel_size: VoxelSize) -> list[int]:
    """The pixels, along y and x, in one of the tracker's."""
    return [max(round(_TRACKER_PIXEL_NM / size), 1) for size in voxel_size[1:]]
