"""Synaptic terminals as voxels of a volume, for scoring it and for a project."""

import os

import numpy as np

from napari_emseg.core.blocks import corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.label_habits import WithoutOutside
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import Cutout, SharedBox
from napari_emseg.core.progress import Progress, notify, pass_on
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, Volume
from napari_emseg.io.tables.origins import (
    DATASET,
    VOLUME,
    first_voxel,
    origin_of,
    usual_origin,
    voxels_holding,
)
from napari_emseg.io.tables.synapses import Frame, Terminals, read_terminals
from napari_emseg.measure.nri import SynapseScores, with_nri
from napari_emseg.measure.scores import Scores
from napari_emseg.pipeline.options import SynapseOptions

_MOST_IN_A_VOXEL = 4


def terminals_in(
    name: str | os.PathLike[str] | Frame, place: Volume, options: SynapseOptions, progress: Progress
) -> np.ndarray:
    """A file's terminals, as voxels of the volume `place`."""
    return in_voxels(read_terminals(name), name, place, options, progress)


def in_voxels(
    terminals: Terminals, name: object, place: Volume, options: SynapseOptions, progress: Progress
) -> np.ndarray:
    """The terminals of the file `name`, as voxels of the volume `place`."""
    pass_on(progress, *terminals.notices)
    points, shape = terminals.points, (1, *place.data.shape)[-3:]
    if terminals.in_nm:
        if place.voxel_size is None:
            raise InputError(
                f"{name} gives places in nm, and the labels have no voxel size",
                "give them one, or give the synapses in voxels",
            )
        offset = 0 if options.synapse_origin == VOLUME else np.array(place.offset)
        points = (points - offset) / place.voxel_size
    voxels = voxels_holding(points, from_corners=terminals.origin == DATASET)
    if _MOST_IN_A_VOXEL * len(np.unique(voxels, axis=0)) < len(np.unique(points, axis=0)):
        raise InputError(
            f"the sites in {name} crowd into a few voxels, so they may be in another unit",
            "name it in the columns, as in x (um)",
        )
    is_upwards = (options.synapse_y or terminals.y_runs) == "up"
    if is_upwards and isinstance(place, Cutout):
        raise InputError(
            f"y counts up from the last row in {name}, and a box does not tell which row that is",
            "use the whole volume",
        )
    first, usual = (
        first_voxel(place.voxel_size, place.offset),
        usual_origin(terminals.origin, place),
    )
    if first.any() and not terminals.in_nm:
        origin = options.synapse_origin or origin_of(voxels, first, shape, usual)
        start = f"the labels' offset is z, y, x = {', '.join(f'{n:.0f}' for n in first)} voxels"
        if origin is None:
            raise InputError(
                f"{start}, and the voxels in {name} fit both with it and without it",
                (
                    "if they count from the labels' first voxel, use ",
                    Setting("synapse_origin", VOLUME),
                    ", and otherwise ",
                    Setting("synapse_origin", DATASET),
                ),
            )
        if not options.synapse_origin and origin != usual:
            whence = "the labels' first voxel" if origin == VOLUME else "the dataset's origin"
            notify(progress, f"{start}, and the sites in {name} are taken to count from {whence}")
        voxels -= first * (origin == DATASET)
    if is_upwards:
        voxels[:, 1] = shape[1] - 1 - voxels[:, 1]
    return voxels


def require_no_reading(options: SynapseOptions) -> None:
    """For plain voxels, which are taken as they are."""
    if given := [name for name, value in vars(options).items() if value is not None]:
        raise InputError(
            (Setting(given[0]), " is for a file of synapses"), "give one, or leave it out"
        )


def with_synapses(
    scores: Scores,
    labels: Array,
    truth: Array,
    synapses: object,
    place: Volume,
    shared: SharedBox,
    progress: Progress,
) -> SynapseScores:
    """`scores` with the NRI of terminals, which are checked here, in the `shared` box."""
    try:
        voxels = np.asarray(synapses, float)
        usable = voxels.ndim > 1 and voxels.shape[-1] == 3 and np.isfinite(voxels).all()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError("the synapses are not rows of z, y, x", "give such voxels, or a file")
    size = place.voxel_size or ASSUMED_VOXEL_SIZE
    voxels = voxels_holding(voxels.reshape(-1, 3)) - corner_of(shared.in_second)
    return with_nri(scores, labels, WithoutOutside(truth), voxels, size, progress)
