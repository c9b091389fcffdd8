"""Filling short gaps in the tissue from both of their sides, so that neurons can cross them."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.blocks import Box, grown, relative
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.volume import VoxelSize

MOST_LOST_SECTIONS = 2
_EXTENSION = (8, 16, 16)


class Gaps(NamedTuple):
    """A gap is a run of voxels that are not `tissue`, with tissue at both ends.

    Attributes:
        longest: For each axis, the most voxels in a gap.
        sections: Whether each section may be part of a gap along z.
    """

    tissue: Array
    longest: tuple[int, ...]
    sections: np.ndarray
    voxel_size: VoxelSize

    def around(
        self, box: Box, reach: tuple[int, ...] = (0, 0, 0)
    ) -> tuple[Box, np.ndarray, np.ndarray]:
        """The box with its margin, the tissue in that, and the rows of `_gap_ends`."""
        outer = grown(box, np.maximum(self.longest, reach).tolist(), self.tissue.shape)
        tissue = np.ascontiguousarray(self.tissue[outer])
        limits = np.array(self.longest), self.sections[outer[0]], np.array(self.voxel_size, float)
        return outer, tissue, _gap_ends(tissue, *limits)


class Bridged(LazyArray):
    """Where there is tissue, or a gap in it."""

    def __init__(self, gaps: Gaps) -> None:
        super().__init__(gaps.tissue.shape, bool)
        self._gaps = gaps

    def read(self, box: Box) -> np.ndarray:
        outer, tissue, ends = self._gaps.around(box)
        result = tissue.copy()
        result.ravel()[ends[:, 0]] = True
        return result[relative(box, outer)]


class Filled(LazyArray):
    """A volume, perhaps with channels, that is 0 outside the tissue and its gaps.

    Args:
        blend: Whether a gap is interpolated. Otherwise it takes its nearer end, as ids must.
        extend: Repeat the tissue's outermost voxels a little way, as a step looks like membrane.
    """

    def __init__(self, data: Array, gaps: Gaps, *, blend: bool, extend: bool = False) -> None:
        super().__init__(data.shape, data.dtype)
        self._data, self._gaps, self._blend = data, gaps, blend
        self._reach = _EXTENSION if extend else (0, 0, 0)

    def read(self, box: Box) -> np.ndarray:
        outer, tissue, ends = self._gaps.around(box[-3:], self._reach)
        values = np.ascontiguousarray(self._data[(*box[:-3], *outer)] * tissue)
        if any(self._reach):
            _extend(values, tissue, np.array(self._reach), np.array(self._gaps.voxel_size, float))
        flat, (voxel, before, after) = values.reshape(*values.shape[:-3], -1), ends.T
        share = (voxel - before) / (after - before)
        if self._blend:
            blended = (1 - share) * flat[..., before] + share * flat[..., after]
            flat[..., voxel] = blended if self.dtype.kind == "f" else np.rint(blended)
        else:
            flat[..., voxel] = flat[..., np.where(share <= 0.5, before, after)]
        z, y, x = relative(box[-3:], outer)
        return np.ascontiguousarray(values[..., z, y, x])


@kernel()
def _gap_ends(
    tissue: np.ndarray, longest: np.ndarray, sections: np.ndarray, voxel_size: np.ndarray
) -> np.ndarray:
    """For each voxel in a gap, its flat index and those of the ends of its shortest gap."""
    depth, height, width = tissue.shape
    flat, strides, found = tissue.ravel(), (height * width, width, 1), [(0, 0, 0)]
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                if tissue[z, y, x]:
                    continue
                voxel, shortest, ends = (z * height + y) * width + x, np.inf, (0, 0, 0)
                for axis in range(0 if sections[z] else 1, 3):
                    at, step, most = (z, y, x)[axis], strides[axis], longest[axis]
                    back = ahead = 1
                    while back <= min(most, at) and not flat[voxel - back * step]:
                        back += 1
                    if back > min(most, at):
                        continue
                    room = min(most + 1 - back, tissue.shape[axis] - 1 - at)
                    while ahead <= room and not flat[voxel + ahead * step]:
                        ahead += 1
                    if ahead <= room and (back + ahead) * voxel_size[axis] < shortest:
                        shortest = (back + ahead) * voxel_size[axis]
                        ends = (voxel, voxel - back * step, voxel + ahead * step)
                if shortest < np.inf:
                    found.append(ends)
    rows = np.empty((len(found) - 1, 3), np.int64)
    for index in range(len(rows)):
        rows[index, 0], rows[index, 1], rows[index, 2] = found[index + 1]
    return rows


@kernel()
def _extend(
    values: np.ndarray, tissue: np.ndarray, reach: np.ndarray, voxel_size: np.ndarray
) -> None:
    """Give each other voxel the value of the nearest tissue that is in `reach` along an axis."""
    depth, height, width = tissue.shape
    flat, inside, strides = values.ravel(), tissue.ravel(), (height * width, width, 1)
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                if tissue[z, y, x]:
                    continue
                voxel, nearest = (z * height + y) * width + x, np.inf
                for axis in range(3):
                    at = (z, y, x)[axis]
                    for sign, room in ((-1, at), (1, tissue.shape[axis] - 1 - at)):
                        for steps in range(1, min(reach[axis], room) + 1):
                            if steps * voxel_size[axis] >= nearest:
                                break
                            other = voxel + sign * steps * strides[axis]
                            if inside[other]:
                                flat[voxel], nearest = flat[other], steps * voxel_size[axis]
