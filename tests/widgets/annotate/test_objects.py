import csv

import numpy as np
import pytest
from helpers import ball, places, quiet, same_partition
from qtpy.QtCore import QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from scipy import ndimage

from napari_emseg import Model, Volume, find_objects, read_volume
from napari_emseg.painting.clicks import sam
from napari_emseg.widgets.annotate import clicking
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.dock.handover import ProofreadNeurons, hand_over
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.common.layers.volumes import remove_layers

SIZE = (40.0, 16.0, 16.0)
BALLS = [((0, -300, -300), 220), ((0, -300, 300), 130), ((0, 300, 0), 200)]
LARGE, SMALL, LOWER = (7, 21, 21), (7, 21, 58), (7, 58, 40)
SHIFT, CONTROL = Qt.KeyboardModifier.ShiftModifier, Qt.KeyboardModifier.ControlModifier
NONE = Qt.KeyboardModifier.NoModifier


@pytest.fixture(params=[np.s_[:]], ids=["stack"])
def stack(request):
    grid = places((600, 1280, 1280), SIZE)
    inside = sum(ball(grid, *where) for where in BALLS) > 0
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 40, inside.shape), (0, 1, 1))
    return np.uint8(170 - 80 * inside + noise)[request.param], inside[request.param]


@pytest.fixture
def dock(viewer, stack, open_dock, wait):
    raw = stack[0]
    viewer.add_image(raw, name="em", scale=SIZE[-raw.ndim :], units=("nm",) * raw.ndim)
    dock = open_dock("Annotate")
    dock.tabs.bar.setCurrentIndex(2)
    wait(lambda: dock.objects.session)
    return dock


@pytest.fixture
def found(dock, stack, run, wait):
    """The three balls, from painted cytoplasm and mitochondria."""
    raw, inside = stack
    dock.tabs.bar.setCurrentIndex(0)
    run(dock, dock.painting.start_button)
    session, paint = dock.painting.session, np.zeros(raw.shape, np.uint8)
    paint[..., ::3, ::3] = 2 + inside[..., ::3, ::3]
    for number in (2, 3):
        session.layer.data_setitem(np.nonzero(paint == number), number)
    wait(lambda: session.learnt and session.learnt.strokes.same_as(session.strokes))
    dock.tabs.bar.setCurrentIndex(2)
    run(dock, dock.objects.find_button)
    wait(lambda: not dock.objects.busy)
    return dock.objects


@pytest.fixture
def user(viewer, dock, wait):
    """Real keys and mouse events, on the canvas."""

    class User:
        def key(self, key, modifier=NONE):
            window, canvas = viewer.window._qt_window, viewer.window._qt_viewer.canvas.native
            window.activateWindow()
            wait(window.isActiveWindow)
            canvas.setFocus()
            QTest.keyClick(canvas, key, modifier)

        def drag(self, *voxels, modifier=NONE, button=Qt.MouseButton.LeftButton):
            raw, camera = dock.raw.layer, viewer.scene.camera
            canvas = viewer.window._qt_viewer.canvas.native
            go_to(viewer, raw, (voxels[0][0], 40, 40), 90)
            steps = [
                (np.multiply(v[1:], SIZE[1:]) - camera.center[-2:]) * camera.zoom for v in voxels
            ]
            points = [canvas.rect().center() + QPoint(round(x), round(y)) for y, x in steps]
            QTest.mousePress(canvas, button, modifier, points[0])
            for point in points[1:]:
                QTest.mouseMove(canvas, point)
            QTest.mouseRelease(canvas, button, modifier, points[-1])
            wait(lambda: not dock.objects.tools.clicker.busy)

    return User()


@pytest.fixture
def saved(dock, run, tmp_path, monkeypatch):
    def save():
        for name, button in (("o.h5", "save_button"), ("o.csv", "table_button")):
            monkeypatch.setattr(saving, "ask_where_to_save", lambda *_, n=name: str(tmp_path / n))
            run(dock, getattr(dock.objects, button))
        with (tmp_path / "o.csv").open(encoding="utf-8-sig") as file:
            return read_volume(tmp_path / "o.h5"), list(csv.DictReader(file))

    return save


