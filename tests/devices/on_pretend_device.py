"""Every torch path on the pretend device. `test_devices.py` runs this in a process of its own."""

import threading

import numpy as np
import pytest
import torch
from devices import pretend
from helpers import NM10, painted_on, quiet, serial_sections

from napari_emseg import InputError, InputWarning, Volume, predict, segment, train
from napari_emseg.agglomerate import mlp
from napari_emseg.boundaries import devices
from napari_emseg.boundaries.convnet import device_check, fine_tuning, learning
from napari_emseg.boundaries.wide import nearest, on_torch
from napari_emseg.boundaries.wide.symmetry import Patches
from napari_emseg.cli import main
from napari_emseg.core import device_log, threads

CROP = np.s_[:13, :32, :32]
COMMON = {"voxel_size": NM10, "progress": quiet}
QUICK = {"edge_features": "none", **COMMON}
GOOD = devices.Verdict(True, True, "")


@pytest.fixture(autouse=True)
def gpu(monkeypatch, tmp_path):
    """It is the only GPU, and has passed its check. A test that never uses it fails."""
    monkeypatch.setattr(pretend, "state", pretend.State())
    monkeypatch.setattr(devices, "present_gpus", lambda: [pretend.DEVICE])
    monkeypatch.setattr(devices, "_verdicts", {pretend.DEVICE: GOOD})
    monkeypatch.setattr(devices, "device_folder", lambda: tmp_path)
    monkeypatch.setattr(fine_tuning, "_TISSUE_BATCHES", 1)
    monkeypatch.setattr(fine_tuning, "_FLAT_BATCH", 2)
    yield pretend.state
    assert pretend.state.calls


@pytest.fixture
def unchecked(gpu, monkeypatch):
    monkeypatch.setattr(device_check, "TILE", (5, 37, 35))
    monkeypatch.setattr(device_check, "_CROP", (24, 8, 8))
    devices._verdicts.clear()
    return gpu


def as_on_the_cpu(image, model=None, within=0.01):
    before = pretend.state.calls
    found, true = (predict(image, model=model, device=d, **COMMON) for d in ("auto", "cpu"))
    return pretend.state.calls > before and np.abs(found - true).mean() < within


def test_the_device_is_strict():
    there = torch.ones(3).to(pretend.DEVICE)
    with pytest.raises(AssertionError, match="two devices"):
        there + torch.ones(3)
    for refused in (there.double, there.numpy, lambda: torch.ones(3).double().to(there.device)):
        with pytest.raises(TypeError):
            refused()


def test_the_check_passes_once_on_a_tile_that_mps_would_pad_wrongly(gpu, monkeypatch):
    monkeypatch.setattr(device_check, "TILE", (3, *device_check.TILE[1:]))
    for checks in (True, False):
        devices._verdicts.clear()
        before = gpu.calls
        assert devices.choose_device("auto") == pretend.DEVICE
        assert (gpu.calls > before) == checks


def test_a_wrong_device_is_passed_over_until_torch_changes(unchecked, monkeypatch):
    unchecked.error = 0.2
    for _ in range(2):
        with pytest.warns(InputWarning, match="does not give the CPU's answers.*CPU is used"):
            assert devices.choose_device("auto").type == "cpu"
        unchecked.error = 0
        devices._verdicts.clear()
    with pytest.warns(InputWarning, match="may be wrong"):
        assert devices.choose_device("pretend") == pretend.DEVICE
    devices._verdicts.clear()
    monkeypatch.setattr(torch, "__version__", "9.0")
    assert devices.choose_device("auto") == pretend.DEVICE


def test_a_card_without_kernels_and_the_doctor(unchecked, capsys):
    unchecked.has_kernels = False
    with pytest.raises(InputError, match="no kernel image"):
        devices.choose_device("pretend")
    unchecked.has_kernels = True
    assert main(["doctor"]) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in (torch.__version__, "gives the CPU's", "takes pretend"))


def test_a_full_device_is_checked_again_by_the_next_process(unchecked):
    unchecked.most_bytes = 0
    with pytest.warns(InputWarning, match="too little free memory"):
        assert devices.choose_device("auto").type == "cpu"
    unchecked.most_bytes = 1e9
    devices._verdicts.clear()
    assert devices.choose_device("auto") == pretend.DEVICE


def test_out_of_memory_means_smaller_tiles_and_then_the_cpu(raw, gpu):
    image, mark = np.tile(raw[:8, :16], (1, 1, 8)), device_log.log_mark()
    gpu.most_bytes = 0.7 * image.size * 32 * 4 / 8
    assert as_on_the_cpu(image, within=1e-4)
    assert not any(use.message for use in device_log.uses_since(mark))
    gpu.most_bytes = 0
    with pytest.warns(InputWarning, match="ran out of memory"):
        assert as_on_the_cpu(image, within=1e-9)


