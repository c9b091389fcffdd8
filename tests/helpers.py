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


def membranes(labels):
    """A float32 map that is 1 on both sides of every border."""
    cross = ndimage.generate_binary_structure(labels.ndim, 1)
    highest = ndimage.maximum_filter(labels, footprint=cross)
    return (highest != ndimage.minimum_filter(labels, footprint=cross)).astype(np.float32)


def random_scene(seed, shape=(8, 14, 15), count=30):
    """Fragments, with affinities and an image that vary from one fragment to the next."""
    rng, fragments = np.random.default_rng(seed), cells(shape, count, seed)
    per_fragment = rng.random((2, count + 1))[:, fragments]
    affinities = 0.6 * per_fragment[0] + 0.4 * rng.random((3, *shape))
    image = 3 * per_fragment[1] - 1.5 + 0.4 * rng.standard_normal(shape)
    return fragments, affinities.astype(np.float32), image.astype(np.float32)


def random_graph(seed, **keywords):
    return build_graph(*random_scene(seed, **keywords), NM10)
