"""Applying a model's boundary method, at the voxel size that it knows."""

import dataclasses

import numpy as np

from napari_emseg.boundaries.classes import boundary_channels, mitochondrion_channels
from napari_emseg.boundaries.method import PREDICTING, Prediction
from napari_emseg.boundaries.resample import resample_affinities, resample_image, shape_for_model
from napari_emseg.core.affinities import affinities_from_map, settle
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import Progress, Report
from napari_emseg.pipeline.inputs import BYTES_PER_VOXEL, Inputs
from napari_emseg.pipeline.model import Parts


def find_boundaries(inputs: Inputs, model: Parts, device: str, progress: Progress) -> Prediction:
    """The given affinities, or the model's with any uint8 mitochondria, on the image's own grid."""
    if inputs.affinities is not None:
        return Prediction(inputs.affinities, complete=True)
    if model.classes:
        found = _from_classes(inputs, model, device, progress)
    else:
        found = Prediction(_affinities(inputs, model, device, progress), complete=True)
    settle(found.affinities)
    progress(Report(PREDICTING, 1.0, preview=found))
    return found


def find_classes(inputs: Inputs, model: Parts, device: str, progress: Progress) -> np.ndarray:
    """The probabilities, (class, z, y, x), of a model of classes."""
    seen = _as_the_model_sees(inputs, model, progress)
    for shape in (seen.shape, inputs.image.shape):
        require_memory(
            shape, 8 * len(model.classes) + 8, f"finding {len(model.classes)} classes in"
        )
    found = model.predictor.classify(seen, device=device, progress=progress)
    if seen is inputs.image:
        return found
    return np.stack([resample_image(channel, inputs.image.shape) for channel in found])


def _from_classes(inputs: Inputs, model: Parts, device: str, progress: Progress) -> Prediction:
    taught = [
        name * bool(was) for name, was in zip(model.classes, model.predictor.taught, strict=True)
    ]
    walls, organelles = boundary_channels(taught), mitochondrion_channels(taught)
    if not walls:
        raise InputError(
            "this model was shown no class named membrane, so it cannot part neurons; "
            "paint one and train again, or use another model"
        )
    found = find_classes(inputs, model, device, progress)
    affinities = affinities_from_map(np.minimum(found[walls].sum(axis=0), 1))
    if not organelles:
        return Prediction(affinities, True)
    return Prediction(
        affinities, True, np.rint(255 * found[organelles].sum(axis=0)).astype(np.uint8)
    )


def _affinities(inputs: Inputs, model: Parts, device: str, progress: Progress) -> np.ndarray:
    seen = _as_the_model_sees(inputs, model, progress)
    if seen is inputs.image:
        return model.predictor.predict(seen, device=device, progress=progress)

    def without_tiles(report: Report) -> None:  # they lie on the other grid
        progress(dataclasses.replace(report, preview=None))

    affinities = model.predictor.predict(seen, device=device, progress=without_tiles)
    return resample_affinities(affinities, inputs.image.shape)


def _as_the_model_sees(inputs: Inputs, model: Parts, progress: Progress) -> np.ndarray:
    progress(Report("Loading the model", 0.0))
    image, known = inputs.image, model.voxel_size
    if model.predictor.by_section:
        known = (inputs.voxel_size[0], *known[1:])
    shape = shape_for_model(image.shape, inputs.voxel_size, known, progress)
    require_memory(shape, BYTES_PER_VOXEL / 2, "resampling to")
    return image if shape == image.shape else resample_image(image, shape)
