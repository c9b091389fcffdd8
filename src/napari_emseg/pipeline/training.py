"""The public call that learns a model from labelled neurons or painted classes: `train`."""

import dataclasses
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_emseg.agglomerate.curves import Case
from napari_emseg.agglomerate.methods import METHODS as AGGLOMERATION_METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.tuning import Tuned, tune
from napari_emseg.boundaries.method import Example
from napari_emseg.core.affinities import settle
from napari_emseg.core.arrays import dense_ids
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, as_part, unwatched
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, describe
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.pipeline.chain import fragments_and_graph
from napari_emseg.pipeline.dictionary import Dictionary, centres_for
from napari_emseg.pipeline.inputs import Inputs, checked_inputs, matching_ids
from napari_emseg.pipeline.lessons import chosen_method, lesson_for, predictor_class
from napari_emseg.pipeline.model import Model, Parts, StoredPredictor, parts_of
from napari_emseg.pipeline.options import TRAIN_OPTIONS, RunOptions, TrainingOptions
from napari_emseg.pipeline.painted import class_model, painted_voxels

DEFAULT_METHOD = "standard"
_HELD_OUT_SHARE = 0.25
_NETWORK_SHARE_OF_TIME = 0.9
_SHORTEST_SIDE_TO_CUT = 16


