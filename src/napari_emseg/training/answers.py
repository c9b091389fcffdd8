"""From answers to a model with a better edge classifier."""

import dataclasses

from napari_emseg.agglomerate.active import ActiveLearner
from napari_emseg.core.errors import InputError
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress, notify
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import Model
from napari_emseg.pipeline.chain import fragments_and_graph
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.boundaries import with_boundaries
from napari_emseg.training.options import TrainOptions


def taught_by_answers(
    run: Run, model: ModelContents, options: TrainOptions, progress: Progress
) -> Model:
    """`model`, after its forest has learnt the constraints of `run`."""
    if not run.constraints:
        raise InputError("there are no answers to learn from", "answer some questions first")
    chosen = options.kept_by(model)
    run = with_boundaries(run.watched_by(progress), model, options)
    graph = fragments_and_graph(run, options.fragments)[1].graph
    learner = ActiveLearner(graph, model.forest)
    used, total = sum(map(learner.usable, (graph.together, graph.apart))), len(run.constraints)
    if not used:
        raise InputError(
            "no answer is about two fragments that touch", "use the fragments that were answered on"
        )
    if used < total:
        notify(progress, f"{total - used} of {total} answers lie at no contact, and teach nothing")
    forest = learner.forest(graph.together, graph.apart, options.training.seed)
    return with_forest(chosen, forest, used)


def with_forest(model: ModelContents, forest: Forest | None, answers: int) -> Model:
    """`model` with a forest that so many answers have taught."""
    card = f"The edge classifier has learnt {answers:,} answers. Before that:\n\n{model.card}"
    return Model(dataclasses.replace(model, forest=forest, card=card))
