"""Give each half of the bundled model a new shape energy, for `celis`. All else stays as it is.

Usage: train_bundled_energy.py [TISSUE ...], of medulla and cortex.

An energy must know how its network errs, so it learns from tissue that the network has not seen.
Run it before train_networks.py, whose fly network learns from that tissue.
"""

import dataclasses
import sys
from pathlib import Path

from train_bundled_model import foreign_cases

from napari_emseg.agglomerate.celis.training import train_energies
from napari_emseg.core.progress import unwatched
from napari_emseg.model.model import BUNDLED, GENERAL, Model, contents_of

sys.path.append(str(Path(__file__).resolve().parents[1]))
from benchmarks.shared.energy_crops import learning_cases, setup_for

FILES = {"medulla": BUNDLED, "cortex": GENERAL}
START = "standard"
# Tuned on held-out quarters of the training tissue, after the surest merges of standard.
THRESHOLDS = {"medulla": 0.3, "cortex": 0.5}


def with_new_energy(tissue):
    contents, cases = contents_of(FILES[tissue]), learning_cases(tissue)
    if tissue == "medulla":  # other models borrow this energy, so it also learns ilastik's map
        cases = [*cases, foreign_cases()[0]]
    energies = train_energies(cases, [], setup_for(tissue, seed=0), unwatched).energies
    return dataclasses.replace(
        contents,
        # With the very arrays of this copy of the network, the file holds them only once.
        learnt={
            **contents.learnt,
            "celis": dataclasses.replace(energies, network=contents.network, start=START),
        },
        thresholds={**contents.thresholds, "celis": THRESHOLDS[tissue]},
    )


if __name__ == "__main__":
    for tissue in sys.argv[1:] or FILES:
        Model(with_new_energy(tissue)).save(FILES[tissue], overwrite=True)
