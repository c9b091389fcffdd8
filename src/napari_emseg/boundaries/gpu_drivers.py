"""Knowing that there is no GPU without asking torch, which takes seconds to load."""

import ctypes
import os
import sys
from functools import cache
from importlib import import_module

from napari_emseg.core.device_log import CPU_NAME, DeviceUse, log_use
from napari_emseg.core.messages import Message

TORCH_FIRST = "on Windows, start napari with emseg demo, which loads torch before Qt"
_LIBRARIES = ("libcuda.so.1", "nvcuda.dll", "amdhip64.dll", "amdhip64_6.dll", "amdhip64_7.dll")
_DEVICE_FILES = ("/dev/kfd", "/dev/dxg")  # of ROCm, and of any GPU under WSL


def surely_cpu(name: str) -> bool:
    """Whether `choose_device` would take the CPU. If not, only that call can tell."""
    if name == "cpu" or (name == "auto" and "torch" not in sys.modules and not has_gpu_driver()):
        log_use(DeviceUse(CPU_NAME))
        return True
    if name == "auto" and (fault := _why_torch_fails()):
        log_use(DeviceUse(CPU_NAME, Message(f"{fault}, so the CPU is used", TORCH_FIRST)))
        return True
    return False


@cache
def _why_torch_fails() -> str | None:
    """On Windows, PyQt brings an older C++ runtime, after which torch's libraries do not load."""
    try:
        import_module("torch")
    except OSError as error:
        return f"torch cannot load its libraries ({error.strerror or error})"
    return None


def plain_cpu(name: str) -> bool:
    """Whether work for the device `name` goes to our own kernels, and not to torch."""
    if surely_cpu(name):
        return True
    from napari_emseg.boundaries.devices import choose_device

    return choose_device(name).type == "cpu"


@cache
def has_gpu_driver() -> bool:
    """Whether the system has one that torch might use. Every Mac has."""
    if sys.platform == "darwin" or any(map(os.path.exists, _DEVICE_FILES)):
        return True
    return any(map(_loads, _LIBRARIES))


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True
