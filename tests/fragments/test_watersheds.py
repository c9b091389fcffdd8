import numpy as np
import pytest
from bioimage_cpp import segmentation
from helpers import NM10, cells, membranes, quiet, same_partition
from scipy import ndimage, sparse

from napari_emseg import evaluate
from napari_emseg.core.affinities import affinities_from_map, settle
from napari_emseg.fragments.affinity import affinity_watershed
from napari_emseg.fragments.depth import depth_within
from napari_emseg.fragments.make import make_fragments
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.fragments.seeded import _neighbourhood_maximum, flood

CELLS = cells((24, 48, 48), 8, 0)
AFFINITIES = settle(affinities_from_map(ndimage.gaussian_filter(membranes(CELLS), 0.6)))


def in_a_row(edges, **thresholds):
    affinities = np.zeros((3, 1, 1, len(edges) + 1), np.float32)
    affinities[2, 0, 0, 1:] = edges
    defaults = {"low": 0.0, "high": 1.0, "edge": 0.0, "size": 1}
    return affinity_watershed(affinities, **defaults | thresholds).ravel().tolist()


@pytest.mark.parametrize(
    ("thresholds", "expected"),
    [
        ({}, [1, 1, 1, 2, 2, 3, 3, 3]),
        ({"high": 0.55}, [1, 1, 1, 1, 1, 2, 2, 2]),
        ({"low": 0.15}, [1, 1, 1, 2, 2, 3, 3, 0]),
        ({"size": 3}, [1, 1, 1, 1, 1, 2, 2, 2]),
        ({"size": 3, "edge": 0.65}, [1, 1, 1, 0, 0, 2, 2, 2]),
    ],
)
def test_each_of_the_four_thresholds(thresholds, expected):
    assert in_a_row([0.9, 0.7, 0.6, 0.8, 0.3, 0.9, 0.1], **thresholds) == expected


def test_a_plateau_is_shared_between_its_exits():
    assert in_a_row([0.9, 0.5, 0.5, 0.5, 0.5, 0.5, 0.9]) == [1, 1, 1, 1, 2, 2, 2, 2]


@pytest.mark.parametrize("seed", range(5))
def test_basins_against_a_plain_graph_of_steepest_edges(seed):
    shape = (5, 6, 7)
    affinities = np.random.default_rng(seed).random((3, *shape), np.float32)
    index, weights = np.arange(np.prod(shape)).reshape(shape), np.zeros((210, 210))
    for axis in range(3):
        ids, values = np.moveaxis(index, axis, 0), np.moveaxis(affinities[axis], axis, 0)
        weights[ids[1:], ids[:-1]] = weights[ids[:-1], ids[1:]] = values[1:]
    links = (weights == weights.max(axis=1, keepdims=True)) | (weights >= 0.9)
    expected = sparse.csgraph.connected_components(links, directed=False)[1].reshape(shape)
    assert same_partition(affinity_watershed(affinities, low=0, high=0.9, edge=0, size=1), expected)


@pytest.mark.parametrize("watershed", ["3d", "sections", "affinity"])
def test_fragments_fill_the_volume_and_cross_no_membrane(watershed):
    fragments = make_fragments(AFFINITIES, NM10, FragmentOptions(watershed=watershed), quiet)
    sizes = np.bincount(fragments.ravel())
    assert sizes[0] == 0
    assert sizes[1:].min() >= FragmentOptions().min_size
    assert evaluate(fragments, CELLS).merge < 0.06


def test_thick_sections_are_cut_one_by_one():
    fragments = make_fragments(AFFINITIES, (40, 5, 5), FragmentOptions(), quiet)
    assert all(box[0].stop - box[0].start == 1 for box in ndimage.find_objects(fragments))


@pytest.mark.parametrize("watershed", ["3d", "affinity"])
@pytest.mark.parametrize("value", [0, 1])
def test_a_constant_map_is_one_fragment(watershed, value):
    flat = np.full((3, 4, 9, 9), value, np.float32)
    assert np.all(make_fragments(flat, NM10, FragmentOptions(watershed=watershed), quiet) == 1)


def test_the_neighbourhood_maximum_is_scipys():
    values = np.random.default_rng(0).random((1, 6, 7))
    assert np.array_equal(_neighbourhood_maximum(values), ndimage.maximum_filter(values, 3))


@pytest.mark.parametrize("shape", [(9, 20, 31), (40, 50), (1, 1, 7)])
@pytest.mark.parametrize("seeded", [0.01, 0.995])
def test_the_flood_is_the_librarys(shape, seeded):
    rng = np.random.default_rng(0)
    heights = rng.permutation(np.prod(shape)).reshape(shape).astype(np.float32)  # with no ties
    seeds = rng.integers(1, 9, shape, np.uint32) * (rng.random(shape) < seeded)
    seeds.flat[[0, -1]] = 3, 0
    assert np.array_equal(flood(heights, seeds), segmentation.watershed(heights, seeds))
    assert flood(0 * heights, seeds).all()


@pytest.mark.parametrize(
    "shape", [(9, 20, 37), (1, 5, 70), (6, 1, 1), (33, 18), (400, 3), (400, 2, 2)]
)
@pytest.mark.parametrize("outside", [0, 0.02, 0.6])
def test_depths_are_those_of_scipy(shape, outside):
    inside, size = np.random.default_rng(0).random(shape) >= outside, (29.5, 4, 6)[-len(shape) :]
    inside.flat[3] = False
    expected = ndimage.distance_transform_edt(inside, size)
    assert depth_within(inside, size) == pytest.approx(expected, rel=1e-6)
