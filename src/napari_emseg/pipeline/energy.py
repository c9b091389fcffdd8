"""The shape energy of a model: choosing one to apply, and learning a new one."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from napari_emseg.agglomerate.celis.energies import Energies, cell_of
from napari_emseg.agglomerate.celis.field import require_room
from napari_emseg.agglomerate.celis.options import EnergyOptions
from napari_emseg.agglomerate.examples import Case
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import names_in
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import VoxelSize
from napari_emseg.pipeline.inputs import Inputs
from napari_emseg.pipeline.model import parts_of
from napari_emseg.pipeline.options import RunOptions, SeedOptions
from napari_emseg.pipeline.parts import Parts


def energies_for(
    shape: Sequence[int],
    size: VoxelSize,
    model: Parts,
    options: AgglomerationOptions,
    progress: Progress,
) -> Energies:
    """The model's own or else the bundled ones, or `InputError` if they do not fit the volume."""
    if (energies := model.energies) is None:
        notify(progress, "this model has no shape energy, so celis uses the bundled model's")
        energies = parts_of(None).energies
        assert energies is not None
    require_room(shape, size, energies.cell, energies.kinds, options.celis_stride)
    return energies


def require_room_to_learn(inputs: Inputs, options: Mapping[str, Any]) -> None:
    """Raise `InputError` before anything else is trained, if the descriptors would not fit."""
    names, size = names_in(EnergyOptions.pick(options).descriptors), inputs.voxel_size
    stride = AgglomerationOptions.pick(options).celis_stride
    require_room(inputs.image.shape, size, cell_of(size), names, stride)


def with_energies(
    model: Parts,
    seen: Sequence[Case],
    unseen: Sequence[Case],
    options: Mapping[str, Any],
    progress: Progress,
) -> Parts:
    """`model` with an energy learnt from `seen`, and the VI of celis on `unseen` in its card."""
    from napari_emseg.agglomerate.celis.training import Course, train_energies, validated

    if not seen:
        raise InputError("too few voxels are labelled to learn shapes from; label a larger volume")
    merging, network = AgglomerationOptions.pick(options), model.network or parts_of(None).network
    assert network is not None
    seed, device = SeedOptions.pick(options).seed, RunOptions.pick(options).device
    course = Course(EnergyOptions.pick(options), network, merging.celis_stride, seed, device)
    energies = train_energies(seen, unseen, course, progress)
    threshold, error = validated(energies, unseen, course, progress)
    return dataclasses.replace(
        model,
        energies=energies,
        thresholds={"celis": threshold, **model.thresholds},
        card=f"{model.card}| celis | {threshold:.2f} | {error:.3f} |\n",
    )
