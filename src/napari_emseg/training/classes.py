"""From painted classes to a model."""

import dataclasses
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import ndimage

from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.boundaries.classes import MOST_CLASSES, Painted, checked_names, usual_names
from napari_emseg.boundaries.method import ClassPredictor
from napari_emseg.core.arrays import RAW, as_volume, load_labels, require_same_shape
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import VoxelSize, describe
from napari_emseg.measure.labels.check import Reference
from napari_emseg.measure.labels.sample import windows_of
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.model.model import Model, contents_of
from napari_emseg.training.options import TrainOptions

UNTESTED = (
    "strokes name no neurons, so the new model may segment worse than the bundled one",
    "look at the results of both",
)
# Nothing can be tuned on strokes. With no guide, a membrane has gaps, so merging must stop sooner.
_UNGUIDED_THRESHOLDS = {"mean": 0.4, "standard": 0.45, "delayed": 0.35, "context": 0.35}
CLASSES = "the class volume"
_AROUND, _FEWEST_TO_JUDGE, _CLEAR_GREY = 4, 20, 0.4


def painted_voxels(classes: object, names: Sequence[str] | None, shape: Sequence[int]) -> Painted:
    """The painted voxels of a volume of classes, checked against the raw volume's `shape`."""
    ids = load_labels(as_volume(classes, CLASSES).data, CLASSES)
    require_same_shape(ids.shape, CLASSES, shape, RAW)
    highest = int(ids.max())
    if highest > MOST_CLASSES:
        raise InputError(
            f"{CLASSES} holds ids up to {highest}",
            f"number the classes 1 to {MOST_CLASSES}, with 0 for unpainted, or give neurons as "
            "LABELS",
        )
    names = usual_names(highest) if names is None else checked_names(names)
    if len(names) < highest:
        raise InputError(
            f"{CLASSES} holds class {highest}, and only {len(names)} are named",
            ("give ", Setting("class_names"), " one name for each"),
        )
    voxels = np.flatnonzero(ids)
    painted = Painted(voxels, ids.ravel()[voxels].astype(np.uint8) - 1, names)
    painted.require_two_classes()
    return painted


def require_right_classes(painted: Painted, image: Array, named: bool) -> None:
    """Raise `InputError` if the classes do not lie on the standardised `image`, or are not `named`
    and plainly not in the usual order.
    """
    ids = np.zeros(image.shape, np.uint8)
    ids.ravel()[painted.voxels] = painted.classes + 1
    if not (windows := windows_of(ids, CLASSES)):
        return
    Reference(image, RAW).require_fit(windows, CLASSES, _first_against_others)
    if named:
        return
    greys = np.stack([image[(window.z, *window.box)] for window in windows])
    seen = np.stack([window.ids for window in windows])
    lines = ndimage.gaussian_filter(greys, _AROUND, axes=(1, 2)) - greys
    found = [id for id in range(1, 4) if np.count_nonzero(seen == id) >= _FEWEST_TO_JUDGE]
    grey, line = ({id: values[seen == id].mean() for id in found} for values in (greys, lines))
    for id in found if 1 in found else ():
        is_line = line[id] > max(2 * line[1], line[1] + _CLEAR_GREY)
        # A third class may be anything, so it counts only beside a class 2 that is dark.
        is_pale = 2 in found and grey[id] > grey[2] + _CLEAR_GREY
        if is_line or (is_pale and (id == 1 or grey[2] < -_CLEAR_GREY)):
            like = "membrane than class 1" if is_line else "cytoplasm than class 2"
            raise InputError(
                f"in {CLASSES}, class {id} looks more like {like} does",
                ("say what each class is, in their order, with ", Setting("class_names")),
            )


def _first_against_others(ids: np.ndarray) -> np.ndarray:
    """With a sum of 0, so that an image's grey under the strokes counts, and not their outline."""
    first, others = ids == 1, ids > 1
    return first * others.sum() - others * first.sum()


def class_model(
    predictor: ClassPredictor,
    painted: Painted,
    voxel_size: VoxelSize,
    options: TrainOptions,
) -> Model:
    """An ordinary model around `predictor`, with the bundled model's edge classifier."""
    method, merging = options.boundary_method, options.merging
    general = contents_of(None).with_network(general=True)
    merge_by, guided = merging.method or general.method, options.training.guide == "network"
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
        forest=general.forest,
        guide=_network_alone(general) if guided else None,
        method=merge_by,
        thresholds=usual | dict(general.thresholds if guided else _UNGUIDED_THRESHOLDS) | chosen,
        card=f"Trained with {method} on painted classes, in voxels of {describe(voxel_size)} nm.\n"
        + "Its membranes are blended with those of the bundled general network.\n" * guided
        + "The edge classifier is the bundled model's, and the thresholds are not tuned.\n\n"
        f"| id | class | painted voxels |\n|---|---|---|\n{rows}",
    )
    return Model(contents)


@cache
def _network_alone(model: ModelContents) -> ModelContents:
    """It is kept, so that the models of one stroke after another share one predictor."""
    return dataclasses.replace(model, forest=None, learnt={}, card="")
