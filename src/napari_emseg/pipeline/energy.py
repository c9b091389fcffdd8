"""Choosing the shape energy to apply."""

from collections.abc import Sequence

from napari_emseg.agglomerate.celis.energies import EnergyModel
from napari_emseg.agglomerate.celis.field import require_room
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import VoxelSize
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import contents_of


def energies_for(
    shape: Sequence[int],
    size: VoxelSize,
    model: ModelContents,
    options: AgglomerationOptions,
    progress: Progress,
) -> EnergyModel:
    """The model's own or else the bundled ones, or `InputError` if they do not fit the volume."""
    if (energies := model.energies) is None:
        notify(progress, "this model has no shape energy, so celis uses the bundled model's")
        energies = contents_of(None).energies
        assert energies is not None
    require_room(shape, size, energies.cell, energies.kinds, options.celis_stride)
    return energies