def train(
    raw: Any,
    labels: Any = None,
    *,
    classes: Any = None,
    class_names: Sequence[str] | None = None,
    model: Model | str | os.PathLike[str] | None = None,
    dictionary: Dictionary | str | os.PathLike[str] | None = None,
    boundaries: Any = None,
    fragments: Any = None,
    voxel_size: Sequence[float] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Model:
    """Learn to find membranes, to judge boundaries between fragments, and where to stop merging.

    A quarter of the volume is held out from the network, to pick its best state and to tune the
    thresholds on. From painted `classes`, only the first of the three is learnt.

    Args:
        raw: As for `segment`.
        labels: An id for each neuron, in the shape of `raw`. Thin runs of 0 are membrane, and
            wide ones are unlabelled.
        classes: Instead of `labels`, a class from 1 for each painted voxel, and 0 elsewhere.
        class_names: By default membrane, cytoplasm, mitochondrion, synapse, class 5 and so on.
        model: The network to fine-tune on `classes`, or to take features from, instead of the
            bundled one.
        dictionary: A `Dictionary` or its file, for `wide` to use instead of learning its own.
        boundaries: With these, no network is trained, and the model will need such a map.
        fragments: An over-segmentation to learn on, instead of a watershed.
        voxel_size: (z, y, x) in nm. By default that of `raw`, and failing that 10 nm.
        progress: Called with each `Report`. It may raise `Cancelled`.
        **options: Those of `emseg train`, such as `minutes=10` and `method="delayed"`.
    """
    started, progress = time.monotonic(), progress or unwatched
    refuse_unknown(options, TRAIN_OPTIONS)
    training, merging = TrainingOptions.pick(options), AgglomerationOptions.pick(options)
    cutting, device = FragmentOptions.pick(options), RunOptions.pick(options).device
    given = {"labels": labels, "classes": classes, "class_names": class_names, "model": model}
    given |= {"dictionary": dictionary, "boundaries": boundaries, "fragments": fragments}
    finder = chosen_method({name for name in given if given[name] is not None}, options)
    inputs = checked_inputs(
        raw, boundaries, fragments, voxel_size, ASSUMED_VOXEL_SIZE, options, progress
    )
    seconds = 60 * training.minutes * _NETWORK_SHARE_OF_TIME - (time.monotonic() - started)
    lesson = lesson_for(finder, inputs.voxel_size, model, seconds, options)
    if dictionary is not None:
        lesson = dataclasses.replace(lesson, dictionary=centres_for(dictionary, inputs.voxel_size))
    if classes is not None:
        painted = painted_voxels(classes, class_names, inputs.image.shape)
        learnt = predictor_class(finder).learn_classes(inputs.image, painted, lesson, progress)
        return class_model(finder, learnt, painted, inputs.voxel_size, options)
    truth = matching_ids(labels, "the label volume", inputs.image.shape)
    if truth.max() < 2:
        raise InputError("the label volume has one id only; give each neuron an id of its own")
    stored = None
    if inputs.affinities is None:
        seen, unseen = _cut(truth, inputs.voxel_size, 1 - _HELD_OUT_SHARE)
        examples, held_out = (
            [Example(*(np.ascontiguousarray(array[box]) for array in (inputs.image, truth)))]
            for box in (seen, unseen)
        )
        predictor = predictor_class(finder).train(examples, held_out, lesson, progress)
        affinities = settle(predictor.predict(inputs.image, device=device, progress=progress))
        stored, boxes = StoredPredictor(finder, *predictor.state()), [seen, unseen]
    else:
        affinities, boxes = inputs.affinities, list(_cut(truth, inputs.voxel_size, 0.5))
    first, second = (
        _cases_in(
            box, inputs, affinities, truth, cutting, as_part(progress, "Making examples", i, 2)
        )
        for i, box in enumerate(boxes)
    )
    # The network knows the first part by heart, so thresholds must not be judged there.
    folds, extra = ([first, second], []) if stored is None else ([second], first)
    tuned = tune(folds, extra, parts_of(None).forest, training.seed, progress)
    method = merging.method or (DEFAULT_METHOD if tuned.forest is not None else "mean")
    if AGGLOMERATION_METHODS[method].learned and tuned.forest is None:
        raise InputError(
            "the labels do not show both fragments to merge and fragments to keep apart; "
            "label a larger volume, or use --method mean"
        )
    chosen = {} if merging.threshold is None else {method: merging.threshold}
    parts = Parts(
        voxel_size=inputs.voxel_size,
        boundaries=stored,
        fragments=cutting,
        forest=tuned.forest,
        method=method,
        thresholds=tuned.thresholds | chosen,
        card=_card(inputs, truth, finder, training.seed, tuned, time.monotonic() - started),
    )
    return Model(parts)


def labelled_case(
    inputs: Inputs,
    affinities: np.ndarray,
    truth: np.ndarray,
    options: FragmentOptions,
    progress: Progress,
) -> Case:
    """Fragments, their graph, and how they overlap the truth."""
    fragments, graph = fragments_and_graph(inputs, affinities, options, progress)
    return Case(graph, Overlap.of(fragments, truth, counted_voxels(truth)))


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


def _cases_in(
    box: Box,
    inputs: Inputs,
    affinities: np.ndarray,
    truth: np.ndarray,
    options: FragmentOptions,
    progress: Progress,
) -> list[Case]:
    """The case within `box`, or none if the box has nothing to score."""
    part = Inputs(
        np.ascontiguousarray(inputs.image[box]),
        inputs.voxel_size,
        fragments=None if inputs.fragments is None else dense_ids(inputs.fragments[box]),
    )
    within = np.ascontiguousarray(affinities[(slice(None), *box)])
    case = labelled_case(part, within, truth[box], options, progress)
    return [case] if len(case.overlap.voxels) else []


def _card(
    inputs: Inputs, truth: np.ndarray, method: str, seed: int, tuned: Tuned, seconds: float
) -> str:
    source = method if inputs.affinities is None else "given by the user"
    rows = "".join(
        f"| {name} | {tuned.thresholds[name]:.2f} | {error:.3f} |\n"
        for name, error in tuned.errors.items()
    )
    return (
        f"Trained in {seconds / 60:.1f} minutes, with seed {seed}, on {truth.max()} "
        f"neurons in {describe(truth.shape)} voxels of {describe(inputs.voxel_size)} nm.\n"
        f"Boundaries: {source}.\n\n"
        f"| method | tuned threshold | held-out VI |\n|---|---|---|\n{rows}"
    )
