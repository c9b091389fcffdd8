"""The table's measurements, types and colours, and the skeleton, the ruler and the scale bar."""

import re

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog
from widgets.proofread.user import LEFT, SHIFT, A, B, C

from napari_emseg import InputError
from napari_emseg.widgets.common.controls.neuron_table import passing

CONTROL = Qt.KeyboardModifier.ControlModifier


@pytest.fixture
def bent(viewer, start):
    """Neuron 7 runs 0.6 µm along x and then 0.4 µm along y; 8 goes on from there."""
    labels = np.zeros((9, 70, 80), np.uint8)
    labels[2:7, 8:13, 8:73], labels[2:7, 8:53, 68:73], labels[2:7, 53:66, 68:73] = 7, 7, 8
    viewer.add_labels(labels, scale=(10, 10, 10), units=("nm",) * 3)
    return start()


@pytest.mark.parametrize(
    ("condition", "expected"),
    [("> 2", [3.0]), (">=2", [2, 3]), ("<.6", [0.5]), ("0.5 to 2", [0.5, 2]), ("2-3", [2, 3])],
)
def test_conditions_on_numbers(condition, expected):
    values = np.array([0.5, 2, 3, np.nan])
    assert values[passing(values, condition)].tolist() == expected


def test_conditions_on_ids_and_texts():
    ids = np.array([2**53 + 1, 2**53 + 2], np.uint64)
    assert passing(ids, str(2**53 + 1)).tolist() == [True, False]
    assert passing(np.array(["Axon (thin)", ""], object), "axon (").tolist() == [True, False]
    with pytest.raises(InputError, match="no condition"):
        passing(ids, "long")


def test_measurements_sort_filter_and_follow_edits(bent, wait):
    table = bent.panel.neurons.table
    length = table.rows.stems.index("cable_length")

    def lengths():
        wait(lambda: not table.measurements.busy)
        return [float(table.rows.text(row, length)) for row in range(table.rows.rowCount())]

    assert table.rows.titles[length] == "Cable length\nµm"
    assert table.rows.text(1, table.rows.stems.index("volume")) == "0.000325"
    table.grid.sortByColumn(length, Qt.SortOrder.AscendingOrder)
    measured = bent.project.measure([8, 7])["cable_length_nm"] / 1000
    assert lengths() == pytest.approx(measured.tolist(), rel=0.01)
    table.filtered.setCurrentIndex(length)
    QTest.mouseClick(table.condition, LEFT)
    bent.type("> 0.5")
    assert (table.rows.neurons.tolist(), table.count.text()) == ([7], "1 of 2")
    (before,) = lengths()
    bent.project.merge((4, 10, 10), (4, 60, 70))
    assert lengths() == pytest.approx([before + 0.13], abs=0.03)
    bent.press("undo")  # the field has given the keys back
    assert lengths() == [before]


def test_the_skeleton_and_the_ruler(bent, wait):
    marks = bent.session.marks
    bent.click((4, 10, 30))
    bent.press("skeleton", "four_views")
    wait(lambda: "skeleton" in marks)
    bones = marks["skeleton"].points
    assert (bent.project.labels[...][tuple(np.rint(bones).astype(int).T)] == 7).all()
    bent.meshed(wait)
    on_it = bones[np.abs(bones[:, 2] - 50).argmin()]
    for view in (None, bent.views.shapes):
        assert QColor(*bent.colour(on_it, view)).name() == marks["skeleton"].colour
    bent.press("skeleton", "four_views", "ruler")
    assert "skeleton" not in marks
    for voxel in ((4, 10, 10), (4, 50, 70)):
        bent.click(voxel)
    wait(lambda: "Along" in bent.said)
    assert bent.said.startswith("Straight: 0.721 µm.")
    assert float(bent.said.split()[-2]) == pytest.approx(1.0, abs=0.06)  # it cuts the corner
    for voxel in ((4, 30, 10), (4, 30, 40)):  # on no neuron
        bent.click(voxel)
    assert (bent.said, bent.project.history()) == ("Straight: 0.300 µm.", [])


def test_the_scale_bar_is_as_long_as_it_says(user, viewer):
    viewer.scene.camera.zoom = 0.9  # pixels to a nm, so that the bar is one of 100 nm
    viewer.scene.camera.center = (0, -900, 0)
    QApplication.processEvents()
    picture, ratio = user.views.main.grab().toImage(), user.canvas.devicePixelRatioF()
    y = round((user.views.main.height() - 12) * ratio)
    white = [x for x in range(round(158 * ratio)) if picture.pixelColor(x, y) == QColor("white")]
    assert len(white) == pytest.approx(90 * ratio, abs=2)


def test_types_and_colours_by_selection_and_hiding_by_type(user, slabs, wait):
    table, project = user.panel.neurons.table, user.project
    user.click_row(table.grid, 0)
    user.click_row(table.grid, 2, CONTROL)
    user.press("type")
    dialog = QApplication.activeModalWidget()
    dialog.setTextValue("A&B <i>")
    dialog.accept()
    user.activate()
    assert user.said == "2 neurons: A&B <i>."
    wait(lambda: not table.measurements.outdated)
    user.click_button("colour")
    QApplication.activePopupWidget().actions()[0].trigger()
    dialog = QApplication.activeModalWidget()
    dialog.setCurrentColor(QColor("#123456"))
    dialog.accept()
    user.activate()
    assert project.measure()["type"].tolist() == ["A&B <i>", "", "A&B <i>"]
    for voxel in (A, C):
        assert QColor.fromRgbF(*user.layer.get_color(slabs[voxel])[:3]).name() == "#123456"
    user.press("pin", "3d")
    assert [QColor.fromRgbF(*s.rgb).name() for s in user.meshed(wait)] == ["#123456"] * 2

    user.press("clear")
    user.click_button("show_types")
    _, _, typed, untyped = QApplication.activePopupWidget().actions()
    typed.toggle()
    assert [user.shown(voxel) for voxel in (A, B, C)] == [0, slabs[B], 0]
    assert not user.meshed(wait)
    typed.toggle()
    untyped.toggle()
    QApplication.activePopupWidget().close()
    assert [user.shown(voxel) for voxel in (A, B, C)] == [3, 0, slabs[C]]
    project.mark(int(slabs[B]), type="glia")
    assert user.shown(B) == slabs[B]


def test_a_split_shows_both_sizes_and_both_parts_in_3d(user, wait):
    user.press("split")
    user.click((4, 6, 34))
    user.click((4, 36, 34), SHIFT)
    said, shapes = user.said, user.meshed(wait)
    assert (user.views.shapes.isVisible(), len(shapes)) == (True, 2)
    user.press("apply")
    labels = user.project.labels[...]
    sizes = re.findall(r"([\d.]+) µm³", said)
    for seed, shape, size in zip([(4, 6, 34), (4, 36, 34)], shapes, sizes, strict=True):
        assert np.array_equal(shape.surface.mask[...], labels == labels[seed])
        assert float(size) == pytest.approx((labels == labels[seed]).sum() * 640e-9, rel=0.01)
    assert not user.views.shapes.isVisible()


def test_types_are_imported_from_a_table(user, tmp_path, monkeypatch):
    (file := tmp_path / "types.csv").write_text("neuron,type\n3,axon\n4,glia\n")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(file), ""))
    user.click_button("import_types")
    assert (user.said, user.project.measure([3])["type"][0]) == ("Neurons changed: 1.", "axon")
    assert "not in the project" in user.dock.notices.text()
