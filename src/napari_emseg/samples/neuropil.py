"""A synthetic neuropil with its truth: wandering neurites, membranes, organelles and noise."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_emseg.core.volume import Volume
from napari_emseg.io.volumes.access import read_volume

PACKAGED = Path(__file__).with_suffix(".h5")
VOXEL_SIZE = (10.0, 10.0, 10.0)
_VOXELS_PER_NEURITE = 22_000
_MARGIN = 6


def packaged_neuropil() -> tuple[Volume, Volume]:
    """`synthetic_neuropil()` as stored in the package, since making it takes several seconds."""
    return read_volume(f"{PACKAGED}:raw"), read_volume(f"{PACKAGED}:labels")


def synthetic_neuropil(
    shape: Sequence[int] = (64, 192, 192), seed: int = 0
) -> tuple[Volume, Volume]:
    """Raw uint8 EM, like FIB-SEM at 10 nm, and its uint32 neuron ids."""
    rng = np.random.default_rng(seed)
    padded = tuple(n + 2 * _MARGIN for n in shape)
    labels = _neurites(padded, rng)
    raw = _stain(labels, rng)
    inner = (slice(_MARGIN, -_MARGIN),) * 3
    return (
        Volume(np.ascontiguousarray(raw[inner]), VOXEL_SIZE),
        Volume(_connected_pieces(labels[inner]), VOXEL_SIZE),
    )


def _smooth_noise(shape: Sequence[int], sigma: float, rng: np.random.Generator) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), sigma, mode="wrap")
    return noise / noise.std()


def _neurites(shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """Tubes of changing girth around random walks, swollen until they fill the volume."""
    labels, nearest = np.zeros(shape, np.uint32), np.full(shape, np.inf, np.float32)
    count = max(int(np.prod(shape)) // _VOXELS_PER_NEURITE, 4)
    occupied = np.empty((0, 4))
    for label in range(1, count + 1):
        # The thick ones go first; later ones steer round them.
        radius = 3.0 + 11.0 * (1 - label / count) ** 3
        path = _walk(shape, radius, occupied, rng)
        occupied = np.concatenate([occupied, path])
        for *centre, girth in path:
            reach = 1.6 * girth + 7
            box = tuple(
                slice(int(np.clip(c - reach, 0, n)), int(np.clip(c + reach + 1, 0, n)))
                for c, n in zip(centre, shape, strict=True)
            )
            squared = sum((axis - c) ** 2 for axis, c in zip(np.ogrid[box], centre, strict=True))
            distance = (np.sqrt(squared) - girth) / np.sqrt(girth)
            labels[box][distance < nearest[box]] = label
            np.minimum(nearest[box], distance, out=nearest[box])
    labels = labels[tuple(ndimage.distance_transform_edt(labels == 0, None, False, True))]
    # Real membranes undulate.
    ripples = np.stack([1.1 * _smooth_noise(shape, 4.0, rng) for _ in range(3)])
    return ndimage.map_coordinates(labels, np.indices(shape) + ripples, order=0, mode="nearest")


def _walk(
    shape: Sequence[int], radius: float, occupied: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Rows of (z, y, x, girth), both ways from a free place to the faces or a dead end."""

    def clearance(points: np.ndarray) -> np.ndarray:
        gaps = np.linalg.norm(points[:, None] - occupied[:, :3], axis=2) - occupied[:, 3]
        return gaps.min(axis=1, initial=np.inf)

    starts = rng.uniform(0, shape, (30, 3))
    start, heading = starts[clearance(starts).argmax()], rng.normal(size=3)
    path = [(*start, radius)]
    for direction in (heading, -heading):
        point, girth = start, radius
        for _ in range(max(shape) // 2):
            turns = direction / np.linalg.norm(direction) + rng.normal(0, 0.3, (12, 3))
            turns /= np.linalg.norm(turns, axis=1, keepdims=True)
            room = np.minimum(clearance(point + 6 * turns), girth + 1)
            direction = turns[room.argmax()]
            point = point + 3 * direction
            if room.max() < 2 or np.any((point < -girth) | (point > np.add(shape, girth))):
                break
            girth = np.clip(girth * np.exp(rng.normal(0, 0.07)), 0.7 * radius, 1.4 * radius)
            path.append((*point, min(girth, room.max())))
    return np.array(path)


def _stain(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    shape = labels.shape
    cross = ndimage.generate_binary_structure(3, 1)
    surface = ndimage.grey_dilation(labels, footprint=cross) != ndimage.grey_erosion(
        labels, footprint=cross
    )
    depth = ndimage.distance_transform_edt(~surface)
    shades = np.clip(rng.normal(178, 16, labels.max() + 1), 135, 205)
    image = shades[labels] + 7 * _smooth_noise(shape, 1.3, rng)

    mitochondria = _smooth_noise(shape, 6.0, rng) + 0.35 * np.minimum(depth - 6, 0) > 0.95
    cristae = 11 * np.sin(2.5 * _smooth_noise(shape, 2.5, rng))
    image = np.where(mitochondria & (depth > 2), 92 + cristae, image)

    clouds = (_smooth_noise(shape, 7.0, rng) > 0.7) & (depth > 2) & ~mitochondria
    vesicles = (clouds & (rng.random(shape) < 0.012)).astype(np.float32)
    image -= np.minimum(1100 * ndimage.gaussian_filter(vesicles, 1.15), 55)

    # Staining varies along a membrane, and here and there nearly fails.
    strength = np.clip(0.85 + 0.2 * _smooth_noise(shape, 4.0, rng), 0.3, 1.0)
    image += (48 - image) * strength * np.exp(-(depth**2) / 0.7)
    image = ndimage.gaussian_filter(image, 0.75) + 7 * _smooth_noise(shape, 0.4, rng)
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def _connected_pieces(labels: np.ndarray) -> np.ndarray:
    """Parts of a neurite that meet only outside the volume are separate neurons within it."""
    pieces, used = np.zeros(labels.shape, np.uint32), 0
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None:
            parts, count = ndimage.label(labels[box] == label, np.ones((3, 3, 3)))
            pieces[box][parts > 0] = parts[parts > 0] + used
            used += count
    return pieces
