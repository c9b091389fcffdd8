import numpy as np
import pytest
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_press_callbacks, mouse_release_callbacks
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_emseg import Dictionary, predict
from napari_emseg.model.model import contents_of
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.layers.volumes import remove_layers

CROP = np.s_[:20, :48, :56]


@pytest.fixture
def dock(viewer, raw_layer, open_dock, qtbot):
    dock = open_dock("K-means features")
    dock.options.show({"centres": 240, "patch": 4, "rounds": 4})
    qtbot.wait(50)
    viewer.fit_to_view()
    return dock


@pytest.fixture
def pick(qtbot):
    def click_patch(mosaic, index):
        qtbot.wait(30)
        qtbot.mouseClick(mosaic, Qt.MouseButton.LeftButton, pos=mosaic.square_of(index).center())

    return click_patch


def test_the_centres_and_the_view_converge_together(dock, viewer, raw_layer, run):
    seen, page, z = [], dock.centres, viewer.dims.current_step[0]

    def look(report):
        if report.preview:
            seen.append((page.mosaic.patches, viewer.layers["em centres"].data[z]))

    dock.runner.reported.connect(look)
    run(dock)
    assert {patches.shape for patches, _ in seen} == {(5, 4, 4)}
    assert not any(map(np.array_equal, seen[0], seen[-1]))
    assert not np.array_equal(page.starts.patches, seen[0][0])
    assert page.objective.yData[-1] < page.objective.yData[0]
    layer = viewer.layers["em centres"]
    assert tuple(layer.translate) == tuple(raw_layer.translate)
    np.testing.assert_array_equal(seen[-1][1], layer.data[z])
    colours = layer.colormap.map(np.arange(1, 241, dtype=np.uint16))
    greys = dock.registry.dictionary.centres[:, 2].mean(axis=(1, 2))
    assert np.corrcoef(colours[:, 1], greys)[0, 1] > 0.8  # the paler, the greener


def test_a_click_on_a_centre_or_on_the_tissue_lights_up_its_like(
    dock, viewer, raw_layer, run, pick, open_dock, wait
):
    run(dock)
    ids, page = viewer.layers["em centres"], dock.centres
    pick(page.mosaic, 3)
    lit = viewer.layers["em occurrences"]
    np.testing.assert_array_equal(lit.data == 255, (ids.data > 144) & (ids.data <= 192))
    pick(page.copies, 47)
    np.testing.assert_array_equal(np.asarray(lit.data) > 0, ids.data == 192)
    assert (lit.visible, ids.visible) == (True, False)

    def click_tissue(voxel):
        where = {"position": raw_layer.data_to_world(voxel), "pos": np.zeros(2)}
        mouse_press_callbacks(viewer, read_only_mouse_event(type="mouse_press", **where))
        mouse_release_callbacks(viewer, read_only_mouse_event(type="mouse_release", **where))

    click_tissue(np.argwhere((ids.data > 48) & (ids.data <= 96))[0])
    assert page.mosaic.current == 1
    np.testing.assert_array_equal(lit.data == 255, (ids.data > 48) & (ids.data <= 96))
    click_tissue((3, -9, 3))
    assert (lit.visible, ids.visible) == (False, True)
    open_dock("Annotate")
    wait(lambda: page.picker._on_mouse not in viewer.mouse_drag_callbacks)


def test_a_saved_dictionary_opens_and_one_button_trains_and_applies_wide(
    dock, viewer, raw, truth_layer, open_dock, run, pick, wait, tmp_path, monkeypatch
):
    run(dock)
    path = str(tmp_path / "d.emseg-dictionary")
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: path)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (path, ""))
    dock.save_button.click()
    dock.open_button.click()
    assert "em centres" not in viewer.layers
    pick(dock.centres.mosaic, 0)
    wait(lambda: "em occurrences" in viewer.layers)
    dock.uses.options.show({"window": 4, "iterations": 5})
    run(dock, dock.uses.train_button)
    assert np.all(np.diff(dock.uses.trainer.curves.training.yData) < 0)
    name, model = dock.registry.models[1]
    used = contents_of(model).predictor.centres.all()
    np.testing.assert_array_equal(used, Dictionary.load(path).centres)
    shown = viewer.layers["em membranes by wide"].data.snapshot()
    np.testing.assert_array_equal(shown, predict(raw, model=model, voxel_size=(10, 10, 10)))
    dock.uses.compare_button.click()
    comparing = open_dock("Boundary classifiers").comparing
    wait(lambda: comparing.trials)
    assert comparing.sides[1].currentText() == name
    assert comparing.costs[1].text().startswith("Wide")


def test_painting_takes_up_the_dictionary(dock, open_dock, run, wait):
    run(dock)
    dock.uses.paint_button.click()
    painting = open_dock("Annotate").painting
    wait(lambda: painting.session)
    for number in (1, 2):
        painting.session.layer.paint((9, 9 * number, 9), number)
    wait(lambda: dock.registry.model.classes)
    stored = contents_of(dock.registry.model).boundaries
    assert stored.method == "filters+kmeans"
    np.testing.assert_array_equal(stored.arrays["pictures"], dock.centres.mosaic.patches)


def test_a_dictionary_comes_back_with_its_image_alone(dock, viewer, raw, run, wait, qtbot):
    run(dock)
    learnt, dock.registry.dictionary = dock.registry.dictionary, None
    remove_layers(viewer, list(viewer.layers))
    viewer.add_image(raw[::-1])
    qtbot.wait(20)
    assert dock.registry.dictionary is None
    viewer.add_image(raw.copy())
    wait(lambda: dock.registry.dictionary is not None)
    np.testing.assert_array_equal(dock.registry.dictionary.centres, learnt.centres)


def test_cancelling_or_losing_the_image_leaves_no_half_result(dock, viewer, raw_layer, click, wait):
    dock.options.show({"rounds": 1000})
    click(dock.run_button)
    wait(lambda: len(dock.centres.mosaic.patches))
    dock.cancel()
    assert (len(dock.centres.mosaic.patches), dock.registry.dictionary) == (0, None)
    dock.options.show({"rounds": 3})
    click(dock.run_button)
    remove_layers(viewer, [raw_layer])
    wait(lambda: not dock.runner.busy)
    assert "open an EM image first" in dock.run_button.text()
    assert len(viewer.layers) == 0
