"""Real mouse and key events, sent to the canvas."""

import shlex

import numpy as np
import pytest
from helpers import ROOT, same_partition
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QKeySequence
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from napari_emseg import Project, read_volume
from napari_emseg.cli import main
from napari_emseg.proofread.project import store_of
from napari_emseg.widgets.common import saving
from napari_emseg.widgets.common.docking import raised_dock
from napari_emseg.widgets.proofread.panel import KEYS

LEFT, SHIFT = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.ShiftModifier
A, B, C, NOTHING = (4, 20, 5), (4, 20, 17), (4, 20, 34), (4, 1, 20)


class User:
    def __init__(self, viewer, dock):
        self.viewer, self.dock, self.panel = viewer, dock, dock.panel
        self.project, self.layer = dock.panel.session.project, dock.panel.session.layer
        self.canvas = viewer.window._qt_viewer.canvas.native
        viewer.window._qt_window.activateWindow()
        assert QTest.qWaitForWindowActive(viewer.window._qt_window)
        viewer.dims.set_point(0, self.layer.data_to_world(A)[0])
        viewer.fit_to_view()

    def pixel(self, voxel):
        QApplication.processEvents()
        camera = self.viewer.scene.camera
        y, x = (np.array(self.layer.data_to_world(voxel))[1:] - camera.center[1:]) * camera.zoom
        return QPoint(round(x + self.canvas.width() / 2), round(y + self.canvas.height() / 2))

    def click(self, voxel, modifier=Qt.KeyboardModifier.NoModifier):
        QTest.mouseClick(self.canvas, LEFT, modifier, self.pixel(voxel))

    def drag(self, start, end):
        start, end = self.pixel(start), self.pixel(end)
        QTest.mousePress(self.canvas, LEFT, pos=start)
        for step in range(1, 5):
            QTest.qWait(30)  # napari and vispy drop moves that come faster
            QTest.mouseMove(self.canvas, start + (end - start) * (step / 4))
        QTest.qWait(30)
        QTest.mouseRelease(self.canvas, LEFT, pos=end)

    def press(self, action):
        QTest.keySequence(self.canvas, QKeySequence(KEYS[action]))

    def shown(self, voxel):
        return self.layer._slice.image.raw[voxel[1:]]


@pytest.fixture
def slabs():
    labels = np.broadcast_to(
        np.repeat([3, 2**53 + 1, 2**53 + 2], [10, 14, 20]), (9, 40, 44)
    ).astype(np.uint64)
    labels[:, :3] = 0
    labels.flags.writeable = False
    return labels


@pytest.fixture
def start(viewer, open_dock, run, tmp_path, monkeypatch):
    def start_project():
        monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "p.emseg"))
        dock = open_dock("Proofread")
        dock.parent().raise_()
        dock.more.expand(animate=False)
        QTest.qWait(100)
        run(dock, dock.start_button)
        return User(viewer, dock)

    yield start_project
    viewer.layers.clear()


@pytest.fixture
def user(viewer, slabs, start):
    viewer.add_labels(
        slabs, name="other tool", scale=(40, 4, 4), translate=(80, 8, -12), units=("nm",) * 3
    )
    return start()


def test_merge_paint_split_and_undo_with_other_layers_active(user, viewer, slabs):
    states = [slabs]
    user.press("Merge")
    user.click(B)
    user.click(C)
    assert user.shown(B) == user.shown(C) == 2**53 + 2
    states.append(user.project.labels[...])
    user.press("Brush")
    user.drag((4, 10, 2), (4, 30, 2))
    assert np.all(user.project.labels[4, 10:31, 2] == 2**53 + 2)
    assert np.array_equal(user.project.labels[3], states[-1][3])
    states.append(user.project.labels[...])
    user.press("Split")
    user.click(B)
    user.click(C, SHIFT)
    parts = viewer.layers["parts"].data
    assert (parts[B], parts[C], parts[NOTHING]) == (1, 2, 0)
    assert np.array_equal(user.project.labels, states[-1])
    user.press("Apply")
    assert user.shown(B) != user.shown(C)
    states.append(user.project.labels[...])
    for layer, expected in zip(viewer.layers, states[-2::-1], strict=False):
        viewer.layers.selection.active = layer
        user.press("Undo")
        assert np.array_equal(user.project.labels, expected)
    user.press("Redo")
    assert np.array_equal(user.project.labels, states[1])


def test_a_drag_or_a_click_on_nothing_edits_nothing_and_says_why(user, viewer):
    user.press("Merge")
    user.click(A)
    user.click(NOTHING)
    assert "no neuron there" in viewer.status
    before = viewer.scene.camera.center
    user.drag(B, C)
    assert "drag" in viewer.status
    assert viewer.scene.camera.center != before
    assert not user.project.undo()


def test_a_cut_through_one_fragment_is_previewed_as_it_will_be(user, viewer):
    user.press("Split")
    user.click((4, 6, 34))
    user.click((4, 36, 34), SHIFT)
    preview = viewer.layers["parts"].data[...]
    user.press("Apply")
    assert same_partition(preview[preview > 0], user.project.labels[preview > 0])


