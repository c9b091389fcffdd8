"""Learning the shape energy of a model."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from napari_emseg.agglomerate.celis.energies import cell_of
from napari_emseg.agglomerate.celis.field import require_room
from napari_emseg.agglomerate.curves import best_threshold, error_curve
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import names_in
from napari_emseg.core.progress import Progress
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.inputs import Inputs
from napari_emseg.training.options import TrainOptions


def require_room_to_learn(inputs: Inputs, options: TrainOptions) -> None:
    """Raise `InputError` before anything else is trained, if the descriptors would not fit."""
    names, size = names_in(options.energy.descriptors), inputs.voxel_size
    stride = options.merging.celis_stride
    require_room(inputs.image.shape, size, cell_of(size), names, stride)


def with_energies(
    model: ModelContents,
    seen: Sequence[LabelledGraph],
    unseen: Sequence[LabelledGraph],
    options: TrainOptions,
    progress: Progress,
) -> ModelContents:
    """`model` with an energy learnt from `seen`, and the VI of celis on `unseen` in its card."""
    from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy  # these need torch
    from napari_emseg.agglomerate.celis.training import EnergyTrainingSetup, train_energies

    if not seen:
        raise InputError(
            "too few voxels are labelled to learn shapes from", "label a larger volume"
        )
    # The forest has learnt from `unseen`, so by default the energy is tried there without it.
    chosen = options.merging.celis_start
    merging = model.agglomeration(options.merging.updated({"celis_start": chosen or "fragments"}))
    own, device = model if model.network else contents_of(None), options.run.device
    assert own.network is not None
    stride, seed = merging.celis_stride, options.training.seed
    setup = EnergyTrainingSetup(options.energy, own.network, stride, seed, device, own.voxel_range)
    energies, untaught = train_energies(seen, unseen, setup, progress)
    curves = []
    for case in unseen:
        assert case.volumes is not None
        global_energy = GlobalEnergy.of(
            case.volumes, case.graph, untaught, stride, device, progress
        )
        errors = error_curve(case, model.forest, merging, progress, global_energy)
        curves.append(np.sum(list(errors), axis=1))
    threshold, error = best_threshold(curves, sum(c.graph.node_count for c in unseen), "celis")
    return dataclasses.replace(
        model,
        energies=dataclasses.replace(energies, start=chosen or "standard"),
        thresholds={"celis": threshold, **model.thresholds},
        card=f"{model.card}| celis | {threshold:.2f} | {error:.3f} |\n",
    )
