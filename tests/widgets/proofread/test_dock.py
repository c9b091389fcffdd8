"""Editing, and the life of a project in the dock."""

import numpy as np
from helpers import ROOT, same_partition
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from widgets.proofread.user import LEFT, NOTHING, SHIFT, A, B, C, User

from napari_emseg import Project
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.proofread.actions import KEYS


def test_merge_paint_split_and_undo_with_other_layers_active(user, viewer, slabs):
    states = [slabs]
    user.press("merge")
    user.click(B)
    user.click(C)
    assert user.shown(B) == user.shown(C) == 2**53 + 2
    states.append(user.project.labels[...])
    user.press("brush")
    user.drag((4, 10, 2), (4, 30, 2))
    assert np.all(user.project.labels[4, 10:31, 2] == 2**53 + 2)
    assert np.array_equal(user.project.labels[3], states[-1][3])
    states.append(user.project.labels[...])
    user.press("split")
    user.click(B)
    user.click(C, SHIFT)
    assert user.sides(B, C, NOTHING) == [1, 2, 0]
    assert "decided earlier, at z 6, y 22, x 14, that these are one neuron" in user.said
    user.press("undo")  # a seed goes before an edit
    assert user.panel.mouse.seeds == ([B], [])
    user.click(C, SHIFT)
    assert np.array_equal(user.project.labels, states[-1])
    user.press("apply")
    assert user.shown(B) != user.shown(C)
    states.append(user.project.labels[...])
    viewer.add_points(ndim=3, units=("nm",) * 3)
    for layer, expected in zip(viewer.layers, states[-2::-1], strict=True):
        viewer.layers.selection.active = layer
        user.press("undo")
        assert np.array_equal(user.project.labels, expected)
    user.press("redo")
    assert np.array_equal(user.project.labels, states[1])


def test_a_drag_a_click_on_nothing_and_the_eraser_spare_what_they_should(user, viewer):
    user.press("merge")
    user.click(A)
    user.click(NOTHING)
    assert "no neuron there" in viewer.status
    before = viewer.scene.camera.center
    user.drag(B, C)
    assert "drag" in viewer.status
    assert viewer.scene.camera.center != before
    assert not user.project.undo()

    user.press("select")
    viewer.fit_to_view()
    user.click(B)
    user.press("done")
    user.click(C)
    user.press("eraser")
    user.drag(A, C)
    assert [user.shown(voxel) for voxel in (A, B, C)] == [3, 2**53 + 1, 0]
    QTest.mouseClick(user.panel.toolbar.erases_any, LEFT, pos=QPoint(6, 10))
    user.drag(A, C)
    assert [user.shown(voxel) for voxel in (A, B, C)] == [0, 2**53 + 1, 0]


def test_notes_are_typed_as_text_and_sort(user, wait):
    user.click(A)
    user.press("note")
    editor = QApplication.focusWidget()
    QTest.keyClicks(editor, "<b>my ref</b>")  # several of these letters are keys of the dock
    QTest.keyClick(editor, Qt.Key.Key_Return)
    table, column = user.panel.neurons.table, user.panel.neurons.table.rows.stems.index
    wait(lambda: user.project.history() and not table.measurements.outdated)
    table.grid.sortByColumn(column("note"), Qt.SortOrder.DescendingOrder)
    shown = [table.rows.text(0, column(stem)) for stem in ("neuron", "voxels", "status", "note")]
    assert shown == ["3", "3,330", "to do", "<b>my ref</b>"]
    assert user.panel.mouse.tool == "select"


def test_a_second_project_takes_over_and_frees_the_first(user, viewer, slabs, tmp_path, wait):
    Project.create(tmp_path / "b.emseg", slabs, voxel_size=(40, 4, 4)).close()
    (layer,) = viewer.open(tmp_path / "b.emseg", plugin="napari-emseg")
    assert user.dock.panel.session.layer is layer
    assert "b.emseg" in user.dock.title.text()
    wait(lambda: user.layer not in viewer.layers)
    Project.open(tmp_path / "p.emseg").close()


def test_close_after_a_question_then_open_again(user, viewer, tmp_path, monkeypatch, run, wait):
    user.press("review")
    QTest.qWait(100)
    QTest.mouseClick(user.panel.buttons["close"], LEFT)
    wait(lambda: len(viewer.layers) == 1)
    assert (viewer.layers[0].visible, viewer.dims.order) == (True, (0, 1, 2))
    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(tmp_path / "p.emseg"))
    QTest.qWait(100)
    run(user.dock, user.dock.open_button)
    QTest.qWait(100)
    assert User(viewer, user.dock).project.labels[A] == 3
    assert not viewer.layers[0].visible


def test_a_single_image(viewer, slabs, start):
    viewer.add_labels(slabs[0], scale=(4, 4), units="nm")
    user = start()
    user.press("merge")
    user.click((0, *A[1:]))
    user.click((0, *B[1:]))
    assert user.shown(A) == user.shown(B)


def test_a_dropped_project_goes_on_where_it_stopped(user, viewer, slabs, tmp_path):
    user.press("merge")
    user.click(A)
    user.click(B)
    user.press("split")  # all layers are deleted in the middle of it
    user.click((4, 6, 34))
    user.click((4, 36, 34), SHIFT)
    viewer.layers.select_all()
    viewer.layers.remove_selected()
    assert (user.dock.panel, len(viewer.layers)) == (None, 0)
    Project.open(tmp_path / "p.emseg").close()
    viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    again = User(viewer, user.dock)
    assert tuple(again.layer.translate) == (80, 8, -12)
    again.press("undo")
    assert np.array_equal(again.project.labels, slabs)
    viewer.window.remove_dock_widget(user.dock)
    Project.open(tmp_path / "p.emseg").close()


