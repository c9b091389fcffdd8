import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT

from napari_emseg import InputError
from napari_emseg.boundaries import devices
from napari_emseg.boundaries.convnet import device_check, inference
from napari_emseg.core import device, device_log


def test_every_torch_path_on_the_pretend_device():
    cases = Path(__file__).with_name("on_pretend_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", cases]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "OMP_NUM_THREADS": "1"}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_check_leaves_room_for_bfloat16(monkeypatch):
    monkeypatch.setattr(device_check, "TILE", (5, 37, 35))
    network, image = device_check._problem()
    exact = device_check.tiles_on(network, image, 2, device.CPU, lambda _: None)
    monkeypatch.setattr(inference.winograd, "suits", lambda *_: False)
    monkeypatch.setattr(inference, "fast_dtype", lambda _: torch.bfloat16)
    apart = abs(exact - device_check.tiles_on(network, image, 2, device.CPU, lambda _: None))
    assert apart.max() > 0
    assert device_check.Differences(2 * apart.max(), 2 * apart.mean(), 0).small


def test_workers_share_out_the_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(device_log, "device_folder", lambda: tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    claims = [device_log._claimed.__wrapped__() for _ in range(3)]
    firsts = []
    for turn, _ in claims:
        monkeypatch.setattr(devices, "gpu_turn", lambda turn=turn: turn)
        firsts.append(devices.present_gpus()[0].index)
    assert firsts == [0, 1, 0]
    claims[1][1].release()
    assert device_log._claimed.__wrapped__()[0] == 1


def test_a_check_that_ends_the_process_counts_as_failed(tmp_path, monkeypatch):
    gpu, left = torch.device("meta"), []
    monkeypatch.setattr(devices, "device_folder", lambda: tmp_path)

    def interrupted(_):
        left.append(devices._read(devices._file_for(gpu)))
        raise KeyboardInterrupt

    monkeypatch.setattr(device_check, "differences_on", interrupted)
    with pytest.raises(KeyboardInterrupt):
        devices.verdict_on(gpu)
    assert left == [(False, False, "never finished its check")]
    assert not list(tmp_path.glob("*.json"))


def test_a_missing_device_and_a_full_cpu(monkeypatch):
    monkeypatch.setattr(devices, "present_gpus", list)
    with pytest.raises(InputError, match="finds no cuda"):
        devices.choose_device("cuda")
    with pytest.raises(MemoryError):
        device.run_on(device.CPU, lambda _: torch.empty(2**60, dtype=torch.uint8))
