"""The public call that evens out flicker: `restore`."""

from typing import Any

import numpy as np

from napari_emseg.core.arrays import as_volume, load
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, Report, notify, unwatched
from napari_emseg.core.volume import describe
from napari_emseg.io.axes import MOST_CHANNELS
from napari_emseg.measure.quality import flicker, niqe_of_planes
from napari_emseg.pipeline.options import RESTORE_OPTIONS, OutputOptions
from napari_emseg.restoration.emisac import restore_into
from napari_emseg.restoration.options import EmisacOptions

_RAW = "the raw volume"
_BYTES_PER_BLOCK = 200
_NOTICEABLE_SHRINKING = 0.95


def restore(raw: Any, *, progress: Progress | None = None, **options: Any) -> np.ndarray:
    """Even out brightness and contrast from section to section, with EMISAC.

    Args:
        raw: A (z, y, x) array or `Volume`, which is read a section at a time. Up to four colours
            may stand on an axis before or after those, and z may be time.
        progress: Called with each `Report`. It may raise `Cancelled`.
        **options: Those of `emseg restore`, such as `restore_block=16`.

    Returns:
        An array of the shape and type of `raw`. Padding and blank sections are as they were.
    """
    refuse_unknown(options, RESTORE_OPTIONS)
    data, progress = as_volume(raw, _RAW).data, progress or unwatched
    emisac, dtype = EmisacOptions.pick(options), np.dtype(data.dtype).newbyteorder("=")
    if len(data.shape) < 3 or 0 in data.shape or dtype.kind not in "uif":
        return load(data, _RAW).copy()  # one section or a mask has no flicker; the rest is refused
    if OutputOptions.pick(options).output_type == "float32":
        dtype = np.dtype(np.float32)
    needed = np.prod(data.shape, dtype=float) * (
        dtype.itemsize + _BYTES_PER_BLOCK / emisac.restore_block**2
    )
    cure = "crop it, or raise --restore-block"
    require_bytes(needed, f"restoring {describe(data.shape)} voxels", cure)
    channels, result = _channels(data), np.empty(data.shape, dtype)
    outputs = [result[channel.key(slice(None))] for channel in channels]
    if (factor := restore_into(channels, outputs, emisac, progress)) < _NOTICEABLE_SHRINKING:
        notify(progress, f"contrast is scaled by {factor:.2f} to fit {dtype} without clipping; "
               "to keep it, use --output-type float32")  # fmt: skip
    return result


def quality_report(raw: Any, restored: np.ndarray, progress: Progress) -> str:
    """Flicker and NIQE before and after, in lines. Of colours, the first is measured."""
    if restored.ndim < 3:
        return "One section has no flicker."
    progress(Report("Measuring the result", 0.0))
    key = _channels(restored)[0].key(slice(None))
    before, after = np.asarray(as_volume(raw, _RAW).data[key]), restored[key]
    figures = {"Flicker": (flicker(before), flicker(after))}
    figures |= {f"NIQE {plane}": pair for plane, pair in niqe_of_planes(before, after).items()}
    return "\n".join(f"{name}: {a:.3g} before, {b:.3g} after" for name, (a, b) in figures.items())


class _Channel:
    """One colour of an array, left unread."""

    def __init__(self, data: Any, axis: int | None, index: int) -> None:
        self._data, self._axis, self._index = data, axis, index
        self.shape = tuple(n for at, n in enumerate(data.shape) if at != axis)

    def key(self, z: int | slice) -> tuple[Any, ...]:
        """Where sections lie in the array."""
        key: list[Any] = [z, slice(None), slice(None)]
        if self._axis is not None:
            key.insert(self._axis, self._index)
        return tuple(key)

    def __getitem__(self, z: int) -> Any:
        return self._data[self.key(z)]


def _channels(data: Any) -> list[_Channel]:
    if len(data.shape) == 3:
        return [_Channel(data, None, 0)]
    axes = [axis for axis in (3, 0) if len(data.shape) == 4 and data.shape[axis] <= MOST_CHANNELS]
    if not axes:
        raise InputError(
            f"{_RAW} has shape {describe(data.shape)}; give z, y, x, "
            f"with at most {MOST_CHANNELS} colours before or after"
        )
    return [_Channel(data, axes[0], index) for index in range(data.shape[axes[0]])]
