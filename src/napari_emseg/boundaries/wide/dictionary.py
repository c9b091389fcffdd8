"""The primary features: which centre of a learnt dictionary each patch is nearest to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from napari_emseg.boundaries.wide.kmeans import PatchSource, improve, in_eights, random_patches
from napari_emseg.boundaries.wide.nearest import nearest_centres
from napari_emseg.boundaries.wide.options import DictionaryOptions
from napari_emseg.boundaries.wide.symmetry import STAGE, Symmetry, voxel_points
from napari_emseg.core.blocks import Box, grown, relative
from napari_emseg.core.progress import Preview, Progress, Report, as_part, silent

LEARNING = "Learning the dictionary"
GREYS_PER_DEVIATION = 40
_SAMPLES_PER_ORBIT = 2000
_CORNERS_AT_ONCE = 2**20
_MOST_CHANNELS = 46_000  # with the pooling layer's, they must fit in 16 bits


@dataclass(frozen=True, eq=False)
class Centres:
    """`firsts` is (orbit, z, y, x) uint8. The other centres are its turned copies."""

    firsts: np.ndarray
    symmetry: Symmetry

    @property
    def sides(self) -> tuple[int, ...]:
        """The shape of a patch."""
        return self.firsts.shape[1:]

    def all(self) -> np.ndarray:
        """(centre, z, y, x)."""
        flat = self.firsts.reshape(len(self.firsts), -1)
        return self.symmetry.turned(flat, voxel_points(self.sides)).reshape(-1, *self.sides)

    def assign(self, image: np.ndarray, device: str, progress: Progress) -> np.ndarray:
        """The uint16 channel of each corner of a standardised image: one more along each axis."""
        field, order = image_field(image, self.sides)
        centres = self.all().reshape(-1, len(order))[:, order]
        channels = np.empty(math.prod(field.corners), np.uint16)
        firsts = range(0, len(channels), _CORNERS_AT_ONCE)
        for index, first in enumerate(firsts):
            corners = np.arange(first, min(first + _CORNERS_AT_ONCE, len(channels)))
            part = as_part(progress, STAGE, index, len(firsts))
            found = nearest_centres(
                field.patches(corners), centres, self.symmetry.count, device, part
            )
            channels[corners] = found[0]
        return channels.reshape(field.corners)

    def assign_box(self, image: np.ndarray, box: Box, device: str) -> np.ndarray:
        """The same for the first corner of each voxel of a small `box`."""
        outer = grown(box, np.array(self.sides) // 2, image.shape)
        field, order = image_field(image[outer], self.sides)
        corners = np.arange(math.prod(field.corners)).reshape(field.corners)[relative(box, outer)]
        centres, copies = self.all().reshape(-1, len(order))[:, order], self.symmetry.count
        found = nearest_centres(field.patches(corners.ravel()), centres, copies, device, silent)
        return found[0].reshape(corners.shape)

    def ids_of(self, channels: np.ndarray) -> np.ndarray:
        """1 for the first centre, and 0 for a tie."""
        return (channels + 1) * (channels < len(self.firsts) * self.symmetry.count)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a file keeps."""
        return {"symmetries": self.symmetry.count}, {"centres": np.ascontiguousarray(self.firsts)}

    @classmethod
    def from_state(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `state`, or `ValueError`."""
        firsts, symmetry = np.array(arrays["centres"]), Symmetry(settings["symmetries"])
        if not (
            (firsts.dtype, firsts.ndim) == (np.uint8, 4)
            and 0 < len(firsts) * (symmetry.count + 1) <= _MOST_CHANNELS
            and all(side in range(2, 13, 2) for side in firsts.shape[1:])
        ):
            raise ValueError("the dictionary's centres are not sound")
        symmetry.moves(voxel_points(firsts.shape[1:]))
        return cls(firsts, symmetry)


@dataclass(frozen=True, eq=False)
class KMeansPreview(Preview):
    """The preview of a round of k-means on a standardised `image`.

    It has moved the centres from `before`, whose mean `distance` is for one voxel, in deviations.
    """

    round: int
    centres: Centres
    distance: float
    before: Centres
    image: np.ndarray


def as_greys(image: np.ndarray) -> np.ndarray:
    """A standardised image as the bytes that centres are made of."""
    greys = np.empty(image.shape, np.uint8)
    for z, section in enumerate(image):
        greys[z] = np.clip(np.rint(section * GREYS_PER_DEVIATION) + 128, 0, 255)
    return greys


def image_field(image: np.ndarray, sides: Sequence[int]) -> tuple[PatchSource, np.ndarray]:
    """A standardised image as bytes, and the order in which the field has a patch's voxels."""
    greys = as_greys(image)
    points = voxel_points(sides)
    order = in_eights(points, sides)
    padded = np.pad(greys, [(side // 2,) * 2 for side in sides], "symmetric")
    return PatchSource(padded[None], points[order]), order


def some_of(total: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` sorted numbers below `total`, or all of them."""
    return np.arange(total) if count >= total else np.sort(rng.choice(total, count, replace=False))


def learn_centres(
    image: np.ndarray,
    voxel_size: Sequence[float],
    options: DictionaryOptions,
    rng: np.random.Generator,
    device: str,
    progress: Progress,
) -> Centres:
    """k-means over the overlapping patches of a standardised image."""
    symmetry = Symmetry.of(voxel_size)
    sides, orbits = symmetry.sides(options.patch, voxel_size), -(-options.centres // symmetry.count)
    field, order = image_field(image, sides)
    total, samples = math.prod(field.corners), options.samples or _SAMPLES_PER_ORBIT * orbits
    firsts = random_patches(field.patches(some_of(total, orbits, rng)), orbits, rng)

    def as_centres(rows: np.ndarray) -> Centres:
        return Centres(rows[:, np.argsort(order)].reshape(-1, *sides), symmetry)

    for number in range(options.rounds):
        part = as_part(progress, LEARNING, number, options.rounds)
        found = improve(field, some_of(total, samples, rng), firsts, symmetry, rng, device, part)
        before, firsts = as_centres(firsts), found.firsts
        distance = found.distance / len(order) / GREYS_PER_DEVIATION
        preview = KMeansPreview(number + 1, as_centres(firsts), distance, before, image)
        progress(Report(LEARNING, (number + 1) / options.rounds, preview=preview))
    return as_centres(firsts)
