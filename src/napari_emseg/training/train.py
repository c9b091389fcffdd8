"""The public call that learns a model from neurons, painted classes or answers: `train`."""

import dataclasses
import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_emseg.agglomerate.second_training import require_room
from napari_emseg.boundaries.labels import looks_like_profiles
from napari_emseg.core.arrays import dense_ids
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, notify, silent, unwatched
from napari_emseg.core.volume import describe
from napari_emseg.model.model import Model, contents_of
from napari_emseg.pipeline.choice import guessed_size
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.preparing import prepared_in_memory
from napari_emseg.training.answers import taught_by_answers
from napari_emseg.training.boundaries import chosen_method, predictor_class, training_setup
from napari_emseg.training.classes import (
    CLASSES,
    UNTESTED,
    class_model,
    painted_voxels,
    require_right_classes,
)
from napari_emseg.training.comparison import suited_to
from napari_emseg.training.neurons import from_neurons
from napari_emseg.training.options import TRAIN_OPTIONS, TrainingOptions, TrainOptions
from napari_emseg.training.profiles import around_profiles, from_profiles
from napari_emseg.training.synapses import from_synapses
from napari_emseg.training.truth import LABELS, labelled_part, through_sections, true_ids
from napari_emseg.training.voxel_methods import Labelled

if TYPE_CHECKING:
    from napari_emseg.training.dictionary import Dictionary

_NETWORK_SHARE_OF_TIME = 0.9


