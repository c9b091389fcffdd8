import gc
import time

import numpy as np
import pytest
from helpers import NM10
from napari.qt.threading import FunctionWorker
from npe2 import PluginManager
from numba.core import event
from qtpy.QtCore import Qt

from napari_emseg import Volume, write_volume
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.layers import project_folders

PATIENCE_S = 120


class Compiling(event.Listener):
    """When numba last held its compiler's lock, on any thread."""

    def __init__(self):
        self._holders, self._released = [], 0.0

    def on_start(self, _):
        self._holders.append(None)  # a list, as appending is atomic

    def on_end(self, _):
        self._released = time.monotonic()
        self._holders.pop()

    @property
    def last(self):
        return time.monotonic() if self._holders else self._released


COMPILING = Compiling()
event.register("numba:compiler_lock", COMPILING)


@pytest.fixture(autouse=True)
def documents(tmp_path, monkeypatch):
    """Where projects go that have no file to lie beside."""
    monkeypatch.setattr(project_folders, "own_folder", lambda: tmp_path / "documents")
    return tmp_path / "documents"


@pytest.fixture
def _quick_collections():
    """napari collects garbage for each layer that it removes. Let that pass over what is old.

    The viewer is made after this, so napari still finds out if a dock keeps it alive.
    """
    gc.collect()
    gc.freeze()


@pytest.fixture
def viewer(_quick_collections, make_napari_viewer, wait):
    if "napari-emseg" not in PluginManager.instance():  # napari's fixture discovers no plugins
        PluginManager.instance().register("napari-emseg")
    yield make_napari_viewer(show=True)
    wait(lambda: not FunctionWorker._worker_set)


@pytest.fixture(scope="module")
def raw(raw, request):
    """A module that runs the network often names a smaller `CROP` of the sample."""
    return raw[getattr(request.module, "CROP", ...)]


@pytest.fixture(scope="module")
def truth(truth, request):
    return truth[getattr(request.module, "CROP", ...)]


@pytest.fixture
def raw_layer(viewer, raw):
    return viewer.add_image(raw, name="em", scale=NM10, translate=(50, 20, 0), units=("nm",) * 3)


@pytest.fixture
def truth_layer(viewer, truth, raw_layer):
    return viewer.add_labels(
        truth, name="truth", scale=NM10, translate=raw_layer.translate, units=("nm",) * 3
    )


@pytest.fixture
def open_dock(viewer):
    """Opens a dock through the manifest, as napari's menu does, and brings it to the front."""
    return lambda name: raised_dock(viewer, name)


@pytest.fixture
def click(qtbot):
    return lambda button: qtbot.mouseClick(button, Qt.MouseButton.LeftButton)


@pytest.fixture
def wait(qtbot):
    """Wait for a condition. Compiling can take any time, so patience starts anew after it."""

    def until(condition):
        start = time.monotonic()

        def met():
            if condition():
                return True
            if time.monotonic() > max(start, COMPILING.last) + PATIENCE_S:
                pytest.fail(f"waited {PATIENCE_S} s, with no kernel compiling")
            return False

        qtbot.waitUntil(met, timeout=10**9)

    return until


@pytest.fixture
def run(click, wait):
    """Click a dock's button, and wait for its job."""

    def run_job(dock, button=None):
        click(button or dock.run_button)
        assert dock.runner.busy
        wait(lambda: not dock.runner.busy)

    return run_job


@pytest.fixture
def from_file(viewer, raw, truth, tmp_path, monkeypatch):
    """Layers from a file whose name a shell would misread."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(tmp_path))
    for name, data in {"raw": raw, "truth": truth}.items():
        write_volume(f"it's $HOME; em.h5:{name}", Volume(data[np.s_[:16, :56, :56]], NM10))
    return viewer.open("it's $HOME; em.h5", plugin="napari-emseg")
