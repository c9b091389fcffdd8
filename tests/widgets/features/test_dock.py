import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_emseg import Dictionary
from napari_emseg.model.model import contents_of
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.layers.volumes import remove_layers

CROP = np.s_[:20, :48, :56]


@pytest.fixture
def dock(raw_layer, open_dock, qtbot):
    dock = open_dock("Features")
    dock.options.show({"centres": 240, "patch": 4, "rounds": 4})
    qtbot.wait(50)
    return dock


@pytest.fixture
def pick(qtbot):
    def click_patch(mosaic, index):
        qtbot.wait(30)
        qtbot.mouseClick(mosaic, Qt.MouseButton.LeftButton, pos=mosaic.square_of(index).center())

    return click_patch


def test_learning_shows_the_mosaic_the_curve_and_where_a_centre_occurs(
    dock, viewer, raw_layer, run, pick
):
    seen = []
    dock.runner.reported.connect(lambda report: report.preview and seen.append(dock.mosaic.patches))
    run(dock)
    assert [patches.shape for patches in seen] == [(5, 4, 4)] * 4
    assert not np.array_equal(seen[0], seen[-1])
    assert dock.objective.yData[-1] < dock.objective.yData[0]
    ids = viewer.layers["em centres"]
    assert tuple(ids.translate) == tuple(raw_layer.translate)
    pick(dock.mosaic, 3)
    lit = viewer.layers["em occurrences"]
    np.testing.assert_array_equal(lit.data, (ids.data > 144) & (ids.data <= 192))
    pick(dock.copies, 47)
    np.testing.assert_array_equal(lit.data, ids.data == 192)
    assert np.any(lit.data)
    assert (lit.visible, ids.visible) == (True, False)


def test_a_saved_dictionary_opens_and_the_boundaries_dock_trains_on_it(
    dock, viewer, truth_layer, open_dock, run, pick, wait, tmp_path, monkeypatch, qtbot
):
    run(dock)
    path = str(tmp_path / "d.emseg-dictionary")
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: path)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (path, ""))
    dock.save_button.click()
    dock.open_button.click()
    assert "em centres" not in viewer.layers
    pick(dock.mosaic, 0)
    wait(lambda: "em occurrences" in viewer.layers)
    boundaries = open_dock("Boundaries")
    boundaries.tabs.bar.setCurrentIndex(1)
    assert boundaries.options.fields["window"].native.isHidden()
    boundaries.options.show({"boundary_method": "wide", "pooled": 0, "window": 4, "iterations": 5})
    assert not boundaries.options.fields["window"].native.isHidden()
    qtbot.wait(50)
    run(boundaries, boundaries.train_button)
    assert np.all(np.diff(boundaries.curves.training.yData) < 0)
    assert len(boundaries.curves.held_out.yData) == 1
    used = contents_of(boundaries.registry.model).predictor.centres.all()
    np.testing.assert_array_equal(used, Dictionary.load(path).centres)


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
    wait(lambda: len(dock.mosaic.patches))
    dock.cancel()
    assert (len(dock.mosaic.patches), dock.registry.dictionary) == (0, None)
    dock.options.show({"rounds": 3})
    click(dock.run_button)
    remove_layers(viewer, [raw_layer])
    wait(lambda: not dock.runner.busy)
    assert "open an EM image first" in dock.assign_button.text()
    assert len(viewer.layers) == 0
