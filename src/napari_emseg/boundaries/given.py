"""Maps of boundaries or mitochondria, and affinities, made elsewhere, in whatever convention."""

from typing import Any

import numpy as np

from napari_emseg.core.affinities import affinities_from_map, settle
from napari_emseg.core.arrays import as_volume, load, load_stack, require_same_shape
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify

_NAME = "the boundary map"


def given_affinities(
    data: Any, image: np.ndarray, membranes: str, channel: int | None, progress: Progress
) -> np.ndarray:
    """Affinities from a map, two complementary maps, or three channels of affinities.

    Args:
        image: The standardised raw volume, with dark membranes.
        membranes: Whether they are "high" or "low" in `data`, or "auto" to guess.
        channel: The channel to use as the map, if `data` has several.
    """
    values = _channels(load(data, _NAME), image.shape)
    if channel is not None:
        if channel >= len(values):
            raise InputError(
                f"{_NAME} has no channel {channel}; give --map-channel 0 to {len(values) - 1}"
            )
        values = values[channel : channel + 1]
    values = _unit_range(values)
    are_classes = len(values) > 1 and np.allclose(values[:, ::2, ::4, ::4].sum(0), 1, atol=0.02)
    if are_classes and len(values) == 2:
        values = values[:1]
    elif are_classes or len(values) not in (1, 3):
        raise InputError(
            f"{_NAME} has {len(values)} channels that are not z, y, x affinities; "
            "name the membranes' one with --map-channel"
        )
    if membranes == "auto":
        membranes = "high" if _membranes_are_high(values.mean(axis=0), image) else "low"
        kind = "affinities" if len(values) == 3 else "a map"
        notify(
            progress,
            f"took the boundaries as {kind} with {membranes} values on membranes; "
            f"if that is wrong, use --map-membranes {'low' if membranes == 'high' else 'high'}",
        )
    if len(values) == 3:
        return settle(1 - values if membranes == "high" else values)
    return settle(affinities_from_map(values[0] if membranes == "high" else 1 - values[0]))


def given_mitochondria(source: Any, shape: tuple[int, ...]) -> np.ndarray:
    """uint8 probabilities from a map of them, from a mask, or from an id for each."""
    name = "the mitochondrion map"
    values = load_stack(as_volume(source, name).data, name)
    require_same_shape(values.shape, name, shape, "the raw volume")
    if values.dtype.kind != "f" and values.max() not in (255, 65535):
        inside, before = values[..., 1:], values[..., :-1]
        flat = np.count_nonzero((inside == before) & (inside > 0))
        if flat >= np.count_nonzero(inside) / 2:  # ids, as probabilities vary from voxel to voxel
            values = values > 0
    return np.rint(255 * _unit_range(values, name)).astype(np.uint8)


def _channels(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`array` as (channel, z, y, x). The raw volume's shape tells which axis is which."""
    if array.ndim == 4 and array.shape[1:] == shape:
        return array
    if array.ndim == 4 and array.shape[:3] == shape:
        channels = np.moveaxis(array, -1, 0)
        return channels[:1] if np.all(channels[:3] == channels[0]) else channels
    if array.ndim == 3 and shape[0] == 1 and array.shape[1:] == shape[1:] and len(array) <= 3:
        return array[:, None]
    if array.ndim == 4 and len(array) <= 4:
        require_same_shape(array.shape[1:], _NAME, shape, "the raw volume")
    stack = load_stack(array, _NAME)
    require_same_shape(stack.shape, _NAME, shape, "the raw volume")
    return stack[None]


def _unit_range(values: np.ndarray, name: str = _NAME) -> np.ndarray:
    low, high = float(values.min()), float(values.max())
    full = next((top for top in (1, 255, 65535) if high <= top * 1.01), None)
    if full is None or low < -0.01 * full:
        raise InputError(f"{name} runs from {low:g} to {high:g}; scale it to 0 to 1, 255 or 65535")
    scaled = values.astype(np.float32, order="C")
    scaled /= full
    return np.clip(scaled, 0, 1, out=scaled)


def _membranes_are_high(values: np.ndarray, image: np.ndarray) -> bool:
    """Membranes are the lesser part of tissue; if the map does not show that, the darker."""
    mean = values.mean()
    if abs(mean - 0.5) > 0.1 or not image.any():
        return bool(mean < 0.5)
    return bool(np.vdot(values - mean, image) < 0)