def train(
    raw: Any,
    labels: Any = None,
    *,
    classes: Any = None,
    class_names: Sequence[str] | None = None,
    constraints: Sequence[Any] | None = None,
    synapses: Any = None,
    model: Model | str | os.PathLike[str] | None = None,
    compare_with: Model | str | os.PathLike[str] | None = None,
    dictionary: "Dictionary | str | os.PathLike[str] | None" = None,
    mask: Any = None,
    boundaries: Any = None,
    fragments: Any = None,
    mitochondria: Any = None,
    voxel_size: Sequence[float] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Model:
    """Learn to find membranes, to score boundaries between fragments, and where to stop merging.

    A quarter of the volume is held out from the network, to pick its best state and to tune the
    thresholds on. From painted `classes`, only the first of the three is learnt, and from
    `constraints` only the second. With labels, `method="celis"` also learns its energy, and
    `method="3c"` its tracker. From profiles, the bundled network is fine-tuned. A model that does
    worse than the bundled one on held-out labels comes with a `doubtful result:` notice.

    Args:
        raw: As for `segment`.
        labels: An id for each neuron, in the shape of `raw`, or placed in it by an offset. Thin
            runs of 0 are membrane, and wide ones are unlabelled. They may be profiles: cells
            outlined in a few sections, whose ids need not agree between sections.
        classes: Instead of `labels`, a class from 1 for each painted voxel, and 0 elsewhere.
        class_names: By default membrane, cytoplasm, mitochondrion, synapse, class 5 and so on.
        constraints: Instead of `labels`, answers such as those of `Project.constraints`.
        synapses: Learn only to find these, between the neurons in `labels`: a table or its file,
            (n, 2, 3) pre- and postsynaptic voxels, or a painted volume. `mask` is then where they
            are complete, and `model` a detector to build on.
        model: The model to fine-tune on `classes`, to teach `constraints`, or to take features
            from, instead of the bundled one. Otherwise, with `labels`, its boundaries are kept
            and only merging is learnt, unless `labels_are="profiles"`.
        compare_with: The model in use. It is scored on the held-out `labels` too, and a notice
            says if the new one is clearly worse.
        dictionary: A `Dictionary` or its file, for `wide` to use instead of learning its own.
        mask: As for `segment`. Nothing is learnt where there is no tissue.
        boundaries: With these, no network is trained, and the model will need such a map.
        fragments: An over-segmentation to learn on, instead of a watershed.
        mitochondria: As for `segment`. With them, `context` is tuned, and if it is the `method`,
            their borders are learnt as membrane.
        voxel_size: (z, y, x) in nm. By default that of `raw`, and failing that a guess.
        progress: Called with each `Report`. It may raise `Cancelled`.
        **options: Those of `emseg train`, such as `minutes=10` and `method="delayed"`.
    """
    started, progress = time.monotonic(), progress or unwatched
    if synapses is not None:
        options |= {"classes": classes, "constraints": constraints, "compare_with": compare_with}
        options |= {"dictionary": dictionary, "boundaries": boundaries, "fragments": fragments}
        taught = placed(raw, voxel_size), labels, synapses, mask, class_names, model
        return from_synapses(*taught, progress, mitochondria=mitochondria, **options)
    refuse_unknown(options, TRAIN_OPTIONS)
    given = {"labels": labels, "classes": classes, "class_names": class_names, "model": model}
    given |= {"dictionary": dictionary, "boundaries": boundaries, "fragments": fragments}
    given |= {"constraints": constraints}
    named = {name for name in given if given[name] is not None}
    training = TrainingOptions.pick(options)
    keeps = {"labels", "model"} <= named and options.get("extra_features") != "network"
    keeps &= training.labels_are != "profiles"
    method = chosen_method(named, training.boundary_method, keeps)
    keeps |= constraints is not None
    start, in_use = contents_of(model), None if compare_with is None else contents_of(compare_with)
    own = {"fragments": start.fragments, "restoration": start.restoration} if keeps else {}
    chosen = TrainOptions.read(method, options, **own)
    require_room(chosen.edges)
    job = Job(
        placed(raw, voxel_size),
        mask=mask,
        boundaries=boundaries,
        fragments=fragments,
        mitochondria=mitochondria,
        constraints=constraints,
        options=chosen,
    )
    if labels is not None:
        job, labels = labelled_part(job, labels, LABELS, progress)
    elif classes is not None:
        job, classes = labelled_part(job, classes, CLASSES, progress)
    stack = job.checked(silent).raw
    size = stack.voxel_size or guessed_size(stack.data, start if keeps else contents_of(None))
    truth = None if labels is None else true_ids(labels, job, chosen.labels, progress)
    tunable = method == "convnet" and not keeps and not named & {"boundaries", "fragments"}
    profiles = truth is not None and _are_profiles(truth, training, tunable, progress)
    if mitochondria is not None and (truth is None or profiles):
        raise InputError(
            "mitochondria help only with neurons labelled in 3D", ("drop ", Setting("mitochondria"))
        )
    if truth is not None and profiles:
        job, truth = around_profiles(job.checked(progress), truth, size)
    run = prepared_in_memory(
        dataclasses.replace(job, assumed_size=size, aligning=truth is not None and not profiles),
        progress,
    )
    if keeps or profiles:
        start = suited_to(run, start, chosen.run, progress)
    if constraints is not None:
        return taught_by_answers(run, start, chosen, progress)
    seconds = 60 * training.minutes * _NETWORK_SHARE_OF_TIME - (time.monotonic() - started)
    network = contents_of(None) if keeps else start
    setup = training_setup(chosen, run.image.shape[0], run.voxel_size, network, seconds)
    if dictionary is not None:
        from napari_emseg.training.dictionary import centres_for

        setup = dataclasses.replace(setup, dictionary=centres_for(dictionary, run.voxel_size))
    if truth is None:
        painted = painted_voxels(classes, class_names, run.image.shape)
        if chosen.labels.label_check == "check":
            require_right_classes(painted, run.image, named=class_names is not None)
        if run.damage is not None:
            painted = painted.within(run.damage.mask[...])
            painted.require_two_classes()
        learnt = predictor_class(method).learn_classes(run.image[...], painted, setup, progress)
        notify(progress, *UNTESTED)
        return class_model(learnt, painted, run.voxel_size, chosen)
    truth = truth if profiles else through_sections(truth, progress)
    if run.damage is not None:
        truth = dense_ids(run.damage.aligned(truth * run.damage.mask[...])[...])
    if truth.max() < 2:
        raise InputError("the label volume has one id only", "give each neuron an id of its own")
    if profiles:
        return Model(from_profiles(run, truth, start, setup, chosen, progress, in_use))
    kept = start if keeps else None
    contents = from_neurons(Labelled(run, truth), kept, setup, chosen, progress, in_use)
    source = "kept" if keeps else method if boundaries is None else "given by the user"
    summary = _summary(run, truth, source, training.seed, time.monotonic() - started)
    return Model(dataclasses.replace(contents, card=summary + contents.card))


def _are_profiles(
    truth: np.ndarray, options: TrainingOptions, tunable: bool, progress: Progress
) -> bool:
    """What the user said of the labels, or else a guess. Only a `tunable` run can use profiles."""
    if options.labels_are == "profiles" and not tunable:
        raise InputError(
            "profiles teach only convnet, from raw EM",
            (
                "drop ",
                Setting("boundary_method"),
                ", ",
                Setting("boundaries"),
                " and ",
                Setting("fragments"),
            ),
        )
    if options.labels_are != "auto" or not tunable or not looks_like_profiles(truth):
        return options.labels_are == "profiles"
    notify(
        progress,
        "few labels go on from one section to the next, so they are taken as profiles",
        ("if they are neurons in 3D, use ", Setting("labels_are", "neurons")),
    )
    return True


def _summary(run: Run, truth: np.ndarray, source: str, seed: int, seconds: float) -> str:
    return (
        f"Trained in {seconds / 60:.1f} minutes, with seed {seed}, on {truth.max()} "
        f"neurons in {describe(truth.shape)} voxels of {describe(run.voxel_size)} nm.\n"
        f"Boundaries: {source}.\n\n"
    )
