import numpy as np
import pytest
import tifffile
from helpers import painted_on
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QLineEdit
from skimage.segmentation import find_boundaries

from napari_emseg import InputError, Model, predict, read_volume
from napari_emseg.boundaries.pixels.store import Tile
from napari_emseg.painting import live
from napari_emseg.painting.file import StrokeFile
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.widgets.annotate.paint_layers import tiles_in_view
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.layers.volumes import remove_layers, role_of
from napari_emseg.widgets.files.layer_files import write_labels

Z = 12


@pytest.fixture
def dock(raw_layer, open_dock, run, viewer, qtbot):
    dock = open_dock("Annotate")
    viewer.dims.set_current_step(0, Z)
    qtbot.wait(50)
    run(dock, dock.painting.start_button)
    return dock


@pytest.fixture
def settle(wait):
    def up_to_date(dock):
        session = dock.painting.session
        wait(lambda: session.learnt and session.learnt.strokes.same_as(session.strokes))
        wait(lambda: not session.runner.busy and not session._timer.isActive())
        return session

    return up_to_date


@pytest.fixture
def session(dock, truth, settle):
    strokes = painted_on(truth, [Z])
    for number in (1, 2):
        dock.painting.session.layer.data_setitem(np.nonzero(strokes == number), number)
    return settle(dock)


def on_screen(layer):
    return layer._slice.image.raw


def test_starting_hands_over_the_brush_and_one_class_gets_a_message(
    dock, viewer, raw_layer, settle
):
    session = settle(dock)
    assert (viewer.layers.selection.active, session.layer.mode) == (session.layer, "paint")
    assert tuple(session.layer.translate) == tuple(raw_layer.translate)
    assert dock.painting.state.text().startswith("Nothing is painted")
    session.layer.paint((Z, 20, 20), 1)
    settle(dock)
    assert dock.painting.state.text().startswith("Only membrane is painted")
    assert "paint two classes first" in dock.painting.next_button.text()
    assert dock.registry.model is Model.bundled()


def test_an_example_is_painted_only_where_nothing_was_and_can_be_undone(
    viewer, raw_layer, truth, open_dock, run, settle, qtbot
):
    dock = open_dock("Annotate")
    qtbot.wait(50)
    viewer.fit_to_view()
    run(dock, dock.demo_button)
    session, z = settle(dock), viewer.dims.current_step[0]
    strokes = np.asarray(session.strokes)[z]
    borders = find_boundaries(truth[z]) | (truth[z] == 0)
    assert borders[strokes == 1].mean() > 0.8 > 0.1 > borders[strokes == 2].mean()
    assert set(np.unique(on_screen(session.prediction))) == {1, 2}
    session.layer.undo()
    session.layer.paint((0, 5, 5), 3)
    dock.painting.stop()
    dock.refresh()
    dock.demo_button.click()
    assert not dock.runner.busy
    assert set(np.unique(settle(dock).strokes)) == {0, 3}


def test_each_stroke_and_undo_updates_the_view_the_model_and_the_file(dock, session, raw, settle):
    before, model = on_screen(session.prediction).copy(), dock.registry.model
    assert set(np.unique(before)) == {1, 2}
    assert model.classes == session.strokes.names
    session.layer.brush_size = 9
    session.layer.paint((Z, 32, 32), 3)
    settle(dock)
    assert (
        on_screen(session.prediction)[32, 32]
        == StrokeFile.open(ImageFolder(raw).strokes).strokes[Z, 32, 32]
        == 3
    )
    assert dock.registry.model is not model
    assert len(dock.registry.models) == 2
    session.layer.undo()
    settle(dock)
    np.testing.assert_array_equal(on_screen(session.prediction), before)
    assert StrokeFile.open(ImageFolder(raw).strokes).strokes[Z, 32, 32] == 0
    session.layer.undo()
    settle(dock)
    assert not on_screen(session.prediction).any()
    assert (
        [model for _, model in dock.registry.models] == [dock.registry.model] == [Model.bundled()]
    )


def test_the_prediction_follows_the_view_and_the_features(
    dock, session, viewer, wait, settle, click
):
    model = dock.registry.model
    viewer.dims.set_current_step(0, 3)
    wait(lambda: on_screen(session.prediction).all())
    viewer.dims.order = (1, 0, 2)
    wait(lambda: on_screen(session.prediction).all())
    assert dock.registry.model is model
    dock.painting.shown["uncertainty"].click()
    assert on_screen(session.uncertainty).max() > 200
    dock.painting.features.setCurrentText("Zernike")
    wait(lambda: "zernike" in dock.registry.model.card)
    viewer.dims.ndisplay = 3
    wait(lambda: "2D views only" in dock.painting.state.text())


