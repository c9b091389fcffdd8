import itertools

import numpy as np
import pytest
from helpers import cells, quiet, turn
from scipy import ndimage, special
from skimage.measure import euler_number
from sklearn.linear_model import LogisticRegression

from napari_emseg.boundaries.labels import UNKNOWN
from napari_emseg.boundaries.method import Budget
from napari_emseg.boundaries.wide import on_torch
from napari_emseg.boundaries.wide.fitting import fit
from napari_emseg.boundaries.wide.joint import joint_classes
from napari_emseg.boundaries.wide.lbfgs import minimise, penalised
from napari_emseg.boundaries.wide.multiclass import Examples, Likelihood, learn_pooling, select
from napari_emseg.boundaries.wide.options import WideOptions
from napari_emseg.boundaries.wide.pooling import Pooling, Selection
from napari_emseg.boundaries.wide.regression import (
    STAGE,
    LabelledFeatures,
    SparseConvolution,
    Tying,
    log_loss,
)
from napari_emseg.boundaries.wide.reweighting import cores, edge_weights, parted
from napari_emseg.boundaries.wide.symmetry import Symmetry


def assert_gradient(objective, at, step=1e-2):
    gradient = objective(at)[1]
    rng = np.random.default_rng(1)
    singles = np.eye(1, len(at), len(at) - 1)[0], np.eye(1, len(at), np.abs(gradient).argmax())[0]
    for direction in (*singles, *rng.normal(0, 0.2, (4, len(at)))):
        slope = (objective(at + step * direction)[0] - objective(at - step * direction)[0]) / (
            2 * step
        )
        assert slope == pytest.approx(gradient @ direction, rel=5e-3, abs=5e-3)


