"""The second edge classifier by blocks. The sure merges that come before it go by levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.greedy import Policy, Rule
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.agglomerate.second_classifier import SecondClassifier
from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Block, Box, after_neighbours, corner_of, grown, shape_of
from napari_emseg.core.forest import Forest
from napari_emseg.graph.local.describer import STAGE, Excerpt, graph_columns
from napari_emseg.graph.local.groups import GROUPS
from napari_emseg.graph.local.points import FragmentVolumes, best_faces, contact_sums
from napari_emseg.graph.local.windows import reach_of
from napari_emseg.graph.parts import BRIEF, add_rows
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.pipeline.blockwise.levels import merged_by_levels
from napari_emseg.pipeline.blockwise.stored_graph import StoredGraph
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.executor import Arrays, Table
from napari_emseg.pipeline.run import Run

_SURE = "Merging sure fragments"
_MEASURING, _PLACING = "Measuring doubtful contacts", "Placing doubtful contacts"


class _Questions(NamedTuple):
    """The edges whose decision points lie in one block, with the fields of `Excerpt`."""

    pairs: np.ndarray
    sizes: np.ndarray
    points: np.ndarray
    features: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Tasks:
    bodies: Table
    run: Run
    classifier: SecondClassifier

    def sums(self, item: tuple[Box, np.ndarray]) -> Arrays:
        core, pairs = item
        block = Block(core, after_neighbours(core))
        unread = np.zeros(shape_of(block.outer), np.uint8)  # places do not depend on membranes
        return [contact_sums(*self._excerpt(block.outer, pairs, unread), block)]

    def faces(self, item: tuple[Box, np.ndarray, np.ndarray]) -> Arrays:
        core, pairs, middles = item
        block = Block(core, after_neighbours(core))
        membranes = self.run.volume("membranes")[block.outer]
        return [best_faces(*self._excerpt(block.outer, pairs, membranes), middles, block)]

    def opinions(self, asked: _Questions) -> Arrays:
        around = tuple(map(slice, asked.points.min(axis=0), asked.points.max(axis=0) + 1))
        box = grown(around, reach_of(self.run.voxel_size), self.run.shape)
        evidence = self.run.volume("membranes")[box], self.run.image[box]
        local, table, pairs = self._excerpt(box, asked.pairs, *evidence)
        points, opinions = asked.points - corner_of(box), []
        for some in self.classifier.batches(len(pairs)):
            columns = {name: values[some] for name, values in asked.features.items()}
            edges = Excerpt(local, table, pairs[some], asked.sizes[some], points[some], columns)
            opinions += [
                self.classifier.log_odds(self.classifier.describer.describe(edges, task_progress()))
            ]
        return [np.concatenate(opinions)]

    def _excerpt(
        self, box: Box, pairs: np.ndarray, membranes: np.ndarray, image: Any = None
    ) -> tuple[FragmentVolumes, np.ndarray, np.ndarray]:
        """The volumes in `box`, a table to their bodies, and `pairs`, all in dense ids."""
        ids, fragments = numbered(self.run.volume("fragments")[box])
        bodies, table = np.unique(self.bodies[ids], return_inverse=True)
        local = FragmentVolumes(fragments, membranes, image, self.run.voxel_size)
        return local, table, np.searchsorted(bodies, pairs)


def rescored_by_blocks(
    run: Run, stored: StoredGraph, classifier: SecondClassifier, forest: Forest, sure: float
) -> StoredGraph:
    """With the classifier's opinion on each edge that the forest leaves in doubt."""
    doubts = StoredUncertainEdges.of(stored, forest, sure)
    if not len(doubts.rows):
        return stored
    log_odds = _log_odds(run, stored, classifier, doubts)
    return stored.with_opinions(np.r_[log_odds, np.nan][doubts.of_edge])