def test_every_way_of_saving_the_prediction_gives_all_sections(
    dock, session, raw, tmp_path, monkeypatch
):
    layer = session.prediction
    whole = np.asarray(layer.data)
    np.testing.assert_array_equal(whole[Z], on_screen(layer))
    likeliest = 1 + predict(raw, model=dock.registry.model, voxel_size=(10, 10, 10)).argmax(axis=0)
    assert whole.all()
    assert (whole == likeliest).mean() > 0.99
    layer.save(str(tmp_path / "ours.h5"), plugin="napari-emseg")
    layer.save(str(tmp_path / "theirs.tif"), plugin="napari")
    np.testing.assert_array_equal(read_volume(tmp_path / "ours.h5").data, whole)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "theirs.tif"), whole)
    np.testing.assert_array_equal(layer.data[0], whole[0])
    assert np.any(session.uncertainty.data[0])

    monkeypatch.setattr(live, "_MOST_SAVED_VOXELS", raw.size - 1)
    layer.refresh()  # drawing is never refused
    with pytest.raises(InputError, match="emseg predict"):
        np.asarray(layer.data)
    with pytest.raises(InputError, match="emseg predict"):
        write_labels(str(tmp_path / "large.h5"), *layer.as_layer_data_tuple()[:2])
    assert not (tmp_path / "large.h5").exists()


def test_only_the_tiles_on_screen_are_asked_for(viewer):
    layer = viewer.add_image(
        np.zeros((3, 3000, 2000), np.uint8), scale=(40, 4, 4), translate=(0, 400, 0)
    )
    viewer.dims.set_current_step(0, 2)
    viewer.scene.camera.center = (400 + 4 * 1400, 4 * 512)
    viewer.scene.camera.zoom = max(viewer.canvas.size) / (4 * 100)
    assert set(tiles_in_view(viewer, layer, layer.data.shape)) == {
        Tile(0, (2, 1280, x)) for x in (256, 512)
    }
    viewer.scene.camera.center = (-5000, 0)
    assert tiles_in_view(viewer, layer, layer.data.shape) == []


def test_classes_are_added_renamed_and_come_back_with_their_strokes(
    dock, session, viewer, raw, run, settle, click
):
    palette = dock.painting.class_list
    dock.painting.add_button.click()
    palette.topLevelItem(4).setText(0, "<b>glia</b>")
    palette.topLevelItem(3).setText(0, "Membrane")
    assert "Two classes are named" in dock.status.text()
    assert palette.topLevelItem(3).text(0) == "synapse"
    session.layer.paint((Z, 1, 1), session.layer.selected_label)
    expected = np.asarray(settle(dock).strokes)
    remove_layers(viewer, list(viewer.layers))
    assert dock.painting.session is None
    viewer.add_image(raw.copy(), name="renamed")
    run(dock, dock.painting.start_button)
    again = settle(dock)
    np.testing.assert_array_equal(again.layer.data, expected)
    assert again.strokes.names[4] == dock.registry.model.classes[4] == "<b>glia</b>"
    assert "10 x 10 x 10 nm is assumed" in dock.notices.text()


def test_where_next_goes_to_unpainted_doubt_and_keeps_the_brush(dock, session, viewer, run):
    places = set()
    for _ in range(2):
        run(dock, dock.painting.next_button)
        place = tuple(viewer.layers["paint here"].data[0].astype(int))
        assert viewer.dims.current_step[0] == place[0]
        assert session.strokes[place] == 0
        places.add(place)
    assert len(places) == 2
    assert (viewer.layers.selection.active, session.layer.mode) == (session.layer, "paint")


def test_segment_uses_the_painted_model_and_shows_mitochondria(
    dock, session, viewer, open_dock, run, settle
):
    session.layer.paint((Z, 32, 32), 3)
    settle(dock)
    segment = open_dock("Segment")
    assert segment.model.currentText() == "Painted on em"
    run(segment)
    assert {"mitochondria", "neurons"} <= {role_of(layer) for layer in viewer.layers}
    assert not session.prediction.visible
    assert open_dock("Results").neurons.layer is segment.neurons.layer


