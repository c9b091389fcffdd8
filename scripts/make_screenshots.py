"""Click through the tutorials in a real window, and save their pictures. Usage: [FOLDER]

The later ones need the real volumes.
"""

import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import napari
import numpy as np
from napari.layers import Layer
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest

from napari_emseg.widgets.common import saving
from napari_emseg.widgets.common.camera import go_to
from napari_emseg.widgets.demo.window import open_docks
from napari_emseg.widgets.files.layer_files import layer_data

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from common import read
from strokes import strokes_from

folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images")
viewer = napari.Viewer()
viewer.window.resize(1366, 768)
viewer.open_sample("napari-emseg", "synthetic")
docks = open_docks(viewer)
segment, restore, features, boundaries, agglomerate, celis, link, proofread, evaluate = (
    docks.values()
)
viewer.fit_to_view()


def wait(condition=lambda: True):
    QTest.qWait(300)
    while not condition():
        QTest.qWait(100)


def press(dock, button, until=None):
    dock.parent().raise_()
    wait()
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)
    wait(until or (lambda: not dock.runner.busy))


def save(name):
    wait()
    viewer.screenshot(str(folder / f"{name}.png"), canvas_only=False, flash=False)


press(segment, segment.run_button)
press(evaluate, evaluate.run_button)
faults = evaluate.lists["split"]
row = faults.visualItemRect(faults.item(0)).center()
QTest.mouseClick(faults.viewport(), Qt.MouseButton.LeftButton, pos=row)
save("evaluate")

press(agglomerate, agglomerate.compare_button, agglomerate.comparison_summary.text)
save("compare")
press(agglomerate, agglomerate.end_button)

viewer.layers["error"].visible = False
agglomerate.tabs.bar.setCurrentIndex(1)
agglomerate.colouring.setChecked(True)
press(agglomerate, agglomerate.teaching.ask_button)
save("teach")
agglomerate.colouring.setChecked(False)
agglomerate.tabs.bar.setCurrentIndex(0)

press(boundaries, boundaries.predict_button)
viewer.layers["synthetic neurons"].visible = viewer.layers["error"].visible = False
boundaries.tabs.bar.setCurrentIndex(1)
losses = boundaries.curves.held_out
press(
    boundaries, boundaries.train_button, lambda: losses.xData is not None and losses.xData[-1] > 60
)
save("train")
press(boundaries, boundaries.cancel_button)

# Thick, flickering sections, made from the synthetic sample.
thick = viewer.layers["synthetic"].data[::2].astype(float)
gain, offset = np.random.default_rng(0).uniform(-1, 1, (2, len(thick), 1, 1))
thick = 128 + (thick - thick.mean()) * (0.7 + 0.15 * gain) + 30 * offset
viewer.layers.clear()
viewer.add_image(
    thick.clip(0, 255).astype(np.uint8), name="sections", scale=(20, 10, 10), units=("nm",) * 3
)
press(restore, restore.run_button)
save("restore")
press(link, link.run_button)
press(link, link.follow_button)
link.follow_neurite((10, 48, 48))
wait(lambda: not link.runner.busy)
save("link")
press(link, link.follow_button)

viewer.layers.clear()
viewer.open_sample("napari-emseg", "synthetic")
press(segment, segment.run_button)
segment.threshold.slider.setValue(10)  # so that there is something to mend
with tempfile.TemporaryDirectory() as scratch:
    with mock.patch.object(saving, "ask_where_to_save", return_value=f"{scratch}/my.emseg"):
        press(proofread, proofread.start_button)
    buttons, session = proofread.panel.buttons, proofread.panel.session
    press(proofread, buttons["Review"])
    save("review")
    first, second = proofread.panel.question.points
    press(proofread, buttons["Yes"])
    press(proofread, buttons["Split"])
    viewer.dims.order = (0, 1, 2)
    go_to(viewer, session.layer, first, span=140)
    proofread.panel.mouse._click(first, shifted=False)
    proofread.panel.mouse._click(second, shifted=True)
    save("split")
    session.select(first)
    press(proofread, buttons["3D"], lambda: not proofread.panel.mesh.runner.busy)
    viewer.scene.camera.angles = (20, 30, 20)
    save("mesh")
    proofread.close_project()


def open_real(file, *datasets):
    viewer.layers.clear()
    viewer.dims.ndisplay = 2
    for name in datasets:
        viewer.add_layer(Layer.create(*layer_data(read(file, name), name, labels=name != "raw")))
        viewer.layers[-1].visible = name == "raw"
    viewer.dims.order = (0, 1, 2)
    viewer.fit_to_view()


open_real("fib-small-train", "raw")
press(features, features.run_button)
QTest.mouseClick(features.mosaic, Qt.MouseButton.LeftButton, pos=QPoint(80, 10))
save("features")

open_real("fib-small-train", "raw")
boundaries.tabs.bar.setCurrentIndex(0)
with tempfile.TemporaryDirectory() as os.environ["EMSEG_STROKES"]:
    press(boundaries, boundaries.painting.start_button, lambda: boundaries.painting.session)
    session, paint = (
        boundaries.painting.session,
        strokes_from(read("fib-small-train", "labels").data, 15, 0),
    )
    viewer.dims.set_current_step(0, 25)
    session.layer.data_setitem(np.nonzero(paint), paint[paint > 0])
    wait(lambda: session.learnt and session.learnt.model)
    QTest.qWait(3000)
    save("painting")
    viewer.layers.clear()

celis.registry.use(0)
open_real("medulla-test", "raw", "labels")
press(celis, celis.run_button)
celis.go(celis.merge_state.last // 3)
celis.inspector.heat.setChecked(True)
wait(lambda: not celis.inspector.heat_runner.busy)
save("celis")

open_real("cortex-train", "raw")
viewer.layers[0].data = viewer.layers[0].data[:12, :400, :400]
viewer.fit_to_view()
press(segment, segment.run_button)
save("cortex")
boundaries.tabs.bar.setCurrentIndex(2)
press(boundaries, boundaries.outlining.guess_button)
guess = viewer.layers["raw guess"].data
for cell in np.argsort(np.bincount(guess.ravel()))[-30:-1:2]:
    boundaries.outlining.act([tuple(np.argwhere(guess == cell)[0])])
save("outlines")
viewer.close()
