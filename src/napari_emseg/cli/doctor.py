"""`emseg doctor`: what a report of a fault should say of the machine."""

import platform
from argparse import Namespace
from importlib.metadata import PackageNotFoundError, version

from napari_emseg.core.memory import total_memory
from napari_emseg.core.threads import core_count
from napari_emseg.release import identity

_PACKAGES = ("torch", "numpy", "numba", "scipy", "zarr", "h5py", "bioimage-cpp")
_OPTIONAL = ("napari", "distributed", "tensorstore")


def doctor(arguments: Namespace) -> None:
    """Each line is printed as it is found, so that a crash leaves those before it."""
    _say("system", f"{platform.platform()}, Python {platform.python_version()}")
    _say("machine", f"{core_count()} cores, {total_memory() / 1e9:,.1f} GB")
    _say("napari-emseg", identity())
    for package in (*_PACKAGES, *_OPTIONAL):
        try:
            _say(package, version(package))
        except PackageNotFoundError:
            _say(package, "not installed")
    _try_devices()


def _try_devices() -> None:
    import torch

    from napari_emseg.boundaries.convnet.device_check import voxels_a_second
    from napari_emseg.boundaries.devices import choose_device, present_gpus, verdict_on
    from napari_emseg.core.device import CPU, name_of

    def speed(device: torch.device) -> str:
        return f"{voxels_a_second(device) / 1e6:,.1f} million voxels a second"

    kinds = [f"CUDA {torch.version.cuda}"] * bool(torch.version.cuda)
    kinds += ["ROCm"] * bool(torch.version.hip) + ["MPS"] * torch.backends.mps.is_built()
    _say("torch build", " ".join([*kinds, *torch.cuda.get_arch_list()]) or "for the CPU only")
    _say("CPU", f"{torch.backends.cpu.get_cpu_capability()}, {speed(CPU)}")
    for gpu in (gpus := present_gpus()):
        verdict = verdict_on(gpu, afresh=True)
        _say("GPU", f"{name_of(gpu)} {verdict.finding}{f', {speed(gpu)}' if verdict.runs else ''}")
    if not gpus:
        _say("GPU", "torch finds none")
    _say("--device auto", f"takes {name_of(choose_device('auto'))}")


def _say(what: str, found: str) -> None:
    print(f"{what:15}{found}", flush=True)
