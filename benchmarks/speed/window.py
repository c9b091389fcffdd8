"""timings.py's part in the real window, which it runs as a process of its own.

Arguments: FOLDER SHARE (first | slider | FEATURE TIMES)
"""

import os
import sys
import time
from unittest import mock

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QComboBox, QPushButton

from benchmarks.shared.common import clock, quiet
from benchmarks.speed.features import FEATURES
from benchmarks.speed.workloads import Workloads
from napari_emseg import Project, read_volume
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.files.layer_files import layer_data


def window_with(paths, title):
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    for path in paths:
        if path.suffix == ".emseg":
            viewer.open(path, plugin="napari-emseg")
        else:
            volume = read_volume(path)
            name, labels = path.stem, volume.data.dtype != np.uint8
            viewer.add_layer(napari.layers.Layer.create(*layer_data(volume, name, labels=labels)))
    dock = raised_dock(viewer, title)
    QTest.qWait(500)
    return viewer, dock


def press(dock, button):
    """The seconds until its job has ended, and the longest wait of a 2 ms timer meanwhile."""
    loop, timer, ticks = QEventLoop(), QTimer(timerType=Qt.TimerType.PreciseTimer), []

    def tick():
        ticks.append((clock(), time.perf_counter()))
        if len(ticks) == 1:
            button.click()
            assert dock.runner.busy, f"{button.text()}: {button.toolTip()} {dock.status.text()}"
        elif not dock.runner.busy:
            loop.quit()

    failures = []
    dock.runner.failed.connect(failures.append)
    timer.timeout.connect(tick)
    timer.start(2)
    loop.exec()
    timer.stop()
    assert not failures, failures
    return ticks[-1][0] - ticks[0][0], np.diff(np.array(ticks)[:, 1]).max()


def feature(work, name, times):
    chosen, output = FEATURES[name], work.output(FEATURES[name].suffix)
    paths, (title, caption) = chosen.inputs(work, float(times)), chosen.button
    if title == "Results" and chosen.command == "synapses":  # there they are found in a project
        raw, labels = map(read_volume, paths)
        paths = [work.scratch("copy.emseg")]
        Project.create(paths[0], labels, raw=raw, progress=quiet).close()
    _, dock = window_with(paths, title)
    if title == "Segment":
        dock.options.show(chosen.options)
    if chosen.tab:
        bar = dock.tabs.bar
        bar.setCurrentIndex([*map(bar.tabText, range(bar.count()))].index(chosen.tab))
    for text in chosen.choices:
        next(box for box in dock.findChildren(QComboBox) if box.findText(text) >= 0).setCurrentText(
            text
        )
    button = next(b for b in dock.findChildren(QPushButton) if b.text().startswith(caption))
    for _ in range(600):  # a dock may first have to load something
        if not button.isEnabled():
            QTest.qWait(100)
    with mock.patch.object(saving, "ask_where_to_save", return_value=str(output)):
        if title == "Proofread":
            dock.folder_button.click()
        seconds, pause = press(dock, button)
    print(seconds, pause)


def first(work, pause_ms=0):
    """With NUMBA_CACHE_DIR set to an empty folder, the press is that of a new install."""
    viewer, dock = window_with([work.cube()], "Segment")
    QTest.qWait(pause_ms)
    start, shown = clock(), {}
    viewer.layers.events.inserted.connect(lambda event: shown.setdefault(event.value.name, clock()))
    seconds, pause = press(dock, dock.run_button)
    layers = ", ".join(f"{name} after {at - start:.1f} s" for name, at in shown.items())
    print(f"{layers}; all done after {seconds:.1f} s; longest pause {pause:.2f} s")


def first_after_a_while(work):
    """The dock compiles while the user looks around."""
    first(work, 10_000)


def slider(work):
    """Each step, from the new value until the canvas has been drawn."""
    viewer, dock = window_with([work.cube()], "Segment")
    for method in ("standard", "delayed"):
        dock.options.show({"method": method})
        press(dock, dock.run_button)
        canvas, drawn, exact = viewer.window._qt_viewer.canvas.native, [], []
        for tick in [*range(10, 91, 8), *range(86, 10, -8)]:
            start = clock()
            dock.threshold.slider.setValue(tick)
            canvas.repaint()
            drawn.append(1000 * (clock() - start))
            while not dock.neurons.exact:
                QApplication.processEvents()
                time.sleep(0.002)
            exact.append(1000 * (clock() - start))
            QApplication.processEvents()
        print(
            f"{method}: median {np.median(drawn):.0f} ms to a new section, and "
            f"{np.median(exact):.0f} ms to the exact result; longest {max(exact):.0f} ms"
        )


if __name__ == "__main__":
    folder, share, name, *times = sys.argv[1:]
    workloads = Workloads(folder, float(share))
    sys.excepthook = lambda *error: (sys.__excepthook__(*error), os._exit(1))  # or Qt would go on
    if times:
        feature(workloads, name, *times)
    else:
        {f.__name__: f for f in (first, first_after_a_while, slider)}[name](workloads)
    sys.stdout.flush()
    os._exit(0)  # with no wait for the docks' workers