@pytest.mark.parametrize("window", [(2, 2, 2), (4, 6, 6), (4, 8, 8), (2, 4, 16)])
def test_both_sparse_convolutions_equal_dense_ones_bit_for_bit(window):
    rng, voxels = np.random.default_rng(0), (5, 41, 37)
    features = [rng.integers(at, at + 3, np.add(voxels, window) - 1, np.uint16) for at in (0, 3)]
    weights = rng.integers(-99, 99, (7, *window, 3)).astype(np.float32)
    slopes = rng.integers(-9, 9, (*voxels, 3)).astype(np.float32)
    scores, gradient = np.zeros_like(slopes), np.zeros_like(weights)
    for channel, place in itertools.product(range(6), np.ndindex(window)):
        box = tuple(
            slice(w - 1 - p, w - 1 - p + n) for w, p, n in zip(window, place, voxels, strict=True)
        )
        present = features[channel // 3][box] == channel
        scores[present] += weights[channel][place]
        gradient[channel][place] = slopes[present].sum(axis=0)
    for path in (
        SparseConvolution(features, window, 7),
        on_torch.SparseConvolution(features, window, 7, "cpu"),
    ):
        np.testing.assert_array_equal(path.forward(weights, "", quiet), scores)
        np.testing.assert_array_equal(path.backward(slopes), gradient)


@pytest.mark.parametrize(("count", "window"), [(48, (4, 4, 4)), (16, (2, 4, 4))])
def test_the_edge_classifiers_gradient_is_right_with_tied_weights_and_penalties(count, window):
    rng, labels = np.random.default_rng(0), cells((7, 8, 9), 4, 0).view(np.int32)
    tying = Tying(Symmetry(count), [2, 1], window)
    features = [rng.integers(n * (count + 1), size=(8, 9, 10), dtype=np.uint16) for n in (2, 1)]
    volumes = [
        LabelledFeatures(tying.convolution(features, "cpu"), edge_weights(labels, 1, False), None)
    ]
    assert tying.size < tying.channels * 3 * np.prod(window) / count

    def loss(free):
        return log_loss(tying, volumes, free, quiet)

    assert loss(np.zeros(tying.size))[0] == pytest.approx(
        np.log(2) * np.count_nonzero(volumes[0].weights)
    )
    assert_gradient(loss, rng.normal(0, 0.1, tying.size))
    assert_gradient(
        lambda free: log_loss(tying, volumes, free, quiet, dropout=0.4),
        rng.normal(0, 0.1, tying.size),
    )
    scales, l1, l2 = rng.uniform(0.5, 2, (3, tying.size))
    assert_gradient(penalised(loss, scales, l1, l2), rng.uniform(0, 0.1, 2 * tying.size))


def test_approximate_dropout_adds_what_dropping_features_at_random_would():
    rng, labels = np.random.default_rng(0), cells((4, 5, 5), 4, 0).view(np.int32)
    tying, weights = Tying(Symmetry(8), [2], (4, 4, 4)), edge_weights(labels, 0, False)
    primary = rng.integers(18, size=(5, 6, 6), dtype=np.uint16)
    volumes = [LabelledFeatures(tying.convolution([primary], "cpu"), weights, None)]
    free = np.r_[rng.normal(0, 0.04, tying.size - 3), 1, -1, 0]
    plain, dropped = (log_loss(tying, volumes, free, quiet, dropout=p)[0] for p in (0, 0.3))
    # An edge uses no weight twice, so to drop a weight is to drop one of that edge's features.
    (table, biases), losses = tying.map_tasks(free), []
    for _ in range(300):
        noise = table * ((rng.random(table.shape) > 0.3) / 0.7 - 1)
        for sign in (1, -1):  # which cancels the sampling's own error, to first order
            scores = volumes[0].convolution.forward(table + sign * noise, "", quiet) + biases
            losses.append(np.sum(np.abs(weights) * np.logaddexp(0, -scores * np.sign(weights))))
    assert dropped - plain == pytest.approx(np.mean(losses) - plain, rel=0.05)


def test_lbfgs_finds_scikit_learns_elastic_net_with_its_zeros():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 12))
    y = x[:, 0] - 2 * x[:, 1] + rng.standard_normal(200) > 0

    def loss(w):
        return np.logaddexp(0, np.where(y, -1, 1) * (x @ w)).sum(), x.T @ (special.expit(x @ w) - y)

    found = minimise(
        loss, rng.uniform(0.5, 2, 12), np.full(12, 6.0), np.full(12, 4.0), lambda *_: False
    )
    expected = (
        LogisticRegression(
            C=0.1, l1_ratio=0.6, solver="saga", fit_intercept=False, tol=1e-9, max_iter=9999
        )
        .fit(x, y)
        .coef_[0]
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert np.array_equal(found == 0, expected == 0)
    assert (found == 0).any()
    again = minimise(loss, np.ones(12), np.full(12, 6.0), np.full(12, 4.0), lambda *_: True, found)
    np.testing.assert_allclose(again, found, atol=1e-3)


@pytest.mark.parametrize(("related", "l2"), [(True, 10), (False, 1000)])
def test_the_search_takes_the_penalties_that_suit_the_held_out_edges(related, l2):
    """Where they have the training labels no penalty helps, and otherwise only a strong one."""
    rng, tying = np.random.default_rng(0), Tying(Symmetry(8), [4], (4, 4, 4))
    convolution = tying.convolution([rng.integers(32, size=(7, 7, 7), dtype=np.uint16)], "cpu")
    signs = rng.choice(np.float32([-1, 1]), (2, 6, 6, 6, 3))
    seen, unseen = ([LabelledFeatures(convolution, signs[i], None)] for i in (0, int(not related)))
    options, reports = WideOptions(penalties="search", l1=0.01, l2=100), []
    free = fit(tying, seen, unseen, options, Budget(1, 9), reports.append)
    assert reports[-1].message.options[-1] == ("l2", l2)
    assert np.all(np.diff([r.fraction for r in reports if r.stage == STAGE]) >= 0)
    given = fit(tying, seen, unseen, options.updated({"penalties": "given"}), Budget(1, 9), quiet)
    assert log_loss(tying, unseen, free, quiet)[0] < log_loss(tying, unseen, given, quiet)[0]
    fit(tying, seen, [], options, Budget(1, 1), reports.append)
    assert any("used as given" in report.notice for report in reports)


def test_touching_neurons_are_parted_by_one_voxel_of_the_larger():
    row = np.array([1] * 4 + [2] + [3] * 3 + [0, 4, UNKNOWN], np.int32)
    assert parted(row[None, None], False).ravel().tolist() == [1, 1, 1, 0, 2, 0, 3, 3, 0, 4, -1]
    assert np.array_equal(parted(row[:, None, None], True).ravel(), row)
    weights = edge_weights(parted(np.repeat([[[1, 2]]], [4, 3], axis=2), False), 0, False)
    assert np.sign(weights[0, 0, :, 2]).tolist() == [0, 1, 1, -1, -1, 1, 1]


def test_the_static_weights_are_the_papers():
    row = np.array([1] * 5 + [2] * 5 + [0, 0] + [3] * 4 + [UNKNOWN] * 2, np.int32)
    weights = edge_weights(np.tile(row, (3, 3, 1)), 2, False)
    signs = np.sign(weights[1, 1, :, 2]).tolist()
    assert signs[:13] == [0, 1, 1, 1, 0, -1, 0, 1, 1, 0, -1, 0, -1]
    assert signs[13:] == [0, 1, 1, 0, 0]  # the thin neuron keeps one voxel
    assert weights.sum() == pytest.approx(0, abs=1e-3)
    assert np.abs(weights[weights != 0]).mean() == pytest.approx(1)


@pytest.mark.parametrize("in_plane", [False, True])
def test_growing_the_boundaries_keeps_every_neurons_topology(in_plane):
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((14, 30, 30)), 1.6)
    labels = np.pad(np.digitize(smooth, [-0.03, 0.03]).astype(np.int32) + 1, 1)
    left = cores(labels, 2, in_plane) * labels
    assert np.count_nonzero(left) < 0.6 * np.count_nonzero(labels)
    for neuron, part in itertools.product((1, 2, 3), range(16) if in_plane else [...]):
        before, after = labels[part] == neuron, left[part] == neuron
        assert ndimage.label(before)[1] == ndimage.label(after)[1]
        assert euler_number(before, 1) == euler_number(after, 1)


