"""CELIS, fusion and 3C by blocks, joined by block merging (Saribekyan 2017, section 3.2.3).

Each block runs the method and names pairs of fragments to merge. Disjoint sets then join the pairs.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_emseg.agglomerate.celis.energies import EnergyModel
from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate, start_of_celis
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box, corner_of
from napari_emseg.core.progress import Report, notify
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph, build_graph, pair_keys
from napari_emseg.linking.fusion.program import MORE_TIME
from napari_emseg.linking.links import Links, history_of
from napari_emseg.linking.options import FusionOptions
from napari_emseg.linking.stack import Stack, tracker_steps
from napari_emseg.model.model import tracker_of
from napari_emseg.pipeline.blockwise.arrays import WorkTable
from napari_emseg.pipeline.blockwise.graphing import Share, Volumes
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.spreading import task_progress
from napari_emseg.pipeline.blockwise.work import Arrays

_STAGE = "Merging within blocks"
_NETWORK_GRID = (8, 8, 8)


@dataclass(frozen=True, eq=False)
class _Linker:
    volumes: Volumes
    merging: AgglomerationOptions
    options: Mapping[str, Any]
    tracker: Mapping[str, np.ndarray]

    def merge_pairs(self, box: Box) -> Arrays:
        """The links of a box, as pairs of fragments that any other block would name alike, their
        scores, and whether a solver ran out of time.

        A link joins two segments, and which fragment stands for a segment depends on the box.
        """
        volumes, size = self.volumes, self.volumes.voxel_size
        (ids, fragments), affinities = numbered(volumes.fragments[box]), volumes.affinities_in(box)
        graph = build_graph(fragments, affinities, volumes.image[box], size)
        stack = Stack.of(fragments, graph, affinities, size, self.tracker, self.options)
        del affinities
        cut_short, progress = [], task_progress()

        def listen(report: Report) -> None:
            cut_short.append(report.notice.endswith(MORE_TIME))
            progress(report)

        agglomerate(graph, None, self.merging, listen, stack)
        pairs, scores = stack.found[str(self.merging.method)]
        within = np.equal(*stack.places[0][pairs.T])
        segment = groups_of(graph.node_count, pairs[within])
        order = np.flatnonzero(~within)[np.argsort(scores[~within], kind="stable")]
        keys, surest = np.unique(pair_keys(segment[pairs[order]]), return_index=True)
        links, contacts = order[surest], pair_keys(segment[graph.edges])
        linked, apart = np.isin(contacts, keys), links[~np.isin(keys, contacts)]
        found = Links.joined(
            [
                Links.certain(graph.edges[np.equal(*segment[graph.edges.T])]),
                Links(graph.edges[linked], scores[links[np.searchsorted(keys, contacts[linked])]]),
                Links(pairs[apart], scores[apart]),
            ]
        )
        return ids[found.pairs], found.scores, np.array(any(cut_short))


@dataclass(frozen=True, eq=False)
class _Celis:
    """`start` sends each fragment to the body that it is in before any block runs."""

    volumes: Volumes
    merging: AgglomerationOptions
    device: str
    energies: EnergyModel
    start: WorkTable
    apart: np.ndarray

    def merge_pairs(self, box: Box) -> Arrays:
        """The fragments that touch, and end up in one neuron of this box."""
        from napari_emseg.agglomerate.celis.global_energy import (
            GlobalEnergy,  # only this needs torch
        )

        volumes, progress = self.volumes, task_progress()
        (ids, fragments), image = numbered(volumes.fragments[box]), volumes.image[box]
        graph = build_graph(fragments, volumes.affinities_in(box), image, volumes.voxel_size)
        together = graph.edges[np.equal(*self.start[ids][graph.edges.T])]
        apart = np.searchsorted(ids, self.apart[np.isin(self.apart, ids).all(axis=1)])
        graph = dataclasses.replace(graph, together=together, apart=apart)
        local = FragmentVolumes(fragments, volumes.membranes[box], image, volumes.voxel_size)
        settings = self.energies, self.merging.celis_stride, self.device, progress
        global_energy = GlobalEnergy.of(local, graph, *settings, corner=corner_of(box))
        history = agglomerate(graph, None, self.merging, progress, global_energy)
        merged = graph.edges[np.equal(*history.table(len(history))[graph.edges.T])]
        return *Links.certain(ids[merged]), np.array(False)


def linked_by_blocks(
    run: Run,
    volumes: Volumes,
    graph: RegionGraph,
    shares: Sequence[Share],
    merging: AgglomerationOptions,
) -> MergeHistory:
    """The result of fusion or 3C. The threshold and the veto act on the whole graph."""
    linker = _Linker(volumes, merging, run.options, tracker_of(run.model))
    grid = (1, *tracker_steps(run.voxel_size))
    if merging.method == "fusion":
        grid = (min(FusionOptions.pick(run.options).stride, 2 * run.halo[0]), 1, 1)
    return history_of(graph, _merge_pairs(run, linker.merge_pairs, grid, graph, shares), merging)


def celis_by_blocks(
    run: Run,
    volumes: Volumes,
    graph: RegionGraph,
    shares: Sequence[Share],
    merging: AgglomerationOptions,
    energies: EnergyModel,
) -> MergeHistory:
    """The result of CELIS. Its start is decided on the whole graph."""
    start = start_of_celis(graph, run.model.forest, merging, run.work.progress)
    table = WorkTable(run.work.folder / "start.npy", start.table(len(start)))
    within = dataclasses.replace(merging, celis_start="fragments")
    celis = _Celis(volumes, within, run.options["device"], energies, table, graph.apart)
    links = _merge_pairs(run, celis.merge_pairs, _NETWORK_GRID, graph, shares)
    return history_of(graph, links, merging)


def _merge_pairs(
    run: Run,
    method: Callable[[Box], Arrays],
    grid: Sequence[int],
    graph: RegionGraph,
    shares: Sequence[Share],
) -> Links:
    """Each from the block that has most of the pair's contact, or if none, of its first fragment.

    That block has the whole halo around the place, where others see it near their rim. Blocks
    start on the method's `grid`, so that all sample the same voxels.
    """
    boxes = [
        tuple(slice(s.start // n * n, s.stop) for s, n in zip(block.outer, grid, strict=True))
        for block in run.blocks
    ]
    results = run.work.once("merges", method, boxes, _STAGE)
    found = [Links(pairs, scores) for pairs, scores, _ in results]
    if late := sum(bool(cut_short) for *_, cut_short in results):
        notify(run.work.progress, f"fusion ran out of time in {late:,} blocks; {MORE_TIME}")
    pairs, scores = Links.joined(found)
    blocks = np.arange(len(found)).repeat([len(links.pairs) for links in found])
    of_edge = _largest_shares([(s.rows, s.areas) for s in shares], len(graph.edges) + 1)
    of_fragment = _largest_shares([(s.ids, s.volumes) for s in shares], graph.node_count)
    rows = graph.rows_of(pairs)
    heeded = blocks == np.where(rows >= 0, of_edge[rows], of_fragment[pairs.min(axis=1)])
    return Links(pairs[heeded], scores[heeded])


def _largest_shares(shares: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    largest, blocks = np.zeros(count), np.zeros(count, int)
    for block, (which, amounts) in enumerate(shares):
        larger = amounts > largest[which]
        largest[which[larger]], blocks[which[larger]] = amounts[larger], block
    return blocks
