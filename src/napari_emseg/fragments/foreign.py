"""Fragments from other tools, which may have lines of 0 between them, or reuse their ids."""

from collections.abc import Iterable

import numpy as np
from bioimage_cpp import segmentation
from scipy import ndimage

from napari_emseg.core.arrays import checked_ids
from napari_emseg.core.blocks import Box, grown, relative
from napari_emseg.core.label_habits import without_outside
from napari_emseg.core.lazy import Array, LazyArray

_WIDEST_LINE = 8
_LEAST_HOLE = (3, _WIDEST_LINE + 1, _WIDEST_LINE + 1)


def have_lines(samples: Iterable[np.ndarray]) -> bool:
    """Whether, within sections, neighbours are more often parted by a thin 0 than they touch."""
    touching = parted = 0
    for rows in (turned for ids in samples for turned in (ids, ids.swapaxes(1, 2))):
        flat = rows.ravel()
        places = np.flatnonzero(flat)
        change = (flat[places[1:]] != flat[places[:-1]]) & (np.diff(places // rows.shape[2]) == 0)
        gaps = np.diff(places)[change] - 1
        touching += int(np.count_nonzero(gaps == 0))
        parted += int(np.count_nonzero((gaps > 0) & (gaps <= _WIDEST_LINE)))
    return parted > touching


class Mended(LazyArray):
    """Given ids with 0 for "outside". With `by_section`, no id is in two sections."""

    def __init__(self, given: Array, name: str, by_section: bool) -> None:
        super().__init__(given.shape, np.uint64)
        self._given, self._name, self._by_section = given, name, by_section

    def read(self, box: Box) -> np.ndarray:
        ids = without_outside(checked_ids(self._given[box], self._name))[0].astype(np.uint64)
        if not self._by_section:
            return ids
        sections = np.arange(box[0].start, box[0].stop, dtype=np.uint64)[:, None, None]
        return np.where(ids, ids * np.uint64(len(self)) + sections, 0)


class Flooded(LazyArray):
    """Fragments grown over their lines, so that they meet on the ridge of the `membranes`.

    A split down the middle of a line would miss the ridge by a voxel, and weaken every boundary.
    """

    def __init__(
        self, given: Array, membranes: Array, name: str, tissue: Array | None = None
    ) -> None:
        super().__init__(given.shape, np.uint32 if given.dtype == np.uint32 else np.uint64)
        self._given, self._membranes, self._name = given, membranes, name
        self._tissue = tissue

    def read(self, box: Box) -> np.ndarray:
        outer = grown(box, _WIDEST_LINE, self.shape)
        ids = checked_ids(self._given[outer], self._name).astype(self.dtype, copy=False)
        holes = ndimage.maximum_filter(ndimage.minimum_filter(ids == 0, _LEAST_HOLE), _LEAST_HOLE)
        if self._tissue is not None:
            holes |= ~self._tissue[outer]
        heights = self._membranes[outer].astype(np.float32)
        return segmentation.watershed(heights, ids, mask=~holes)[relative(box, outer)]


class WithLines(LazyArray):
    """`fragments`, with 0 again wherever the `given` ones have no id."""

    def __init__(self, fragments: Array, given: Array) -> None:
        super().__init__(fragments.shape, fragments.dtype)
        self._fragments, self._given = fragments, given
        self.chunks = getattr(fragments, "chunks", None)

    def read(self, box: Box) -> np.ndarray:
        return np.where(self._given[box], self._fragments[box], 0)
