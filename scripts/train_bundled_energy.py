"""Give the bundled model a new shape energy, for `celis`. All else in it stays as it is.

Usage: train_bundled_energy.py WORK, with the folder of train_bundled_second_classifier.py.
"""

import dataclasses
import sys
from pathlib import Path

from train_bundled_model import foreign_cases
from train_bundled_second_classifier import folds_in

from napari_emseg.agglomerate.celis.options import EnergyOptions
from napari_emseg.agglomerate.celis.training import EnergyTrainingSetup, train_energies
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.progress import unwatched
from napari_emseg.model.model import BUNDLED, Model, contents_of

ROUNDS = 32


def main(work):
    work, contents = Path(work), contents_of(BUNDLED)
    work.mkdir(parents=True, exist_ok=True)
    cases = [case for fold in (*folds_in(work), foreign_cases()) for case in fold]
    options, stride = EnergyOptions(energy_rounds=ROUNDS), AgglomerationOptions().celis_stride
    energies = train_energies(
        cases, [], EnergyTrainingSetup(options, contents.network, stride, 0, "auto"), unwatched
    )
    thresholds = {**contents.thresholds, "celis": METHODS["celis"].usual_threshold}
    contents = dataclasses.replace(contents, energies=energies, thresholds=thresholds)
    Model(contents).save(BUNDLED, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