def ids_of(page):
    return page.session.objects.labels[...]


def test_the_count_follows_the_least_width_and_what_is_saved_is_what_python_finds(
    dock, found, stack, viewer, wait, saved
):
    assert found.count.text() == "3 objects, of which 0 checked"
    assert not dock.painting.session.prediction.visible
    found.options.fields["min_width"].value = 300
    assert not found.save_button.isEnabled()
    wait(lambda: not found.busy)
    assert found.count.text().startswith("2 objects")
    volume, rows = saved()
    raw = Volume(stack[0], SIZE)
    expected = find_objects(raw, model=dock.own_model, min_width=300, progress=quiet)
    assert np.array_equal(found.session.layer.data, expected)
    assert np.array_equal(volume.data, expected)
    assert (volume.voxel_size, [row["object"] for row in rows]) == (SIZE, ["1", "2"])

    dock.tabs.bar.setCurrentIndex(0)
    assert dock.painting.session.prediction.visible
    assert not found.session.layer.visible
    dock.tabs.bar.setCurrentIndex(2)
    dock.raw.pick(viewer.add_image(stack[0][::-1].copy(), name="other"))
    wait(lambda: found.session)
    assert not found.session.objects.rows
    assert not found.save_button.isEnabled()


@pytest.mark.parametrize("stack", [np.s_[:], 7], indirect=True, ids=["stack", "one section"])
def test_corrections_by_keys_change_the_count_and_come_back_with_the_image(
    dock, found, stack, viewer, user, run, wait, saved
):
    before, (worst, second, _) = ids_of(found), found.session.objects.unchecked()
    for key in "rny":
        user.key(key)
    assert found.count.text() == "2 objects, of which 1 checked"
    assert np.array_equal(found.session.layer.data, (before * (before != worst)).squeeze())
    assert [row["object"] for row in saved()[1] if row["checked"] == "True"] == [str(second)]
    for _ in range(2):
        user.key("z", CONTROL)
    assert found.count.text() == "3 objects, of which 0 checked"

    user.drag(LARGE)
    user.key("m")
    user.drag(SMALL)
    assert found.count.text() == "2 objects, of which 1 checked"
    user.key("s")
    user.drag(LARGE)
    user.drag(SMALL)
    assert same_partition(ids_of(found), before)
    user.key("b")
    user.drag(LARGE, (7, 3, 3))
    user.key("e")
    user.drag(SMALL)
    z = 7 * (stack[0].ndim == 3)
    assert ids_of(found)[z, [3, 21], [3, 58]].tolist() == [before[z, 21, 21], 0]
    user.key(Qt.Key.Key_Escape)
    user.drag(LOWER)
    user.key("n")
    corrected = ids_of(found)

    run(dock, found.find_button)
    wait(lambda: not found.busy)
    assert same_partition(ids_of(found), corrected)
    remove_layers(viewer, list(viewer.layers))
    viewer.add_image(stack[0].copy(), name="again")
    wait(lambda: found.session)
    assert same_partition(ids_of(found), corrected)
    assert found.count.text() == "2 checked objects"


@pytest.mark.parametrize("answer", [clicking.DOWNLOAD, clicking.WITHOUT, Qt.Key.Key_Space])
def test_only_the_download_button_downloads(dock, stack, user, wait, monkeypatch, answer):
    weights, fetched, tools = sam.weights_file(None, True, quiet), [], dock.objects.tools
    monkeypatch.setattr(sam, "weights_at_hand", lambda: None)
    monkeypatch.setattr(
        "huggingface_hub.hf_hub_download", lambda *x, **_: fetched.append(x) or weights
    )

    def reply():
        box = QApplication.activeModalWidget()
        buttons = {button.text(): button for button in box.buttons()}
        if answer in buttons:
            QTest.mouseClick(buttons[answer], Qt.MouseButton.LeftButton)
        else:  # unless one has the focus, the first gets it once the window is active
            QTest.keyClick(box.focusWidget() or buttons[clicking.DOWNLOAD], answer)

    QTimer.singleShot(0, reply)
    tools.use("Outline")
    if answer == clicking.DOWNLOAD:
        user.drag(LARGE)
        assert np.mean((ids_of(dock.objects)[7] > 0) == stack[1][7]) > 0.8
        assert ids_of(dock.objects)[LARGE]
    assert fetched == [(sam.NAME, sam.WEIGHTS)] * (answer == clicking.DOWNLOAD)
    assert bool(tools.tool) == isinstance(answer, str)


