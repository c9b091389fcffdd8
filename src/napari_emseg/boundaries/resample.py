"""Taking a volume to the voxel size that a model knows, and its affinities back."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_emseg.core.progress import Progress, notify
from napari_emseg.core.volume import describe

NEAR_ENOUGH = 1.15
_TOO_FAR = 6.0


def shape_for_model(
    shape: Sequence[int], voxel_size: Sequence[float], trained: Sequence[float], progress: Progress
) -> tuple[int, ...]:
    """The shape at which the model should see a volume, with a notice if that is not its own."""
    zooms = [
        size / known if n > 1 else 1.0
        for n, size, known in zip(shape, voxel_size, trained, strict=True)
    ]
    misfits = [max(zoom, 1 / zoom) for zoom in zooms]
    difference = f"voxels are {describe(voxel_size)} nm and the model's {describe(trained)} nm"
    if max(misfits) > _TOO_FAR:
        notify(
            progress,
            f"{difference}, too far apart to resample; check --voxel-size, or train a model",
        )
        return tuple(shape)
    if max(misfits) > NEAR_ENOUGH:
        notify(
            progress, f"{difference}, so the volume is resampled; a model trained on it does better"
        )
    return tuple(
        max(round(n * zoom), 1) if misfit > NEAR_ENOUGH else n
        for n, zoom, misfit in zip(shape, zooms, misfits, strict=True)
    )


def resample_image(image: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Linear resampling, smoothed first along each axis that shrinks."""
    for axis in np.argsort(np.divide(shape, image.shape)):
        step = image.shape[axis] / shape[axis]
        if step > 1:
            image = ndimage.gaussian_filter1d(image, (step - 1) / 2, axis)
        if step != 1:
            image = _interpolate(image, axis, (np.arange(shape[axis]) + 0.5) * step - 0.5)
    return np.ascontiguousarray(image)


def resample_affinities(affinities: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Affinities on another grid. A long edge is as weak as the weakest short one along it."""
    result = np.empty((3, *shape), np.float32)
    for channel, values in enumerate(affinities):
        for axis in np.argsort(np.divide(shape, values.shape)):
            step = values.shape[axis] / shape[axis]
            if step == 1:
                continue
            places = (np.arange(shape[axis]) + 0.5) * step - 0.5
            if axis == channel:
                span = max(round(step), 1)
                values = ndimage.minimum_filter1d(values, span, axis, mode="nearest")
                # Edge i lies between voxels i - 1 and i; an even window sits half a voxel early.
                places = np.arange(shape[axis]) * step + (0.5 if span % 2 == 0 else 0)
            values = _interpolate(values, axis, places)
        result[channel] = values
    return result


def _interpolate(array: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    last = array.shape[axis] - 1
    places = np.clip(places, 0, last)
    below = places.astype(int)
    share = np.expand_dims((places - below).astype(np.float32), [a for a in range(3) if a != axis])
    result = array.take(below, axis) * (1 - share)
    result += array.take(np.minimum(below + 1, last), axis) * share
    return result
