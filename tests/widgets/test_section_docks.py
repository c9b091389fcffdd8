import numpy as np
import pytest
from helpers import flickering, quiet, same_partition, serial_sections
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_press_callbacks, mouse_release_callbacks
from qtpy.QtWidgets import QFileDialog

from napari_emseg import read_volume, restore, segment
from napari_emseg.model.model import contents_of
from napari_emseg.widgets import saving
from napari_emseg.widgets.layers import remove_layers

NEURONS, WALLS = serial_sections()
PLACE = {"scale": (30, 12, 12), "translate": (300, 24, 0), "units": ("nm",) * 3}


@pytest.fixture
def dock(viewer, open_dock, qtbot):
    viewer.add_image(-WALLS, name="em", **PLACE)
    viewer.add_image(WALLS, name="boundaries", visible=False, **PLACE)
    viewer.add_labels(NEURONS, name="truth", visible=False, **PLACE)
    dock = open_dock("Link sections")
    qtbot.wait(50)
    return dock


def test_both_linkers_and_then_the_proofreader(
    dock, viewer, run, click, wait, open_dock, monkeypatch, tmp_path
):
    for method in ("fusion", "3c"):
        viewer.dims.set_current_step(0, 2)
        sections = []
        viewer.dims.events.current_step.connect(
            lambda event, seen=sections: seen.append(event.value[0])
        )
        dock.method.setCurrentText(method)
        run(dock)
        assert sections
        given = {"boundaries": WALLS, "voxel_size": PLACE["scale"], "progress": quiet}
        assert same_partition(
            np.asarray(dock.neurons.layer.data), segment(-WALLS, method=method, **given)
        )
        assert f"by {method}" in dock.threshold.summary.text()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "p"))
    click(dock.outlets.proofread)
    proofreader = open_dock("Proofread")
    wait(lambda: proofreader.panel)
    assert same_partition(proofreader.panel.bench.project.labels[...], dock.neurons.layer.data[...])
    proofreader.close_project()


def test_a_click_follows_a_neurite(dock, viewer, click, wait):
    click(dock.follow_button)
    for voxel, reply in (
        ((2, 12, 12), "through 6"),
        ((2, -9, 0), "outside"),
        ((0, 60, 36), "through 6"),
    ):
        where = {"position": viewer.layers["em"].data_to_world(voxel), "pos": np.zeros(2)}
        mouse_press_callbacks(viewer, read_only_mouse_event(type="mouse_press", **where))
        mouse_release_callbacks(viewer, read_only_mouse_event(type="mouse_release", **where))
        wait(lambda: not dock.runner.busy)
        assert reply in dock.status.text()
    assert np.mean(np.asarray(viewer.layers["em neurite"].data) == (NEURONS == 8)) > 0.99
    listeners = len(viewer.mouse_drag_callbacks)
    dock.close()
    assert len(viewer.mouse_drag_callbacks) == listeners - 1


def test_it_trains_the_tracker(dock, run):
    dock.method.setCurrentText("3c")
    dock.tabs.bar.setCurrentIndex(1)
    dock.training.options.show({"tracker_steps": 2})
    run(dock, dock.training.train_button)
    assert contents_of(dock.shelf.model).tracker is not None


def test_nri_from_points_and_a_file(dock, viewer, open_dock, run, qtbot, monkeypatch, tmp_path):
    viewer.add_labels(np.minimum(NEURONS, 5), name="result", **PLACE)
    voxels = np.array([[0, 12, 12], [5, 12, 12], [0, 60, 60], [0, 60, 36]])
    viewer.add_points(
        voxels * PLACE["scale"] + PLACE["translate"], name="synapses", units=PLACE["units"]
    )
    evaluate = open_dock("Evaluate")
    run(evaluate)
    assert "NRI 0.667" in evaluate.scores.text()
    np.savetxt(tmp_path / "s.csv", voxels[:3], "%d", ",", header="z,y,x", comments="")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "s.csv"), ""))
    evaluate.more.expand(animate=False)
    qtbot.wait(100)
    run(evaluate, evaluate.open_button)
    run(evaluate)
    assert "NRI 1.000" in evaluate.scores.text()


@pytest.mark.parametrize("rgb", [False, True])
def test_restore_shows_saves_and_hands_on(viewer, open_dock, run, monkeypatch, tmp_path, rgb):
    stack = np.stack([flickering(seed=seed)[1] for seed in range(3)], -1).astype(np.uint8)
    stack = stack if rgb else stack[..., 0]
    viewer.add_image(stack, name="em", rgb=rgb, **PLACE)
    later, dock = open_dock("Segment"), open_dock("Restore")
    run(dock)
    layer = viewer.layers["em restored"]
    assert np.array_equal(layer.data, restore(stack))
    assert (later.raw.layer, dock.raw.layer.name) == (layer, "em")
    before, after = (picture.pixmap().toImage() for picture in dock.views.pictures)
    assert before != after
    assert "Flicker" in dock.figures.text()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "r.tif"))
    run(dock, dock.save_button)
    saved = read_volume(tmp_path / "r.tif")
    assert (saved.data.shape[-3:], saved.offset) == (stack.shape[:3], PLACE["translate"])
    remove_layers(viewer, [layer])
    assert dock.views.isHidden()
