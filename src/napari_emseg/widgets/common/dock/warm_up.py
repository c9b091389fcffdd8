"""Loading the heavy libraries in a worker without stalling the window.

A plain import there would hold the GIL for some 0.3 s while torch's binary loads, and its
many objects would make each full garbage collection, which holds it too, take as long.
"""

import ctypes
import gc
import importlib.util
import os
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numba
import numpy as np
from napari import Viewer
from napari.layers import Layer
from napari.utils.events import Event

from napari_emseg.boundaries.gpu_drivers import has_gpu_driver
from napari_emseg.widgets.common.layers.colours import SectionColours

_lock = threading.Lock()
_loaded: set[Callable[[], None]] = set()
_frozen_layers: weakref.WeakSet[Layer] = weakref.WeakSet()


def warm_up_for(viewer: Viewer, *, torch: bool = True) -> Callable[[], None]:
    """A function for a worker to call first. It loads each library once in a process."""
    steps = [_load_torch] * (torch or has_gpu_driver()) + [_load_for_labels]
    if not _loaded.issuperset(steps):
        _frozen_layers.update(viewer.layers)
        viewer.layers.events.removed.connect(_thaw)
    return partial(_load, steps)


def _load(steps: list[Callable[[], None]]) -> None:
    with _lock:
        if _loaded.issuperset(steps):
            return
        collecting = gc.isenabled()
        gc.disable()
        try:
            for step in steps:
                if step not in _loaded:
                    step()
                    _loaded.add(step)
            gc.freeze()
        finally:
            if collecting:
                gc.enable()


def _load_torch() -> None:
    _open_torch_binary()
    importlib.import_module("torch")


def _load_for_labels() -> None:
    """The first Labels layer would load and compile all this on the window's thread.

    There it would also wait, for seconds, for whatever the job is compiling.
    """
    importlib.import_module("pandas")
    section, colours = np.array([[1, 19]], np.uint32), SectionColours()
    colours.observe(section)
    for kind in (np.uint32, np.uint64):
        colours.indices(section.astype(kind))
    # napari's kernel is only compiled, as two threads that ran it at once could end the process.
    with suppress(ImportError, AttributeError):
        kernels = importlib.import_module("napari.utils.colormaps._accelerated_cmap")
        ids, indices = numba.uint32[::1], numba.uint8[::1]
        kernels._zero_preserving_modulo_inner_loop.compile((ids, numba.intp, numba.intp, indices))


def _open_torch_binary() -> None:
    """Called through ctypes, dlopen runs without the GIL. If it fails, `import` does the work."""
    spec = importlib.util.find_spec("torch")
    if os.name == "posix" and spec is not None and spec.origin is not None:
        process = ctypes.CDLL(None)
        for binary in Path(spec.origin).parent.glob("lib/libtorch_cpu.*"):
            if hasattr(process, "dlopen"):
                process.dlopen(os.fsencode(binary), os.RTLD_NOW)


def _thaw(event: Event) -> None:
    """A frozen layer could never be collected, and it may hold gigabytes."""
    if event.value in _frozen_layers:
        gc.unfreeze()
