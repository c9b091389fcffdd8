"""Proofread one neuron of the fly medulla in a real window, and save the manual's pictures.

Usage: make_screenshots.py [FOLDER [PROJECT]]. It needs the real volumes. PROJECT is one that was
started from medulla-unlabelled, and saves segmenting that again.

The neuron is first joined to a sheet of another cell, so that there is a false merge to mend. With
another model, look at the pictures, and choose other voxels if they no longer fit their captions.
"""

import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import napari
import numpy as np
from make_dock_pictures import save_window
from napari.layers import Layer
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QKeySequence
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QDockWidget

from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.files.layer_files import layer_data
from napari_emseg.widgets.proofread.actions import KEYS

sys.path.append(str(Path(__file__).parents[1]))
from benchmarks.shared.common import read

TRUNK, TWIG, SHEET = (157, 22, 122), (107, 30, 48), (103, 86, 28)
LEFT, SHIFT = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.ShiftModifier

folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images")
scratch = tempfile.TemporaryDirectory()
project = Path(scratch.name) / "medulla.emseg"
viewer = napari.Viewer()
viewer.window.resize(1366, 768)


def wait(*jobs):
    QTest.qWait(500)
    while any(job.busy for job in jobs):
        QTest.qWait(500)


def settle():
    for _ in range(2):  # the open ends are begun once the meshes are made
        wait(
            views.shapes.meshes,
            panel.review.ends.runner,
            panel.path.runner,
            panel.neurons.table.measurements,
        )


def press(*actions):
    for action in actions:
        QTest.keySequence(views.canvas, QKeySequence(KEYS[action]))
        settle()


def go_to(text):
    QTest.keySequence(views.canvas, QKeySequence(KEYS["go_to"]))
    QTest.keyClicks(QApplication.focusWidget(), text)
    QTest.keyClick(QApplication.focusWidget(), Qt.Key.Key_Return)
    settle()


def click_mesh(voxel, modifier=Qt.KeyboardModifier.NoModifier):
    x, y = np.rint(views.shapes.pixels_of(np.array(voxel))).astype(int).tolist()
    QTest.mouseClick(views.shapes, LEFT, modifier, QPoint(x, y))
    settle()


def save(name):
    save_window(viewer, folder / f"{name}.png")
    print(f"{name}: {panel.message.text()} {panel.review.asking.text()}", flush=True)


if len(sys.argv) > 2:
    dock = raised_dock(viewer, "Proofread")
    viewer.open(shutil.copytree(sys.argv[2], project), plugin="napari-emseg")
else:
    viewer.add_layer(Layer.create(*layer_data(read("medulla-unlabelled", "raw"), "medulla")))
    dock = raised_dock(viewer, "Segment")
    dock.run_button.click()
    wait(dock.runner)
    viewer.window.remove_dock_widget(dock)
    dock = raised_dock(viewer, "Proofread")
    with mock.patch.object(saving, "ask_where_to_save", return_value=str(project)):
        dock.folder_button.click()
    dock.start_button.click()
    wait(dock.runner)
panel, views, labels = dock.panel, dock.panel.views, dock.panel.session.project.labels
for voxel in (TWIG, SHEET):
    if labels[voxel] != labels[TRUNK]:
        panel.session.project.merge(TRUNK, voxel)
        labels = panel.session.project.labels
for frame in dock.window().findChildren(QDockWidget):
    if frame.windowTitle() in ("layer controls", "layer list"):
        frame.hide()
dock.window().activateWindow()
wait()
viewer.fit_to_view()

settle()
dock.status.setText("")  # it names the temporary folder
press("clear", "four_views", "skeleton")
go_to(str(labels[TRUNK]))
go_to("107, 110, 110")
save("workspace")
press("skeleton")

click_mesh(TRUNK)
click_mesh(SHEET)
press("outlines", "path")
save("path")

press("outlines", "split")
click_mesh(SHEET, SHIFT)
click_mesh(TWIG)
save("split")

press("apply", "select")
go_to(str(labels[TRUNK]))
press("review_neuron")
save("review")
dock.close_project()
viewer.close()
scratch.cleanup()
