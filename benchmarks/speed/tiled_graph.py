"""A graph of any size with no voxels behind it: one real block's, repeated as its mirror images.

Each fragment at a face meets its own image there, so neurons run on from tile to tile. Tiles of
one kind share their files of statistics, which spares the disk, and keeps them in its cache.
"""

import itertools
import os
from functools import cache

import numpy as np

import napari_emseg
from benchmarks.shared.common import quiet, read
from napari_emseg.core.blocks import box_at, covering, scaled, shape_of, shared_part
from napari_emseg.core.intensity import standardise
from napari_emseg.core.lazy import LazyArray
from napari_emseg.graph.region_graph import RegionGraph, build_graph
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.pipeline.blockwise.stored_graph import EDGES, NAME, REGIONS, kept_apart
from napari_emseg.pipeline.blockwise.work import save_arrays
from napari_emseg.proofread.contacts import empty_boxes, find_contacts, joined, measure_fragments

TILE, VOXEL_SIZE = "medulla-unlabelled", (10, 10, 10)


def real_tile(folder):
    """Its raw volume, affinities, fragments and graph, with the second classifier's opinions."""
    if not (file := folder / "tile.npz").exists():
        raw = read(TILE, "raw")
        affinities = napari_emseg.predict(raw, progress=quiet)
        found = segment_fully(
            raw, model=None, voxel_size=None, progress=quiet, boundaries=affinities
        )
        graph = {name: getattr(found.graph, name) for name in RegionGraph.__match_args__[:3]}
        affinities = np.rint(255 * affinities).astype(np.uint8)
        np.savez(file, raw=raw.data, affinities=affinities, fragments=found.fragments, **graph)
    return np.load(file)


class Tiled(LazyArray):
    """The fragments of `grid` tiles, worked out where they are read."""

    def __init__(self, tile, grid):
        self.fragments, self.grid = tile["fragments"], tuple(grid)
        self.graph = RegionGraph(*(tile[name] for name in RegionGraph.__match_args__[:3]))
        self.each = self.graph.node_count - 1
        self.count = 1 + self.each * int(np.prod(grid))
        image, affinities = standardise(tile["raw"]), tile["affinities"]
        self.seams = {
            (axis, odd): self._seam(image, affinities, axis, odd)
            for axis in range(3)
            for odd in (0, 1)
        }
        super().__init__(np.multiply(self.fragments.shape, grid).tolist(), np.uint32)

    def _seam(self, image, affinities, axis, odd):
        """The fragments at a face, and the statistics of their contacts with their images."""
        ids = self.fragments.take([-odd], axis)
        planes = np.concatenate([ids, ids + self.each], axis)
        across = affinities.take([-1 if odd else 1] * 2, axis + 1) / np.float32(255)
        graph = build_graph(planes, across, image.take([-odd] * 2, axis), VOXEL_SIZE)
        graph = graph.only(np.diff(graph.edges)[:, 0] == self.each)
        return graph.edges[:, 0], graph.edge_statistics

    def first_of(self, place):
        return self.each * int(np.ravel_multi_index(place, self.grid))

    def seams_of(self, place):
        """For each tile before this one: the axis, its fragments, ours, and the statistics."""
        for axis in np.flatnonzero(place):
            ids, rows = self.seams[axis, place[axis] % 2]
            before = self.first_of(np.subtract(place, np.eye(3, dtype=int)[axis]))
            yield axis, ids + before, ids + self.first_of(place), rows

    def mirrored(self, place):
        return np.flip(self.fragments, np.flatnonzero(np.mod(place, 2)).tolist())

    def read(self, box):
        out, sides = np.empty(shape_of(box), np.uint32), self.fragments.shape
        for place in itertools.product(*(range(s.start, s.stop) for s in covering(box, sides))):
            in_box, in_tile = shared_part(box, scaled(box_at(place), sides))
            out[in_box] = self.mirrored(place)[in_tile] + self.first_of(place)
        return out

    def store(self, work):
        """Leave in the work folder what the blocks' tasks would."""
        kinds = {}
        for index, place in enumerate(np.ndindex(self.grid)):
            first, seams = self.first_of(place), list(self.seams_of(place))
            own = np.arange(self.each) + first + 1
            ids = np.concatenate([[0], *(theirs for _, theirs, _, _ in seams), own]).astype("u4")
            edges = np.vstack([self.graph.edges + first, *(np.c_[a, b] for _, a, b, _ in seams)])
            kind = tuple(at and 1 + at % 2 for at in place)
            if kind not in kinds:
                rows = np.vstack([self.graph.edge_statistics, *(seam[3] for seam in seams)])
                unseen = [(len(ids) - self.each, 0), (0, 0)]
                regions = np.pad(self.graph.region_statistics[1:], unseen)
                graph = RegionGraph(np.searchsorted(ids, edges), rows, regions)
                kinds[kind] = index, kept_apart(work.folder, index, ids, graph)[2:]
            twin, brief = kinds[kind]
            for name in (REGIONS, EDGES) if twin != index else ():
                os.link(work.folder / name / f"{twin}.npy", work.folder / name / f"{index}.npy")
            save_arrays(work.result_file(NAME, index), [ids, edges.astype("u4"), *brief])

    def tables(self):
        """A project's sizes, boxes and contacts, as if they had been counted in the voxels."""

        @cache
        def counted(odd):
            fragments = np.ascontiguousarray(self.mirrored(odd))
            sizes, boxes = np.zeros(self.each + 1, np.int64), empty_boxes(self.each + 1)
            measure_fragments(fragments, np.zeros(3, int), sizes, boxes)
            seams = []
            for axis in range(3):
                ids = fragments.take([0], axis)
                corner = -np.eye(3, dtype=int)[axis]
                planes = np.concatenate([ids, ids + self.each], axis)
                ends, area, point = find_contacts(planes, corner, (0, 0, 0), VOXEL_SIZE)
                rows = np.flatnonzero(np.diff(ends)[:, 0] == self.each)
                rows = rows[np.argsort(ends[rows, 0])]
                seams.append((area[rows], point[rows]))
            inner = find_contacts(fragments, (0, 0, 0), (0, 0, 0), VOXEL_SIZE)
            return sizes[1:], boxes[1:], inner, seams

        sizes, boxes, contacts = [[0]], [empty_boxes(1)], []
        for place in np.ndindex(self.grid):
            size, box, inner, seams = counted(tuple(at % 2 for at in place))
            corner = np.multiply(place, self.fragments.shape).astype(np.int32)
            sizes.append(size)
            boxes.append(box + np.tile(corner, 2))
            contacts.append(
                (inner.ends + np.int32(self.first_of(place)), inner.area, inner.point + corner)
            )
            for axis, theirs, ours, _ in self.seams_of(place):
                contacts.append((np.c_[theirs, ours], seams[axis][0], seams[axis][1] + corner))
        return np.concatenate(sizes), np.concatenate(boxes), joined(contacts)