def test_our_own_result_is_proofread_obeyed_and_taught(viewer, raw_layer, open_dock, run, start):
    segmenting = open_dock("Segment")
    run(segmenting)
    user = start()
    assert np.array_equal(user.project.labels, segmenting.neurons.layer.data)
    a, b = (4, 5, 5), (4, 90, 90)
    user.press("merge")
    user.click(a)
    user.click(b)
    user.press("done")
    user.dock.start_from(segmenting.neurons.layer)  # the button that leads here, pressed again
    assert not user.dock.runner.busy
    run(segmenting)
    assert segmenting.neurons.layer.data[a] == segmenting.neurons.layer.data[b]
    run(user.dock, user.panel.buttons["teach"])
    training = raised_dock(viewer, "Boundary classifiers").learning
    taught = training.labels.layer.data
    assert taught[a] == taught[b] != 0
    assert not taught.all()
    assert training.train_button.isVisible()
    viewer.add_image(
        raw_layer.data[::-1], name="other", scale=raw_layer.scale, units=raw_layer.units
    )
    assert not segmenting.request().constraints


def test_nothing_is_edited_unseen(user, open_dock, wait):
    user.click(A)
    user.press("eraser")
    user.layer.visible = False
    user.drag(A, C)
    user.layer.visible = True
    user.press("four_views", "outlines")
    open_dock("Segment")
    wait(lambda: user.panel.mouse.tool == "select")
    assert (user.views.beside.isVisible(), user.layer.opacity) == (False, 0.45)
    user.canvas.setFocus()
    user.press("eraser")
    user.drag(A, C)
    assert not user.project.undo()
    user.dock.parent().raise_()
    QTest.qWait(50)
    user.press("eraser")
    assert (user.panel.mouse.tool, user.views.beside.isVisible()) == ("eraser", True)


def test_a_cut_is_previewed_as_it_will_be_and_not_made_from_a_text_field(user, viewer):
    user.press("split")
    user.click((4, 6, 34))
    user.click((4, 36, 34), SHIFT)
    preview = user.sides(...)[0]
    field = viewer.window._qt_viewer.dims.slider_widgets[0].curslice_label
    field.setFocus()
    QTest.keyClick(field, Qt.Key.Key_Return)
    assert not user.project.constraints
    user.canvas.setFocus()
    user.press("apply")
    assert len(np.unique(preview)) == 3
    assert same_partition(preview[preview > 0], user.project.labels[preview > 0])


def test_it_fits_a_small_screen_moves_no_button_and_leads_to_the_exports(user, wait):
    panel, steady = user.panel, [user.panel.buttons[name] for name in ("undo", "review", "done")]
    user.window.resize(1366, 768)
    user.click_row(panel.neurons.table.grid, 0)
    QTest.keyClick(panel.neurons.table.grid, Qt.Key.Key_Down)
    assert user.session.neuron == panel.neurons.table.rows.neurons[1]
    user.press("3d")
    user.meshed(wait)
    assert (user.window.width(), user.window.height()) == (1366, 768)
    assert panel.minimumSizeHint().width() <= 308
    assert (
        panel.neurons.table.grid.visibleRegion().boundingRect().height()
        == panel.neurons.table.grid.height()
        > 150
    )
    height = panel.neurons.table.grid.height()
    user.window.resize(1366, 968)
    wait(lambda: panel.neurons.table.grid.height() == height + 200)

    before = [button.mapTo(user.window, button.rect().center()) for button in steady]
    user.dock.status.setText("A long message. " * 20)
    QTest.qWait(50)
    assert before == [button.mapTo(user.window, button.rect().center()) for button in steady]
    user.click_button("export")
    wait(lambda: user.session.resting)
    assert raised_dock(user.viewer, "Results").exports.run_button.isVisible()
    assert user.layer.data.shown == [user.session.neuron]


def test_every_key_is_distinct_and_in_the_manual():
    manual = (ROOT / "docs" / "workspace.md").read_text(encoding="utf-8")
    assert len(set(KEYS.values())) == len(KEYS)
    for key in KEYS.values():
        assert f"`{key.replace('Left', '←').replace('Right', '→')}`" in manual


def test_decisions_hold_only_on_the_projects_own_image(viewer, slabs, start, open_dock):
    image = np.random.default_rng(0).integers(0, 255, slabs.shape, np.uint8)
    viewer.add_labels(slabs)
    project = start().project
    project.merge(A, B)
    viewer.add_image(image)
    assert project.constraints
    assert not open_dock("Segment").request().constraints


def test_a_new_project_takes_over_the_work(
    viewer, raw_layer, open_dock, run, wait, start, tmp_path, monkeypatch
):
    run(segmenting := open_dock("Segment"))
    user = start()
    user.project.mark(int(user.project.labels[A]), note="an axon")
    user.project.add_synapses([(A, C)])
    twin = raw_layer.data.copy()
    twin[: len(twin) // 2] = twin[: len(twin) // 2, ::-1]
    segmenting.raw.pick(viewer.add_image(twin))
    assert segmenting.project_view() is None
    segmenting.raw.pick(raw_layer)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "second.emseg"))
    user.dock.folder_button.click()
    user.dock.start_from(segmenting.neurons.layer)
    wait(lambda: not user.dock.runner.busy)
    assert user.dock.title.text() == "Proofreading second.emseg"
    assert len(user.dock.panel.session.project.synapses) == 1
    user.dock.panel.tool_actions.run("four_views")
    user.dock.panel.session.restyle(bare=True)
    side = user.dock.panel.views.beside.grab().toImage()
    assert len({side.pixel(side.width() // 2, y) for y in range(side.height())}) > 20  # the image
