"""What is wrong with a stack, and the way from its voxels to those that the chain works on."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.core.blocks import Box, bounding_box, whole
from napari_emseg.core.intensity import middle_sample, sample_stride
from napari_emseg.core.lazy import Array, Cropped, Masked
from napari_emseg.core.volume import VoxelSize, thick_sections
from napari_emseg.restoration.gaps import MOST_LOST_SECTIONS, Bridged, Filled, Gaps
from napari_emseg.restoration.poses import Moved, sources_of, widened

WIDEST_SEAM_NM, _MOST_SEAM_PIXELS = 60, 16
_MOST_RANGES_NAMED = 12
_PLACES = ((0.5, 0.5), (0.1, 0.1), (0.9, 0.9), (0.1, 0.9), (0.9, 0.1), (0.5, 0.5))


class Tissue(NamedTuple):
    """A mask that is True on tissue.

    Attributes:
        sample: The mask at the voxels that `thinned` takes.
        areas: The pixels of tissue in each section.
    """

    mask: Array
    sample: np.ndarray
    areas: np.ndarray
    guessed: bool
    has_seams: bool = False

    def window(self, side: int) -> Box:
        """The (y, x) square that holds the most tissue; of nearly equal ones, the most central."""
        plane, stride = self.mask.shape[1:], sample_stride(self.mask.shape)
        sides = np.minimum(side, plane)
        cover = ndimage.uniform_filter(self.sample.mean(0), sides // stride + 1, mode="constant")
        middles = np.argwhere(cover >= 0.9 * cover.max()) * stride
        middle = middles[np.abs(middles - np.divide(plane, 2)).sum(axis=1).argmin()]
        start = np.clip(middle - sides // 2, 0, plane - sides)
        return tuple(map(slice, start.tolist(), (start + sides).tolist()))


def spread_sample(image: Array, tissue: Tissue | None, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Squares of a few sections, and their tissue. They lie apart, lest one cell fill them."""
    if tissue is not None:
        full, window = np.flatnonzero(tissue.areas >= tissue.areas.max() / 4), tissue.window(side)
        return middle_sample(image, full, window), middle_sample(tissue.mask, full, window)
    depth, *plane = image.shape
    sides, sections = np.minimum(plane, side), np.linspace(0, depth - 1, len(_PLACES))
    corners = np.column_stack([sections, _PLACES * (plane - sides)]).astype(int)
    height, width = sides.tolist()
    parts = [image[z, y : y + height, x : x + width] for z, y, x in np.unique(corners, axis=0)]
    return np.stack(parts), np.ones((len(parts), height, width), bool)


@dataclass(frozen=True, eq=False, kw_only=True)
class Damage:
    """The chain works on aligned sections, in a frame that is wide enough to hold them all.

    Attributes:
        mask: True on tissue, in the raw volume's shape.
        guessed: Whether the mask was found, and not given. Only lost sections of a given one are
            crossed.
        lost: Whether each section has no tissue.
        poses: (section, 3), how each is shifted and turned.
        window: A (y, x) box that holds much tissue.
    """

    mask: Array
    guessed: bool
    lost: np.ndarray
    poses: np.ndarray
    window: Box
    voxel_size: VoxelSize

    @property
    def has_slips(self) -> bool:
        """If not, the chain's frame is the raw volume's."""
        return bool(self.poses.any())

    def bridged(self) -> Array:
        """Where fragments may lie, in the chain's frame: in tissue, and in its short gaps."""
        return Bridged(self._gaps)

    def mended(self, volume: Array, *, blend: bool) -> Array:
        """`volume` in the chain's frame, with short gaps `Filled`, and 0 in the other ones."""
        return Filled(self.aligned(volume, blend=blend), self._gaps, blend=blend)

    def mended_image(self, image: Array) -> Array:
        """`mended`, and with no step at the tissue's rim.

        Thick sections differ so much that a blend of two would show every membrane twice.
        """
        blend = not thick_sections(self.voxel_size)
        return Filled(self.aligned(image, blend=True), self._gaps, blend=blend, extend=True)

    def in_place(self, volume: Array) -> Array:
        """A volume of the chain, back in the raw volume's frame."""
        if not self.has_slips:
            return volume
        return _like(volume, Moved(volume, self._places, self.mask.shape[1:]))

    def on_tissue(self, volume: Array) -> Array:
        """`in_place`, with 0 where there is no tissue."""
        return _like(volume, Masked(self.in_place(volume), self.mask))

    def sample_of(self, image: Array) -> np.ndarray:
        """Like `middle_sample` of the chain's `image`, but where the tissue is."""
        among = np.flatnonzero(~self.lost)
        stacks = self.in_place(Cropped(image, whole(image.shape))), self.mask
        sample, tissue = (middle_sample(stack, among, self.window) for stack in stacks)
        return sample[bounding_box(tissue)] if tissue.any() else sample

    def moved_voxel(self, voxel: Iterable[int]) -> tuple[int, int, int]:
        """A voxel of the raw volume, in the chain's frame."""
        z, y, x = voxel
        y, x, _ = np.rint(self._places[z] @ (y, x, 1)).astype(int).tolist()
        return z, y, x

    @cached_property
    def _frame(self) -> tuple[np.ndarray, list[int]]:
        return widened(sources_of(self.poses, self.mask.shape[1:]), self.mask.shape[1:])

    @cached_property
    def _places(self) -> np.ndarray:
        return np.linalg.inv(self._frame[0])

    @cached_property
    def _gaps(self) -> Gaps:
        seam = [
            min(round(WIDEST_SEAM_NM / nm), _MOST_SEAM_PIXELS) * self.guessed
            for nm in self.voxel_size[1:]
        ]
        longest, sections = (MOST_LOST_SECTIONS, *seam), self.lost | self.guessed
        return Gaps(self.aligned(self.mask), longest, sections, self.voxel_size)

    def aligned(self, volume: Array, *, blend: bool = False) -> Array:
        """`volume` in the chain's frame, and otherwise as it is. Ids must not `blend`."""
        return Moved(volume, *self._frame, blend=blend) if self.has_slips else volume


def runs_of(chosen: np.ndarray) -> list[range]:
    """The runs of True."""
    ends = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return list(map(range, ends[::2], ends[1::2]))


def named_sections(runs: list[range]) -> str:
    """Such as "sections 3, 7 to 9 and 12". They count from 0, as napari's slider does."""
    names = []
    for run in runs:
        names += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    if len(names) > _MOST_RANGES_NAMED:
        names[_MOST_RANGES_NAMED - 1 :] = [f"others up to {runs[-1][-1]}"]
    return f"section{'s' * (sum(map(len, runs)) > 1)} {listed(names)}"


def listed(names: list[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _like(original: Array, lazy: Array) -> Array:
    return lazy[...] if isinstance(original, np.ndarray) else lazy
