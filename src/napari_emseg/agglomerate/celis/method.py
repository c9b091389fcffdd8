"""`celis` as an agglomeration method, from fragments or from another method's result."""

from napari_emseg.agglomerate.celis.descent import Descent
from napari_emseg.agglomerate.celis.landscape import Landscape
from napari_emseg.agglomerate.celis.record import Record
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import start_of_celis
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress
from napari_emseg.graph.region_graph import RegionGraph


def begin(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    landscape: Landscape,
) -> Descent:
    """A descent that has made only the merges of its start, and those that the user ordered."""
    return Descent(landscape, graph, start_of_celis(graph, forest, options, progress), progress)


def celis(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    landscape: Landscape,
) -> Record:
    """Take the action that lowers the energy most, until none scores the threshold or less."""
    assert options.threshold is not None
    descent = begin(graph, forest, options, progress, landscape)
    descent.run(options.threshold, progress)
    return descent.record()
