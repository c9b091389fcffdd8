"""From neurons that are labelled in 3D to a model."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.methods import METHODS as AGGLOMERATION_METHODS
from napari_emseg.agglomerate.second_training import EdgeTrainingSetup
from napari_emseg.agglomerate.tuning import Tuned, tune
from napari_emseg.boundaries.labels import unknown_outside
from napari_emseg.boundaries.method import Example, TrainingSetup
from napari_emseg.core.affinities import settle
from napari_emseg.core.arrays import dense_ids
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Message, Setting, as_flag
from napari_emseg.core.progress import Progress, as_part, pass_on
from napari_emseg.core.volume import describe
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.model.model import contents_of, voxel_method
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run
from napari_emseg.training.boundaries import predictor_class
from napari_emseg.training.comparison import (
    bundled_for,
    error_of,
    neurons_by,
    rival_for,
    tell_worse_than_in_use,
    worse_than_bundled,
)
from napari_emseg.training.options import TrainOptions
from napari_emseg.training.voxel_methods import Labelled, with_voxel_methods

DEFAULT_METHOD = "standard"
_HELD_OUT_SHARE = 0.25
_SHORTEST_SIDE_TO_CUT = 16
_CLEARLY_WORSE_BITS = 0.05
_KEPT = ("voxel_size", "voxel_range", "boundaries", "classes", "guide", "learnt")
_FOR_CONTEXT = Message(
    "the edge classifiers take the borders of mitochondria for membrane, so they suit only context"
)
_NO_MITOCHONDRIA = Message(
    "no mitochondria are known, so context takes the classifiers and threshold of delayed",
    ("to train for it, give ", Setting("mitochondria"), ", or a model in which they are painted"),
)


def from_neurons(
    labelled: Labelled,
    kept: ModelContents | None,
    setup: TrainingSetup,
    options: TrainOptions,
    progress: Progress,
    in_use: ModelContents | None = None,
) -> ModelContents:
    """Learn boundaries, unless they are given or `kept`, and then merging."""
    (run, truth), merging, device = labelled, options.merging, options.run.device
    named = merging.method or DEFAULT_METHOD
    if of_voxels := voxel_method(contents_of(None), named, options, device):
        of_voxels.check(run.shape, run.voxel_size, training=True)
    # Edge classifiers are cross-validated on halves. What is trained just once gets more.
    stored, learns = None, kept is None and run.affinities is None
    share = 1 - _HELD_OUT_SHARE if learns or AGGLOMERATION_METHODS[named].stored_as else 0.5
    boxes = _cut(truth, run.voxel_size, share)
    if kept:
        found = predict_boundaries(run, kept, options, progress)
        affinities = found.affinities
        if run.mitochondria is None:
            run = dataclasses.replace(run, mitochondria=found.mitochondria)
        del found
    elif run.affinities is not None:
        affinities = run.affinities[...]
    else:
        taught = truth
        if run.damage is not None:
            taught = unknown_outside(truth, run.damage.aligned(run.damage.mask)[...])
        examples, held_out = (
            [Example(*(np.ascontiguousarray(array[box]) for array in (run.image, taught)))]
            for box in boxes
        )
        kind = predictor_class(options.boundary_method)
        predictor = kind.train(examples, held_out, setup, progress)
        affinities = settle(predictor.predict(run.image, device=device, progress=progress))
        stored = StoredPredictor(options.boundary_method, *predictor.state())
    seen, unseen = [_part_in(box, run, affinities, truth) for box in boxes]
    del affinities
    first, second = (
        _cases_in(
            part, options.fragments, as_part(progress, "Making examples", i, 2, notices=False)
        )
        for i, part in enumerate((seen, unseen))
    )
    # The network knows the first part by heart, so thresholds must not be tuned there.
    folds, extra = ([first, second], []) if stored is None else ([second], first)
    bundled = bundled_for(run, options.run)
    seed = options.training.seed
    edge_setup = EdgeTrainingSetup(options.edges, merging.sure, seed, device, merging)
    tuned = tune(folds, extra, (bundled.forest, bundled.second_classifier), edge_setup, progress)
    method = merging.method or (DEFAULT_METHOD if tuned.forest is not None else "mean")
    if AGGLOMERATION_METHODS[method].learned and tuned.forest is None:
        raise InputError(
            "the labels do not show both fragments to merge and fragments to keep apart",
            ("label a larger volume, or use ", Setting("method", "mean")),
        )
    chosen = {} if merging.threshold is None else {method: merging.threshold}
    contents = ModelContents(
        voxel_size=run.voxel_size,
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
    if (error := tuned.errors.get(method, min(tuned.errors.values(), default=None))) is not None:
        parts = [(boxes[1], second), *[(boxes[0], first)] * (stored is None)]
        tried = [box for box, cases in parts if cases]
        row = _compared(error, bundled, in_use, labelled, tried, options, progress)
        contents = dataclasses.replace(contents, card=contents.card + row)
    if method == "context":
        note = _NO_MITOCHONDRIA if run.mitochondria is None else _FOR_CONTEXT
        pass_on(progress, note)
        contents = dataclasses.replace(
            contents, card=f"Note: {note.worded(as_flag)}.\n\n{contents.card}"
        )
    return with_voxel_methods(contents, seen, unseen, options, progress)


def _compared(
    error: float,
    bundled: ModelContents,
    in_use: ModelContents | None,
    labelled: Labelled,
    boxes: Sequence[Box],
    options: TrainOptions,
    progress: Progress,
) -> str:
    """The card's row for the bundled model, in the `boxes` on which the new one has `error`."""
    parts = [_part_in(box, labelled.run, labelled.run.affinities, labelled.truth) for box in boxes]

    def error_by(model: ModelContents) -> float:
        found = ((neurons_by(model, part.run, options.run, progress), part) for part in parts)
        return float(np.mean([error_of(neurons, part.truth) for neurons, part in found]))

    other = error_by(bundled)
    if rival := rival_for(labelled.run, in_use, options.run):
        theirs = other if in_use is contents_of(None) else error_by(rival)
        if error > theirs + _CLEARLY_WORSE_BITS:
            tell_worse_than_in_use(f"a VI of {error:.2f}", f"{theirs:.2f}", progress)
    if error > other + _CLEARLY_WORSE_BITS:
        worse_than_bundled(f"a VI of {error:.2f}", f"{other:.2f}").tell(progress)
    return f"| the bundled model | {bundled.thresholds[bundled.method]:.2f} | {other:.3f} |\n"


