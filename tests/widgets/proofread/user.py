"""Real mouse and key events, sent to the views."""

import numpy as np
from qtpy.QtCore import QEvent, QPoint, Qt
from qtpy.QtGui import QKeyEvent, QKeySequence
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from napari_emseg.widgets.common.drawing.questions import Glance
from napari_emseg.widgets.proofread.actions import KEYS

LEFT, RIGHT = Qt.MouseButton.LeftButton, Qt.MouseButton.RightButton
PLAIN, SHIFT = Qt.KeyboardModifier.NoModifier, Qt.KeyboardModifier.ShiftModifier
A, B, C, NOTHING = (4, 20, 5), (4, 20, 17), (4, 20, 34), (4, 1, 20)


class User:
    def __init__(self, viewer, dock, fit=True):
        self.viewer, self.dock, self.panel = viewer, dock, dock.panel
        self.session, self.views = dock.panel.session, dock.panel.views
        self.project, self.layer = self.session.project, self.session.layer
        self.canvas = self.views.canvas
        self.activate()
        if fit:
            viewer.dims.set_point(0, self.layer.data_to_world(A)[0])
            viewer.fit_to_view()

    @property
    def window(self):
        return self.canvas.window()

    @property
    def crosshair(self):
        return tuple(np.rint(self.layer.world_to_data(self.viewer.dims.point)).astype(int))

    @property
    def said(self):
        return self.panel.message.text()

    def activate(self):
        self.window.activateWindow()
        assert QTest.qWaitForWindowActive(self.window)
        QApplication.processEvents()

    def pixel(self, voxel, view=None):
        """On napari's canvas, this goes by napari's camera alone."""
        QApplication.processEvents()
        if view is not None:
            return QPoint(*np.rint(view.pixels_of(np.array(voxel))).astype(int).tolist())
        camera, shown = self.viewer.scene.camera, list(self.viewer.dims.displayed)
        y, x = (np.array(self.layer.data_to_world(voxel))[shown] - camera.center[1:]) * camera.zoom
        return QPoint(round(x + self.canvas.width() / 2), round(y + self.canvas.height() / 2))

    def click(self, voxel, modifier=PLAIN, view=None, button=LEFT):
        QTest.mouseClick(view or self.canvas, button, modifier, self.pixel(voxel, view))

    def show_page(self, widget):
        pages = self.panel.pages
        for index in range(pages.count()):
            if pages.widget(index).isAncestorOf(widget):
                pages.setCurrentIndex(index)

    def click_button(self, action):
        self.show_page(button := self.panel.buttons[action])
        QTest.mouseClick(button, LEFT)

    def click_row(self, table, row, modifier=PLAIN):
        self.show_page(table)
        middle = table.visualRect(table.model().index(row, 0)).center()
        QTest.mouseClick(table.viewport(), LEFT, modifier, middle)

    def drag(self, start, end, view=None):
        start, end, widget = self.pixel(start, view), self.pixel(end, view), view or self.canvas
        QTest.mousePress(widget, LEFT, pos=start)
        for step in range(1, 4):
            QTest.qWait(30)  # napari and vispy drop moves that come faster
            QTest.mouseMove(widget, start + (end - start) * (step / 3))
        QTest.qWait(30)
        QTest.mouseRelease(widget, LEFT, pos=end)

    def press(self, *actions):
        for action in actions:
            QTest.keySequence(QApplication.focusWidget() or self.canvas, QKeySequence(KEYS[action]))

    def answer(self, action):
        QTest.qWait(round(1000 * Glance.SECONDS) + 20)
        self.press(action)

    def repeat(self, key):
        """What the system sends while a key is held."""
        for kind in (QEvent.Type.KeyRelease, QEvent.Type.KeyPress):
            QApplication.sendEvent(self.canvas, QKeyEvent(kind, key, PLAIN, "", True))

    def type(self, text):
        QTest.keyClicks(field := QApplication.focusWidget(), text)
        QTest.keyClick(field, Qt.Key.Key_Return)
        QApplication.processEvents()

    def shown(self, voxel):
        return self.layer._slice.image.raw[voxel[1:]]

    def colour(self, voxel, view=None):
        """On screen, with all that lies over the canvas."""
        at = (view or self.canvas).mapTo(self.window, self.pixel(voxel, view))
        return np.array(self.window.grab().toImage().pixelColor(at).getRgb()[:3])

    def sides(self, *voxels):
        blue, orange = self.session.highlighted.parts
        return [blue[voxel] + 2 * orange[voxel] for voxel in voxels]

    def meshed(self, wait):
        wait(lambda: not self.views.shapes.meshes.busy)
        QApplication.processEvents()
        return self.views.shapes.meshes.shapes
