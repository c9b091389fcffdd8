"""Maps of boundaries or mitochondria, and affinities, made elsewhere, in whatever convention."""

from typing import NamedTuple, Self

import numpy as np

from napari_emseg.core.affinities import affinities_from_map, settle
from napari_emseg.core.arrays import RAW, load, load_stack, require_same_shape
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, notify

BOUNDARIES, MITOCHONDRIA = "the boundary map", "the mitochondrion map"


_USUAL_TOPS = (1, 255, 65535)
_TOPS = sorted((*_USUAL_TOPS, 100, 1000, 1023, 4095, 10_000, 16_383, 32_767))
_STRAY_SHARE, _OVERSHOOT, _MOST_CLASSES = 0.001, 0.2, 8


class Stated(NamedTuple):
    """What the user says of a map.

    Attributes:
        membranes: Whether they are "high" or "low" in it, or "auto" to guess.
        channel: The one to use, if there are several.
        top: The value that means 1.
    """

    membranes: str
    channel: int | None
    top: float | None


class Convention(NamedTuple):
    """How to read a boundary map: its `channels`, the values that mean 0 and 1, and its sense."""

    channels: slice
    zero: float
    full: float
    membranes_high: bool

    @classmethod
    def guess(
        cls,
        sample: np.ndarray,
        extremes: np.ndarray,
        image: np.ndarray,
        stated: Stated,
        progress: Progress,
    ) -> Self:
        """The convention of one map, two complementary maps, or three channels of affinities.

        Args:
            sample: (channel, voxel), some or all of the map's voxels within the tissue.
            extremes: (channel, 2), the lowest and highest values of the whole.
            image: The same voxels of the standardised raw volume, with dark membranes.
        """
        membranes, channel, top = stated
        if channel is not None and channel >= len(sample):
            raise InputError(
                f"{BOUNDARIES} has no channel {channel}",
                ("give ", Setting("map_channel"), f" 0 to {len(sample) - 1}"),
            )
        channels = slice(None) if channel is None else slice(channel, channel + 1)
        zero, full = (0, top) if top else _range_of(sample[channels], extremes[channels])
        values = _unit_range(sample[channels], full, zero)
        are_classes = len(values) > 1 and np.mean(np.abs(values.sum(0) - 1) <= 0.02) > 0.99
        if are_classes and len(values) == 2:
            channels, values = slice(1), values[:1]
        elif are_classes or len(values) not in (1, 3):
            raise InputError(
                f"{BOUNDARIES} has {len(values)} channels that are not z, y, x affinities",
                ("name the membranes' one with ", Setting("map_channel")),
            )
        span = f"from {zero:g} to {full:g}"
        if membranes == "auto":
            membranes = "high" if _membranes_are_high(values.mean(axis=0), image) else "low"
            kind = "affinities" if len(values) == 3 else "a map"
            notify(
                progress,
                f"took the boundaries as {kind} {span}, with {membranes} values on membranes",
                (
                    "if that is wrong, use ",
                    Setting("map_membranes", "low" if membranes == "high" else "high"),
                ),
            )
        low, high = extremes[channels].min(), extremes[channels].max()
        clipped = low < zero - 0.01 * full or high > 1.01 * full
        if not top and (clipped or full not in _USUAL_TOPS):
            others = (
                f", and clipped its few values beyond, which reach {high if high > full else low:g}"
            )
            notify(
                progress,
                f"took {BOUNDARIES} to run {span}{others * bool(clipped)}",
                ("if that is wrong, use ", Setting("map_top")),
            )
        return cls(channels, zero, full, membranes == "high")

    def affinities(self, values: np.ndarray) -> np.ndarray:
        """Those of any (channel, z, y, x) part of the map."""
        values = _unit_range(values[self.channels], self.full, self.zero)
        if len(values) == 3:
            return settle(1 - values if self.membranes_high else values)
        return settle(affinities_from_map(values[0] if self.membranes_high else 1 - values[0]))


def flatness(values: np.ndarray) -> np.ndarray:
    """How many voxels above 0 equal the one before along x, and how many there are."""
    inside, before = values[..., 1:], values[..., :-1]
    return np.array([np.count_nonzero((inside == before) & (inside > 0)), np.count_nonzero(inside)])


