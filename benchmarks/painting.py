"""From lifting the brush to the drawn prediction, on a 512² view. With no display, use xvfb-run."""

import os
import tempfile
import time

import napari
import numpy as np
from common import read
from qtpy.QtTest import QTest
from strokes import class_strokes, strokes_from

from napari_emseg import Volume
from napari_emseg.widgets.common.layers.volumes import remove_layers
from napari_emseg.widgets.files.layer_files import layer_data


def seconds_until_drawn(action):
    session, start = dock.painting.session, time.perf_counter()
    action()
    while not (
        session.learnt
        and session.learnt.strokes.same_as(session.strokes)
        and not session.runner.busy
        and (
            session.learnt.model is None
            or set(session.tiles()) <= {*session.prediction.data.predicted.tiles}
        )
    ):
        QTest.qWait(5)
    viewer.window._qt_viewer.canvas.native.repaint()
    return time.perf_counter() - start


def measure(title, raw, strokes, method):
    os.environ["EMSEG_STROKES"] = tempfile.mkdtemp(dir=scratch)
    remove_layers(viewer, list(viewer.layers))
    viewer.add_layer(napari.layers.Layer.create(*layer_data(raw, "em", labels=False)))
    z = int(strokes.any(axis=(1, 2)).argmax())
    dock.painting.features.setCurrentText(method)
    viewer.dims.set_current_step(0, z - 3)
    # Off the tiles' grid, so that the view touches nine of them.
    viewer.scene.camera.center = (384 * raw.voxel_size[1],) * 2
    viewer.scene.camera.zoom = max(viewer.canvas.size) / (512 * raw.voxel_size[1])
    dock.painting.start_button.click()
    while dock.painting.session is None:
        QTest.qWait(5)
    layer = dock.painting.session.layer
    seconds_until_drawn(lambda: None)

    def paint_on_a_new_section():
        viewer.dims.set_current_step(0, z)
        y, x = np.nonzero(strokes[z])
        layer.data_setitem((np.full_like(y, z), y, x), strokes[z][y, x])

    first = seconds_until_drawn(paint_on_a_new_section)
    later = [
        seconds_until_drawn(action)
        for i in range(8)
        for action in (lambda i=i: layer.paint((z, 300 + 9 * i, 400), 3), layer.undo)
    ]
    print(
        f"{title}, {method}, {len(dock.painting.session.tiles())} tiles, "
        f"{np.count_nonzero(strokes[z]):,} painted: first {first:.2f} s; "
        f"cached: median {np.median(later):.2f} s, longest {max(later):.2f} s",
        flush=True,
    )


def tiled(name):
    """medulla-train is 250 wide, so it is mirrored out to 768."""
    return np.pad(read("medulla-train", name).data, [(0, 0), (0, 518), (0, 518)], "symmetric")


viewer = napari.Viewer()
viewer.window.resize(1366, 1000)
dock = viewer.window.add_plugin_dock_widget("napari-emseg", "Annotate")[1]
QTest.qWait(500)
in_view = np.zeros((1024, 1024), np.uint8)
in_view[128:640, 128:640] = 1
cases = {
    "vnc, 2D": (
        read("vnc-train", "raw"),
        class_strokes(read("vnc-train", "classes").data, 150, 0) * in_view,
    ),
    "medulla, 3D": (
        Volume(tiled("raw"), (10,) * 3),
        strokes_from(tiled("labels"), 100, 0, 1) * in_view[:768, :768],
    ),
}
with tempfile.TemporaryDirectory() as scratch:
    measure("the first of the process", *cases["vnc, 2D"], "filters")
    for title, case in cases.items():
        for method in ("filters", "zernike"):
            measure(title, *case, method)
viewer.close()