def test_the_eraser_spares_a_done_neuron(user):
    user.click(B)
    user.press("Done")
    user.press("Eraser")
    user.drag(A, C)
    assert [user.shown(voxel) for voxel in (A, B, C)] == [0, 2**53 + 1, 0]


def test_table_mesh_and_queue_follow_a_merge(user, viewer, wait):
    table, mesh = user.panel.table, user.panel.mesh
    QTest.mouseClick(table.viewport(), LEFT, pos=table.visualRect(table.rows.index(2, 0)).center())
    assert user.panel.session.neuron == 3
    assert user.layer.world_to_data((0, *viewer.scene.camera.center[1:]))[2] < 10
    user.press("Alone")
    assert user.layer.data[C] == 0
    user.press("Merge")
    viewer.fit_to_view()
    viewer.dims.set_point(0, user.layer.data_to_world(A)[0])
    user.click(A)
    user.click(B)
    user.press("3D")
    wait(lambda: not mesh.runner.busy and table.rows.rowCount() == 2)
    assert (viewer.dims.ndisplay, viewer.layers["mesh"].vertices[:, 2].max()) == pytest.approx(
        (3, 23.5)
    )
    user.press("Undo")
    wait(lambda: not mesh.runner.busy and table.rows.rowCount() == 3)
    assert viewer.layers["mesh"].vertices[:, 2].max() == pytest.approx(9.5)
    user.press("Review")
    assert (viewer.dims.ndisplay, user.layer.visible) == (2, True)


def test_notes_are_typed_as_text_and_sort(user, wait):
    user.click(A)
    user.press("Note")
    editor = QApplication.focusWidget()
    QTest.keyClicks(editor, "<b>my ref</b>")  # several of these letters are keys of the dock
    QTest.keyClick(editor, Qt.Key.Key_Return)
    table = user.panel.table
    wait(lambda: store_of(user.project).state.notes)
    table.sortByColumn(3, Qt.SortOrder.DescendingOrder)
    assert [table.rows.index(0, column).data() for column in range(4)] == [
        "3",
        "3,330",
        "to do",
        "<b>my ref</b>",
    ]
    assert user.panel.mouse.tool == "Select"


def test_each_question_is_centred_coloured_and_answered_by_a_key(user, viewer):
    user.press("Review")
    asked = []
    for key in ("Yes", "No"):
        question = user.panel.question
        parts = viewer.layers["parts"].data
        assert [parts[point] for point in question.points] == [1, 2]
        assert viewer.dims.not_displayed == (question.axis,)
        assert np.allclose(viewer.dims.point, user.layer.data_to_world(question.centre))
        user.press(key)
        asked.append(
            user.project.labels[question.points[0]] == user.project.labels[question.points[1]]
        )
    assert asked == [True, False]


def test_one_neuron_at_a_time(viewer, start, wait):
    labels = np.ones((9, 40, 44), np.uint8)
    labels[3:6, 19:22, :24], labels[3:6, 19:22, 24:] = 7, 8
    viewer.add_labels(labels, scale=(10, 10, 10), units=("nm",) * 3)
    user = start()
    user.click(A)
    user.click(B)
    user.press("Path")
    wait(lambda: "tracing" in viewer.layers)
    assert viewer.layers["tracing"].data[[0, -1]].tolist() == [list(A), list(B)]
    user.press("Its errors")
    assert user.project.labels[user.panel.question.points[0]] == 7
    user.press("Next end")
    wait(lambda: user.panel.question is not None)
    assert user.project.labels[user.panel.question.points[1]] == 8
    user.press("No")
    assert "Answers 1, mended 0" in user.panel.tally.text()
    user.press("True end")
    wait(lambda: "no open ends" in user.panel.message.text())
    assert user.project.ends(7) == []


def test_enter_in_a_text_field_is_not_a_split(user, viewer):
    user.press("Split")
    user.click((4, 6, 34))
    user.click((4, 36, 34), SHIFT)
    field = viewer.window._qt_viewer.dims.slider_widgets[0].curslice_label
    field.setFocus()
    QTest.keyClick(field, Qt.Key.Key_Return)
    assert not user.project.constraints
    user.canvas.setFocus()
    user.press("Apply")
    assert user.project.constraints


def test_a_second_project_takes_over_and_frees_the_first(user, viewer, slabs, tmp_path, wait):
    Project.create(tmp_path / "b.emseg", slabs, voxel_size=(40, 4, 4)).close()
    (layer,) = viewer.open(tmp_path / "b.emseg", plugin="napari-emseg")
    assert user.dock.panel.session.layer is layer
    assert "b.emseg" in user.dock.title.text()
    wait(lambda: user.layer not in viewer.layers)
    Project.open(tmp_path / "p.emseg").close()


