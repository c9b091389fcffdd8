"""The planes and 3D, judged by what is on screen and by what a click there does."""

import numpy as np
import pytest
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from widgets.proofread.user import LEFT, PLAIN, RIGHT, SHIFT, A, B, C


def test_every_plane_shows_its_section_and_takes_every_tool(viewer, slabs, start):
    raw = np.random.default_rng(0).integers(0, 256, slabs.shape, np.uint8)
    placed = {"scale": (12, 4, 4), "translate": (24, 8, -12), "units": ("nm",) * 3}
    viewer.add_image(raw, contrast_limits=(0, 255), name="other", **placed)
    viewer.add_labels(slabs, **placed)
    user = start(without_raw=True)
    views, zoom = user.views, viewer.scene.camera.zoom
    user.press("four_views")
    assert viewer.dims.axis_labels == ("z", "y", "x")
    assert (views.beside.axes, views.below.axes) == ((2, 1, 0), (1, 0, 2))
    step = views.below.pixels_of(np.ones(3)) - views.below.pixels_of(np.zeros(3))
    assert step[1] == pytest.approx(3 * step[0])
    user.click(B, button=RIGHT)
    assert (user.crosshair, user.session.neuron) == (B, 0)
    near = [((4, 30, 30), None), ((7, 30, 17), views.beside), ((2, 20, 30), views.below)]
    filled = [user.colour(*one) for one in near]
    for (voxel, _), colour in zip(near, filled, strict=True):
        rgb = 255 * user.layer.get_color(slabs[voxel])[:3]
        assert colour == pytest.approx(0.55 * raw[voxel] + 0.45 * rgb, abs=3)

    def bare():
        return all(np.abs(user.colour(*one) - raw[one[0]]).max() <= 1 for one in near)

    QTest.keyPress(user.canvas, Qt.Key.Key_H)
    user.repeat(Qt.Key.Key_H)
    assert bare()
    QTest.keyRelease(user.canvas, Qt.Key.Key_H)
    assert np.array_equal(user.colour(*near[0]), filled[0])
    user.press("outlines")
    assert bare()
    edge = [user.colour((4, 30, x)) for x in np.arange(23.2, 23.9, 0.1)]
    assert max(map(np.ptp, edge)) > 60
    user.click((2, 20, 34), view=views.below)
    assert (user.crosshair, user.session.neuron) == ((2, 20, 34), slabs[C])
    assert np.ptp(user.colour((2, 30, 30))) > 10 > np.ptp(user.colour((2, 30, 15)))

    user.press("outlines", "merge")
    user.click((6, 30, 34), view=views.beside)
    user.click((6, 20, 17), view=views.below)
    assert user.project.labels[B] == user.project.labels[C]
    user.press("eraser")
    user.drag((1, 30, 34), (7, 30, 34), views.beside)
    erased = np.argwhere((user.project.labels[...] == 0) & (slabs != 0))
    assert (set(erased[:, 2]), set(erased[:, 0])) == ({34}, set(range(1, 8)))
    assert set(erased[:, 1]) == set(range(28, 33))

    user.press("select")
    at, control = QPointF(50, 50), Qt.KeyboardModifier.ControlModifier
    rest = Qt.MouseButton.NoButton, control, Qt.ScrollPhase.NoScrollPhase, False
    QApplication.sendEvent(views.beside, QWheelEvent(at, at, QPoint(), QPoint(0, -120), *rest))
    assert user.crosshair == (2, 20, 35)
    before = viewer.scene.camera.center
    user.drag((4, 20, 20), (4, 20, 25), views.below)
    assert viewer.scene.camera.center[2] == pytest.approx(before[2] - 20, abs=1)
    user.press("four_views")
    QApplication.processEvents()
    assert viewer.scene.camera.zoom == pytest.approx(zoom)
    assert not views.beside.isVisible()


def test_picking_merging_and_splitting_on_meshes(user, viewer, slabs, wait):
    shapes, table, camera = user.views.shapes, user.panel.neurons.table.grid, viewer.scene.camera
    camera.zoom, camera.center = 1.7 * camera.zoom, (60, 50)
    user.click(A)
    before = camera.zoom, camera.center, viewer.dims.point
    user.press("3d")
    user.meshed(wait)
    user.press("3d")
    assert (camera.zoom, camera.center, viewer.dims.point) == before

    user.click(B, SHIFT)
    user.click(A)
    user.press("3d")
    first, second = user.meshed(wait)
    assert user.layer.data.shown == [slabs[B], 3]
    assert second.surface.points[:, 2].max() == pytest.approx(4 * 9.5, abs=0.1)
    assert np.allclose(first.rgb, user.layer.get_color(slabs[B])[:3], atol=0.01)
    turn = shapes.turn
    user.drag((0, 20, 5), (0, 20, 9), shapes)
    assert not np.allclose(shapes.turn, turn)
    assert user.crosshair == A
    shapes.turn = np.eye(3)[::-1]  # from above, so that the answer is known
    user.click((0, 30, 15), view=shapes)
    assert (user.crosshair[1:], user.session.neuron) == ((30, 15), slabs[B])
    assert len(user.meshed(wait)) == 2
    QTest.mouseClick(shapes, LEFT, PLAIN, QPoint(shapes.width() - 2, 2))
    assert "no mesh" in user.said

    user.press("merge")
    user.click((0, 10, 15), view=shapes)
    user.click((0, 10, 5), view=shapes)
    assert user.project.labels[A] == slabs[B]
    assert len(shapes.meshes.shapes) == 2  # until the worker has made the new one
    (both,) = user.meshed(wait)
    assert np.ptp(both.surface.points[:, 2]) == pytest.approx(4 * 24, abs=0.2)
    wait(lambda: table.model().rowCount() == 2)
    user.press("split")
    user.click((0, 10, 15), view=shapes)
    user.click((0, 10, 5), SHIFT, view=shapes)
    assert [shape.neuron for shape in user.meshed(wait)] == [0, 0]
    user.press("apply")
    assert np.array_equal(user.project.labels[...] == slabs[B], slabs == slabs[B])
    assert len({shape.rgb.tobytes() for shape in user.meshed(wait)}) == 2
    user.press("unpin_all", "clear")
    assert not user.meshed(wait)
