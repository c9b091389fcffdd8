"""The crops on which shape energies learn and are tried, none of which its network has seen."""

from functools import cache

import numpy as np

from benchmarks.shared.crops import (
    TISSUES,
    Tissue,
    boxes_of,
    case_in,
    cases_of,
    rescored,
    volumes_of,
)
from napari_emseg.agglomerate.celis.options import CelisOptions, EnergyOptions
from napari_emseg.agglomerate.celis.training import EnergyTrainingSetup

# The general forest has learnt from the last two quarters of this, and not from the first two.
TISSUES["cortex-train-3-half"] = Tissue(
    "cortex-train-3", "cortex-train-3", True, part=np.s_[:, :, 512:]
)
LEARNT = {"medulla": "medulla-sections", "cortex": "cortex-train-3-half"}


def model_for(tissue):
    return TISSUES[LEARNT[tissue]].model


@cache
def learning_cases(tissue):
    name = LEARNT[tissue]
    return [case_in(name, box) for box in boxes_of(volumes_of(name)[0].shape, (1, 2, 2))]


@cache
def test_cases(tissue):
    """Four quarters. Those of medulla have the volume's given fragments."""
    cases = cases_of(f"{tissue}-test", given=tissue == "medulla")
    return [rescored(case, model_for(tissue)) for case in cases]


def setup_for(tissue, seed, **options):
    model, stride = model_for(tissue), CelisOptions().celis_stride
    chosen = EnergyOptions(**options)
    return EnergyTrainingSetup(chosen, model.network, stride, seed, "auto", model.voxel_range)
