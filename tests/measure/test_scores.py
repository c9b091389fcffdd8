import numpy as np
import pytest
from helpers import cells
from skimage import metrics
from sklearn.metrics import rand_score

from napari_emseg import InputError, evaluate
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import locate, worst_faults


@pytest.mark.parametrize("seed", range(8))
def test_against_scikit_image_and_scikit_learn(seed):
    labels, truth = cells((6, 20, 22), 14, seed) - 1, cells((6, 20, 22), 7, seed + 100) - 1
    scores = evaluate(labels, truth, keep_borders=True)
    known = truth != 0
    split, merge = metrics.variation_of_information(truth[known], labels[known])
    # scikit-image divides its "precision" by the truth's pairs, which makes it our recall.
    error, recall, precision = metrics.adapted_rand_error(truth, labels)
    assert (scores.split, scores.merge, scores.vi) == pytest.approx((split, merge, split + merge))
    assert (scores.rand_error, scores.precision, scores.recall) == pytest.approx(
        (error, precision, recall)
    )
    assert scores.rand_index == pytest.approx(rand_score(truth[known], labels[known]))


def test_a_neuron_cut_in_half_by_hand():
    truth = np.ones((1, 2, 4), int)
    scores = evaluate(np.array([[[1, 1, 2, 2]] * 2]), truth)
    assert (scores.split, scores.merge, scores.precision) == (1, 0, 1)
    assert (scores.recall, scores.rand_index) == pytest.approx((12 / 28, 12 / 28))
    assert scores.boundary_error == 2 / 10


def test_a_border_that_is_one_voxel_off_costs_only_boundary_error():
    truth, labels = np.array([[1, 1, 1, 2, 2, 2]]), np.array([[5, 5, 9, 9, 9, 9]])
    assert evaluate(labels, truth).vi == 0
    assert evaluate(labels, truth).boundary_error == 2 / 5
    assert evaluate(labels, truth, keep_borders=True).vi > 0.5


def test_huge_ids_that_floats_would_confuse():
    ids = np.array([2**24 + 1, 2**32 + 1, 2**53 + 1, 2**53 + 2, 2**63 + 5], np.uint64)
    small = cells((4, 16, 16), 5, 0)
    assert evaluate(ids[small - 1], small).vi == evaluate(small, ids[small - 1]).vi == 0


@pytest.mark.parametrize(
    ("truth", "message"),
    [(np.ones((2, 5, 6)), "shapes differ"), (np.zeros((2, 5, 5)), "no voxel to score")],
)
def test_bad_pairs(truth, message):
    with pytest.raises(InputError, match=message):
        evaluate(np.ones((2, 5, 5)), truth)


def test_worst_faults_are_ranked_and_found():
    truth = np.repeat([[[1] * 20 + [2] * 8 + [3] * 8 + [4] * 6]], 5, axis=1)
    labels = np.repeat([[[7] * 12 + [8] * 8 + [9] * 16 + [5] * 3 + [6] * 3]], 5, axis=1)
    overlap = Overlap.of(labels, truth, counted_voxels(truth, keep_borders=True))
    splits, (merge,) = worst_faults(overlap, "split", 9), worst_faults(overlap, "merge", 9)
    assert [(fault.label, fault.parts) for fault in splits] == [(1, (7, 8)), (4, (5, 6))]
    assert (merge.label, merge.bits) == (9, pytest.approx(16 / 42))
    assert locate(splits[0], labels, truth) == (0, 2, 12)
    assert locate(merge, labels, truth) == (0, 2, 28)
