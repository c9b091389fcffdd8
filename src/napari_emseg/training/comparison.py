"""A new model beside others, on labels that it did not learn from."""

import dataclasses

import numpy as np

from napari_emseg.core.messages import Kind
from napari_emseg.core.progress import Progress, as_part, notify, silent
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.choice import choose
from napari_emseg.pipeline.options import ChainOptions, RunOptions
from napari_emseg.pipeline.quality import QualityWarning, Remedy
from napari_emseg.pipeline.run import Run

STAGE = "Comparing with other models"


def suited_to(
    run: Run, model: ModelContents, options: RunOptions, progress: Progress
) -> ModelContents:
    """`model`, with the network that `segment` would use."""
    dark, predicting = dataclasses.replace(options, membranes="dark"), run.affinities is None
    return choose(model, run.image, run.voxel_size, dark, progress, predicting=predicting)[0]


def bundled_for(run: Run, options: RunOptions) -> ModelContents:
    """The same, of the bundled model."""
    return suited_to(run, contents_of(None), options, silent)


def rival_for(run: Run, in_use: ModelContents | None, options: RunOptions) -> ModelContents | None:
    """The same, of the model in use, if there is one and it can segment the run."""
    if in_use is None or (in_use.boundaries is None and run.affinities is None):
        return None
    return suited_to(run, in_use, options, silent)


def neurons_by(
    model: ModelContents, run: Run, options: RunOptions, progress: Progress
) -> np.ndarray:
    """What `model` finds with its own settings."""
    run = run.watched_by(as_part(progress, STAGE, 0, 1, notices=False))
    return run_chain(run, model, ChainOptions(run=options, fragments=model.fragments)).labels()[...]


def error_of(neurons: np.ndarray, truth: np.ndarray) -> float:
    """VI, in bits."""
    return float(sum(split_and_merge(Overlap.of(neurons, truth, counted_voxels(truth)))))


def tell_worse_than_in_use(own: str, in_use: str, progress: Progress) -> None:
    """From the two models' scores, in words."""
    cause = f"on held-out labels the new model has {own}, and the one in use {in_use}"
    notify(progress, cause, kind=Kind.WORSE_MODEL)


def worse_than_bundled(own: str, bundled: str) -> QualityWarning:
    """From the two models' scores, in words."""
    return QualityWarning(
        f"on held-out labels the new model has {own}, and the bundled one {bundled}",
        "use the bundled model, or train for longer on more labels",
        Remedy.USE_BUNDLED,
    )
