"""Choosing a device. A GPU is trusted only once it has given the CPU's answers."""

import hashlib
import json
import platform
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import filelock
import torch

from napari_emseg.core.device import CPU, alone_on, is_out_of_memory, name_of, release_memory
from napari_emseg.core.device_log import DeviceUse, device_folder, gpu_turn, log_use
from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.messages import Message, Setting
from napari_emseg.release import identity

_AGAIN = "emseg doctor checks it again"


class Verdict(NamedTuple):
    """Whether a device `runs` our code at all, whether it `agrees` with the CPU, and the words."""

    runs: bool
    agrees: bool
    finding: str


_verdicts: dict[torch.device, Verdict] = {}
_checking = threading.RLock()


def present_gpus() -> list[torch.device]:
    """Those that torch finds, with this process's own first. It may have no kernels for them."""
    if not torch.cuda.is_available():
        return [torch.device("mps")] * torch.backends.mps.is_available()
    count, turn = torch.cuda.device_count(), gpu_turn()
    first = torch.cuda.current_device() if turn is None else turn
    return [torch.device("cuda", (first + i) % count) for i in range(count)]


def choose_device(name: str) -> torch.device:
    """The device for `auto`, `cpu`, `cuda` or `mps`."""
    gpus = [] if name == "cpu" else [gpu for gpu in present_gpus() if name in ("auto", gpu.type)]
    if not gpus and name not in ("auto", "cpu"):
        raise InputError(f"torch finds no {name} device here", ("use ", Setting("device", "cpu")))
    device, notice = next((gpu for gpu in gpus if verdict_on(gpu).agrees), CPU), None
    if gpus and device == CPU:
        verdict = verdict_on(gpus[0])
        cause = f"{name_of(gpus[0])} {verdict.finding}"
        if name == "auto":
            notice = Message(f"{cause}, so the CPU is used", _AGAIN)
        elif verdict.runs:
            cure = "use ", Setting("device", "cpu")
            device, notice = gpus[0], Message(f"{cause}, so the result may be wrong", cure)
        else:
            raise InputError(cause, ("use ", Setting("device", "cpu"), ", or run emseg doctor"))
    log_use(DeviceUse(name_of(device), notice))
    return device


def verdict_on(gpu: torch.device, *, afresh: bool = False) -> Verdict:
    """It is found once for each kind of GPU, torch and release, and kept in the user's cache."""
    if not afresh and gpu in _verdicts:
        return _verdicts[gpu]
    with _checking, ExitStack() as stack:
        file = _file_for(gpu)
        with suppress(OSError, NotImplementedError):  # workers wait for the first to find out
            file.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(file.with_suffix(".lock")))
        known = None if afresh else _verdicts.get(gpu) or _read(file)
        _verdicts[gpu] = known or _checked(gpu, file)
        return _verdicts[gpu]


def _checked(gpu: torch.device, file: Path) -> Verdict:
    from napari_emseg.boundaries.convnet.device_check import differences_on  # compiles kernels

    kept = None
    _write(file, Verdict(False, False, "never finished its check"))  # a driver may kill us now
    try:
        found = differences_on(gpu)
        words = "gives the CPU's answers" if found.small else "does not give the CPU's answers"
        sizes = f"affinities differ by up to {found.worst:.2g}, gradients by {found.gradient:.1%}"
        verdict = kept = Verdict(True, found.small, f"{words} ({sizes})")
    except (RuntimeError, TypeError) as error:
        if is_out_of_memory(error):  # another program may have it just now
            verdict = Verdict(False, False, "has too little free memory")
        else:
            finding = f"cannot run with torch {torch.__version__} ({one_line(error)})"
            verdict = kept = Verdict(False, False, finding)
    finally:
        _write(file, kept)
    with suppress(RuntimeError), alone_on(gpu):
        release_memory(gpu)
    return verdict


def _file_for(gpu: torch.device) -> Path:
    model = torch.cuda.get_device_name(gpu) if gpu.type == "cuda" else name_of(gpu)
    facts = model, torch.__version__, torch.version.cuda, platform.node(), identity()
    return device_folder() / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}.json"


def _read(file: Path) -> Verdict | None:
    with suppress(OSError, ValueError, TypeError):
        return Verdict(**json.loads(file.read_text()))
    return None


def _write(file: Path, verdict: Verdict | None) -> None:
    with suppress(OSError):
        if verdict is None:
            file.unlink()
        else:
            file.write_text(json.dumps(verdict._asdict()))
