"""The public call that learns a model from neurons, painted classes or answers: `train`."""

import dataclasses
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.methods import LINKERS
from napari_emseg.agglomerate.methods import METHODS as AGGLOMERATION_METHODS
from napari_emseg.agglomerate.second_training import EdgeTrainingSetup, require_room
from napari_emseg.agglomerate.tuning import Tuned, tune
from napari_emseg.boundaries.labels import unknown_outside
from napari_emseg.boundaries.method import Example, TrainingSetup
from napari_emseg.core.affinities import settle
from napari_emseg.core.arrays import RAW, dense_ids
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.placement import Extent
from napari_emseg.core.progress import Progress, as_part, unwatched
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, describe, thick_sections
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.model.model import Model, contents_of
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.chain import fragments_and_graph
from napari_emseg.pipeline.inputs import Inputs, checked_inputs
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.sources import Sources, placed
from napari_emseg.pipeline.steps.boundaries import Maps
from napari_emseg.pipeline.steps.given import matching_ids
from napari_emseg.training.answers import taught_by_answers
from napari_emseg.training.boundaries import chosen_method, predictor_class, training_setup
from napari_emseg.training.classes import CLASSES, class_model, painted_voxels
from napari_emseg.training.dictionary import Dictionary, centres_for
from napari_emseg.training.energy import require_room_to_learn, with_energies
from napari_emseg.training.linkers import Labelled, with_linkers
from napari_emseg.training.options import TRAIN_OPTIONS, TrainingOptions, TrainOptions
from napari_emseg.training.truth import LABELS, labelled_part, through_sections

DEFAULT_METHOD = "standard"
_HELD_OUT_SHARE = 0.25
_NETWORK_SHARE_OF_TIME = 0.9
_SHORTEST_SIDE_TO_CUT = 16
_KEPT = ("voxel_size", "boundaries", "classes", "energies", "tracker")


