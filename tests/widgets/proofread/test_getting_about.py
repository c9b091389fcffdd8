"""Going to places, and coming back to them: in a minute, on another day, or in another window."""

import numpy as np
import pytest
from qtpy.QtTest import QTest
from widgets.proofread.user import LEFT, SHIFT, A, B, C, User

from napari_emseg import InputError, Project
from napari_emseg.proofread.storage.folder import Placement
from napari_emseg.proofread.storage.places import Bookmark, read_places
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.proofread.go_to import ids_in, spelt_out, voxel_in

PLACED, SHAPE = Placement((40, 4, 4), (80, 8, -12)), (5, 6, 7)


@pytest.mark.parametrize(
    "text",
    [
        *("1, 2, 3", "(1 2 3)", "[1.0;2e0;3]", "1\t2\t3\n", "z 1, y 2, x 3", "x=3 Y: 2 z=1"),
        *("xyz 3, 2, 1", '{"x": 3, "y": 2, "z": 1}', "120, 16, 0 nm", "xyz: 0 16 120nm"),
    ],
)
def test_a_place_in_any_usual_form(text):
    assert (ids_in(text), voxel_in(text, PLACED, SHAPE)) == ([], (1, 2, 3))


def test_places_count_from_the_origin_of_the_dataset():
    far = Placement((40, 4, 4), (4000, 800, 1200))
    assert spelt_out((1, 2, 3), far) == "z 101, y 202, x 303"
    for text in ("101 202 303", "xyz 303.9, 202.5, 101.5", "1 2 3"):
        assert voxel_in(text, far, SHAPE) == (1, 2, 3)
    for voxel in np.ndindex(SHAPE):
        assert voxel_in(spelt_out(voxel, PLACED), PLACED, SHAPE) == voxel
    assert voxel_in("3 4 0 local", PLACED, SHAPE) == (3, 4, 0)
    with pytest.raises(InputError, match="offset is z 2, y 2, x -3"):
        voxel_in("3 4 0", PLACED, SHAPE)
    with pytest.raises(InputError, match="outside the volume"):
        voxel_in("1e99 4 0", PLACED, SHAPE)


def test_what_is_no_place_is_refused():
    for text in (
        "",
        "1 2",
        "1 2 3 4",
        "x 1, 2, 3",
        "x 1 x 2 z 3",
        "1 2 3 um",
        "nan 1 2",
        "9" * 3000,
    ):
        assert not ids_in(text)
        with pytest.raises(InputError, match="neither a neuron nor a place"):
            voxel_in(text, PLACED, SHAPE)
    with pytest.raises(InputError, match="no voxel size"):
        voxel_in("1 2 3 nm", Placement(None, (0, 0, 0)), SHAPE)
    assert (ids_in(f" {2**63 + 5} "), ids_in("#3, #5 #7")) == ([2**63 + 5], [3, 5, 7])


def test_places_are_reached_and_kept(user, viewer, slabs, tmp_path, monkeypatch, run, wait):
    panel, path = user.panel, tmp_path / "p.emseg"
    user.press("merge")
    user.click(B)
    user.click(C)
    user.press("undo", "select")
    start = user.crosshair
    for text in (str(slabs[B]), "xyz 37, 32, 9", "7, 300, 40"):
        user.press("go_to")
        user.type(text)
    assert (user.crosshair, user.session.neuron) == ((7, 30, 40), slabs[B])
    assert "outside the volume" in user.said
    QTest.mouseClick(panel.buttons["back"], LEFT)
    assert slabs[user.crosshair] == slabs[B]
    user.press("back", "back")
    assert user.crosshair == start
    user.press("forward", "forward")
    assert panel.toolbar.go_to.text() == "z 9, y 32, x 37"  # with the offset

    for note in ("wrong", "<b>a mess</b>"):
        user.press("bookmark")
        user.type(note)
    user.click_row(panel.bookmarks.table, 0)
    QTest.mouseClick(panel.buttons["remove_bookmark"], LEFT)
    assert read_places(path, slabs.shape).bookmarks == (Bookmark((7, 30, 40), "<b>a mess</b>"),)
    user.click_row(panel.history.table, 1)
    assert [panel.history.rows.texts(row)[2] for row in (0, 1)] == ["undo merge", "merge"]
    assert user.crosshair == B
    user.click(A, SHIFT)
    user.click_row(panel.bookmarks.table, 0)
    assert user.crosshair == (7, 30, 40)

    user.press("four_views", "outlines")
    viewer.scene.camera.zoom *= 3
    left = panel.keeper.view
    viewer.open(path, plugin="napari-emseg")  # dropped again by mistake
    assert user.dock.panel is panel
    wait(lambda: len(viewer.layers) == 2)
    viewer.layers.clear()

    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(path))
    with Project.open(path) as other_window:
        run(user.dock, user.dock.open_button)
        second, kept = User(viewer, user.dock, fit=False), (path / "places.json").read_bytes()
        assert "Read-only" in user.dock.title.text()
        view = second.panel.keeper.view
        assert (view[1:], view.place.voxel) == (left[1:], left.place.voxel)
        assert np.allclose(np.hstack(view.place), np.hstack(left.place), atol=1e-3)
        second.press("four_views", "merge", "redo", "bookmark")
        assert ("read-only" in second.said, second.panel.mouse.tool) == (True, "select")
        other_window.merge(A, B)
        run(user.dock, second.panel.buttons["reopen"])
        second = User(viewer, user.dock, fit=False)
        assert (second.project.labels[A], second.views.layout) == (slabs[B], "one")
        assert (path / "places.json").read_bytes() == kept
    run(user.dock, second.panel.buttons["reopen"])
    User(viewer, user.dock).press("undo")
    assert user.dock.panel.session.project.labels[A] == 3


def test_a_jump_draws_what_is_in_sight_at_once_and_then_the_rest(viewer, start, wait):
    rows, columns = np.indices((1000, 1000)) // 100
    labels = np.stack([1 + rows * 10 + columns + 100 * z for z in range(3)]).astype(np.uint32)
    viewer.add_labels(labels, scale=(40, 4, 4), units=("nm",) * 3)
    session = start().dock.panel.session
    session.go_to((2, 450, 650), 100)
    drawn = session.layer._slice.image.raw
    assert np.array_equal(drawn[400:500, 600:700], labels[2, 400:500, 600:700])
    assert not drawn[:100].any()
    assert np.array_equal(session.layer.data[2], labels[2])
    wait(lambda: not session.navigator.filling.busy)
    assert np.array_equal(session.layer._slice.image.raw, labels[2])
