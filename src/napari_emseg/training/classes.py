"""From painted classes to a model."""

from collections.abc import Sequence

import numpy as np

from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.boundaries.classes import MOST_CLASSES, Painted, checked_names, usual_names
from napari_emseg.boundaries.method import ClassPredictor
from napari_emseg.core.arrays import RAW, as_volume, load_labels, require_same_shape
from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import VoxelSize, describe
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.model.model import Model, contents_of
from napari_emseg.training.options import TrainOptions

# Strokes name no neurons, so nothing can be tuned on them. These did best with simulated ones.
_METHOD = "standard"
_THRESHOLDS = {"mean": 0.65, "standard": 0.65, "delayed": 0.35}
# Sections that are classified one by one leave gaps in a membrane, so merging must stop sooner.
_ZERNIKE_THRESHOLDS = {"mean": 0.4, "standard": 0.35, "delayed": 0.25, "context": 0.25}
CLASSES = "the class volume"


def painted_voxels(classes: object, names: Sequence[str] | None, shape: Sequence[int]) -> Painted:
    """The painted voxels of a volume of classes, checked against the raw volume's `shape`."""
    ids = load_labels(as_volume(classes, CLASSES).data, CLASSES)
    require_same_shape(ids.shape, CLASSES, shape, RAW)
    highest = int(ids.max())
    if highest > MOST_CLASSES:
        raise InputError(
            f"{CLASSES} holds ids up to {highest}; number the classes 1 to {MOST_CLASSES}, "
            "with 0 for unpainted, or give neurons as LABELS"
        )
    names = usual_names(highest) if names is None else checked_names(names)
    if len(names) < highest:
        raise InputError(
            f"{CLASSES} holds class {highest}, and only {len(names)} are named; "
            "give --class-names one name for each"
        )
    voxels = np.flatnonzero(ids)
    painted = Painted(voxels, ids.ravel()[voxels].astype(np.uint8) - 1, names)
    painted.require_two_classes()
    return painted


def class_model(
    predictor: ClassPredictor,
    painted: Painted,
    voxel_size: VoxelSize,
    options: TrainOptions,
) -> Model:
    """An ordinary model around `predictor`, with the bundled model's edge classifier."""
    method, merging = options.boundary_method, options.merging
    merge_by = merging.method or _METHOD
    usual = {merge_by: METHODS[merge_by].usual_threshold}
    chosen = {} if merging.threshold is None else {merge_by: merging.threshold}
    rows = "".join(
        f"| {number} | {name.replace('|', '&#124;')} | {count:,} |\n"
        for number, (name, count) in enumerate(zip(painted.names, painted.counts(), strict=True), 1)
    )
    contents = ModelContents(
        voxel_size=voxel_size,
        boundaries=StoredPredictor(method, *predictor.state()),
        classes=painted.names,
        fragments=options.fragments,
        restoration=options.restoration,
        forest=contents_of(None).forest,
        method=merge_by,
        thresholds=usual | (_ZERNIKE_THRESHOLDS if method == "zernike" else _THRESHOLDS) | chosen,
        card=f"Trained with {method} on painted classes, in voxels of {describe(voxel_size)} nm.\n"
        "The edge classifier is the bundled model's, and the thresholds are not tuned.\n\n"
        f"| id | class | painted voxels |\n|---|---|---|\n{rows}",
    )
    return Model(contents)
