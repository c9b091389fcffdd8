"""A first run has a second process compile the later steps' kernels, while it does the first steps.

numba compiles on one thread, and that takes longer than a small job. The second process only
fills numba's cache, so if it fails, the run compiles them itself.
"""

import atexit
import gc
import os
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
from numba.core import event

from napari_emseg.agglomerate.greedy import Policy, is_compiled, merge_greedily
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.core import compiling
from napari_emseg.core.progress import Progress, Report, silent
from napari_emseg.core.threads import core_count, limit_cores
from napari_emseg.core.volume import Volume
from napari_emseg.graph.local.describer import Describer, Edges
from napari_emseg.graph.local.groups import GROUPS
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.graph.statistics import ROW
from napari_emseg.measure.colouring import colour_apart
from napari_emseg.model.model import contents_of

_MOST_SECONDS, _POLL_SECONDS = 60, 0.05
_SIZE = 10, 10, 10
_process: "subprocess.Popen[bytes] | None" = None


class _Listener(event.Listener):
    """numba tells it of each kernel that was not in the cache."""

    def on_start(self, _: event.Event) -> None:
        compiling.begin()

    def on_end(self, _: event.Event) -> None:
        compiling.end()


event.register("numba:compile", _Listener())


def compile_ahead() -> None:
    """Start the second process, if this is a first run and there is a core for it."""
    global _process
    if _process or core_count() == 1 or getattr(sys, "frozen", False) or is_compiled():
        return
    # With -P and this path, it imports what we did, and nothing from the current folder.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    nowhere = subprocess.DEVNULL
    with suppress(OSError):
        _process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=environment,
            stdin=nowhere,
            stdout=nowhere,
            stderr=nowhere,
        )
        atexit.register(_stop, _process)


def await_merging(progress: Progress) -> None:
    """Wait until any second process has compiled the kernels that score and merge edges."""
    for _ in range(round(_MOST_SECONDS / _POLL_SECONDS)):
        if _process is None or _process.poll() is not None or is_compiled():
            return
        with compiling.compiling():
            progress(Report(compiling.COMPILING, 0.0))
            time.sleep(_POLL_SECONDS)


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()


def _one_edge() -> RegionGraph:
    return RegionGraph(np.array([[1, 2]], np.int32), np.ones((1, ROW)), np.ones((3, ROW)))


def _compile_features(describer: Describer) -> np.ndarray:
    """Only those of voxels: the graph's share their kernels with merging."""
    fragments = np.ones((8, 8, 8), np.uint32)
    fragments[4:] = 2
    grey = fragments.astype(np.uint8), fragments.astype(np.float32)
    volumes = FragmentVolumes(fragments, *grey, _SIZE)
    groups = tuple(name for name in describer.groups if not GROUPS[name].of_graph)
    edges = Edges(volumes, np.arange(3), _one_edge(), np.arange(1))
    return Describer(groups, describer.codebooks).describe(edges, silent)


def _compile_all() -> None:
    model = contents_of(None).with_network(general=False)
    if model.second_classifier:
        _compile_features(model.second_classifier.describer)
    edge_scores(_one_edge(), model.forest)
    merge_greedily(_one_edge(), None, Policy.STANDARD, 0.5, silent)
    from napari_emseg.pipeline.apply import segment

    # The first steps too, for a dock that is open and has not begun a run yet.
    noise = np.random.default_rng(0).integers(256, size=(16, 48, 48), dtype=np.uint8)
    segment(Volume(noise, _SIZE), device="cpu", progress=silent)
    colour_apart(_one_edge().edges, np.ones(3))


if __name__ == "__main__":
    gc.disable()  # numba makes many objects, and this process is brief
    limit_cores(1)  # so it starts no third
    _compile_all()
