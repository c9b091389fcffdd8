"""`celis` as an agglomeration method, from fragments or from another method's result."""

from napari_emseg.agglomerate.celis.descent import Descent
from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy
from napari_emseg.agglomerate.celis.history import EnergyHistory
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
    global_energy: GlobalEnergy,
) -> Descent:
    """A descent that has made only the merges of its start, and those that the user ordered."""
    return Descent(global_energy, graph, start_of_celis(graph, forest, options, progress), progress)


def celis(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    global_energy: GlobalEnergy,
) -> EnergyHistory:
    """Take the action that lowers the energy most, until none scores the threshold or less."""
    assert options.threshold is not None
    descent = begin(graph, forest, options, progress, global_energy)
    descent.run(options.threshold, progress)
    return descent.record()
