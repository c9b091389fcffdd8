import numpy as np
import pytest
import torch
from helpers import NM10, quiet

from napari_emseg.boundaries.convnet import gradients, narrowing, winograd
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.tiles import predict_in_tiles
from napari_emseg.core import threads


@pytest.mark.parametrize("seed", range(12))
def test_it_is_torchs_convolution(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(threads, "_most_cores", 1 + seed % 3)
    shape, depth = rng.integers(1, (5, 40, 40)).tolist(), int(rng.choice([1, 3]))
    inputs, outputs = 8 * int(rng.integers(1, 4)), 16 * int(rng.integers(1, 4))
    x, weights, bias, shortcut = (
        rng.standard_normal(size, np.float32)
        for size in ((*shape, inputs), (outputs, inputs, depth, 3, 3), outputs, (*shape, outputs))
    )
    arguments = map(torch.from_numpy, (np.moveaxis(x, 3, 0), weights, bias))
    expected = torch.conv3d(*arguments, padding="same").permute(1, 2, 3, 0).numpy()
    guarded = np.full((shape[0] + 2, *shortcut.shape[1:]), 7, np.float32)
    winograd.convolve(x, winograd.transformed(weights), bias, guarded[1:-1])
    np.testing.assert_allclose(guarded[1:-1], expected, atol=2e-3)
    winograd.convolve(x, winograd.transformed(weights), bias, guarded[1:-1], shortcut, 0)
    np.testing.assert_allclose(guarded[1:-1], np.maximum(expected + shortcut, 0), atol=2e-3)
    assert np.all(guarded[[0, -1]] == 7)


@pytest.mark.parametrize("seed", range(6))
def test_its_gradients_are_torchs(seed, monkeypatch):
    monkeypatch.setattr(threads, "_most_cores", 1 + seed % 3)
    torch.manual_seed(seed)
    shape = np.random.default_rng(seed).integers(1, (6, 50, 50)).tolist()
    sizes = (2, 32, *shape), (16, 32, 1 + seed % 2 * 2, 3, 3), (16,)
    arguments = [torch.randn(size, requires_grad=True) for size in sizes]
    slope = torch.randn(2, 16, *shape)
    ours = torch.autograd.grad(gradients.Convolved.apply(*arguments), arguments, slope)
    theirs = torch.autograd.grad(torch.conv3d(*arguments, padding="same"), arguments, slope)
    for found, expected in zip(ours, theirs, strict=True):
        assert (found - expected).abs().max() < 1e-4 * expected.abs().max()


@pytest.mark.parametrize("voxel_size", [NM10, (40, 5, 5)])
def test_a_box_in_slabs_is_that_part_of_the_plain_network(voxel_size, monkeypatch):
    monkeypatch.setattr(narrowing, "_SLAB_BYTES", 1)
    torch.manual_seed(0)
    network = AffinityNet(voxel_size, 16)
    for stage in (*network.encoders, *network.decoders):
        torch.nn.init.normal_(stage.second.weight, std=0.03)
    image = np.random.default_rng(0).standard_normal((45, 21, 90), np.float32)
    monkeypatch.setattr(gradients, "_FEWEST_CELLS", np.inf)
    with torch.no_grad():
        plain = network(torch.from_numpy(image)[None, None], 3)[0].sigmoid().numpy()
    for box in (None, np.s_[3:41, 5:21, 61:66]):
        found = predict_in_tiles(network, image, 1, torch.device("cpu"), quiet, box)
        np.testing.assert_allclose(found, plain[(slice(None), *(box or ()))], atol=1e-3)
    assert plain.std() > 0.05
