import subprocess
import sys

import imageio.v3 as imageio
import numpy as np
from helpers import SAMPLE, real_data
from qtpy.QtWidgets import (
    QAbstractItemView,
    QAbstractSpinBox,
    QCheckBox,
    QComboBox,
    QLineEdit,
    QPushButton,
    QSlider,
)

from napari_emseg import read_volume, segment
from napari_emseg.widgets.common.dock.docking import dock_titles, opened_dock
from napari_emseg.widgets.demo.tour import STOPS
from napari_emseg.widgets.demo.window import add_tour, open_docks


def test_the_tour_visits_every_dock_and_every_control_has_a_tooltip(viewer, from_file, click, wait):
    docks = open_docks(viewer)
    tour = add_tour(viewer)
    assert sorted(stop.dock for stop in STOPS) == sorted(dock_titles())
    for stop in STOPS:
        click(tour.forward)
        wait(lambda stop=stop: not docks[stop.dock].visibleRegion().isEmpty())
        assert stop.dock in tour.text.text()
        if stop.dock == "CELIS":  # the replay that was started has been brought to its end
            assert docks["Segment"].neurons.steps == docks["Segment"].neurons.last_step
        if stop.dock in ("Segment", "Agglomeration", "Proofread", "Results"):
            click(tour.show_me)
            wait(lambda stop=stop: not docks[stop.dock].runner.busy)
        assert isinstance(docks[stop.dock].demo_button, QPushButton)
    assert docks["Results"].scores.assessment is not None
    kinds = (
        QPushButton,
        QCheckBox,
        QComboBox,
        QSlider,
        QAbstractSpinBox,
        QLineEdit,
        QAbstractItemView,
    )
    bare = [
        (name, type(control).__name__, getattr(control, "text", str)())
        for name, dock in docks.items()
        for kind in kinds
        for control in dock.findChildren(kind)
        if not _explained(control, dock)
    ]
    assert not bare
    closed = docks["Results"]
    viewer.window.remove_dock_widget(closed)
    click(tour.show_me)
    reopened = opened_dock(viewer, "Results")
    assert (closed.runner.busy, reopened.runner.busy) == (False, True)
    wait(reopened.scores.summary.isVisible)
    own = viewer.add_image(np.zeros((4, 8, 8)))
    click(tour.forward)
    click(tour.clear)
    assert list(viewer.layers) == [own]


def test_an_empty_window_offers_real_tissue_first_and_the_synthetic_sample_offline(
    viewer, open_dock, serve, tmp_path, click, wait
):
    dock, tour = open_dock("Segment"), add_tour(viewer)
    fly, cortex, synthetic = tour.samples
    serve(tmp_path)
    click(cortex)
    wait(lambda: "Could not download" in dock.status.text())
    assert (synthetic.isVisible(), tour.forward.isVisible()) == (True, False)
    serve(real_data("formats"))
    click(fly)
    wait(lambda: dock.neurons)
    assert [layer.name for layer in viewer.layers[:2]] == ["fly", "fly truth"]
    assert "FlyEM" in tour.text.text()
    assert (synthetic.isVisible(), tour.forward.isVisible()) == (False, True)


def _explained(control, dock):
    """Qt asks a control's parents for a tooltip too."""
    return control is not dock and (control.toolTip() or _explained(control.parent(), dock))


def test_the_demo_saves_a_window_full_of_colours(tmp_path):
    segment(read_volume(f"{SAMPLE}:raw"))  # so that the timeout need not allow for compiling
    command = ["demo", f"{SAMPLE}:raw", "--screenshot", tmp_path / "a.png"]
    subprocess.run([sys.executable, "-m", "napari_emseg", *command], check=True, timeout=600)
    picture = imageio.imread(tmp_path / "a.png")[..., :3].astype(int)
    height, width, _ = picture.shape
    canvas = picture[height // 4 : -height // 4, 2 * width // 5 : 3 * width // 5]
    assert np.mean(np.ptp(canvas, axis=-1) > 15) > 0.5