def random_pooling(count=48, reach=(1, 1, 1), top=500):
    rng, symmetry = np.random.default_rng(0), Symmetry(count)
    features = 2 * (count + 1) * np.prod(np.multiply(reach, 2) + 1)
    chosen = np.array([rng.choice(features, 300, replace=False) for _ in range(3)], np.int32)
    pooling = Pooling(
        Selection(symmetry, 2, reach, chosen), rng.integers(-top, top, (3, 301), np.int16)
    )
    return pooling, rng.integers(2 * (count + 1), size=(4, 5, 37), dtype=np.uint16)


def plain_scores(pooling, primary):
    selection, symmetry = pooling.selection, pooling.selection.symmetry
    padded, scores = symmetry.mirrored_out(primary, 2, selection.reach), []
    for orbit, g in np.ndindex(3, symmetry.count):
        channels, places = np.divmod(selection.features[orbit], len(selection.places))
        steps = selection.places[places] @ symmetry.matrices[g].T + selection.reach
        found = padded[tuple(np.indices(primary.shape).reshape(3, -1, 1) + steps.T[:, None])]
        scores.append(
            (found == symmetry.action(2)[g][channels]) @ pooling.weights[orbit, :-1].astype(int)
            + pooling.weights[orbit, -1]
        )
    return np.transpose(scores)


@pytest.mark.parametrize(("count", "reach", "top"), [(48, (1, 1, 1), 500), (16, (1, 4, 4), 2)])
def test_pooling_takes_the_likeliest_class_and_turns_with_its_input(count, reach, top):
    pooling, primary = random_pooling(count, reach, top)
    scores, symmetry, pooled = (
        plain_scores(pooling, primary),
        pooling.selection.symmetry,
        pooling.pool(primary, quiet),
    )
    best = scores.argmax(axis=1)
    ties = (scores == scores.max(axis=1, keepdims=True)).reshape(-1, 3, count).sum(axis=2)
    expected = np.where(
        ties[np.arange(len(best)), best // count] > 1, 3 * count + best // count, best
    )
    np.testing.assert_array_equal(pooled.ravel(), expected)
    for g in range(0, count, 5):
        matrix = symmetry.matrices[g]
        turned = pooling.pool(turn(symmetry.action(2)[g][primary], matrix), quiet)
        np.testing.assert_array_equal(turned, turn(symmetry.action(3)[g][pooled], matrix))


def test_the_multiclass_loss_and_gradient_are_right():
    pooling, primary = random_pooling()
    classes = np.random.default_rng(0).integers(144, size=primary.size, dtype=np.uint16)
    examples = Examples(primary, 2, Symmetry(48), (1, 1, 1), np.arange(primary.size), classes)
    likelihood, free = Likelihood(examples, pooling.selection), pooling.weights.ravel() / 1024
    logs = special.log_softmax(plain_scores(pooling, primary) / 1024, axis=1)
    assert likelihood(free)[0] == pytest.approx(
        -logs[np.arange(len(logs)), classes].sum(), rel=1e-5
    )
    assert_gradient(likelihood, free, 3e-2)


def test_selection_finds_the_feature_that_gives_the_class_away():
    rng, symmetry = np.random.default_rng(0), Symmetry(48)
    primary = rng.integers(48, size=(61, 61, 31), dtype=np.uint16)
    corners = np.indices((20, 20, 10)).reshape(3, -1).T * 3 + 1
    classes = rng.integers(48, size=len(corners), dtype=np.uint16)
    primary[tuple((corners + symmetry.matrices[classes] @ (0, 1, 1)).T)] = symmetry.action(2)[
        classes, 55
    ]
    examples = Examples(
        primary, 2, symmetry, (1, 1, 1), np.ravel_multi_index(corners.T, primary.shape), classes
    )
    assert select(examples, 1, 1, quiet).features.tolist() == [[55 * 27 + 17]]
    assert (
        np.mean(
            learn_pooling(examples, 1, 20, quiet).pool(primary, quiet)[tuple(corners.T)] == classes
        )
        > 0.95
    )


def test_joint_classes_tell_apart_what_only_the_labels_or_only_the_image_show():
    image, labels = np.zeros((12, 12, 60), np.float32), np.ones((12, 12, 60), np.int32)
    image[..., :20], labels[..., 40:] = -2, np.random.default_rng(0).integers(2, 9, (12, 12, 20))
    image += np.random.default_rng(1).normal(0, 0.3, image.shape)
    rng = np.random.default_rng(2)
    corners, classes = joint_classes(
        image, labels, (4, 4, 4), Symmetry(8), 8, 10**6, rng, "cpu", quiet
    )
    dark, plain, cut = (set(classes[np.abs(corners % 61 - x) < 6] // 8) for x in (10, 30, 50))
    assert len(dark | plain | cut) == len(dark) + len(plain) + len(cut)
