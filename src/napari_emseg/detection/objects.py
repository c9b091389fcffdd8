"""From the probability of a class to its objects.

Each section's mask is cut into basins, one around each local maximum of the depth below its rim.
Basins that touch, in a section or from one to the next, are joined unless they meet at a neck.
Only the joining sees the whole stack, and it needs no voxels.
"""

import re
from collections.abc import Sequence

import numpy as np
from bioimage_cpp import distance, segmentation
from scipy import ndimage
from skimage.filters import threshold_otsu

from napari_emseg.boundaries.classes import mitochondrion_channels
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.errors import InputError
from napari_emseg.core.kernels import kernel
from napari_emseg.core.messages import Setting
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import VoxelSize
from napari_emseg.detection.options import ObjectOptions

DEEPEST_NM = 500.0
"""Depth is measured no further, so that a block needs only so much of its surroundings."""
_SIGMAS = 3
_SHARE_OF_TYPICAL, _THRESHOLDS = 0.85, (0.25, 0.5)


def means_mitochondria(wanted: object) -> bool:
    """Whether a user's word does, in any of its forms, and not only a part or a kind of them."""
    return bool(re.fullmatch("mito(s|chondri(ons?|a[se]?|um))?", str(wanted).strip().casefold()))


def same_class(name: str, other: str) -> bool:
    """Whether two names are of one class."""
    return name.casefold() == other.casefold() or all(map(means_mitochondria, (name, other)))


def class_named(taught: Sequence[str], wanted: str) -> int | None:
    """Its index, if that is clear. A class with no paint is named ""."""
    name = " ".join(wanted.casefold().split())
    found = [k for k, own in enumerate(taught) if own and own.casefold() == name]
    if not found and means_mitochondria(name):
        found = [k for k, own in enumerate(taught) if means_mitochondria(own)]
        found = found or mitochondrion_channels(taught)
    return found[0] if len(found) == 1 else None


def chosen_class(taught: Sequence[str], wanted: str | None) -> int:
    """The index of the `wanted` class, or of the mitochondria, or else `InputError`."""
    if (found := class_named(taught, "mito" if wanted is None else str(wanted))) is not None:
        return found
    cause = "it is not clear which class is meant"
    if wanted is not None:
        cause = f"this model was shown no class named {wanted!r}"
    cure = "set ", Setting("class_name"), f" to one of {', '.join(filter(None, taught))}"
    raise InputError(cause, cure)


def with_usual_sizes(options: ObjectOptions, name: str) -> ObjectOptions:
    """With the least width of the class `name`, if none was given."""
    usual = ObjectOptions(min_width=120 if mitochondrion_channels([name]) else 30)
    return usual.updated(vars(options))


def usual_blur(name: str, *, speckled: bool) -> float:
    """In nm, for the class `name`."""
    return (45 if speckled else 20) if mitochondrion_channels([name]) else 15


def reach_of_blur(blur: float, size: VoxelSize) -> list[int]:
    """How many voxels away `smoothed` looks, along each axis."""
    return [round(_SIGMAS * blur / nm) for nm in size]


def smoothed(values: np.ndarray, blur: float, size: VoxelSize) -> np.ndarray:
    """A uint8 volume, blurred by a sigma in nm."""
    sigmas, radii = np.divide(blur, size), reach_of_blur(blur, size)
    found = ndimage.gaussian_filter(values, sigmas, output=np.float32, radius=radii)
    return np.rint(found, out=found).astype(np.uint8)


def typical_probability(histogram: np.ndarray) -> float:
    """That of the class's own voxels, from the counts of 256 levels."""
    if np.count_nonzero(histogram) < 2:
        return 1.0
    first = int(threshold_otsu(hist=(histogram, np.arange(256)))) + 1
    above = histogram[first:].cumsum()
    return float(first + np.searchsorted(above, above[-1] / 2)) / 255


def usual_threshold(typical: float) -> float:
    """Few strokes make a model that is nowhere sure, and 0.5 would then leave only cores."""
    return round(float(np.clip(_SHARE_OF_TYPICAL * typical, *_THRESHOLDS)), 2)


def clearly(threshold: float, typical: float) -> float:
    """The probability that an object must reach somewhere. False ones seldom rise far."""
    return min(threshold + 0.6 * min(threshold, 1 - threshold), typical)


def depths_in(mask: np.ndarray, size: VoxelSize) -> np.ndarray:
    """How far, in nm, each voxel lies from the nearest one of its section that is outside."""

    def of_section(inside: np.ndarray) -> np.ndarray:
        if inside.all() or not inside.any():
            return inside * np.float32(DEEPEST_NM)
        return np.minimum(distance.distance_transform(inside, size[1:]), DEEPEST_NM)

    return np.stack(in_threads(of_section, mask)).astype(np.float32, copy=False)


def basins_of(depths: np.ndarray) -> np.ndarray:
    """Dense uint32 ids, each within one section, and 0 where there is no depth."""

    def of_section(depth: np.ndarray) -> np.ndarray:
        inside = depth > 0
        peaks = inside & (depth == ndimage.maximum_filter(depth, 3))
        seeds, count = ndimage.label(peaks, output=np.uint32)
        return segmentation.watershed(-depth, seeds, mask=inside) if count else seeds

    basins = np.stack(in_threads(of_section, depths)).astype(np.uint32, copy=False)
    counts = basins.max(axis=(1, 2))
    for section, used in zip(basins, counts.cumsum() - counts, strict=True):
        section[section > 0] += np.uint32(used)
    return basins


def contacts_of(
    basins: np.ndarray, depths: np.ndarray, size: VoxelSize
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2) basins that touch, and the depth of the deepest place at which each pair does."""
    keys, saddles = [], []
    for axis in range(3):
        ids, depth = np.moveaxis(basins, axis, 0), np.moveaxis(depths, axis, 0)
        meet = (ids[:-1] != ids[1:]) & (ids[:-1] > 0) & (ids[1:] > 0)
        keys.append(ids[:-1][meet].astype(np.uint64) << np.uint64(32) | ids[1:][meet])
        # A slanting object moves by about a section's thickness, which is no narrowing.
        slant = size[0] / 2 if axis == 0 else 0
        saddles.append(np.minimum(depth[:-1][meet], depth[1:][meet]) + slant)
    pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
    deepest = np.zeros(len(pairs), np.float32)
    np.maximum.at(deepest, which, np.concatenate(saddles))
    return np.column_stack(np.divmod(pairs, np.uint64(2**32))).astype(np.int64), deepest


def joined(
    peaks: np.ndarray, pairs: np.ndarray, saddles: np.ndarray, neck: float, least: float
) -> np.ndarray:
    """For each basin, the deepest one of its object. Of equally deep ones, that is the first.

    Args:
        peaks: Each basin's greatest depth.
        least: A part that is nowhere this deep is a bump, which no neck parts from its object.
    """
    order = np.lexsort((*pairs.T, -saddles))
    return _joined(peaks, pairs[order], saddles[order], float(neck), float(least))


@kernel()
def _joined(
    peaks: np.ndarray, pairs: np.ndarray, saddles: np.ndarray, neck: float, least: float
) -> np.ndarray:
    parent = np.arange(len(peaks))
    for index in range(len(pairs)):
        a, b = find_root(parent, pairs[index, 0]), find_root(parent, pairs[index, 1])
        if peaks[b] > peaks[a] or (peaks[b] == peaks[a] and b < a):
            a, b = b, a
        if saddles[index] >= neck * peaks[b] or peaks[b] < least:
            parent[b] = a
    for node in range(len(parent)):
        parent[node] = find_root(parent, node)
    return parent
