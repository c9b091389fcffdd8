"""Applying a model's boundary method, at the voxel size that it knows."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from napari_emseg.boundaries.classes import boundary_channels, guided, mitochondrion_channels
from napari_emseg.boundaries.method import PREDICTING, BoundaryPredictor, Prediction
from napari_emseg.boundaries.resample import Regridding, Resampled, resample_image, shape_for_model
from napari_emseg.core.affinities import affinities_from_map, settle
from napari_emseg.core.blocks import Box, shape_of, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import Progress, Report, as_part, silent
from napari_emseg.core.volume import Volume, VoxelSize
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.options import PRESET_VIEWS, ChainOptions, PresetOptions
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.preparing import BYTES_PER_VOXEL

_Predictor = TypeVar("_Predictor", bound=BoundaryPredictor)


def predict_boundaries(
    run: Run,
    model: ModelContents,
    options: ChainOptions,
    progress: Progress,
    box: Box | None = None,
) -> Prediction:
    """The given affinities, or the model's with any uint8 mitochondria, on the image's own grid.

    Args:
        box: The part that the model is to predict, in which case the image may be lazy. The
            edges that lead out of the box are not valid.
    """
    if run.affinities is not None:
        return Prediction(run.affinities[(..., *(box or ()))], complete=True)
    if model.classes:
        found = _from_classes(run, model, options, progress, box)
    else:
        found = Prediction(_affinities(run, model, options, progress, box), complete=True)
    settle(found.affinities)
    progress(Report(PREDICTING, 1.0, preview=found))
    return found


def predict_classes(
    run: Run,
    model: ModelContents,
    options: ChainOptions,
    progress: Progress,
    box: Box | None = None,
) -> np.ndarray:
    """The probabilities, (class, z, y, x), of a model of classes."""
    seen, back, part = _as_the_model_sees(run, model, progress, box)
    for held in (back.needed, back.box):
        count = len(model.classes)
        require_memory(shape_of(held), 8 * count + 8, f"finding {count} classes in")
    predictor = _under(options.preset, model.class_predictor)
    found = predictor.classify(seen, device=options.run.device, progress=progress, box=part)
    return found if seen is run.image else np.stack([back.image(channel) for channel in found])


def bytes_per_voxel(raw: Volume, model: ModelContents) -> float:
    """What the chain needs on the whole volume, with any resampling and classes."""
    shape, size = (1, 1, 1, *(raw.data.shape or ()))[-3:], raw.voxel_size or model.voxel_size
    seen = shape_for_model(shape, size, model.working_size(size), silent)
    zoom = max(math.prod(seen) / max(math.prod(shape), 1), 1)
    own = max(BYTES_PER_VOXEL, zoom * max(BYTES_PER_VOXEL / 2, 8 * len(model.classes) + 8))
    return max(own, bytes_per_voxel(raw, model.guide)) if model.guide else own


def shape_seen(
    shape: Sequence[int], size: VoxelSize, model: ModelContents, progress: Progress
) -> tuple[int, ...]:
    """A volume's shape at the model's voxel size."""
    known = model.working_size(size)
    if model.predictor.by_section:
        known = (size[0], *known[1:])
    return shape_for_model(shape, size, known, progress)


def taught_classes(model: ModelContents) -> list[str]:
    """Each class's name, or "" if none of it was painted."""
    return [
        name * bool(was)
        for name, was in zip(model.classes, model.class_predictor.taught, strict=True)
    ]


def _under(preset: PresetOptions, predictor: _Predictor) -> _Predictor:
    """The predictor, with the preset's count of mirror images if it looks at any."""
    if (views := PRESET_VIEWS.get(preset.preset)) and hasattr(predictor, "views"):
        return dataclasses.replace(predictor, views=views)  # type: ignore[type-var]
    return predictor


def _from_classes(
    run: Run,
    model: ModelContents,
    options: ChainOptions,
    progress: Progress,
    box: Box | None,
) -> Prediction:
    taught = taught_classes(model)
    walls, organelles = boundary_channels(taught), mitochondrion_channels(taught)
    if not walls:
        raise InputError(
            "this model was shown no class named membrane, so it cannot part neurons",
            "paint one and train again, or use another model",
        )
    found = predict_classes(run, model, options, progress, box)
    affinities = affinities_from_map(np.minimum(found[walls].sum(axis=0), 1))
    share = np.rint(255 * found[organelles].sum(axis=0)).astype(np.uint8) if organelles else None
    del found
    if model.guide is not None:
        part = as_part(progress, PREDICTING, 0, 1, notices=False)
        network = _affinities(run, model.guide, options, part, box)
        affinities = guided(affinities, network, model.predictor.by_section)
    return Prediction(affinities, True, share)


def _affinities(
    run: Run,
    model: ModelContents,
    options: ChainOptions,
    progress: Progress,
    box: Box | None,
) -> np.ndarray:
    seen, back, part = _as_the_model_sees(run, model, progress, box)
    predictor = _under(options.preset, model.predictor)
    predict = partial(predictor.predict, seen, device=options.run.device, box=part)
    if seen is run.image:
        return predict(progress=progress)

    def without_tiles(report: Report) -> None:  # they lie on the other grid
        progress(dataclasses.replace(report, preview=None))

    return back.affinities(predict(progress=without_tiles))


def _as_the_model_sees(
    run: Run, model: ModelContents, progress: Progress, box: Box | None
) -> tuple[Array, Regridding, Box | None]:
    """The image, the way back from its grid, and the box to predict there. None is all of it."""
    progress(Report("Loading the model", 0.0))
    image, shape = run.image, shape_seen(run.image.shape, run.voxel_size, model, progress)
    back = Regridding(shape, image.shape, box or whole(image.shape))
    require_memory(shape_of(back.needed), BYTES_PER_VOXEL / 2, "resampling to")
    if isinstance(image, np.ndarray) and back.box == whole(image.shape):
        return image if shape == image.shape else resample_image(image, shape), back, None
    return image if shape == image.shape else Resampled(image, shape), back, back.needed