class StoredUncertainEdges(NamedTuple):
    """As `UncertainEdges`, with a brief graph of the `bodies`.

    Attributes:
        of_edge: For each edge of the fragments, the one of `rows` that it is a part of, or -1.
    """

    table: np.ndarray
    bodies: RegionGraph
    rows: np.ndarray
    of_edge: np.ndarray

    @classmethod
    def of(cls, stored: StoredGraph, forest: Forest, sure: float) -> Self:
        """Those that are left after the merges that score under `sure`."""
        rule = Rule(forest, Policy.STANDARD, np.nextafter(sure, -1))
        history = merged_by_levels(stored, rule, "sure", _SURE)
        graph, table = stored.brief, history.table(len(history))
        pairs, of_edge = graph.contacts_between(table)
        scores = stored.measured(partial(edge_scores, forest=forest), table, pairs, of_edge)
        rows, number = np.flatnonzero(scores <= 1 - sure), np.full(len(pairs) + 1, -1, np.int32)
        number[rows] = np.arange(len(rows))
        edges, regions = np.zeros((len(pairs), BRIEF)), np.zeros((graph.node_count, BRIEF))
        add_rows(edges, of_edge, graph.edge_statistics)
        add_rows(regions, table, graph.region_statistics)
        return cls(table, RegionGraph(pairs, edges, regions), rows, number[of_edge])

    def features(self, stored: StoredGraph, group: str) -> np.ndarray:
        """Theirs, in a group that looks at the graph."""
        if GROUPS[group].brief:
            return graph_columns(group, self.bodies)[self.rows].astype(np.float32)
        measure, pairs = partial(graph_columns, group), self.bodies.edges[self.rows]
        return stored.measured(measure, self.table, pairs, self.of_edge).astype("f4", copy=False)


def _log_odds(
    run: Run, stored: StoredGraph, classifier: SecondClassifier, doubts: StoredUncertainEdges
) -> np.ndarray:
    """The log odds of each doubtful edge."""
    tasks = _Tasks(run.executor.table("bodies", doubts.table), run, classifier)
    pairs = doubts.bodies.edges[doubts.rows]
    in_blocks = [np.setdiff1d(doubts.of_edge[share.rows], -1) for share in stored.shares]
    points = _decision_points(run, tasks, pairs, in_blocks)
    groups = classifier.describer.groups
    features = {name: doubts.features(stored, name) for name in groups if GROUPS[name].of_graph}
    home = np.unique(points // run.block_sides, axis=0, return_inverse=True)[1].ravel()
    order, sizes = np.argsort(home, kind="stable"), doubts.bodies.region_statistics[pairs, 0]
    questions = [
        _Questions(pairs[own], sizes[own], points[own], {n: f[own] for n, f in features.items()})
        for own in np.split(order, np.cumsum(np.bincount(home))[:-1])
    ]
    found = run.executor.run_unless_done("opinions", tasks.opinions, questions, STAGE)
    log_odds = np.empty(len(home))
    log_odds[order] = np.concatenate([opinions for (opinions,) in found])
    return log_odds


def _decision_points(
    run: Run, tasks: _Tasks, pairs: np.ndarray, in_blocks: Sequence[np.ndarray]
) -> np.ndarray:
    """A contact's middle needs all of its blocks, and so the best face needs a second pass."""
    some = [(b.core, own) for b, own in zip(run.blocks, in_blocks, strict=True) if len(own)]
    edges, sums = np.concatenate([own for _, own in some]), np.zeros((len(pairs), 4))
    items = [(core, pairs[own]) for core, own in some]
    found = run.executor.run_unless_done("contacts", tasks.sums, items, _MEASURING)
    np.add.at(sums, edges, np.concatenate([part for (part,) in found]))
    middles = sums[:, :3] / sums[:, 3:]
    placed = [(core, pairs[own], middles[own]) for core, own in some]
    found = run.executor.run_unless_done("points", tasks.faces, placed, _PLACING)
    cost, z, y, x, axis = np.concatenate([part for (part,) in found]).T
    order = np.lexsort((x, axis, y, z, cost, edges))  # of equals, the first that a scan would meet
    best = order[np.unique(edges[order], return_index=True)[1]]
    return np.column_stack([z, y, x])[best].astype(np.int64)
