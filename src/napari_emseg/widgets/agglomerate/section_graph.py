"""The region graph as it shows in one section, and the section in which an edge shows best."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import measure, segmentation

from napari_emseg.agglomerate.steering import Queues
from napari_emseg.core.blocks import Box, corner_of
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.proofread import GAP, box_around
from napari_emseg.widgets.common.chain.contacts import contact_voxels

_MOST_SAMPLES = 500  # along a side of the view
Voxel = tuple[int, ...]


class Cut(NamedTuple):
    """A box that is one section thick, and which of z, y and x lie across, down and along it."""

    box: Box
    axes: tuple[int, ...]


class SectionGraph(NamedTuple):
    """Points are (along, down) in voxels. A region has a node in each of its profiles.

    Attributes:
        regions: Those of every `stride`-th voxel of the cut.
        paths: (n, 3, 2), from a node by way of the contact to the other node.
        edges: Each path's index among the edges of `queues`.
    """

    queues: Queues
    cut: Cut
    stride: int
    regions: np.ndarray
    nodes: np.ndarray
    paths: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, queues: Queues, fragments: Array, cut: Cut) -> "SectionGraph":
        """That of a (z, y, x) volume of fragments."""
        ids = np.asarray(fragments[cut.box]).transpose(cut.axes)[0]
        stride = -(-max(ids.shape) // _MOST_SAMPLES)
        regions = queues.table[ids[::stride, ::stride]]
        if not regions.all():  # other tools leave lines of 0 between their fragments
            regions = segmentation.expand_labels(regions, GAP / 2 / stride)
        profiles = measure.label(regions, connectivity=1)
        within = ~segmentation.find_boundaries(np.pad(profiles, 1))
        depth = ndimage.distance_transform_edt(within)[1:-1, 1:-1]
        deepest = _best_of_each(profiles.ravel(), depth.ravel())[int(not profiles.all()) :]
        nodes = np.column_stack(np.unravel_index(deepest, profiles.shape))
        pairs, contacts = _contacts(profiles)
        edges = queues.find(regions.ravel()[deepest][pairs - 1])
        paths = np.stack([nodes[pairs[:, 0] - 1], contacts, nodes[pairs[:, 1] - 1]], axis=1)
        corner = corner_of(cut.box)[list(cut.axes[1:])]
        nodes, paths = ((corner + stride * points)[..., ::-1] for points in (nodes, paths))
        return cls(queues, cut, stride, regions, nodes, paths[edges >= 0], edges[edges >= 0])

    def voxel_of(self, path: int) -> Voxel:
        """One at a path's contact."""
        voxel = corner_of(self.cut.box)
        voxel[list(self.cut.axes[:0:-1])] = self.paths[path, 1].astype(int)
        return tuple(voxel.tolist())


def largest_contact(result: Segmentation, queues: Queues, edge: int, progress: Progress) -> int:
    """Among the fragments' edges that make up one between two regions, the largest; or -1."""
    graph, ends = result.graph, queues.edges.ends[[edge]]
    rows = np.flatnonzero(pair_keys(queues.table[graph.edges]) == pair_keys(ends))
    rows = rows[contact_voxels(result, progress)[rows, 0] >= 0]
    return int(rows[graph.edge_statistics[rows, 0].argmax()]) if len(rows) else -1


def where_it_shows(
    result: Segmentation, queues: Queues, edge: int, axis: int, progress: Progress
) -> Voxel | None:
    """A voxel of an edge's contact, if it can be in a section across `axis` with both regions."""
    if (row := largest_contact(result, queues, edge, progress)) < 0:
        return None
    middle = tuple(contact_voxels(result, progress)[row].tolist())
    box = box_around(middle, result.voxel_size, result.fragments.shape)
    regions, (a, b) = queues.table[result.fragments[box]], queues.edges.ends[edge]
    beside = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(beside, axis, 0)[::2] = False
    voxels = np.argwhere((regions == a) & ndimage.binary_dilation(regions == b, beside))
    if not len(voxels):
        return middle
    voxels = voxels[voxels[:, axis] == np.bincount(voxels[:, axis]).argmax()]
    nearest = np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()
    return tuple((corner_of(box) + voxels[nearest]).tolist())


def _contacts(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that touch, and for each the point of its contact that is nearest the middle."""
    ends, points = [], []
    for step in np.eye(2, dtype=int):
        first = profiles[: profiles.shape[0] - step[0], : profiles.shape[1] - step[1]]
        second = profiles[step[0] :, step[1] :]
        faces = (first != second) & (first > 0) & (second > 0)
        ends.append(np.c_[first[faces], second[faces]])
        points.append(np.argwhere(faces) + step / 2)
    pairs, places = np.concatenate(ends), np.concatenate(points)
    contact = np.unique(pair_keys(pairs), return_inverse=True)[1]
    sums = np.column_stack([np.bincount(contact, at) for at in places.T])
    middles = sums / np.bincount(contact)[:, None]
    best = _best_of_each(contact, -np.square(places - middles[contact]).sum(axis=1))
    return pairs[best], places[best]


def _best_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each group that there is, in order, where its highest value stands."""
    highest = np.full(groups.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, groups, values)
    places = np.flatnonzero(values == highest[groups])
    return places[np.unique(groups[places], return_index=True)[1]]