def test_the_fine_tuned_network_predicts_until_the_next_stroke(dock, session, raw, run, settle):
    assert dock.options.fields["steps"].native.text() == "auto"
    dock.options.show({"steps": 3})
    assert dock.options.fields["minutes"].native.isVisible()
    live = on_screen(session.prediction).copy()
    run(dock, dock.painting.tune_button)
    assert dock.model.currentText().startswith("Fine-tuned on em")
    assert len(dock.trainer.curves.training.xData) == 3
    tuned = dock.registry.model
    assert settle(dock).learnt.model is tuned
    expected = 1 + predict(raw, model=tuned, voxel_size=(10, 10, 10)).argmax(axis=0)[Z]
    assert (on_screen(session.prediction) == expected).mean() > 0.99 > (live == expected).mean()
    assert "by Fine-tuned" in dock.painting.state.text()
    dock.registry.use(0)
    settle(dock)
    np.testing.assert_array_equal(on_screen(session.prediction), live)
    assert dock.registry.model is Model.bundled()
    dock.registry.use(2)
    settle(dock).layer.paint((Z, 32, 32), 3)
    assert settle(dock).learnt.model is dock.registry.model is not tuned
    assert len(dock.registry.models) == 3


def test_it_leads_to_segment_until_the_model_has_made_neurons(
    dock, session, open_dock, run, click, settle, wait
):
    assert (dock.segment_button.isHidden(), dock.next_button.isHidden()) == (False, True)
    click(dock.segment_button)
    wait(lambda: not dock.own_layers.in_front)
    run(open_dock("Segment"))
    open_dock("Annotate")
    wait(dock.next_button.isVisible)
    assert dock.segment_button.isHidden()
    session.layer.paint((Z, 32, 32), 3)
    settle(dock)
    assert dock.segment_button.isVisible()


def test_strokes_are_still_saved_after_the_dock_closes_mid_job(
    dock, session, viewer, raw, wait, open_dock, settle
):
    dock.painting.features.setCurrentText("Zernike")
    viewer.window.remove_dock_widget(dock)
    session.layer.paint((0, 5, 5), 4)
    wait(lambda: StrokeFile.open(ImageFolder(raw).strokes).strokes[0, 5, 5] == 4)
    again = open_dock("Annotate")
    again.painting.start_button.click()
    assert settle(again).layer is session.layer
    assert settle(again).learnt.painted.counts()[3] > 0


def test_a_copy_can_be_dropped_on_napari_and_a_file_of_another_shape_is_refused(
    dock, session, viewer, raw_layer, tmp_path, monkeypatch, settle, wait
):
    path = tmp_path / "copy.emseg-strokes"
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(path))
    dock.painting.copy_button.click()
    remove_layers(viewer, [session.layer])
    viewer.open(path, plugin="napari-emseg")
    dock.painting.start_button.click()
    assert settle(dock).saver.file.path == path
    assert [role_of(layer) for layer in viewer.layers].count("strokes") == 1
    raw_layer.data = raw_layer.data[:9]
    assert dock.painting.session is None
    dock.painting.open_file(path)
    wait(lambda: "Shapes differ" in dock.status.text())


def test_a_single_image_can_be_painted_and_a_failed_save_is_said(
    viewer, raw, open_dock, run, settle, tmp_path, qtbot
):
    (tmp_path / "strokes").touch()
    viewer.add_image(raw[Z])
    dock = open_dock("Annotate")
    qtbot.wait(50)
    run(dock, dock.painting.start_button)
    dock.painting.session.layer.paint((5, 5), 1)
    dock.painting.session.layer.paint((25, 25), 2)
    assert on_screen(settle(dock).prediction).all()
    assert "strokes are not saved" in dock.painting.state.text()


def test_typing_replaces_the_name_of_a_new_class(dock, session, click, settle):
    click(dock.painting.add_button)
    settle(dock)
    editor = dock.painting.class_list.findChild(QLineEdit)
    QTest.keyClicks(editor, "glia")
    QTest.keyClick(editor, Qt.Key.Key_Return)
    QTest.qWait(50)
    assert session.strokes.names[-1] == "glia"


def test_it_says_which_model_is_in_use_and_where_that_was_painted(
    dock, session, viewer, raw, run, settle
):
    assert "what they taught" in dock.painting.state.text()
    dock.registry.use(0)
    assert "Bundled" in dock.painting.state.text()
    remove_layers(viewer, [session.layer])
    run(dock, dock.painting.start_button)
    settle(dock)
    assert len(dock.registry.models) == 2
    assert dock.model_note.isHidden()
    viewer.add_image(raw[::-1], name="other")
    assert "another image" in dock.model_note.text()
