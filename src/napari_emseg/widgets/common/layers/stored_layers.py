"""Volumes as layers. A large one stays in its file, or at its address, until it is on screen."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer
from numpy.typing import DTypeLike

from napari_emseg.core.arrays import load, load_labels
from napari_emseg.core.blocks import Box, covering, grown, relative, scaled, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Cropped, LazyArray, samples_of
from napari_emseg.core.memory import require_memory
from napari_emseg.core.volume import Volume
from napari_emseg.io.volumes.kinds import looks_like_labels
from napari_emseg.io.volumes.stored import Contents
from napari_emseg.io.volumes.streaming import chunks_of
from napari_emseg.widgets.common.layers.colours import colours_of_labels
from napari_emseg.widgets.common.layers.views import View
from napari_emseg.widgets.common.layers.volumes import (
    LayerData,
    axis_names,
    placement_of,
    read_from,
)

LOADED_BYTES = 2**29
"""Up to this a volume is loaded, so that it can be painted and turned at once."""
_COLOURED_VOXELS = 2**25
"""Finding which labels touch would hold up the opening of more by over a second."""
_WIDE_SECTION = 4096**2
_KEPT_BYTES = 2**28
_WIDEST_FETCHED = 1024**2
"""napari reads a whole section of the coarsest level, for its thumbnail."""


def layer_data(
    volume: Volume,
    name: str,
    *,
    labels: bool | None = None,
    coarser: Sequence[LazyArray] = (),
    far: bool = False,
    **look: Any,
) -> LayerData:
    """A volume as napari takes it. Unless `labels` says, its values and name decide the kind.

    Args:
        far: It is at an address, so it is left unread whatever its size.
    """
    data, keywords = volume.data, {"name": name, **placement_of(volume), **look}
    keywords["axis_labels"] = axis_names(len(data.shape))
    wide = far or (bool(coarser) and math.prod(data.shape[-2:]) > _WIDE_SECTION)
    if isinstance(data, LazyArray) and (wide or data.size * data.dtype.itemsize > LOADED_BYTES):
        if looks_like_labels(data, name) if labels is None else labels:
            ids = data.dtype if data.dtype.kind in "ui" else np.uint64
            # napari cannot pick an id from a multiscale layer.
            return *_unread(data, coarser if wide else (), ids, keywords), "labels"
        keywords = {"rgb": False, "contrast_limits": _limits(data)} | keywords
        return *_unread(data, coarser, data.dtype, keywords), "image"
    data = load(data, name)
    if labels is None:
        labels = looks_like_labels(data, name) and data.min() >= 0
        labels = labels and (data.dtype.kind != "f" or np.array_equal(data, np.floor(data)))
    if labels and data.ndim <= 3:
        data = load_labels(data, name)
        if data.size <= _COLOURED_VOXELS:
            keywords = {"colormap": colours_of_labels(data).colormap(data.dtype)} | keywords
        return data, keywords, "labels"
    return data, keywords | {"rgb": False}, "image"


def address_layer(contents: Contents) -> LayerData:
    """Where even the coarsest level is too wide to fetch, stripes stand in for a distant view."""
    volume, address = contents.volume, contents.levels[0].source.path
    levels: list[LazyArray] = [*contents.levels]
    while math.prod((shape := levels[-1].shape)[-2:]) > _WIDEST_FETCHED:
        levels.append(_Stripes((*shape[:-2], *(-(-n // 2) for n in shape[-2:])), volume.data.dtype))
    name = address.name or contents.name
    labels = False if contents.labels is None and volume.data.dtype == np.uint8 else contents.labels
    look: dict[str, Any] = {"metadata": read_from(address), "coarser": levels[1:]}
    return with_contents(layer_data(volume, name, labels=labels, far=True, **look), contents)


def with_contents(layer: LayerData, contents: Contents) -> LayerData:
    """`layer`. If it is unread, `contents_under` will know what it was opened from."""
    finest = layer[0][0] if isinstance(layer[0], list) else layer[0]
    if isinstance(finest, FileView) and finest.snapshot() is contents.levels[0]:
        finest.contents = contents
    return layer


def contents_under(layer: Layer | None) -> Contents | None:
    """Of a layer that is read from a file or an address as it comes on screen."""
    finest = layer and (layer.data[0] if layer.multiscale else layer.data)
    return finest.contents if isinstance(finest, FileView) else None


def lacks_overview(layer: LayerData) -> bool:
    """Whether it shows stripes from afar."""
    return isinstance(layer[0], list) and isinstance(layer[0][-1].snapshot(), _Stripes)


def _unread(
    data: LazyArray, coarser: Sequence[LazyArray], dtype: DTypeLike, keywords: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    levels = [data]
    for level in coarser:
        if level.ndim == data.ndim and level.size < levels[-1].size:  # as napari demands
            levels.append(level)
    if len(levels) == 1:
        return FileView(data, dtype), keywords | {"multiscale": False}
    return [_LevelView(level, dtype) for level in levels], keywords | {"multiscale": True}


def _limits(data: LazyArray) -> tuple[float, float]:
    """Left to itself, napari would read whole sections to find these."""
    if data.dtype == np.uint8:
        return 0, 255
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples_of(data)])
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 0)
    return low, high if high > low else low + 1


class FileView(View):
    """A lazy array as `dtype`. The chunks last decoded are kept, for the next sections in them."""

    def __init__(self, stored: LazyArray, dtype: DTypeLike) -> None:
        super().__init__(stored.shape, dtype)
        self._stored, self._kept = stored, _Kept(stored, dtype)
        self.contents: Contents | None = None

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._kept[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        raise InputError(
            "this layer is read from its file and cannot be painted",
            "to edit it, start a project in the Proofread dock",
        )

    @property
    def origins(self) -> list[LazyArray]:
        """What no output may replace."""
        return [self._stored]

    def __deepcopy__(self, memo: object) -> Any:
        return type(self)(self._stored, self.dtype)

    def snapshot(self) -> LazyArray:
        return self._stored


class _LevelView(FileView):
    """napari cuts out the view through all sections, and only then one. So a box stays unread."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and all(
            isinstance(k, slice) and k.step in (None, 1) for k in key
        ):
            return Cropped(self._kept, self._kept.bounds_of(key)[0])
        return super().__getitem__(key)


class _Stripes(LazyArray):
    def read(self, box: Box) -> np.ndarray:
        y, x = np.ogrid[box[-2], box[-1]]
        return np.broadcast_to(64 + 32 * ((y + x) // 32 % 2), shape_of(box)).astype(self.dtype)


class _Kept(LazyArray):
    def __init__(self, stored: LazyArray, dtype: DTypeLike) -> None:
        super().__init__(stored.shape, dtype)
        self._stored, self._chunks = stored, chunks_of(stored)
        self._last: tuple[Box, np.ndarray] | None = None

    def read(self, box: Box) -> np.ndarray:
        last = self._last  # napari may slice on another thread
        if last is None or not _holds(last[0], box):
            whole = grown(scaled(covering(box, self._chunks), self._chunks), 0, self.shape)
            if math.prod(shape_of(whole)) * self.dtype.itemsize > _KEPT_BYTES:
                require_memory(shape_of(box), self.dtype.itemsize, "showing")  # as in 3D
                return self._stored.read(box).astype(self.dtype, copy=False)
            last = self._last = whole, self._stored.read(whole)
        return last[1][relative(box, last[0])].astype(self.dtype)


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
