"""Working by blocks: agreement with the whole, and the cost of large volumes.

python benchmarks/scale.py agreement FOLDER [METHOD ...]    FOLDER keeps a model for cortex
python benchmarks/scale.py size FOLDER [SIDE]     FOLDER needs about 8 GB for the side of 1024
"""

import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from common import quiet, read

import napari_emseg
from napari_emseg.agglomerate.methods import LINKERS, METHODS
from napari_emseg.core.lazy import LazyArray

WORKERS = 2


def cortex_model(folder):
    path = Path(folder, "cortex.emseg-model")
    if not path.exists():
        volumes = (read("cortex-train", dataset) for dataset in ("raw", "labels"))
        napari_emseg.train(*volumes, minutes=3, edge_features="none", progress=quiet).save(path)
    return path


def agreement(folder, *methods):
    print("| method | volume | blocks | VI to unblocked | VI to truth, unblocked | by blocks |")
    for method in methods or METHODS:
        name = "cortex-test" if method in LINKERS else "medulla-test"
        raw, truth = read(name, "raw"), read(name, "labels")
        block = [-(-n // 2) for n in raw.data.shape]
        given = {"method": method, "progress": quiet}
        if method in LINKERS:
            given["model"] = cortex_model(folder)
        if method == "context":  # no mitochondria are labelled, so the darkest voxels stand in
            given["mitochondria"] = raw.data < np.quantile(raw.data, 0.1)
        whole = napari_emseg.segment(raw, **given)
        blocked = napari_emseg.segment(raw, block=block, **given)
        apart = napari_emseg.evaluate(blocked, whole, keep_borders=True).vi
        errors = (f"{napari_emseg.evaluate(labels, truth).vi:.3f}" for labels in (whole, blocked))
        print(f"| {method} | {name} | 2 x 2 x 2 | {apart:.3f} | {' | '.join(errors)} |", flush=True)


class Mirrored(LazyArray):
    """A volume repeated as its mirror images, so that cells go on from tile to tile."""

    def __init__(self, tile, shape):
        super().__init__(shape, tile.dtype)
        self.tile = tile

    def read(self, box):
        places = []
        for side, n in zip(box, self.tile.shape, strict=True):
            at = np.arange(side.start, side.stop) % (2 * n)
            places.append(np.minimum(at, 2 * n - 1 - at))
        return self.tile[np.ix_(*places)]


def peak_bytes(process):
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return 0


def timed_run(raw, output):
    """Seconds in all, those of each stage, and the peak bytes of a worker."""
    stages, peak, last = {}, 0, ("Starting", time.perf_counter())
    start = looked = last[1]

    def watch(report):
        nonlocal last, peak, looked
        now = time.perf_counter()
        stages[last[0]] = stages.get(last[0], 0) + now - last[1]
        last = "Writing" if report.stage.startswith("Writing") else report.stage, now
        if now > looked + 2:
            looked = now
            peak = max([peak, *map(peak_bytes, psutil.Process().children(recursive=True))])

    napari_emseg.segment(raw, output=output, workers=WORKERS, progress=watch)
    return time.perf_counter() - start, stages, peak


def size(folder, side=1024):
    tile, seconds = read("medulla-test", "raw"), []
    folder = Path(folder, "scale")
    folder.mkdir()
    napari_emseg.segment(tile.data[:64, :64, :64], block=(64, 64, 32), progress=quiet)  # compiles
    for n in (round(int(side) / 10 ** (1 / 3)), int(side)):
        volume = napari_emseg.Volume(Mirrored(tile.data, (n, n, n)), tile.voxel_size)
        napari_emseg.write_volume(folder / f"raw-{n}.zarr", volume, labels=False)
        raw = napari_emseg.read_volume(folder / f"raw-{n}.zarr", lazy=True)
        taken, stages, peak = timed_run(raw, folder / f"neurons-{n}.zarr")
        seconds.append(taken)
        print(f"{n}³: {taken:.0f} s, {1e6 * taken / n**3:.2f} µs a voxel", end="; ")
        print(f"{peak / 1e9:.2f} GB a worker, {peak_bytes(psutil.Process()) / 1e9:.2f} GB here")
        print(
            *(f"  {name}: {s:.0f} s" for name, s in stages.items() if s >= 1), sep="\n", flush=True
        )
    print(f"ten times the voxels takes {seconds[1] / seconds[0]:.1f} times the time")


if __name__ == "__main__":
    if sys.argv[1:2] == ["agreement"] and len(sys.argv) > 2:
        agreement(*sys.argv[2:])
    elif sys.argv[1:2] == ["size"] and len(sys.argv) > 2:
        size(*sys.argv[2:])
    else:
        sys.exit(__doc__)
