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
from pathlib import Path

from napari import Viewer
from napari.layers import Layer
from napari.utils.events import Event
from numba import njit

_lock = threading.Lock()
_loaded = threading.Event()
_frozen_layers: weakref.WeakSet[Layer] = weakref.WeakSet()


def warm_up_for(viewer: Viewer) -> Callable[[], None]:
    """A function for a worker to call first. Only its first call in a process does anything."""
    if not _loaded.is_set():
        _frozen_layers.update(viewer.layers)
        viewer.layers.events.removed.connect(_thaw)
    return _load


def _load() -> None:
    with _lock:
        if _loaded.is_set():
            return
        collecting = gc.isenabled()
        gc.disable()
        try:
            _open_torch_binary()
            importlib.import_module("torch")
            # napari would load these two, on the window's thread, for the first Labels layer.
            importlib.import_module("pandas")
            _start_numba()
            gc.freeze()
        finally:
            if collecting:
                gc.enable()
        _loaded.set()


@njit(cache=True)
def _start_numba() -> None:
    """The first call of any kernel fills numba's registries."""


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
