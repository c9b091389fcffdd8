"""From the arguments of `train` to a boundary method, and what it is to be told."""

import os
from collections.abc import Mapping, Set
from pkgutil import resolve_name
from typing import Any

from napari_emseg.boundaries.method import TrainingSetup
from napari_emseg.boundaries.methods import METHODS
from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import VoxelSize
from napari_emseg.model.model import Model, contents_of
from napari_emseg.pipeline.options import RunOptions
from napari_emseg.training.options import TrainingOptions

ONE_SOURCE = (
    "there must be one thing to learn from; give either LABELS or --classes or --constraints"
)


def chosen_method(given: Set[str], options: Mapping[str, Any]) -> str:
    """The boundary method, or `InputError` if the `given` arguments do not go together."""
    painted = "classes" in given
    usual = "wide" if "dictionary" in given else "filters" if painted else "convnet"
    method = TrainingOptions.pick(options).boundary_method or usual
    if len(given & {"labels", "classes", "constraints"}) != 1:
        raise InputError(ONE_SOURCE)
    if "constraints" in given and (options.get("boundary_method") or "dictionary" in given):
        raise InputError("answers teach only merging; drop --boundary-method and --dictionary")
    if painted and given & {"boundaries", "fragments"}:
        raise InputError("classes are learnt from raw EM alone; drop --boundaries and --fragments")
    if painted and not METHODS[method].learns_classes:
        raise InputError(f"{method} learns from neurons only; give LABELS, or another method")
    if not painted and "class_names" in given:
        raise InputError("there are class names but no classes; give --classes, or drop the names")
    if keeps_boundaries(given, options) and (
        options.get("boundary_method") or given & {"boundaries", "dictionary"}
    ):
        raise InputError(
            "with LABELS, a model keeps its own boundaries; drop --model, or the other source"
        )
    if "dictionary" in given and (method != "wide" or "boundaries" in given):
        raise InputError("only wide uses a dictionary; train with it, or drop --dictionary")
    METHODS[method].options.pick(options)
    return method


def keeps_boundaries(given: Set[str], options: Mapping[str, Any]) -> bool:
    """Whether only merging is to be learnt, on the boundaries that the given model finds."""
    return {"labels", "model"} <= given and options.get("extra_features") != "network"


def predictor_class(method: str) -> Any:
    """The class of a boundary method."""
    return resolve_name(METHODS[method].predictor)


def training_setup(
    method: str,
    voxel_size: VoxelSize,
    model: Model | str | os.PathLike[str] | None,
    seconds: float,
    options: Mapping[str, Any],
) -> TrainingSetup:
    """What a boundary `method` needs to know of the arguments of `train`."""
    start = contents_of(model).network
    if start is None:
        raise InputError(
            "the model to start from is no convnet that was trained on neurons; "
            "choose one that is, or the bundled one"
        )
    return TrainingSetup(
        voxel_size=voxel_size,
        options=METHODS[method].options.pick(options),
        seconds=max(seconds, 0.1),
        seed=TrainingOptions.pick(options).seed,
        device=RunOptions.pick(options).device,
        start=start,
    )
