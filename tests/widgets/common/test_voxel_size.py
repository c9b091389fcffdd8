import csv

import numpy as np
import pytest
from napari.layers import Image
from qtpy.QtCore import Qt
from widgets.proofread.user import User

from napari_emseg import Project, read_volume
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.layers.volumes import place_of

CROP = np.s_[:8, :48, :48]
SIZE = (30, 6, 6)


@pytest.fixture
def type_size(qtbot):
    def type_in(dock, text):
        assert dock.voxel_size.isVisible()
        dock.voxel_size.setFocus()
        dock.voxel_size.selectAll()
        qtbot.keyClicks(dock.voxel_size, text)
        qtbot.keyClick(dock.voxel_size, Qt.Key.Key_Return)

    return type_in


@pytest.fixture
def save_as(monkeypatch, tmp_path):
    def choose(name):
        monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / name))
        return tmp_path / name

    return choose


@pytest.mark.parametrize(
    ("placement", "expected"),
    [
        ({"scale": (5, 1, 1), "translate": (10, 3, 0)}, (None, (2, 3, 0))),
        ({"scale": (0.03, 0.006, 0.006)}, (None, (0, 0, 0))),
        ({"scale": SIZE, "units": ("s", "nm", "nm")}, (None, (0, 0, 0))),
        (
            {"scale": (0.03, 0.006, 0.006), "translate": (1, 0, 0), "units": "um"},
            (SIZE, (1e3, 0, 0)),
        ),
        ({"scale": (300, 60, -60), "units": "angstrom"}, (SIZE, (0, 0, 0))),
    ],
)
def test_a_scale_is_a_size_only_with_units_of_length(placement, expected):
    assert place_of(Image(np.zeros((2, 8, 8)), **placement)) == expected


def test_a_size_is_asked_once_and_reaches_every_file(
    viewer, raw, open_dock, run, type_size, save_as
):
    layer = viewer.add_image(raw, scale=(5, 1, 1))
    dock = open_dock("Segment")
    assert dock.voxel_size.note.isVisible()
    type_size(dock, "30, 6, 6")
    assert (place_of(layer).voxel_size, dock.voxel_size.note.isVisible()) == (SIZE, False)
    run(dock)
    assert "no voxel size" not in dock.notices.text().lower()
    saved = save_as("neurons.tif")
    run(dock, dock.result_buttons.save)
    assert read_volume(saved).voxel_size == SIZE
    proofread = open_dock("Proofread")
    run(proofread, proofread.start_button)
    assert not proofread.voxel_size.isVisible()
    table = save_as("neurons.csv")
    proofread.panel.buttons["export"].click()
    results = open_dock("Results")
    results.exports.what.setCurrentText("Measurements")
    run(results, results.exports.run_button)
    rows = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert sum(float(row["volume_nm3"]) for row in rows) == pytest.approx(raw.size * 1080)
    viewer.layers.clear()


def test_what_lies_on_the_image_stays_on_it(viewer, raw, truth, open_dock, type_size):
    other = viewer.add_image(raw[:5, :20], name="another tissue")
    layer = viewer.add_image(raw)
    crop = viewer.add_labels(truth[2:, 5:], translate=(2, 5, 0))
    points = viewer.add_points([(3, 4, 5)])
    viewer.dims.set_point(0, 6)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 10, 20), 12
    dock = open_dock("Segment")
    for size in (40, 4, 4), SIZE:  # a slip, and its correction
        type_size(dock, "{}, {}, {}".format(*size))
        assert np.allclose(layer.world_to_data(crop.data_to_world((0, 0, 0))), (2, 5, 0))
        assert np.allclose(points.data_to_world((3, 4, 5)), np.multiply((3, 4, 5), size))
        assert viewer.dims.point[0] == 6 * size[0]
        assert np.allclose(viewer.scene.camera.center[1:], np.multiply((10, 20), size[1]))
    assert place_of(other).voxel_size is None


def test_labels_that_lack_only_units_are_not_shifted(viewer, raw_layer, truth, open_dock, run):
    viewer.add_labels(truth, name="mine", scale=raw_layer.scale, translate=raw_layer.translate)
    viewer.add_labels(truth[2:], name="truth", scale=(10,) * 3, translate=(70, 20, 0), units="nm")
    dock = open_dock("Results")
    run(dock, dock.scores.run_button)
    assert "VI 0.000" in dock.scores.summary.text()


def test_a_single_section_keeps_its_thickness(viewer, raw, open_dock, type_size):
    viewer.add_image(raw[0])
    type_size(dock := open_dock("Segment"), "30, 6, 6")
    assert dock.request().raw.voxel_size == SIZE


@pytest.mark.parametrize(("text", "cause"), [("6, 6, 30", "x,y,z"), ("0.03 0.006 0.006", "µm")])
def test_a_mistyped_size_is_refused(viewer, raw, open_dock, type_size, text, cause):
    layer = viewer.add_image(raw)
    type_size(dock := open_dock("Segment"), text)
    assert cause in dock.voxel_size.note.text()
    assert (place_of(layer).voxel_size, dock.run_button.isEnabled()) == (None, False)
    type_size(dock, "30 6 6")
    assert dock.run_button.isEnabled()


def test_an_open_project_is_given_one(viewer, truth, open_dock, run, wait, type_size, save_as):
    labels = viewer.add_labels(truth, scale=(5, 1, 1), translate=(10, 0, 0))
    path = save_as("p.emseg")
    dock = open_dock("Proofread")
    dock.folder_button.click()
    run(dock, dock.start_button)
    user = User(viewer, dock, fit=False)
    user.press("clear")
    assert user.project.voxel_size is None
    assert np.allclose(user.layer.extent.world, labels.extent.world)
    user.session.select((4, 20, 20))
    user.press("four_views")
    meshes = user.views.shapes.meshes
    wait(lambda: meshes.shapes and not meshes.busy)
    flat = np.ptp(meshes.shapes[0].surface.points, axis=0)
    type_size(dock, "30, 6, 6")
    wait(lambda: user.project.voxel_size == SIZE and not meshes.busy)
    assert np.ptp(meshes.shapes[0].surface.points, axis=0) / flat == pytest.approx(
        (3, 0.6, 0.6), 0.2
    )
    with Project.open(path, read_only=True) as stored:
        assert stored.voxel_size == SIZE
    user.project.voxel_size = (40, 4, 4)
    assert place_of(user.layer) == place_of(labels) == ((40, 4, 4), (80, 0, 0))
    viewer.layers.clear()
