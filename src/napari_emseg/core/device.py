"""Computing on a torch device: at what precision, from which threads, and when it is full."""

import gc
import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Generic, TypeVar

import torch

from napari_emseg.core.device_log import CPU_NAME, DeviceUse, log_use
from napari_emseg.core.messages import Message
from napari_emseg.core.progress import Progress, Report, silent

CPU = torch.device("cpu")
WAITING = "Waiting for the GPU"
_State = TypeVar("_State")
_Result = TypeVar("_Result")
_SMALLER, _LEAST_SHARE = 1 / 4, 1 / 64
# Only CUDA's allocator raises `OutOfMemoryError`. The rest raise a `RuntimeError` with these words.
_FULL = ("out of memory", "invalid buffer size", "alloc_failed", "defaultcpuallocator")
_turn = threading.RLock()


def fast_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware has it. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        probe = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
        native = device.type == "cpu" and probe()
    return torch.bfloat16 if native else torch.float32


@cache
def name_of(device: torch.device) -> str:
    """What users are told that it is."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    if device.type == "mps":
        return f"mps (macOS {platform.mac_ver()[0]})"
    return CPU_NAME if device.type == "cpu" else str(device)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether torch could not allocate. None of its ways to say so is a `MemoryError`."""
    worded = isinstance(error, RuntimeError) and any(w in str(error).lower() for w in _FULL)
    return worded or isinstance(error, torch.OutOfMemoryError)


@contextmanager
def alone_on(device: torch.device, progress: Progress = silent) -> Iterator[None]:
    """Keep other threads off the device, unless it can take them. Two on MPS kill the process."""
    if device.type in ("cpu", "cuda"):
        yield
        return
    while not _turn.acquire(timeout=0.2):
        progress(Report(WAITING, 0.0))
    try:
        yield
    finally:
        _turn.release()


class OnDevice(Generic[_State]):
    """What `build` puts on a device. If that runs out of memory, it is built again on the CPU."""

    def __init__(self, device: torch.device, build: Callable[[torch.device], _State]) -> None:
        self._device, self._build, self._share = device, build, 1.0
        self._built: dict[torch.device, _State] = {}

    def run(self, work: Callable[[_State], _Result], progress: Progress = silent) -> _Result:
        """`work` may be called again from its start, and must return nothing on the device."""
        return self._run(lambda state, _: work(state), 1.0, progress)

    def run_in_tiles(
        self, work: Callable[[_State, float], _Result], progress: Progress = silent
    ) -> _Result:
        """`work` is also told what share of their usual size its tiles may have."""
        return self._run(work, _LEAST_SHARE, progress)

    def _run(
        self, work: Callable[[_State, float], _Result], least: float, progress: Progress
    ) -> _Result:
        while True:
            device, share = self._device, self._share
            with alone_on(device, progress):
                try:
                    if (state := self._built.get(device)) is None:
                        state = self._built[device] = self._build(device)
                    return work(state, share)
                except RuntimeError as error:
                    if not is_out_of_memory(error):
                        raise
                    if device.type == "cpu":
                        raise MemoryError(str(error)) from error
                # Only here has the traceback let go of the tensors.
                state = None
                self._built.pop(device, None)
                release_memory(device)
            if share > least:
                self._share = share * _SMALLER
            else:
                self._device, self._share = CPU, 1.0
                notice = f"{name_of(device)} ran out of memory, so the CPU takes over"
                log_use(DeviceUse(name_of(CPU), Message(notice)))


def run_on(
    device: torch.device, work: Callable[[torch.device], _Result], progress: Progress = silent
) -> _Result:
    """`OnDevice.run`, for work that keeps nothing there."""
    return OnDevice(device, lambda where: where).run(work, progress)


def release_memory(device: torch.device) -> None:
    """Hand back what torch has cached."""
    gc.collect()
    if empty_cache := getattr(torch.get_device_module(device), "empty_cache", None):
        empty_cache()
