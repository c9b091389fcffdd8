"""Small drawn and random inputs that several test files share."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, spatial

from napari_emseg.graph.region_graph import build_graph

ROOT = Path(__file__).resolve().parents[1]
SAMPLE = ROOT / "sample_data" / "neuropil.h5"
NM10 = (10.0, 10.0, 10.0)


def quiet(report):
    """A `progress` that drops notices too."""


def real_data(name):
    """The path of a real volume; the test is skipped if it is absent."""
    path = Path(os.environ.get("EMSEG_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is absent; set EMSEG_DATA to the folder of real volumes")
    return path


def same_partition(a, b):
    """Whether two labellings are equal up to the names of their ids."""
    pairs = set(zip(a.ravel().tolist(), b.ravel().tolist(), strict=True))
    return a.shape == b.shape and len(pairs) == len(np.unique(a)) == len(np.unique(b))


def cells(shape, count, seed):
    """A Voronoi labelling with dense uint32 ids from 1."""
    centres = np.random.default_rng(seed).uniform(0, shape, (count, len(shape)))
    nearest = spatial.KDTree(centres).query(np.indices(shape).reshape(len(shape), -1).T)[1]
    return np.unique(nearest, return_inverse=True)[1].reshape(shape).astype(np.uint32) + 1


def places(extent, size=NM10):
    """z, y and x in nm of the voxels of a volume of this extent, from its middle."""
    axes = (np.arange(0, n, side, dtype=np.float32) for n, side in zip(extent, size, strict=True))
    return np.meshgrid(*(axis - axis.mean() for axis in axes), indexing="ij", sparse=True)


def rod(grid, a, b, radius):
    """The mask of a cylinder from point `a` to `b`, among `places`."""
    length = np.linalg.norm(np.subtract(b, a))
    offsets = [axis - at for axis, at in zip(grid, a, strict=True)]
    along = sum(o * float(d) for o, d in zip(offsets, np.subtract(b, a) / length, strict=True))
    return (sum(o**2 for o in offsets) - along**2 <= radius**2) & (along >= 0) & (along <= length)


def ball(grid, centre, radius):
    return sum((axis - at) ** 2 for axis, at in zip(grid, centre, strict=True)) <= radius**2


def membranes(labels):
    """A float32 map that is 1 on both sides of every border."""
    cross = ndimage.generate_binary_structure(labels.ndim, 1)
    highest = ndimage.maximum_filter(labels, footprint=cross)
    return (highest != ndimage.minimum_filter(labels, footprint=cross)).astype(np.float32)


def random_volumes(seed, shape=(8, 14, 15), count=30):
    """Fragments, with affinities and an image that vary from one fragment to the next."""
    rng, fragments = np.random.default_rng(seed), cells(shape, count, seed)
    per_fragment = rng.random((2, count + 1))[:, fragments]
    affinities = 0.6 * per_fragment[0] + 0.4 * rng.random((3, *shape))
    image = 3 * per_fragment[1] - 1.5 + 0.4 * rng.standard_normal(shape)
    return fragments, affinities.astype(np.float32), image.astype(np.float32)


def random_graph(seed, **keywords):
    return build_graph(*random_volumes(seed, **keywords), NM10)


def painted_on(truth, sections=(4, 12), every=5):
    """Strokes of membrane (1) and cytoplasm (2) along some rows of a few sections."""
    strokes, classes = np.zeros(truth.shape, np.uint8), 2 - membranes(truth).astype(np.uint8)
    for z in sections:
        strokes[z, ::every] = classes[z, ::every]
    return strokes


class CountingArray:
    """`pattern` repeated to any size. It counts the voxels that are read."""

    def __init__(self, shape, pattern):
        self.shape, self.ndim, self.dtype = shape, len(shape), pattern.dtype
        self.size, self.voxels_read, self._pattern = int(np.prod(shape)), 0, pattern

    def __getitem__(self, key):
        key = (
            (*key, *[slice(None)] * 3)[:3] if isinstance(key, tuple) else (key, *[slice(None)] * 2)
        )
        places = [np.arange(n)[part] for n, part in zip(self.shape, key, strict=True)]
        wrapped = (np.atleast_1d(at) % n for at, n in zip(places, self._pattern.shape, strict=True))
        part = self._pattern[np.ix_(*wrapped)].reshape([len(at) for at in places if at.ndim])
        self.voxels_read += part.size
        return part


def turn(volume, matrix):
    """`volume` under a matrix that permutes and mirrors the axes."""
    moved = volume.transpose(np.abs(matrix).argmax(axis=1))
    return np.ascontiguousarray(np.flip(moved, tuple(np.flatnonzero(matrix.sum(axis=1) < 0))))


def serial_sections(depth=6, side=72, count=9, seed=0, drift=1.5):
    """Neurites that wander from section to section, with their boundary map."""
    rng, points = np.random.default_rng(seed), np.indices((side, side)).reshape(2, -1).T
    across = int(count**0.5)
    centres = (np.indices((across, across)).reshape(2, -1).T + 0.5) * side / across
    neurons = np.empty((depth, side, side), np.uint32)
    for section in neurons:
        moved = centres + rng.normal(0, drift, centres.shape)
        section.flat = spatial.KDTree(moved).query(points)[1] + 1
    walls = np.stack([ndimage.gaussian_filter(membranes(section), 0.7) for section in neurons])
    return neurons, np.minimum(1.15 * walls, 1)


def flickering(shape=(10, 96, 112), seed=0):
    """A steady float stack, and the same with a smooth gain and offset of each section's own."""
    rng = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), (8, 1.5, 1.5))
    steady = 128 + 18 * texture / texture.std()
    gain, offset, tilt = rng.uniform(-1, 1, (3, shape[0], 1, 1))
    ramp = np.linspace(-1, 1, shape[2])
    return steady, 128 + (steady - 128) * (1 + 0.15 * gain) + 18 * offset + 6 * tilt * ramp


def by_tensorstore(path, driver, data, start=None, **spec):
    import tensorstore

    where = {"driver": driver, "kvstore": {"driver": "file", "path": str(path)}, **spec}
    domain = tensorstore.IndexDomain(inclusive_min=start or [0] * data.ndim, shape=data.shape)
    store = tensorstore.open(where, create=True, domain=domain, dtype=data.dtype).result()
    store.write(data).result()
