"""The order of the steps from a prepared run to a merge history, in memory and by blocks alike."""

import dataclasses

from napari_emseg.agglomerate.constraints import fragment_pairs
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.core.progress import notify
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import voxel_method
from napari_emseg.pipeline.blockwise.block_graph import BlockGraph
from napari_emseg.pipeline.blockwise.work import WorkFolder
from napari_emseg.pipeline.executor import InMemory
from napari_emseg.pipeline.first_run import await_merging
from napari_emseg.pipeline.graphs import HeldGraph, MeasuredGraph
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.steps.boundaries import painted_shares, with_boundaries
from napari_emseg.pipeline.steps.checking import warning_about
from napari_emseg.pipeline.steps.fragments import unseen_fragments, with_fragments, with_given_lines

_GRAPHS: dict[type, type[MeasuredGraph]] = {InMemory: HeldGraph, WorkFolder: BlockGraph}


def run_chain(
    run: Run, model: ModelContents, options: ChainOptions, *, merge: bool = True
) -> Segmentation:
    """Every step whose result the run does not have already.

    Args:
        merge: If not, it stops with an empty history, for a caller that merges step by step.
    """
    result = _unchecked(run, model, options, merge=merge)
    if merge and (doubt := warning_about(result, run, options, _unchecked)):
        doubt.tell(run.progress)
    return _as_the_user_sees(run, result)


def fragments_and_graph(
    run: Run, options: FragmentOptions, method: str | None = None, *, by_section: bool = False
) -> tuple[Run, MeasuredGraph]:
    """For a run that has its boundaries. Training takes these steps too."""
    run = with_fragments(run, options, by_section=by_section)
    return run, region_graph(run, method)


def region_graph(run: Run, method: str | None = None) -> MeasuredGraph:
    """That of the run's fragments, which knows the user's constraints."""
    measured = _GRAPHS[type(run.executor)].of(run, method)
    together, apart = fragment_pairs(run.volume("fragments"), run.moved_constraints)
    graph = dataclasses.replace(measured.graph, together=together, apart=apart)
    return dataclasses.replace(measured, graph=graph)


def rescored(run: Run, measured: MeasuredGraph, model: ModelContents, sure: float) -> MeasuredGraph:
    """With the opinions of the model's second edge classifier, if it has one."""
    if model.second_classifier is None or model.forest is None or sure >= 0.5:
        return measured
    return measured.rescored(run, model.second_classifier, model.forest, sure)


def _unchecked(
    run: Run, model: ModelContents, options: ChainOptions, *, merge: bool = True
) -> Segmentation:
    merging = model.agglomeration(options.merging)
    name = str(merging.method)
    method = voxel_method(model, name, options, options.run.device)
    run, by_section = with_boundaries(run, model, options), METHODS[name].by_section
    run, measured = fragments_and_graph(run, options.fragments, name, by_section=by_section)
    await_merging(run.progress)
    if method is None:
        run = run.replace(affinities=None)  # they take the most memory
    if not by_section:
        measured = rescored(run, measured, model, merging.sure)
    if method and method.borrowing and name not in model.learnt:
        notify(run.progress, method.borrowing)
    prepared = method and measured.prepared(run, method)
    history = MergeHistory.given(measured.graph.ids_by_size())
    if merge:
        history = measured.merged(run, model.forest, merging, method, prepared)
    return Segmentation(
        fragments=run.volume("fragments"),
        measured=measured,
        forest=model.forest,
        options=merging,
        history=history,
        membranes=run.volume("membranes"),
        constraints=run.constraints,
        voxel_size=run.voxel_size,
        model=model,
        mitochondria=run.mitochondria,
        mitochondrion_shares=painted_shares(run, measured.graph.node_count),
        prepared=prepared,
    )


def _as_the_user_sees(run: Run, result: Segmentation) -> Segmentation:
    """With its volumes as the raw volume lies, and no fragment outside the tissue."""
    fragments, organelles = with_given_lines(run, result.fragments), result.mitochondria
    if (damage := run.damage) is None:
        return dataclasses.replace(result, fragments=fragments)
    fragments = damage.on_tissue(fragments)
    return dataclasses.replace(
        result,
        fragments=fragments,
        membranes=damage.in_place(result.membranes),
        mitochondria=None if organelles is None else damage.on_tissue(organelles),
        damage=damage,
        unseen=unseen_fragments(run, fragments, result.graph.node_count),
    )
