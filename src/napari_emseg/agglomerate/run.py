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
    group = groups_of(graph.node_count, graph.together)
    table = np.unique(group, return_index=True)[1][group]
    absorbed = np.flatnonzero(table != np.arange(graph.node_count))
    by_size = graph.ids_by_size()

    def whole(history: MergeHistory) -> MergeHistory:
        """The ordered merges come first, with a score that every threshold admits."""
        return dataclasses.replace(
            history,
            by_size=by_size,
            kept=np.r_[table[absorbed], history.kept],
            absorbed=np.r_[absorbed, history.absorbed],
            scores=np.pad(history.scores, (len(absorbed), 0)),
            delayed=np.pad(history.delayed, (len(absorbed), 0)),
            set_aside=history.set_aside.after(len(absorbed)),
        )

    def report_whole(report: Report) -> None:
        preview = whole(report.preview) if isinstance(report.preview, MergeHistory) else None
        progress(dataclasses.replace(report, preview=preview))

    return whole(method(graph.contracted(table), forest, options, report_whole))
