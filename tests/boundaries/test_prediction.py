"""Our CPU kernels and the tiled torch path, each beside one plain pass of the torch network."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import NM10, ROOT, quiet

from napari_emseg.boundaries import gpu_drivers
from napari_emseg.boundaries.convnet import gradients, inference, on_cpu, on_torch, tiles, vectors
from napari_emseg.boundaries.convnet.learning import as_stored
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.on_torch import tiles_on
from napari_emseg.core import threads

THICK = (40.0, 5.0, 5.0)


def random_network(voxel_size, width, classes=0):
    torch.manual_seed(0)
    network = AffinityNet(voxel_size, width, classes)
    for parameter in network.parameters():  # so that the farthest voxels count too
        torch.nn.init.normal_(parameter, std=0.2 / width**0.5)
    return network.half().float()


def plain(network, image, views):
    x, total = network.padded(torch.from_numpy(image)[None, None]), 0
    for mirror in tiles.MIRRORS[:views]:
        axes = [axis + 2 for axis in mirror]
        with torch.no_grad():
            logits = network(x.flip(axes), network.classes or 3).flip(axes)[0]
        for axis in () if network.classes else mirror:  # its edges lead to the next voxel
            before = (torch.arange(logits.shape[axis + 1]) - 1).clamp(min=0)
            logits[axis] = logits[axis].index_select(axis, before)
        total += logits[(slice(None), *map(slice, image.shape))] / views
    return (total.softmax(0) if network.classes else total.sigmoid()).numpy()


def with_kernels(network, image, views, progress, box=None, share=1.0):
    ours = as_stored(network)
    return tiles.predict_in_tiles(
        ours.layout, ours.predict, image, views, progress, box, share=share
    )


def with_torch(network, image, views, progress, box=None, share=1.0):
    return tiles_on(network, image, views, torch.device("cpu"), progress, box, share)


@pytest.fixture(params=[with_kernels, with_torch])
def predict(request, monkeypatch):
    monkeypatch.setattr(inference, "fast_dtype", lambda device: torch.float32)
    monkeypatch.setattr(gradients, "_FEWEST_CELLS", np.inf)
    monkeypatch.setattr(on_torch, "_SLAB_BYTES", 1)
    monkeypatch.setattr(on_cpu, "_PLANES", 3)
    return request.param


@pytest.mark.parametrize(
    ("voxel_size", "width", "classes", "views", "cores"),
    [(NM10, 32, 0, 2, 2), (NM10, 5, 0, 8, 1), (THICK, 12, 9, 3, 3), ((30, 6, 6), 4, 0, 4, 1)],
)
def test_any_box_is_that_part_of_the_plain_result(
    predict, voxel_size, width, classes, views, cores, monkeypatch
):
    monkeypatch.setattr(threads, "_most_cores", cores)
    network = random_network(voxel_size, width, classes)
    image = np.random.default_rng(0).standard_normal((21, 13, 75), np.float32)
    expected = plain(network, image, views)
    assert expected.std(axis=(1, 2, 3)).min() > 5e-4
    for box in (None, np.s_[3:20, 5:13, 61:66], np.s_[0:1, 0:1, 0:1]):
        found = predict(network, image, views, quiet, box)
        np.testing.assert_allclose(found, expected[(slice(None), *(box or ()))], atol=1e-5)


@pytest.mark.parametrize(
    ("voxel_size", "shape"), [(NM10, (9, 13, 205)), (NM10, (203, 9, 9)), (THICK, (60, 13, 190))]
)
def test_tiles_give_what_one_pass_gives(predict, voxel_size, shape):
    network, reports = random_network(voxel_size, 4), []
    image = np.random.default_rng(0).standard_normal(shape, np.float32)
    tiled = predict(network, image, 2, reports.append, share=0.25)
    assert sum(report.preview is not None for report in reports) > 1
    assert tiled.std() > 0.01
    np.testing.assert_allclose(tiled, plain(network, image, 2), atol=3e-6)


@pytest.mark.skipif(vectors.LANES == 8, reason="the other tests have such vectors here")
def test_the_same_with_the_narrower_vectors_of_other_processors(tmp_path):
    plain = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    environment = os.environ | plain | {"NUMBA_CACHE_DIR": str(tmp_path)}
    environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    files = __file__, Path(__file__).with_name("test_winograd.py")
    chosen = "-q", "-p", "no:cacheprovider", "-k", "with_kernels or torchs"
    command = [sys.executable, "-m", "pytest", *chosen, *files]
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_weights_that_do_not_fit_are_refused():
    layout, arrays = (stored := as_stored(random_network(THICK, 4, 2))).layout, stored.arrays
    layout.check(arrays)
    for wrong in (layout._replace(width=8), layout._replace(voxel_size=NM10)):
        with pytest.raises(ValueError, match="do not fit"):
            wrong.check(arrays)
    with pytest.raises(ValueError, match="not finite"):
        layout.check(arrays | {"stem.bias": np.full(4, np.nan)})


def test_the_cpu_is_used_if_torch_cannot_load(monkeypatch):
    def fail(name):
        raise OSError("c10.dll did not start")

    monkeypatch.setattr(gpu_drivers, "import_module", fail)
    monkeypatch.setattr(gpu_drivers, "_why_torch_fails", gpu_drivers._why_torch_fails.__wrapped__)
    with pytest.warns(UserWarning, match="c10.dll did not start.*so the CPU is used"):
        assert gpu_drivers.surely_cpu("auto")


def test_a_driver_leaves_the_choice_to_torch(monkeypatch):
    monkeypatch.setattr(gpu_drivers, "_why_torch_fails", lambda: None)
    monkeypatch.delitem(sys.modules, "torch")
    for found in (True, False):
        monkeypatch.setattr(gpu_drivers, "has_gpu_driver", lambda found=found: found)
        assert [gpu_drivers.surely_cpu(name) for name in ("cpu", "auto", "cuda")] == [
            True,
            not found,
            False,
        ]