def _cut(truth: np.ndarray, voxel_size: Sequence[float], share: float) -> tuple[Box, Box]:
    """Two boxes, the first with `share` of the labelled voxels, cut across the longest side."""
    counts = [np.count_nonzero(truth, axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
    spans = np.array([np.count_nonzero(count) for count in counts])
    if spans.max() < _SHORTEST_SIDE_TO_CUT:
        raise InputError(
            f"the labels span only {describe(spans.tolist())} voxels", "label a larger volume"
        )
    axis = int(np.argmax(spans * voxel_size * (spans >= _SHORTEST_SIDE_TO_CUT)))
    labelled = np.flatnonzero(counts[axis])
    at = np.searchsorted(np.cumsum(counts[axis]), share * counts[axis].sum())
    at = int(np.clip(at, labelled[2], labelled[-2]))
    before = (slice(None),) * axis
    return (*before, slice(at)), (*before, slice(at, None))


def _part_in(box: Box, run: Run, affinities: Array | None, truth: np.ndarray) -> Labelled:
    """All within `box`, with the affinities as given ones."""
    fragments = None if run.fragments is None else dense_ids(run.fragments[box])
    part = Run(
        np.ascontiguousarray(run.image[box]),
        run.voxel_size,
        None if affinities is None else np.ascontiguousarray(affinities[(slice(None), *box)]),
        fragments=fragments,
        mitochondria=None if run.mitochondria is None else run.mitochondria[box],
        lined=None if run.lined is None else fragments,
        tissue=None if run.tissue is None else run.tissue[box],
    )
    return Labelled(part, truth[box])


def _cases_in(part: Labelled, options: FragmentOptions, progress: Progress) -> list[LabelledGraph]:
    """The part's case, or none if it has nothing to score."""
    case = part.case(options, progress)
    return [case] if len(case.overlap.voxels) else []


def _errors_table(tuned: Tuned) -> str:
    return "| method | tuned threshold | held-out VI |\n|---|---|---|\n" + "".join(
        f"| {name} | {tuned.thresholds[name]:.2f} | {error:.3f} |\n"
        for name, error in tuned.errors.items()
    )