def test_from_one_click_to_every_object_of_a_new_class(
    dock, stack, user, run, wait, tmp_path, monkeypatch
):
    page, answers = dock.objects, ["", clicking.FOLDER]
    folder = sam.weights_file(None, True, quiet).parent
    monkeypatch.setattr(sam, "weights_at_hand", lambda: None)
    monkeypatch.setattr(clicking, "ask_for_weights", lambda _: answers.pop(0))
    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(folder))
    page.pick_class("granule")
    wait(lambda: not page.busy)
    assert "outline or paint a few first" in page.find_button.text()
    user.key("o")
    assert not page.tools.tool  # the question was closed
    user.key("o")
    truth = ndimage.label(stack[1])[0]

    def overlap(voxel, where=7):
        ours, theirs = (ids[where] == ids[voxel] for ids in (ids_of(page), truth))
        return np.count_nonzero(ours & theirs) / np.count_nonzero(ours | theirs)

    user.drag(LARGE)
    assert overlap(LARGE) > 0.85
    user.drag(SMALL, modifier=SHIFT)
    assert ids_of(page)[SMALL] == ids_of(page)[LARGE]
    user.drag(SMALL, button=Qt.MouseButton.RightButton)
    assert overlap(LARGE) > 0.85
    user.key("c")
    wait(lambda: not dock.runner.busy)
    assert overlap(LARGE, ...) > 0.8
    user.drag((7, 11, 48), (7, 20, 60), (7, 31, 68), modifier=SHIFT)
    assert overlap(SMALL) > 0.8
    assert page.count.text() == "2 checked objects"

    run(dock, page.find_button)
    wait(lambda: not page.busy)
    assert page.count.text().startswith("3 objects")
    assert overlap(LOWER, ...) > 0.6
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "m.emseg-model"))
    page.model_button.click()
    assert "granule" in Model.load(tmp_path / "m.emseg-model").classes
    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(tmp_path))
    run(dock, dock.export_button)
    assert read_volume(next(tmp_path.glob("annotations-*/objects-granule.tif"))).data.max() == 2


def test_the_corrected_objects_go_to_their_neurons_in_a_project(dock, found, viewer, wait):
    assert "start one in Proofread" in found.project_button.text()
    found.tools.click(SMALL)
    found.tools.reject_button.click()
    halves = np.ones(ids_of(found).shape, np.uint8)
    halves[:, 40:] = 2
    neurons = viewer.add_labels(halves, name="neurons", scale=SIZE, units=("nm",) * 3)
    hand_over(viewer, ProofreadNeurons(neurons))
    proofread = raised_dock(viewer, "Proofread")
    wait(lambda: dock.project_view() and not proofread.runner.busy)
    raised_dock(viewer, "Annotate")
    found.project_button.click()
    wait(lambda: dock.project_view().project.objects)
    table = dock.project_view().project.measure().set_index("neuron")
    assert table.mitochondrion_count.to_dict() == {1: 1, 2: 1}


def test_the_chosen_object_is_yellow_from_afar_too(found, viewer):
    found.tools.click(LARGE)
    viewer.scene.camera.zoom = 0.5 / SIZE[-1]
    top = viewer.layers[-1]
    assert (top.data[LARGE], top.data[SMALL]) == (1, 0)
    assert (*top.get_color(1), top.opacity) == (1, 1, 0, 1, 1)
