"""Where torch computes, and at what precision."""

import torch

from napari_emseg.core.errors import InputError


def choose_device(name: str) -> torch.device:
    """The device for `auto`, `cpu`, `cuda` or `mps`."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if name == "auto":
        name = next((kind for kind, there in present.items() if there), "cpu")
    if not present.get(name, True):
        raise InputError(f"torch finds no {name} device here; use --device cpu")
    return torch.device(name)


def fast_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware has it. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        probe = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
        native = device.type == "cpu" and probe()
    return torch.bfloat16 if native else torch.float32


def plain_cpu(name: str) -> bool:
    """Whether work for the device `name` goes to our own kernels, and not to torch."""
    return name == "cpu" or choose_device(name).type == "cpu"
