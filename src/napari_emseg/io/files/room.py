"""Whether an output will fit on its disk, judged before any of it is written."""

import math
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify
from napari_emseg.io.volumes.streaming import read_box

_SAMPLES, _SAMPLE_SHAPE = 12, (8, 128, 128)
_DOUBT = 1.3
"""How far a few samples may overrate the packed size. A write that might fit is not refused."""


def require_room(
    path: Path,
    data: Any,
    progress: Progress,
    *,
    growth: float = 1,
    packed: bool = True,
    copied: int = 0,
) -> None:
    """Refuse what cannot fit, and give notice of what fits only if it packs as its samples do.

    Args:
        growth: The bytes written for each byte of `data`, before any packing.
        copied: The bytes of an existing file that is copied first.
    """
    folder = nearest_folder(path)
    disk = shutil.disk_usage(folder)
    plain = math.prod(data.shape) * np.dtype(data.dtype).itemsize * growth
    if plain + copied <= disk.free or not disk.total:  # some mounted stores report no size
        return
    likely = plain * _packed_share(data) if packed else plain
    there = f"{folder} has {_amount(disk.free)} free"
    if likely / (_DOUBT if packed else 1) + copied > disk.free:
        raise InputError(
            f"{path} needs room for about {_amount(likely + copied)}, and {there}",
            "free some space, or put the output on a larger disk",
        )
    notify(
        progress,
        f"{path} may need room for up to {_amount(plain + copied)}, and {there}",
        f"judged by samples, it will pack into about {_amount(likely + copied)}",
    )


def nearest_folder(path: Path) -> Path:
    """The folder on whose disk `path` lies, or will."""
    return next(up for up in (path.resolve(), *path.resolve().parents) if up.is_dir())


def _packed_share(data: Any) -> float:
    sides = np.minimum((*data.shape[:-3], *_SAMPLE_SHAPE), data.shape)
    spare = np.subtract(data.shape, sides)
    shares = []
    for corner in np.random.default_rng(0).integers(0, spare + 1, (_SAMPLES, len(sides))):
        box = tuple(slice(int(at), int(at + n)) for at, n in zip(corner, sides, strict=True))
        sample = read_box(data, box).tobytes()
        shares.append(len(zlib.compress(sample, 1)) / len(sample))
    return min(float(np.mean(shares)), 1.0)


def _amount(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
