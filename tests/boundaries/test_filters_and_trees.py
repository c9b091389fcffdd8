import itertools

import numpy as np
import pytest
from helpers import NM10, quiet
from scipy import ndimage
from sklearn.ensemble import RandomForestClassifier

from napari_emseg.boundaries.classes import boundary_channels, share_logits
from napari_emseg.boundaries.pixels import filters
from napari_emseg.boundaries.pixels.bank import UNIT, read_mirrored
from napari_emseg.boundaries.pixels.filters import FilterBank
from napari_emseg.boundaries.pixels.store import FeatureStore, Tile, tiles_over
from napari_emseg.boundaries.pixels.trees import boost, checked_trees


def noise(shape, seed=0):
    values = np.random.default_rng(seed).standard_normal(shape, np.float32)
    return 3 * ndimage.gaussian_filter(values, 1)


def whole(image):
    return tuple(slice(0, n) for n in image.shape)


@pytest.mark.parametrize("sigmas", [(0.7, 0.7, 0.7), (0, 4, 4), (1.1, 2.5, 6)])
def test_smoothing_equals_scipys_even_where_the_halo_is_wider_than_the_image(sigmas):
    image = noise((5, 20, 13))
    patch = read_mirrored(image, whole(image), [filters.radius(s) + 1 for s in sigmas])
    expected = ndimage.gaussian_filter(image, sigmas, truncate=3)
    np.testing.assert_allclose(filters.smooth(patch, sigmas, image.shape), expected, atol=1e-5)
    with pytest.raises(ValueError, match="halo"):
        filters.smooth(image, sigmas, image.shape)


@pytest.mark.parametrize("size", [2, 3])
def test_eigenvalues_equal_lapacks(size):
    matrices = np.random.default_rng(0).standard_normal((500, size, size), np.float32)
    matrices += matrices.transpose(0, 2, 1)
    matrices[:3] = [np.zeros((size, size)), np.eye(size), np.ones((size, size))]
    pairs = itertools.combinations_with_replacement(range(size), 2)
    found = filters.eigenvalues([matrices[:, a, b].copy() for a, b in pairs])
    np.testing.assert_allclose(found.T, np.linalg.eigvalsh(matrices)[:, ::-1], atol=5e-3)


def test_differences_are_exact_on_a_quadratic():
    z, y, x = np.indices((3, 3, 3), np.float32) - 1
    image = z * z + 3 * z * y - 2 * x * x + 5 * y * x + 7 * x
    assert [h.item() for h in filters.hessian(image, (1, 1, 1))] == [2, 3, 0, 0, 5, -4]
    assert [g.item() for g in filters.gradient(image, (1, 1, 2))] == [0, 0, 14]


@pytest.mark.parametrize("flat", [True, False])
def test_a_boxs_features_are_those_of_the_whole_volume(flat):
    image, bank = noise((9, 40, 50)), FilterBank((15, 10, 10), flat)
    everything = bank(image, whole(image)).astype(int)
    assert len(np.unique(everything.reshape(bank.count, -1), axis=0)) == bank.count
    for box in np.s_[4:5, 7:40, 0:21], np.s_[0:9, 11:12, 3:50], np.s_[8:9, 39:40, 49:50]:
        assert np.abs(bank(image, box) - everything[(slice(None), *box)]).max() <= 3


def test_filters_turn_with_the_image_and_flat_ones_see_one_section():
    image, bank = noise((12, 14, 16)), FilterBank(NM10, flat=False)
    turned = np.ascontiguousarray(image.transpose(2, 0, 1)[::-1])
    expected = bank(image, whole(image)).transpose(0, 3, 1, 2)[:, ::-1]
    assert np.abs(bank(turned, whole(turned)) - expected).max() < 0.005 * UNIT
    bank, section = FilterBank(NM10, flat=True), image[3:4]
    np.testing.assert_array_equal(
        bank(image, np.s_[3:4, 0:14, 0:16]), bank(section, whole(section))
    )