def train(
    raw: Any,
    labels: Any = None,
    *,
    classes: Any = None,
    class_names: Sequence[str] | None = None,
    constraints: Sequence[Any] | None = None,
    model: Model | str | os.PathLike[str] | None = None,
    dictionary: Dictionary | str | os.PathLike[str] | None = None,
    mask: Any = None,
    boundaries: Any = None,
    fragments: Any = None,
    voxel_size: Sequence[float] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Model:
    """Learn to find membranes, to score boundaries between fragments, and where to stop merging.

    A quarter of the volume is held out from the network, to pick its best state and to tune the
    thresholds on. From painted `classes`, only the first of the three is learnt, and from
    `constraints` only the second. With labels, `method="celis"` also learns its energy, and
    `method="3c"` its tracker.

    Args:
        raw: As for `segment`.
        labels: An id for each neuron, in the shape of `raw`, or placed in it by an offset. Thin
            runs of 0 are membrane, and wide ones are unlabelled.
        classes: Instead of `labels`, a class from 1 for each painted voxel, and 0 elsewhere.
        class_names: By default membrane, cytoplasm, mitochondrion, synapse, class 5 and so on.
        constraints: Instead of `labels`, answers such as those of `Project.constraints`.
        model: The model to fine-tune on `classes`, to teach `constraints`, or to take features
            from, instead of the bundled one. Otherwise, with `labels`, its boundaries are kept
            and only merging is learnt.
        dictionary: A `Dictionary` or its file, for `wide` to use instead of learning its own.
        mask: As for `segment`. Nothing is learnt where there is no tissue.
        boundaries: With these, no network is trained, and the model will need such a map.
        fragments: An over-segmentation to learn on, instead of a watershed.
        voxel_size: (z, y, x) in nm. By default that of `raw`, and failing that 10 nm.
        progress: Called with each `Report`. It may raise `Cancelled`.
        **options: Those of `emseg train`, such as `minutes=10` and `method="delayed"`.
    """
    started, progress = time.monotonic(), progress or unwatched
    refuse_unknown(options, TRAIN_OPTIONS)
    given = {"labels": labels, "classes": classes, "class_names": class_names, "model": model}
    given |= {"dictionary": dictionary, "boundaries": boundaries, "fragments": fragments}
    given |= {"constraints": constraints}
    named = {name for name in given if given[name] is not None}
    keeps = {"labels", "model"} <= named and options.get("extra_features") != "network"
    method = chosen_method(named, TrainingOptions.pick(options).boundary_method, keeps)
    kept = contents_of(model) if keeps or constraints is not None else None
    own = {"fragments": kept.fragments, "restoration": kept.restoration} if kept else {}
    chosen = TrainOptions.read(method, options, **own)
    require_room(chosen.edges)
    sources = Sources(
        placed(raw, voxel_size),
        mask=mask,
        boundaries=boundaries,
        fragments=fragments,
        constraints=constraints,
    )
    if labels is not None:
        sources, labels = labelled_part(sources, labels, LABELS, progress)
    elif classes is not None:
        sources, classes = labelled_part(sources, classes, CLASSES, progress)
    inputs = checked_inputs(
        sources, chosen, kept.voxel_size if kept else ASSUMED_VOXEL_SIZE, progress
    )
    if kept and constraints is not None:
        return taught_by_answers(inputs, kept, chosen, progress)
    seconds = 60 * chosen.training.minutes * _NETWORK_SHARE_OF_TIME - (time.monotonic() - started)
    setup = training_setup(chosen, inputs.voxel_size, None if kept else model, seconds)
    if dictionary is not None:
        setup = dataclasses.replace(setup, dictionary=centres_for(dictionary, inputs.voxel_size))
    if classes is not None:
        painted = painted_voxels(classes, class_names, inputs.image.shape)
        if inputs.damage is not None:
            painted = painted.within(inputs.damage.mask[...])
            painted.require_two_classes()
        learnt = predictor_class(method).learn_classes(inputs.image[...], painted, setup, progress)
        return class_model(learnt, painted, inputs.voxel_size, chosen)
    truth = matching_ids(labels, LABELS, Extent(inputs.image, inputs.image.shape, RAW), progress)
    truth = through_sections(truth, progress)
    if inputs.damage is not None:
        truth = dense_ids(truth * inputs.damage.mask[...])
    if truth.max() < 2:
        raise InputError("the label volume has one id only; give each neuron an id of its own")
    contents = _from_neurons(Labelled(inputs, truth), kept, setup, chosen, progress)
    source = "kept" if kept else method if boundaries is None else "given by the user"
    summary = _summary(inputs, truth, source, chosen.training.seed, time.monotonic() - started)
    return Model(dataclasses.replace(contents, card=summary + contents.card))


def _from_neurons(
    labelled: Labelled,
    kept: ModelContents | None,
    setup: TrainingSetup,
    options: TrainOptions,
    progress: Progress,
) -> ModelContents:
    """Learn boundaries, unless they are given or `kept`, and then merging."""
    (inputs, truth), merging, device = labelled, options.merging, options.run.device
    if merging.method == "celis":
        require_room_to_learn(inputs, options)
    # Edge classifiers are cross-validated on halves. What is trained just once gets more.
    stored, learns = None, kept is None and inputs.affinities is None
    share = 1 - _HELD_OUT_SHARE if learns or merging.method in ("celis", "3c") else 0.5
    boxes = _cut(truth, inputs.voxel_size, share)
    if kept:
        affinities = predict_boundaries(inputs, kept, options, progress).affinities
    elif inputs.affinities is not None:
        affinities = inputs.affinities[...]
    else:
        taught = unknown_outside(truth, inputs.damage.mask[...]) if inputs.damage else truth
        examples, held_out = (
            [Example(*(np.ascontiguousarray(array[box]) for array in (inputs.image, taught)))]
            for box in boxes
        )
        kind = predictor_class(options.boundary_method)
        predictor = kind.train(examples, held_out, setup, progress)
        affinities = settle(predictor.predict(inputs.image, device=device, progress=progress))
        stored = StoredPredictor(options.boundary_method, *predictor.state())
    seen, unseen = [_part_in(box, inputs, affinities, truth) for box in boxes]
    del affinities
    first, second = (
        _cases_in(part, options.fragments, as_part(progress, "Making examples", i, 2))
        for i, part in enumerate((seen, unseen))
    )
    # The network knows the first part by heart, so thresholds must not be tuned there.
    folds, extra = ([first, second], []) if stored is None else ([second], first)
    bundled = contents_of(None)
    edge_setup = EdgeTrainingSetup(options.edges, merging.sure, options.training.seed, device)
    tuned = tune(folds, extra, (bundled.forest, bundled.second_classifier), edge_setup, progress)
    method = merging.method or (DEFAULT_METHOD if tuned.forest is not None else "mean")
    if AGGLOMERATION_METHODS[method].learned and tuned.forest is None:
        raise InputError(
            "the labels do not show both fragments to merge and fragments to keep apart; "
            "label a larger volume, or use --method mean"
        )
    chosen = {} if merging.threshold is None else {method: merging.threshold}
    contents = ModelContents(
        voxel_size=inputs.voxel_size,
        boundaries=stored,
        fragments=options.fragments,
        forest=tuned.forest,
        second_classifier=tuned.second_classifier,
        method=method,
        thresholds=tuned.thresholds | chosen,
        card=_errors_table(tuned),
        restoration=options.restoration,
    )
    if kept:
        contents = dataclasses.replace(contents, **{name: getattr(kept, name) for name in _KEPT})
    if method == "celis":
        contents = with_energies(contents, first, second, options, progress)
    if method in LINKERS or thick_sections(inputs.voxel_size):
        contents = with_linkers(contents, seen, unseen, options, progress)
    return contents


def labelled_graph(
    inputs: Inputs,
    affinities: np.ndarray,
    truth: np.ndarray,
    options: FragmentOptions,
    progress: Progress,
) -> LabelledGraph:
    """Fragments, their graph, and how they overlap the truth."""
    found = fragments_and_graph(Run.whole(inputs, progress), Maps.of(affinities), options)
    overlap = Overlap.of(found.whole.fragments, truth, counted_voxels(truth))
    return LabelledGraph(found.graph, overlap, found.whole)


def _cut(truth: np.ndarray, voxel_size: Sequence[float], share: float) -> tuple[Box, Box]:
    """Two boxes, the first with `share` of the labelled voxels, cut across the longest side."""
    counts = [np.count_nonzero(truth, axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
    spans = np.array([np.count_nonzero(count) for count in counts])
    if spans.max() < _SHORTEST_SIDE_TO_CUT:
        raise InputError(
            f"the labels span only {describe(spans.tolist())} voxels; label a larger volume"
        )
    axis = int(np.argmax(spans * voxel_size * (spans >= _SHORTEST_SIDE_TO_CUT)))
    labelled = np.flatnonzero(counts[axis])
    at = np.searchsorted(np.cumsum(counts[axis]), share * counts[axis].sum())
    at = int(np.clip(at, labelled[2], labelled[-2]))
    before = (slice(None),) * axis
    return (*before, slice(at)), (*before, slice(at, None))


def _part_in(box: Box, inputs: Inputs, affinities: np.ndarray, truth: np.ndarray) -> Labelled:
    """All within `box`, with the affinities as given ones."""
    part = Inputs(
        np.ascontiguousarray(inputs.image[box]),
        inputs.voxel_size,
        np.ascontiguousarray(affinities[(slice(None), *box)]),
        None if inputs.fragments is None else dense_ids(inputs.fragments[box]),
        lines=inputs.lines,
        tissue=None if inputs.tissue is None else inputs.tissue[box],
    )
    return Labelled(part, truth[box])


def _cases_in(part: Labelled, options: FragmentOptions, progress: Progress) -> list[LabelledGraph]:
    """The part's case, or none if it has nothing to score."""
    assert part.inputs.affinities is not None
    case = labelled_graph(part.inputs, part.inputs.affinities[...], part.truth, options, progress)
    return [case] if len(case.overlap.voxels) else []


def _summary(inputs: Inputs, truth: np.ndarray, source: str, seed: int, seconds: float) -> str:
    return (
        f"Trained in {seconds / 60:.1f} minutes, with seed {seed}, on {truth.max()} "
        f"neurons in {describe(truth.shape)} voxels of {describe(inputs.voxel_size)} nm.\n"
        f"Boundaries: {source}.\n\n"
    )


def _errors_table(tuned: Tuned) -> str:
    return "| method | tuned threshold | held-out VI |\n|---|---|---|\n" + "".join(
        f"| {name} | {tuned.thresholds[name]:.2f} | {error:.3f} |\n"
        for name, error in tuned.errors.items()
    )
