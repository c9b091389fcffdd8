"""Agglomeration. By blocks, the greedy methods go by levels, and others run on the whole graph.

CELIS, fusion and 3C need voxels too, and so go by block merging (Saribekyan 2017, section 3.2.3).
Each block runs the method and names pairs of fragments to merge. Disjoint sets then join the pairs.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_emseg.agglomerate.celis.energies import EnergyModel
from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.greedy import STAGE
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.levels import rule_of
from napari_emseg.agglomerate.methods import BY_LEVELS, METHODS, PAIRWISE
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate, start_of_celis
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box, corner_of, whole
from napari_emseg.core.messages import Kind
from napari_emseg.core.progress import Progress, Report, notify
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.parts import BRIEF
from napari_emseg.graph.region_graph import RegionGraph, build_graph, pair_keys
from napari_emseg.linking.fusion.program import MORE_TIME
from napari_emseg.linking.links import Links, history_of
from napari_emseg.linking.stack import LinkingSetup, Stack, tracker_steps
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import energies_of, tracker_of
from napari_emseg.pipeline.blockwise.arrays import WorkTable
from napari_emseg.pipeline.blockwise.levels import merged_by_levels
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.spreading import task_progress
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.steps.graph import FragmentGraph, Volumes

if TYPE_CHECKING:
    from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy

_STAGE = "Merging within blocks"
_NETWORK_GRID = (8, 8, 8)


def unmerged(
    run: Run, found: FragmentGraph, model: ModelContents, options: ChainOptions
) -> Segmentation:
    """With an empty history, and in memory with all that its method needs beyond the graph."""
    graph, volumes, stored = found
    method, stack, global_energy = METHODS[str(options.merging.method)], None, None
    if method.shapes and model.energies is None:
        notice = "this model has no shape energy, so celis uses the bundled model's"
        notify(run.work.progress, notice)
    if run.in_memory and method.sections:
        stack = stack_of(found, model, options)
    if run.in_memory and method.shapes:
        global_energy = _energy(model, options).of(found.whole, graph, run.work.progress)
    return Segmentation(
        fragments=volumes.fragments,
        graph=graph,
        stored=stored,
        forest=model.forest,
        options=options.merging,
        history=MergeHistory.given(graph.ids_by_size()),
        membranes=volumes.membranes,
        constraints=run.inputs.constraints,
        voxel_size=volumes.voxel_size,
        model=model,
        mitochondria=volumes.mitochondria,
        global_energy=global_energy,
        stack=stack,
    )


def merged(
    run: Run, found: FragmentGraph, start: Segmentation, options: ChainOptions
) -> Segmentation:
    """`start`, with its history. After block merging, the threshold and veto act on the whole."""
    method = str(options.merging.method)
    if found.stored is not None and method in BY_LEVELS:
        rule = rule_of(start.forest, options.merging)
        history = merged_by_levels(found.stored, rule, "neurons", STAGE)
        return dataclasses.replace(start, history=history)
    if run.in_memory or method in PAIRWISE:
        return start.rerun(run.work.progress)
    find = _linked if METHODS[method].sections else _descended
    history = history_of(found.graph, find(run, found, start.model, options), options.merging)
    return dataclasses.replace(start, history=history)


def stack_of(found: FragmentGraph, model: ModelContents, options: ChainOptions) -> Stack:
    """What the linkers work on, for a run in memory."""
    graph, volumes, _ = found
    affinities, setup = volumes.affinities_in(whole(volumes.image.shape)), _linking(model, options)
    return Stack.of(volumes.fragments[...], graph, affinities, volumes.voxel_size, setup)


class _Energy(NamedTuple):
    energies: EnergyModel
    stride: int
    device: str

    def of(
        self,
        volumes: FragmentVolumes,
        graph: RegionGraph,
        progress: Progress,
        corner: Sequence[int] = (0, 0, 0),
    ) -> "GlobalEnergy":
        from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy  # needs torch

        return GlobalEnergy.of(volumes, graph, *self, progress, corner=corner)


def _energy(model: ModelContents, options: ChainOptions) -> _Energy:
    return _Energy(energies_of(model), options.merging.celis_stride, options.run.device)


def _linking(model: ModelContents, options: ChainOptions) -> LinkingSetup:
    return LinkingSetup(options.fusion, options.cross, tracker_of(model), options.run.device)


@dataclass(frozen=True, eq=False)
class _Linker:
    volumes: Volumes
    merging: AgglomerationOptions
    setup: LinkingSetup

    def merge_pairs(self, box: Box) -> Arrays:
        """The links of a box, as pairs of fragments that any other block would name alike, their
        scores, and whether a solver ran out of time.

        A link joins two segments, and which fragment stands for a segment depends on the box.
        """
        volumes, size = self.volumes, self.volumes.voxel_size
        (ids, fragments), affinities = numbered(volumes.fragments[box]), volumes.affinities_in(box)
        graph = build_graph(fragments, affinities, volumes.image[box], size)
        stack = Stack.of(fragments, graph, affinities, size, self.setup)
        del affinities
        cut_short, progress = [], task_progress()

        def listen(report: Report) -> None:
            cut_short.append(report.message is not None and report.message.kind is Kind.OUT_OF_TIME)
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
    energy: _Energy
    start: WorkTable
    apart: np.ndarray

    def merge_pairs(self, box: Box) -> Arrays:
        """The fragments that touch, and end up in one neuron of this box."""
        volumes, progress = self.volumes, task_progress()
        ids, fragments = numbered(volumes.fragments[box])
        local = volumes.within(box, fragments)
        graph = build_graph(fragments, volumes.affinities_in(box), local.image, local.voxel_size)
        together = graph.edges[np.equal(*self.start[ids][graph.edges.T])]
        apart = np.searchsorted(ids, self.apart[np.isin(self.apart, ids).all(axis=1)])
        graph = dataclasses.replace(graph, together=together, apart=apart)
        global_energy = self.energy.of(local, graph, progress, corner_of(box).tolist())
        history = agglomerate(graph, None, self.merging, progress, global_energy)
        merged = graph.edges[np.equal(*history.table(len(history))[graph.edges.T])]
        return *Links.certain(ids[merged]), np.array(False)


def _linked(run: Run, found: FragmentGraph, model: ModelContents, options: ChainOptions) -> Links:
    linker = _Linker(found.volumes, options.merging, _linking(model, options))
    grid = (1, *tracker_steps(run.inputs.voxel_size))
    if options.merging.method == "fusion":
        grid = (min(options.fusion.stride, 2 * run.halo[0]), 1, 1)
    return _merge_pairs(run, linker.merge_pairs, grid, found)


def _descended(
    run: Run, found: FragmentGraph, model: ModelContents, options: ChainOptions
) -> Links:
    """The merges of CELIS. Its start is decided on the whole graph."""
    start = start_of_celis(found.graph, model.forest, options.merging, run.work.progress)
    table = WorkTable(run.work.path("start.npy"), start.table(len(start)))
    within = dataclasses.replace(options.merging, celis_start="fragments")
    celis = _Celis(found.volumes, within, _energy(model, options), table, found.graph.apart)
    return _merge_pairs(run, celis.merge_pairs, _NETWORK_GRID, found)


def _merge_pairs(
    run: Run, method: Callable[[Box], Arrays], grid: Sequence[int], measured: FragmentGraph
) -> Links:
    """Each from the block that has most of the pair's contact, or if none, of its first fragment.

    That block has the whole halo around the place, where others see it near their rim. Blocks
    start on the method's `grid`, so that all sample the same voxels.
    """
    graph, _, stored = measured
    assert stored is not None
    boxes = [
        tuple(slice(s.start // n * n, s.stop) for s, n in zip(block.outer, grid, strict=True))
        for block in run.blocks
    ]
    results = run.work.once("merges", method, boxes, _STAGE)
    found = [Links(pairs, scores) for pairs, scores, _ in results]
    if late := sum(bool(cut_short) for *_, cut_short in results):
        notify(run.work.progress, f"fusion ran out of time in {late:,} blocks", MORE_TIME)
    pairs, scores = Links.joined(found)
    blocks = np.arange(len(found)).repeat([len(links.pairs) for links in found])
    volumes, areas = zip(*(part.statistics(BRIEF) for part in stored.parts), strict=True)
    of_edge = _largest_shares([s.rows for s in stored.shares], areas, len(graph.edges) + 1)
    of_fragment = _largest_shares([s.ids for s in stored.shares], volumes, graph.node_count)
    rows = graph.rows_of(pairs)
    heeded = blocks == np.where(rows >= 0, of_edge[rows], of_fragment[pairs.min(axis=1)])
    return Links(pairs[heeded], scores[heeded])


def _largest_shares(shares: Arrays, statistics: Arrays, count: int) -> np.ndarray:
    largest, blocks = np.zeros(count), np.zeros(count, int)
    for block, (which, rows) in enumerate(zip(shares, statistics, strict=True)):
        amounts = rows[:, 0]
        larger = amounts > largest[which]
        largest[which[larger]], blocks[which[larger]] = amounts[larger], block
    return blocks