def rings(count, classes, seed):
    features = np.random.default_rng(seed).integers(-3000, 3000, (10, count), np.int16)
    distance = np.hypot(features[2], features[7])
    return features, (distance.argsort().argsort() * classes // count)


@pytest.mark.parametrize("classes", [2, 8, 11])
def test_the_tree_kernel_equals_a_plain_walk(classes):
    features, truth = rings(1100, classes, 0)
    trees = boost(features, truth, np.ones(1100), 10, np.random.default_rng(0), quiet)
    logits = np.zeros((1100, classes))
    for feature, threshold, leaves in zip(*trees, strict=True):
        logits += leaves[(threshold < features[feature].T) @ 2 ** np.arange(len(feature))]
    expected = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(trees.probabilities(features).T, expected, atol=1e-5)


@pytest.mark.parametrize("classes", [3, 9])
def test_boosting_is_as_accurate_as_a_random_forest(classes):
    (features, truth), (unseen, expected) = rings(4000, classes, 0), rings(2000, classes, 1)
    trees = boost(features, truth, np.ones(4000), 200, np.random.default_rng(0), quiet)
    forest = RandomForestClassifier(30, random_state=0).fit(features.T, truth)
    accuracy = np.mean(trees.probabilities(unseen).argmax(axis=0) == expected)
    assert accuracy > forest.score(unseen.T, expected) - 0.03


def test_trees_that_point_outside_the_features_are_refused():
    features, truth = rings(100, 2, 0)
    arrays = boost(features, truth, np.ones(100), 4, np.random.default_rng(0), quiet)._asdict()
    assert len(checked_trees(arrays, 10, 2).leaves) == 4
    for name, bad in (("feature", 10), ("feature", -1), ("leaves", np.nan)):
        with pytest.raises(ValueError, match="not sound"):
            checked_trees(arrays | {name: np.full_like(arrays[name], bad)}, 10, 2)


def test_the_shares_of_classes_are_recovered_from_a_balanced_classifier():
    rng = np.random.default_rng(0)
    values = rng.normal(np.where(rng.random(50_000) < 0.1, 1.5, -1.5))
    rare = 1 / (1 + np.exp(-3 * values))  # the exact posterior for equal shares
    logits = share_logits(np.array([rare, 1 - rare], np.float32), ("a", "b"))
    np.testing.assert_allclose(np.exp(logits / 0.7), [0.1, 0.9], atol=0.01)


def test_names_say_which_classes_are_boundaries():
    assert boundary_channels(["glia", "Cell Membranes", "mito membrane", "synapse"]) == [1, 3]
    assert boundary_channels(["synapse", "cytoplasm"]) == []


def test_the_cache_keeps_to_its_limit_and_changes_no_value():
    image, bank = noise((3, 300, 300)), FilterBank(NM10, flat=True)
    store = FeatureStore(bank, image, limit=15_000_000)
    tiles = tiles_over(whole(image), 0)
    assert len(tiles) == 12
    for _ in store.map_tiles(len, tiles[::-1], quiet):
        assert 0 < store.cached_bytes <= 15_000_000
    expected, rng = bank(image, whole(image)).reshape(bank.count, -1), np.random.default_rng(0)
    for _ in range(2):  # the second time, some rows are known, some in a tile and some new
        voxels = np.sort(rng.choice(image.size, 20_000, replace=False))
        assert np.abs(store.at(voxels, quiet) - expected[:, voxels].astype(int)).max() <= 3
    store.bank = type("Spent", (), {"count": bank.count, "block": bank.block})()
    assert store.at(voxels[::2], quiet).shape == (bank.count, 10_000)
    assert next(store.map_tiles(len, [Tile(0, (0, 0, 0))], quiet))[1] == bank.count


@pytest.mark.parametrize("axis", [1, 2])
def test_a_side_view_brings_the_planes_beside_it_if_there_is_room(axis):
    image = np.random.default_rng(0).normal(size=(6, 21, 21)).astype(np.float32)
    bank = FilterBank((40, 10, 10), flat=True)
    tiles = [Tile(axis, tuple(at * (a == axis) for a in range(3))) for at in range(16, 21)]
    for limit, planes in ((10**9, 5), (10**7, 1)):
        store = FeatureStore(bank, image, limit)
        store.fetch(tiles[2:3], quiet)
        assert store.cached_bytes == planes * bank.count * 6 * 21 * 2
        for tile, features in store.map_tiles(np.copy, tiles, quiet):
            assert np.abs(features - bank(image, tile.box(image.shape))).max() <= 1