def test_close_after_a_question_then_open_again(user, viewer, tmp_path, monkeypatch, run, wait):
    user.press("Review")
    QTest.qWait(100)
    QTest.mouseClick(user.dock.close_button, LEFT)
    wait(lambda: len(viewer.layers) == 1)
    assert (viewer.layers[0].visible, viewer.dims.order) == (True, (0, 1, 2))
    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(tmp_path / "p.emseg"))
    QTest.qWait(100)
    run(user.dock, user.dock.open_button)
    QTest.qWait(100)
    assert User(viewer, user.dock).shown(A) == 3
    assert not viewer.layers[0].visible


def test_deleting_all_layers_in_mid_split(user, viewer, tmp_path):
    user.press("Split")
    user.click((4, 6, 34))
    user.click((4, 36, 34), SHIFT)
    viewer.layers.select_all()
    viewer.layers.remove_selected()
    assert (user.dock.panel, len(viewer.layers)) == (None, 0)
    Project.open(tmp_path / "p.emseg").close()


def test_a_single_image(viewer, slabs, start):
    viewer.add_labels(slabs[0], scale=(4, 4))
    user = start()
    user.press("Merge")
    user.click((0, *A[1:]))
    user.click((0, *B[1:]))
    assert user.shown(A) == user.shown(B)


def test_a_dropped_project_goes_on_where_it_stopped(user, viewer, slabs, tmp_path):
    user.press("Merge")
    user.click(A)
    user.click(B)
    viewer.layers.clear()
    assert user.dock.panel is None
    viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    again = User(viewer, user.dock)
    assert tuple(again.layer.translate) == (80, 8, -12)
    again.press("Undo")
    assert np.array_equal(again.project.labels, slabs)
    viewer.window.remove_dock_widget(user.dock)
    Project.open(tmp_path / "p.emseg").close()


def test_our_own_result_is_proofread_exported_obeyed_and_taught(
    viewer, raw_layer, open_dock, run, start, tmp_path, monkeypatch
):
    segmenting = open_dock("Segment")
    run(segmenting)
    user = start()
    assert np.array_equal(user.project.labels, segmenting.neurons.layer.data)
    a, b = (4, 5, 5), (4, 90, 90)
    user.press("Merge")
    user.click(a)
    user.click(b)
    user.press("Done")
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "out.tif"))
    run(user.dock, user.dock.export_button)
    assert np.array_equal(read_volume(tmp_path / "out.tif").data, user.project.labels)
    run(segmenting)
    assert segmenting.neurons.layer.data[a] == segmenting.neurons.layer.data[b]
    run(user.dock, user.dock.teach_button)
    training = raised_dock(viewer, "Boundaries")
    taught = training.labels.layer.data
    assert taught[a] == taught[b] != 0
    assert not taught.all()
    assert training.train_button.isVisible()
    viewer.add_image(
        raw_layer.data[::-1], name="other", scale=raw_layer.scale, units=raw_layer.units
    )
    assert not segmenting.request().constraints


def test_a_mesh_leaves_every_section_within_reach_and_is_exported_alone(
    user, viewer, wait, run, tmp_path, monkeypatch
):
    before = viewer.dims.range, viewer.dims.point
    user.click(A)
    user.press("3D")
    wait(lambda: "mesh" in viewer.layers)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "one.obj"))
    run(user.dock, user.dock.export_button)
    written = (tmp_path / "one.obj").read_text()
    assert written.count("\no ") + written.startswith("o ") == 1
    assert main(shlex.split(str(user.dock.copy_button.command))[1:]) == 0
    assert (tmp_path / "one.obj").read_text() == written
    user.press("3D")
    assert (viewer.dims.range, viewer.dims.point) == before
    user.dock.close_project()
    assert user.dock.copy_button.isHidden()


def test_undo_takes_back_a_seed_before_an_edit(user):
    user.press("Merge")
    user.click(B)
    user.click(C)
    user.press("Split")
    user.click(B)
    user.click(C, SHIFT)
    user.press("Undo")
    assert user.panel.mouse.seeds == ([B], [])
    assert user.shown(B) == user.shown(C)


def test_the_arrow_keys_select_the_row_that_they_go_to(user):
    table = user.panel.table
    QTest.mouseClick(table.viewport(), LEFT, pos=table.visualRect(table.rows.index(0, 0)).center())
    QTest.keyClick(table, Qt.Key.Key_Down)
    assert user.panel.session.neuron == table.rows.neuron_in(1)


def test_nothing_is_edited_unseen(user, open_dock, wait):
    user.press("Eraser")
    user.layer.visible = False
    user.drag(A, C)
    user.layer.visible = True
    open_dock("Segment")
    wait(lambda: user.panel.mouse.tool == "Select")
    user.canvas.setFocus()
    user.press("Eraser")
    user.drag(A, C)
    assert not user.project.undo()
    user.dock.parent().raise_()
    QTest.qWait(50)
    user.press("Eraser")
    assert user.panel.mouse.tool == "Eraser"


def test_every_key_is_distinct_on_its_button_and_in_the_manual(user):
    manual = (ROOT / "docs" / "proofreading.md").read_text(encoding="utf-8")
    assert len(set(KEYS.values())) == len(KEYS) == len(user.panel.buttons)
    for action, key in KEYS.items():
        assert key in user.panel.buttons[action].text()
        assert f"`{key}`" in manual
