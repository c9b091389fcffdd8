"""What the section linkers share: fragments that each lie in one section, and links by blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.greedy import Policy, merge_greedily
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.voxel_method import VoxelMethod
from napari_emseg.core.arrays import numbered
from napari_emseg.core.progress import unwatched
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.region_graph import RegionGraph, pair_keys
from napari_emseg.linking.links import Links


@dataclass(eq=False)
class Stack:
    """Fragments that each lie in one section. A linker extends it with what else it needs."""

    fragments: np.ndarray
    graph: RegionGraph
    voxel_size: VoxelSize

    def __post_init__(self) -> None:
        self.links: Links | None = None
        """Those of the linker, once it has run. They hold for every threshold."""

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


class Linker(VoxelMethod):
    """A method that prepares a `Stack`, and leaves its links there."""

    def pairs(self, graph: RegionGraph, history: MergeHistory, prepared: Stack) -> Links:
        """A link joins two segments, and which fragment stands for one depends on the block."""
        assert prepared.links is not None
        pairs, scores = prepared.links
        within = np.equal(*prepared.places[0][pairs.T])
        segment = groups_of(graph.node_count, pairs[within])
        order = np.flatnonzero(~within)[np.argsort(scores[~within], kind="stable")]
        keys, surest = np.unique(pair_keys(segment[pairs[order]]), return_index=True)
        links, contacts = order[surest], pair_keys(segment[graph.edges])
        linked, apart = np.isin(contacts, keys), links[~np.isin(keys, contacts)]
        return Links.joined(
            [
                Links.certain(graph.edges[np.equal(*segment[graph.edges.T])]),
                Links(graph.edges[linked], scores[links[np.searchsorted(keys, contacts[linked])]]),
                Links(pairs[apart], scores[apart]),
            ]
        )


def cut_into_sections(fragments: np.ndarray) -> np.ndarray:
    """Dense ids, none of which is in two sections. 0 stays 0."""
    result, used = np.empty(fragments.shape, np.uint32), 0
    for z, section in enumerate(fragments):
        ids, local = numbered(section)
        result[z] = np.where(local, local + used, 0)
        used += len(ids) - 1
    return result
