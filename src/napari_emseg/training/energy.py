"""Learning the shape energy of a model."""

import dataclasses
from collections.abc import Sequence

from napari_emseg.agglomerate.celis.energies import cell_of
from napari_emseg.agglomerate.celis.field import require_room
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
    from napari_emseg.agglomerate.celis.training import (
        EnergyTrainingSetup,
        train_energies,
        validated,
    )

    if not seen:
        raise InputError("too few voxels are labelled to learn shapes from; label a larger volume")
    network = model.network or contents_of(None).network
    assert network is not None
    seed, device = options.training.seed, options.run.device
    setup = EnergyTrainingSetup(options.energy, network, options.merging.celis_stride, seed, device)
    energies = train_energies(seen, unseen, setup, progress)
    threshold, error = validated(energies, unseen, setup, progress)
    return dataclasses.replace(
        model,
        energies=energies,
        thresholds={"celis": threshold, **model.thresholds},
        card=f"{model.card}| celis | {threshold:.2f} | {error:.3f} |\n",
    )