def test_training_that_runs_out_of_memory_goes_to_the_cpu(raw, truth, gpu):
    gpu.most_bytes, options = 0, {"boundary_method": "convnet", "steps": 1, **COMMON}
    with pytest.warns(InputWarning, match="ran out of memory"):
        model = train(raw[:4], classes=painted_on(truth[:4], [1]), **options)
    assert model.classes


def test_two_jobs_take_turns(raw, gpu):
    gpu.pause, found = 1e-4, []
    jobs = [
        threading.Thread(target=lambda: found.append(predict(raw[CROP], **COMMON))) for _ in "ab"
    ]
    for act in (threading.Thread.start, threading.Thread.join):
        list(map(act, jobs))
    assert len(found) == 2
    assert np.array_equal(*found)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 2, "width": 16},
        {"boundary_method": "wide", "centres": 96, "patch": 4, "rounds": 1, "iterations": 2}
        | {"pooled": 48, "selected": 50, "window": 2, "samples": 1000},
    ],
    ids=["convnet", "wide"],
)
def test_learning_boundaries_from_neurons(raw, truth, options):
    model = train(raw[CROP], truth[CROP], method="mean", **options, **QUICK)
    assert as_on_the_cpu(raw[CROP], model)


@pytest.mark.parametrize(
    "options",
    [
        {"boundary_method": "convnet", "steps": 2},
        {"boundary_method": "zernike", "bands": 4, "trees": 8},
        {"boundary_method": "filters", "extra_features": "network", "trees": 8},
    ],
    ids=["convnet", "zernike", "network features"],
)
def test_learning_painted_classes_on_several_threads(raw, truth, options, gpu, monkeypatch):
    monkeypatch.setattr(threads, "_most_cores", 3)
    gpu.pause = 1e-5
    model = train(raw[CROP], classes=painted_on(truth[CROP]), **options, **COMMON)
    assert as_on_the_cpu(raw[CROP], model)


@pytest.mark.parametrize("size", [NM10, (40, 8, 8)], ids=["cubic", "thick"])
def test_learning_from_profiles(raw, truth, size, monkeypatch):
    outlines, tune, calls = np.zeros_like(truth[CROP]), learning.tune_on_profiles, []
    outlines[6] = truth[CROP][6]

    def counted(*arguments):
        network = tune(*arguments)
        calls.append(next(network.parameters()).device)
        return network

    monkeypatch.setattr(learning, "tune_on_profiles", counted)
    image = Volume(raw[CROP], size)
    model = train(image, outlines, labels_are="profiles", steps=1, progress=quiet)
    assert calls == [pretend.DEVICE]
    found, true = (predict(image, model=model, device=d, progress=quiet) for d in ("auto", "cpu"))
    assert np.abs(found - true).mean() < 0.01


def test_wide_measures_many_centres_in_little_memory(gpu):
    rng, gpu.most_bytes = np.random.default_rng(0), 3e8
    patches = Patches(rng.integers(256, size=900, dtype=np.uint8), np.arange(512), np.arange(200))
    problem = patches, rng.integers(256, size=(960, 512), dtype=np.uint8), 48
    found = on_torch.nearest_centres(*problem, "auto", quiet)
    assert np.array_equal(found, nearest.nearest_centres(*problem, "cpu", quiet))


def test_the_edge_network(monkeypatch):
    monkeypatch.setattr(mlp, "_FEWEST_STEPS", 5)
    features = np.random.default_rng(0).normal(size=(40, 6))
    problem = features, features[:, 0] > 0, np.ones(40), 0
    found, true = (mlp.train_network(*problem, device, quiet) for device in ("auto", "cpu"))
    assert true["output"].any()
    assert all(np.allclose(found[name], true[name], atol=1e-4) for name in true)


def test_the_tracker(gpu):
    neurons, walls = serial_sections(depth=3, side=48)
    raw, given = Volume(1 - walls, (40, 8, 8)), {"boundaries": walls, "progress": quiet}
    model = train(raw, neurons, method="3c", tracker_steps=2, edge_features="none", **given)
    before = gpu.calls
    found, true = (segment(raw, model=model, device=d, **given) for d in ("auto", "cpu"))
    assert gpu.calls > before
    assert np.array_equal(found, true)


def test_celis(raw, truth, gpu):
    image, neurons = raw[:16, :48, :64], truth[:16, :48, :64]
    pieces = neurons * 100 + np.indices(image.shape)[2] // 8
    given = {"boundaries": 1 - image / 255, "fragments": pieces, "celis_stride": 8}
    energy = {"energy_rounds": 1, "energy_width": 8, "descriptors": "pair-9"}
    model = train(image, neurons, method="celis", **energy, **given, **QUICK)
    before = gpu.calls
    found, true = (
        segment(image, model=model, device=d, **given, **COMMON) for d in ("auto", "cpu")
    )
    assert gpu.calls > before
    assert np.array_equal(found, true)
