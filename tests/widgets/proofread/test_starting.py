"""Starting a project with no dialog, and following what is done to it from outside the dock."""

import threading
from pathlib import Path

import numpy as np
import pytest
from napari.layers import Image
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QToolButton
from widgets.proofread.user import LEFT, A, B, C, User

from napari_emseg import Project, Volume, write_volume
from napari_emseg.proofread.creation import drafts
from napari_emseg.widgets.common.dock.handover import ProofreadNeurons, hand_over
from napari_emseg.widgets.common.layers.project_folders import new_project_folder
from napari_emseg.widgets.common.layers.volumes import read_from
from napari_emseg.widgets.proofread.actions import KEYS


def test_a_project_starts_beside_its_file_with_a_question(viewer, slabs, tmp_path, open_dock, wait):
    write_volume(tmp_path / "my cells.ome.tif", Volume(slabs.astype(np.uint8), (40, 4, 4)))
    (layer,) = viewer.open(
        tmp_path / "my cells.ome.tif", plugin="napari-emseg", layer_type="labels"
    )
    dock = open_dock("Proofread")
    for name in ("my cells.emseg", "my cells-2.emseg"):
        hand_over(viewer, ProofreadNeurons(layer))
        wait(lambda: dock.panel and dock.panel.review.reviewer.question)
        user = User(viewer, dock, fit=False)
        assert (user.project.folder, user.project.tally().answers) == (tmp_path / name, 0)
        assert str(tmp_path / name) in dock.status.text()
        user.answer("no")
        dock.close_project()
    with Project.open(tmp_path / "my cells.emseg") as first:
        assert first.tally().answers == 1


@pytest.mark.parametrize(
    ("file", "inner", "expected"),
    [
        ("data/em.h5", "raw", "data/em.emseg"),
        ("data/em.zarr/raw/s0", None, "data/em.emseg"),
        (".cache/em.tif", None, "documents/a-b.emseg"),
        (None, None, "documents/a-b.emseg"),
    ],
)
def test_a_new_project_lies_where_it_can_be_found(tmp_path, file, inner, expected):
    layer = Image(np.zeros((2, 2)), name="../a/b")
    if file:
        (tmp_path / file).parent.mkdir(parents=True)
        (tmp_path / file).touch()
        layer.metadata.update(read_from(tmp_path / file, inner))
    assert new_project_folder(None, layer) == tmp_path / expected


def test_the_check_of_labels_can_be_overruled(viewer, raw_layer, truth, open_dock, run):
    placed = {name: getattr(raw_layer, name) for name in ("scale", "translate", "units")}
    viewer.add_labels(truth[:, ::-1], **placed)
    dock = open_dock("Proofread")
    QTest.qWait(100)
    run(dock, dock.start_button)
    assert "Labels from elsewhere" in dock.status.text()
    assert (dock.panel, dock.checking.fields["label_check"].native.isVisible()) == (None, True)
    dock.checking.show({"label_check": "skip"})
    run(dock, dock.start_button)
    assert np.array_equal(dock.panel.session.project.labels, truth[:, ::-1])
    assert dock.checking.values() == {"label_check": "check"}
    viewer.layers.clear()


def test_a_draft_takes_edits_until_its_membranes_are_found(
    viewer, raw_layer, truth, open_dock, run, wait, monkeypatch
):
    monkeypatch.setattr(drafts, "_FEWEST_VOXELS", 0)
    viewer.add_labels(truth, **{n: getattr(raw_layer, n) for n in ("scale", "translate", "units")})
    dock = open_dock("Proofread")
    QTest.qWait(100)
    path = Path(dock.folder.text())
    run(dock, dock.start_button)
    draft = dock.panel.session.project
    dock.panel.tool_actions.run("merge")
    ends = [draft.locate(neuron) for neuron in np.unique(truth)[-2:]]
    draft.merge(*ends)
    expected = draft.labels[...]
    wait(lambda: "Press Esc" in dock.notices.text())
    QTest.qWait(450)
    assert dock.panel.session.project is draft
    assert not path.exists()
    release, other = threading.Event(), open_dock("Results")
    other.start(lambda _: release.wait(60), lambda _: None)  # it may be reading the draft
    open_dock("Proofread")
    dock.panel.tool_actions.run("clear")
    dock.panel.session.select(ends[0])
    QTest.qWait(450)
    kept = draft.writable
    release.set()
    assert kept
    wait(lambda: dock.panel and dock.panel.session.project.folder == path)
    wait(lambda: dock.panel.session.anchor == ends[0])
    project = dock.panel.session.project
    assert list(path.parent.iterdir()) == [path]
    assert np.array_equal(project.labels, expected)
    assert project.undo()
    assert np.array_equal(project.labels, truth)
    viewer.layers.clear()


def test_the_whole_window_follows_the_console(user, viewer, slabs, wait):
    panel, project = user.panel, viewer.layers[-1].data.project
    project.add_synapses([(A, C)])
    user.click(B)
    user.press("four_views")
    panel.synapses.bring_forward()
    (before,) = user.meshed(wait)
    in_side_view = (4, 35, 28), user.views.below
    project.merge(B, C)
    assert user.shown(B) == user.shown(C) == user.session.neuron == slabs[C]
    assert user.said == "Edited: merge."
    (after,) = user.meshed(wait)
    assert after.surface.mask[C]
    assert not before.surface.mask[C]
    assert panel.synapses.partners.rows.texts(0) == ("3", "1", "0")
    wait(lambda: panel.neurons.table.rows.rowCount() == 2)
    assert np.array_equal(user.colour(*in_side_view), user.colour((4, 35, 20), user.views.below))

    user.press("review")
    asked = panel.review.reviewer.question
    panel.history.bring_forward()
    worker = threading.Thread(target=project.changed.emit, args=[project.detach(B)])
    worker.start()
    worker.join()
    assert panel.review.reviewer.question is not asked
    wait(lambda: panel.history.rows.rowCount() == 3)


def test_a_layer_follows_the_console_with_no_dock(viewer, slabs, tmp_path):
    Project.create(tmp_path / "p.emseg", slabs, voxel_size=(40, 4, 4)).close()
    (layer,) = viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    with layer.data.project as project:
        project.merge(A, B)
        assert layer._slice.image.raw[A[1:]] == slabs[B]


def test_the_toolbar_has_icons_and_only_the_current_tools_controls(user, viewer):
    buttons, toolbar = user.panel.buttons, user.panel.toolbar
    icons = {name: one for name, one in buttons.items() if isinstance(one, QToolButton)}
    pictures = [button.icon().pixmap(20).toImage() for button in icons.values()]
    assert all(pictures.count(picture) == 1 for picture in pictures)
    for name in ("merge", "split", "undo", "skeleton"):
        assert f"({KEYS[name]})" in icons[name].toolTip()
    controls = buttons["path"], buttons["apply"], toolbar.brush_width, toolbar.erases_any
    top = user.panel.pages.y()
    for tool, shown in {"split": [1], "brush": [2], "eraser": [2, 3], "select": [0]}.items():
        QTest.mouseClick(icons[tool], LEFT)
        assert [at for at, control in enumerate(controls) if control.isVisible()] == shown
    assert not buttons["yes"].isVisible()
    user.press("review")
    QTest.qWait(20)
    assert (buttons["yes"].isVisible(), user.panel.pages.y()) == (True, top)
    viewer.theme = "light"
    assert icons["select"].icon().pixmap(20).toImage() not in pictures
