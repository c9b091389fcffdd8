"""How quickly the real window answers, on 250³ voxels. Without a display, use xvfb-run.

With NUMBA_CACHE_DIR set to an empty folder, the first press is that of a new install.
With the argument `first`, it stops after that press.
"""

import sys
import tempfile
import time
from unittest import mock

import napari
import numpy as np
from common import read
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.demo.window import open_docks
from napari_emseg.widgets.files.layer_files import layer_data


def longest_block(start, finished):
    """The longest wait of a 2 ms timer, from `start()` until `finished()`, in ms."""
    loop, timer, ticks = QEventLoop(), QTimer(timerType=Qt.TimerType.PreciseTimer), []

    def tick():
        ticks.append(time.perf_counter())
        if len(ticks) == 1:
            start()
        elif finished():
            QTimer.singleShot(200, loop.quit)  # long enough to include the last redraw

    timer.timeout.connect(tick)
    timer.start(2)
    loop.exec()
    timer.stop()
    return 1000 * np.diff(ticks).max()


def press(title, dock, button, finished=None):
    dock.parent().raise_()
    longest_block(lambda: None, lambda: True)
    block = longest_block(button.click, finished or (lambda: not dock.runner.busy))
    print(f"{title}: longest block {block:.0f} ms", flush=True)


def first_press(dock):
    times = []
    dock.run_button.pressed.connect(lambda: times.append(time.perf_counter()))
    dock.runner.reported.connect(lambda _: times.append(time.perf_counter()))
    shown = {}
    dock.viewer.layers.events.inserted.connect(
        lambda event: shown.setdefault(event.value.name, time.perf_counter())
    )
    press("Segment, first press", dock, dock.run_button)
    print(f"  its first progress came after {times[1] - times[0]:.1f} s")
    print(*(f"  {name} after {at - times[0]:.1f} s" for name, at in shown.items()), sep="\n")


def drag(viewer, dock, method):
    """Each slider step, from the new value until the canvas has been drawn."""
    dock.options.show({"method": method})
    press(f"Segment, by {method}", dock, dock.run_button)
    canvas, drawn, exact = viewer.window._qt_viewer.canvas.native, [], []
    for tick in [*range(10, 91, 4), *range(88, 10, -4)]:
        start = time.perf_counter()
        dock.threshold.slider.setValue(tick)
        canvas.repaint()
        drawn.append(time.perf_counter() - start)
        while not dock.neurons.exact:
            QApplication.processEvents()
            time.sleep(0.002)
        exact.append(time.perf_counter() - start)
        QApplication.processEvents()
    print(
        f"  slider to new slice: median {1000 * np.median(drawn):.0f} ms, "
        f"longest {1000 * max(drawn):.0f} ms; to the exact result: "
        f"median {1000 * np.median(exact):.0f} ms, longest {1000 * max(exact):.0f} ms"
    )


def proofread(viewer, dock, folder):
    """From each action until the canvas has been drawn."""
    with mock.patch.object(saving, "ask_where_to_save", return_value=f"{folder}/p.emseg"):
        dock.folder_button.click()
    press("Start a project", dock, dock.start_button)
    canvas, actions, times = viewer.window._qt_viewer.canvas.native, dock.panel.tool_actions, {}
    for names in (["Review"] + ["Yes", "No"] * 10, ["Clear"] + ["Undo"] * 20 + ["Redo"] * 20):
        for name in names:
            QTest.qWait(100)  # with the wait below, long enough for an answer to be taken
            start = time.perf_counter()
            actions.run(name.lower())
            canvas.repaint()
            times.setdefault(name, []).append(1000 * (time.perf_counter() - start))
            QTest.qWait(200)
    for name in ("Yes", "No", "Undo", "Redo"):
        print(
            f"  {name}: median {np.median(times[name]):.0f} ms, longest {max(times[name]):.0f} ms"
        )
    dock.close_project()


def main():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    viewer.add_layer(
        napari.layers.Layer.create(*layer_data(read("medulla-unlabelled", "raw"), "em"))
    )
    docks = open_docks(viewer)
    first_press(docks["Segment"])
    if sys.argv[1:] == ["first"]:
        return
    for method in ("delayed", "standard"):
        drag(viewer, docks["Segment"], method)

    # This volume has no truth. For timing, the result stands in for one.
    truth, raw = np.asarray(docks["Segment"].neurons.layer.data), viewer.layers[0]
    placed = {"name": "truth", "scale": raw.scale, "units": raw.units}
    block = longest_block(lambda: viewer.add_labels(truth, **placed), lambda: True)
    print(f"For comparison, napari adding a plain Labels layer: {block:.0f} ms")
    docks["Segment"].threshold.slider.setValue(50)
    boundaries = docks["Boundary classifiers"]
    press("Find membranes", boundaries, boundaries.predict_button)
    press("Agglomeration", docks["Agglomeration"], docks["Agglomeration"].run_button)
    press("Score", docks["Results"], docks["Results"].scores.run_button)
    dock = docks["Agglomeration"]
    page = dock.comparing
    dock.tabs.bar.setCurrentIndex(1)
    press("Compare", dock, page.button, lambda: page.comparison and page.comparison.ready)
    press("End the comparison", dock, page.end_button)
    with tempfile.TemporaryDirectory() as folder:
        proofread(viewer, docks["Proofread"], folder)
    boundaries.options.show({"minutes": 0.3})
    press("Train", boundaries, boundaries.train_button)
    viewer.close()


if __name__ == "__main__":
    main()
