"""The real volumes, and timing."""

import os
import statistics
import sys
import time
from pathlib import Path

import napari_emseg

DATA = Path(os.environ.get("EMSEG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def volume_name(file, dataset):
    if not (DATA / f"{file}.h5").is_file():
        sys.exit(f"{DATA / file}.h5 is missing; set EMSEG_DATA to the folder of real volumes")
    return f"{DATA / file}.h5:{dataset}"


def read(file, dataset):
    return napari_emseg.read_volume(volume_name(file, dataset))


def quiet(report):
    pass


def clock():
    """Seconds. With EMSEG_CPU_TIME set, for a busy machine, those of CPU, with child processes."""
    if "EMSEG_CPU_TIME" in os.environ:
        return time.process_time() + os.times().children_user + os.times().children_system
    return time.perf_counter()


def median_seconds(*functions, runs):
    """Each function's median time. They take turns, so that all meet the same machine."""
    times = [[] for _ in functions]
    for _ in range(runs):
        for function, taken in zip(functions, times, strict=True):
            start = clock()
            function()
            taken.append(clock() - start)
    return [statistics.median(taken) for taken in times]
