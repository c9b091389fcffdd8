"""The few windows of a label volume that the checks look at."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.core.arrays import checked_ids, load
from napari_emseg.core.blocks import Box, corner_of, middle_box, moved
from napari_emseg.core.label_habits import without_outside
from napari_emseg.core.lazy import Array

_SECTIONS, _SIDE, _SEARCHED_SIDE, _SEARCH_STRIDE = 6, 384, 2048, 4
_WIDEST_WALL = 9


class Window(NamedTuple):
    """The ids in a (y, x) `box` of section `z`."""

    z: int
    box: Box
    ids: np.ndarray


def windows_of(labels: Array, name: str) -> list[Window]:
    """Windows of one shape, from evenly spread sections, where each has the most borders."""
    among, searched = np.arange(labels.shape[0]), middle_box(labels.shape[1:], _SEARCHED_SIDE)
    if isinstance(labels, np.ndarray):  # it costs little to find the labelled sections
        coarse = labels[:, ::_SEARCH_STRIDE, ::_SEARCH_STRIDE]
        among = np.flatnonzero(coarse.min(axis=(1, 2)) != coarse.max(axis=(1, 2)))
        searched = tuple(slice(0, side) for side in labels.shape[1:])
    places = np.unique(((np.arange(_SECTIONS) + 0.5) * len(among) / _SECTIONS).astype(int))
    windows = []
    for z in among[places[: len(among)]].tolist():
        box = (slice(z, z + 1), *searched)
        ids = without_outside(checked_ids(load(labels[box], name, corner_of(box)), name))[0][0]
        busiest = _busiest(ids)
        windows.append(Window(z, moved(busiest, corner_of(searched)), ids[busiest]))
    return windows


def borders_of(ids: np.ndarray) -> np.ndarray:
    """The pixels of a (y, x) section that touch another id."""
    borders = np.zeros(ids.shape, bool)
    for values, marks in ((ids, borders), (ids.T, borders.T)):
        differ = values[1:] != values[:-1]
        marks[1:] |= differ
        marks[:-1] |= differ
    return borders


def walls_of(ids: np.ndarray) -> np.ndarray:
    """The borders, and the runs of 0 that are thin enough to be membrane."""
    gaps = ids == 0
    wide = ndimage.maximum_filter(ndimage.minimum_filter(gaps, _WIDEST_WALL), _WIDEST_WALL)
    return borders_of(ids) | (gaps & ~wide)


def _busiest(ids: np.ndarray) -> Box:
    rows, columns = (
        [slice(at, at + _SIDE) for at in (*range(0, side - _SIDE, _SIDE // 2), side - _SIDE)]
        if side > _SIDE
        else [slice(0, side)]
        for side in ids.shape
    )
    return max(
        ((y, x) for y in rows for x in columns),
        key=lambda box: borders_of(ids[box][::_SEARCH_STRIDE, ::_SEARCH_STRIDE]).sum(),
    )