def full_mitochondrion(dtype: np.dtype, extremes: np.ndarray, flat: np.ndarray) -> int:
    """The value from which a voxel is surely one. Ids are flat, and probabilities are not."""
    are_ids = dtype.kind != "f" and extremes.max() not in (255, 65535) and flat[0] >= flat[1] / 2
    return 1 if are_ids else _full_value(extremes, MITOCHONDRIA)


def mitochondrion_bytes(values: np.ndarray, full: int) -> np.ndarray:
    """Any part of the map as uint8 probabilities."""
    return np.rint(255 * _unit_range(values, full)).astype(np.uint8)


def extremes_of(values: np.ndarray) -> np.ndarray:
    """(channel, 2): the lowest and highest values of a volume, which may have channels."""
    channels = values if values.ndim > 3 else values[None]
    return np.array([(channel.min(), channel.max()) for channel in channels], float)


def as_channels(data: Array, shape: tuple[int, ...]) -> np.ndarray:
    """A map as (channel, z, y, x). The raw volume's shape tells which axis is which."""
    array = load(data, BOUNDARIES)
    if array.ndim == 4 and array.shape[1:] == shape:
        return array
    if array.ndim == 4 and array.shape[:3] == shape:
        channels = np.moveaxis(array, -1, 0)
        return channels[:1] if np.all(channels[:3] == channels[0]) else channels
    if array.ndim == 3 and shape[0] == 1 and array.shape[1:] == shape[1:] and len(array) <= 3:
        return array[:, None]
    if array.ndim == 4 and len(array) <= 4:
        require_same_shape(array.shape[1:], BOUNDARIES, shape, RAW)
    stack = load_stack(array, BOUNDARIES)
    require_same_shape(stack.shape, BOUNDARIES, shape, RAW)
    return stack[None]


def _range_of(sample: np.ndarray, extremes: np.ndarray) -> tuple[float, float]:
    """The values that mean 0 and 1, judged from the bulk, so that a few strays change nothing."""
    some = sample[:, :: sample.shape[1] // 300_000 * 2 + 1].astype(np.float64)
    low, high = np.quantile(some, [_STRAY_SHARE, 1 - _STRAY_SHARE], method="nearest").tolist()
    if low == high:  # then the strays are all that it says
        low, high = float(extremes.min()), float(extremes.max())
    if 1 < high <= _MOST_CLASSES and low < high and np.array_equal(some, np.rint(some)):
        if len(levels := np.unique(some.clip(low, high))) == 2:
            return low, high
        raise InputError(
            f"{BOUNDARIES} holds {len(levels)} whole numbers, as classes would",
            ("give a map of membranes alone, or its highest value with ", Setting("map_top")),
        )
    slack = {top: 1 + (_OVERSHOOT if top in _USUAL_TOPS else 0.01) for top in _TOPS}
    full = next((float(top) for top in _TOPS if high <= top * slack[top]), high)
    if full not in _USUAL_TOPS and high < full / 2:
        full = high
    if low < -_OVERSHOOT * full:
        raise InputError(
            f"{BOUNDARIES} runs from {low:g} to {high:g}", "scale it to run from 0 to 1"
        )
    return 0, full


def _full_value(extremes: np.ndarray, name: str) -> int:
    low, high = float(extremes.min()), float(extremes.max())
    full = next((top for top in _USUAL_TOPS if high <= top * 1.01), None)
    if full is None or low < -0.01 * full:
        raise InputError(
            f"{name} runs from {low:g} to {high:g}", "scale it to 0 to 1, 255 or 65535"
        )
    return full


def _unit_range(values: np.ndarray, full: float, zero: float = 0) -> np.ndarray:
    scaled = values.astype(np.float32, order="C")
    if zero:
        scaled -= zero
    scaled /= full - zero
    return np.clip(scaled, 0, 1, out=scaled)


def _membranes_are_high(values: np.ndarray, image: np.ndarray) -> bool:
    """Membranes are the lesser part of tissue; if the map does not show that, the darker."""
    mean = values.mean()
    if abs(mean - 0.5) > 0.1 or not image.any():
        return bool(mean < 0.5)
    return bool(np.vdot(values - mean, image) < 0)
