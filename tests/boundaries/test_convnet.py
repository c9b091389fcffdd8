import numpy as np
import pytest
import torch
from helpers import NM10, cells, membranes, quiet

from napari_emseg.boundaries.convnet import fit
from napari_emseg.boundaries.convnet.augment import random_crop
from napari_emseg.boundaries.convnet.fit import affinity_targets
from napari_emseg.boundaries.convnet.layout import plan_levels
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.predictor import Convnet
from napari_emseg.boundaries.convnet.transfer import adapted
from napari_emseg.boundaries.labels import UNKNOWN, mark_unknown
from napari_emseg.boundaries.method import Example
from napari_emseg.core.errors import StopTraining
from napari_emseg.model.model import BUNDLED, contents_of
from napari_emseg.training.boundaries import training_setup
from napari_emseg.training.options import TrainOptions

THICK = (40.0, 5.0, 5.0)


def drawn(shape, seed):
    labels = cells(shape, 10, seed)
    return Example(0.5 - 2 * membranes(labels), labels)


def train(steps, voxel_size=NM10, seed=0, progress=quiet, held_out=None):
    examples, held_out = [drawn((16, 32, 32), 0)], [held_out or drawn((16, 32, 32), 1)]
    options = TrainOptions.read("convnet", {"width": 8, "steps": steps, "seed": seed})
    setup = training_setup(options, 16, voxel_size, contents_of(BUNDLED), 0)
    return Convnet.train(examples, held_out, setup, progress)


def test_thick_sections_are_not_pooled_until_the_plane_catches_up():
    assert [level.step for level in plan_levels(NM10, 3)] == [(2, 2, 2)] * 3
    assert plan_levels((30, 6, 6), 3) == [
        ((1, 2, 2), (3, 3, 3)),
        ((1, 2, 2), (3, 3, 3)),
        ((2, 2, 2), (3, 3, 3)),
    ]
    assert plan_levels(THICK, 1)[0].kernel == (1, 3, 3)


@pytest.mark.parametrize("voxel_size", [NM10, THICK, (30, 6, 6)])
def test_nothing_beyond_the_reach_has_any_influence(voxel_size):
    network = AffinityNet(voxel_size, 4).double()
    for parameter in network.parameters():
        torch.nn.init.constant_(parameter, 0.01)
    for axis in (0, 2):
        grid, reach, shape = network.grid[axis], network.reach[axis], [8, 8, 8]
        shape[axis] = 2 * reach + 3 * grid
        image = torch.ones((1, 1, *shape), dtype=torch.float64, requires_grad=True)
        network(image).narrow(axis + 2, reach + grid, grid).sum().backward()
        felt = image.grad[0, 0].movedim(axis, 0).flatten(1).any(1).nonzero()
        assert grid <= felt.min() <= 2 * grid
        assert felt.max() < 2 * reach + 2 * grid


def test_targets_by_hand():
    labels = torch.tensor([[[1, 1, 1, 2, 2, 2, 0, 3, 3, UNKNOWN]]], dtype=torch.int32)
    targets, weights = affinity_targets(labels, NM10)
    assert targets[2, 0, 0].tolist() == [0, 1, 0, 0, 0, 1, 0, 0, 1, 0]
    assert weights[2, 0, 0].tolist() == [0, 1, 1, 1, 1, 1, 1, 1, 1, 0]
    assert not weights[:2].any()


def test_thin_zeros_are_membrane_and_wide_ones_unknown():
    labels = np.ones((1, 30, 40), np.uint32)
    labels[..., 5:8] = labels[..., 20:35] = 0
    assert mark_unknown(labels)[0, 9, [6, 10, 20, 34]].tolist() == [0, 1, UNKNOWN, UNKNOWN]


@pytest.mark.parametrize("voxel_size", [NM10, THICK])
def test_augmentation_keeps_image_and_labels_together(voxel_size):
    labels = cells((20, 40, 40), 6, 0).view(np.int32)
    labels[labels == 1] = UNKNOWN
    image, rng = np.where(labels % 2, 3, -3).astype(np.float32), np.random.default_rng(0)
    for _ in range(20):
        crop, ids = random_crop(image, labels, (12, 32, 32), voxel_size, rng)
        assert set(ids.unique().tolist()) <= {UNKNOWN, 2, 3, 4, 5, 6}
        assert ((crop > 0) == (ids % 2 == 1)).float().mean() > 0.93


@pytest.mark.parametrize("voxel_size", [NM10, THICK])
def test_it_learns_membranes_in_a_volume_that_it_has_not_seen(voxel_size):
    image, labels = drawn((15, 30, 33), 2)
    targets, weights = affinity_targets(torch.from_numpy(labels.view(np.int32)), voxel_size)
    affinities = train(150, voxel_size).predict(image, device="cpu", progress=quiet)
    known = weights[:3].numpy() > 0
    assert np.corrcoef(affinities[known], targets[:3].numpy()[known])[0, 1] > 0.8


def test_a_seed_repeats_its_result():
    first, again, other = (train(3, seed=seed).state()[1]["head.weight"] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_stopping_keeps_the_best_state_not_the_last():
    # Held-out labels that contradict the training make later states worse.
    image, _ = drawn((16, 32, 32), 1)
    contrary, checks = (
        Example(image, np.arange(image.size, dtype=np.uint32).reshape(image.shape)),
        [],
    )

    def stop_at_40(report):
        checks.extend(filter(None, [report.preview.held_out_loss]))
        if report.preview.step == 40:
            raise StopTraining

    network = train(10_000, progress=stop_at_40, held_out=contrary).network
    kept = fit._Validator(network, [contrary], NM10).validate(fit.LearningCurve(0, 0)).held_out_loss
    assert kept == pytest.approx(min(checks), rel=0.01)
    assert checks[-1] > 1.1 * kept


def test_thick_sections_start_from_the_bundled_network():
    example = drawn((6, 32, 32), 0)
    setup = training_setup(
        TrainOptions.read("convnet", {"steps": 1}), 16, THICK, contents_of(BUNDLED), 0
    )
    trained = Convnet.train([example], [], setup, quiet).network.head.weight.detach()
    start = adapted(setup.start, THICK).head.weight.detach()
    assert 0 < (trained - start).norm() < 0.05 * start.norm()
