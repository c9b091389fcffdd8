"""Running any method by name, after the merges that the user has ordered."""

import dataclasses
from pkgutil import resolve_name

import numpy as np

from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS, PAIRWISE
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, Report
from napari_emseg.graph.region_graph import RegionGraph


def agglomerate(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    prepared: object = None,
) -> MergeHistory:
    """Run `options.method` up to `options.threshold`; both must be set.

    Args:
        prepared: For a method that looks at voxels, what its `VoxelMethod` has prepared.
    """
    assert options.method is not None
    method = resolve_name(METHODS[options.method].function)
    if options.method not in PAIRWISE:
        return method(graph, forest, options, progress, prepared)
    if not len(graph.together):
        return method(graph, forest, options, progress)
    table, by_size = ordered_table(graph), graph.ids_by_size()

    def report_whole(report: Report) -> None:
        early = report.preview
        preview = after_ordered(by_size, table, early) if isinstance(early, MergeHistory) else None
        progress(dataclasses.replace(report, preview=preview))

    history = method(graph.contracted(table), forest, options, report_whole)
    return after_ordered(by_size, table, history)


def ordered_table(graph: RegionGraph) -> np.ndarray:
    """Each fragment's region, once the pairs of `graph.together` are merged."""
    group = groups_of(graph.node_count, graph.together)
    return np.unique(group, return_index=True)[1][group]


def after_ordered(by_size: np.ndarray, table: np.ndarray, history: MergeHistory) -> MergeHistory:
    """The merges of `ordered_table` come first, with a score that every threshold admits."""
    absorbed = np.flatnonzero(table != np.arange(len(table)))
    return dataclasses.replace(
        history,
        by_size=by_size,
        kept=np.r_[table[absorbed], history.kept],
        absorbed=np.r_[absorbed, history.absorbed],
        scores=np.pad(history.scores, (len(absorbed), 0)),
        delayed=np.pad(history.delayed, (len(absorbed), 0)),
        set_aside=history.set_aside.after(len(absorbed)),
    )
