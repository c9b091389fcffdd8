"""Give the bundled model a new second edge classifier. Its network and forest stay as they are.

Usage: train_bundled_second_classifier.py WORK

The network's predictions are kept in the folder WORK.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage
from train_bundled_model import VOLUMES, VOXEL_SIZE, case_of, foreign_cases, half, read

from napari_emseg.agglomerate.classifier import learn_forest
from napari_emseg.agglomerate.options import AgglomerationOptions, EdgeOptions
from napari_emseg.agglomerate.second_training import EdgeTrainingSetup
from napari_emseg.agglomerate.tuning import tune_with
from napari_emseg.core.affinities import settle
from napari_emseg.core.arrays import dense_ids
from napari_emseg.core.intensity import standardise
from napari_emseg.core.progress import unwatched
from napari_emseg.model.model import BUNDLED, Model, contents_of
from napari_emseg.pipeline.run import Run
from napari_emseg.training.neurons import DEFAULT_METHOD

VARIANTS = 4


def worn(image, rng):
    """Mild blur and noise, so that the network errs as it does on tissue that it has not seen."""
    blurred = ndimage.gaussian_filter(image, rng.uniform(0, 0.6, 3))
    return standardise(blurred + rng.uniform(0.1, 0.3) * rng.standard_normal(image.shape))


def cases_of(volume, variant, work):
    """For each half of the volume, graphs on our fragments and perhaps on the volume's own."""
    image, path = standardise(read(volume, "raw")), work / f"{volume}-{variant}.npy"
    if variant:
        image = worn(image, np.random.default_rng(variant))
    if not path.exists():
        predictor = contents_of(BUNDLED).predictor
        np.save(path, settle(predictor.predict(image, device="auto", progress=unwatched)))
    affinities, halves = np.load(path), []
    for index in range(2):
        given = [None, dense_ids(half(read(volume, "fragments"), index))][: 2 - variant % 2]
        inputs = [Run(half(image, index), VOXEL_SIZE, fragments=one) for one in given]
        truth = half(read(volume, "labels"), index)
        halves.append([case_of(one, half(affinities, index), truth) for one in inputs])
    return halves


def folds_in(work):
    found = [cases_of(name, variant, work) for name in VOLUMES for variant in range(VARIANTS)]
    return [[case for halves in found for case in halves[index]] for index in range(2)]


def main(work):
    work, contents = Path(work), contents_of(BUNDLED)
    work.mkdir(parents=True, exist_ok=True)
    setup = EdgeTrainingSetup(EdgeOptions(), AgglomerationOptions().sure, 0, "auto")
    folds, extra = folds_in(work), foreign_cases()
    # The model's own forest knows this tissue, and would doubt other edges than it does in use.
    forests = [learn_forest([*other, *extra], "stages", 0, unwatched) for other in folds[::-1]]
    tuned = tune_with(folds, extra, [*forests, contents.forest], None, setup, unwatched)
    print("thresholds", tuned.thresholds, "held-out VI", tuned.errors)
    # Those that it has were tuned on networks that had not seen the tissue, so they stay.
    thresholds = tuned.thresholds | dict(contents.thresholds)
    changes = {
        "second_classifier": tuned.second_classifier,
        "method": DEFAULT_METHOD,
        "thresholds": thresholds,
    }
    Model(dataclasses.replace(contents, **changes)).save(BUNDLED, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
