"""The process is napari's, so this needs a fresh one."""

import subprocess
import sys

OPEN_AND_SEGMENT = """
import gc, os, sys, time
import napari, numba, threadpoolctl  # which sets a variable for OpenMP, whoever imports it
from qtpy.QtWidgets import QApplication

def process():
    return dict(os.environ), gc.isenabled(), gc.get_freeze_count(), numba.config.CACHE_DIR

def has_torch():
    maps = open("/proc/self/maps").read() if sys.platform == "linux" else ""
    return "torch" in sys.modules or "libtorch" in maps

viewer = napari.Viewer()
before = process()
from napari_emseg.boundaries.gpu_drivers import has_gpu_driver
from napari_emseg.samples.neuropil import packaged_neuropil
from napari_emseg.widgets.demo.window import open_docks

raw, truth = (volume.data[:8, :48, :48] for volume in packaged_neuropil())
viewer.add_image(raw, scale=(10, 10, 10), units="nm")
viewer.add_labels(truth, name="truth", scale=(10, 10, 10), units="nm")
docks = open_docks(viewer)
assert not has_torch(), "opening the docks loaded torch"
for dock in docks["Segment"], docks["Results"]:
    dock.demo_button.click()
    while dock.runner.busy:
        QApplication.processEvents()
        time.sleep(0.01)
assert "VI" in dock.scores.summary.text()
assert has_gpu_driver() or not has_torch(), "segmenting and scoring loaded torch"
assert process() == before
# As a script may, it ends with the viewer open.
"""


def test_the_docks_leave_the_process_as_it_was_and_load_no_torch(monkeypatch):
    monkeypatch.delenv("KMP_INIT_AT_FORK", raising=False)  # scikit-learn's, from another test
    done = subprocess.run([sys.executable, "-c", OPEN_AND_SEGMENT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
