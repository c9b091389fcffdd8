"""The window as a new user meets it."""

import pytest
import tifffile
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QDialogButtonBox, QPushButton, QTabBar

from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import dock_titles, opened_dock

CROP = (slice(32), slice(96), slice(96))
LEFT = Qt.MouseButton.LeftButton
WAY = ["Segment", "Annotate", "Proofread", "Results"]


class Clicks(QObject):
    """Counts the presses of the mouse, anywhere in the application."""

    count = 0

    def eventFilter(self, watched, event):
        if event.type() == QEvent.Type.MouseButtonPress and event.spontaneous():
            self.count += watched.isWidgetType()
        return False


def entry(menu, text):
    return next(action for action in menu.actions() if text in action.text().replace("&", ""))


def button(dock, text):
    """One that the user can see and press."""
    shown = [b for b in dock.findChildren(QPushButton) if not b.visibleRegion().isEmpty()]
    return next((b for b in shown if b.isEnabled() and b.text().startswith(text)), None)


def test_six_clicks_and_the_voxel_size_lead_from_a_tiff_to_an_answer(
    viewer, raw, tmp_path, wait, monkeypatch
):
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: pytest.fail("one more dialog"))
    tifffile.imwrite(path := tmp_path / "stack.tif", raw)
    viewer.window.resize(1366, 768)
    QApplication.instance().installEventFilter(clicks := Clicks())

    def accept_the_reader():
        if dialog := QApplication.activeModalWidget():
            QTest.mouseClick(dialog.btn_box.button(QDialogButtonBox.StandardButton.Ok), LEFT)

    (watch := QTimer(interval=50, timeout=accept_the_reader)).start()
    viewer.window._qt_viewer._qt_open([str(path)], stack=False)  # as a drop does
    watch.stop()
    bar, plugins = viewer.window.main_menu, viewer.window.plugins_menu
    QTest.mouseClick(bar, LEFT, pos=bar.actionGeometry(plugins.menuAction()).center())
    plugins.setActiveAction(ours := entry(plugins, "EM Segmentation"))  # the mouse rests on it
    wait((menu := ours.menu()).isVisible)
    assert [action.text().partition(" (")[0] for action in menu.actions()] == dock_titles()
    QTest.mouseClick(menu, LEFT, pos=menu.actionGeometry(entry(menu, "Segment")).center())
    wait(lambda: opened_dock(viewer, "Segment"))
    QTest.keyClicks(opened_dock(viewer, "Segment").voxel_size, "10, 10, 10")
    for title, text in (("Segment", "Segment"), ("Segment", "Proofread"), ("Proofread", "Yes")):
        wait(lambda title=title, text=text: button(opened_dock(viewer, title), text))
        QTest.qWait(400)  # nobody answers a question unseen
        QTest.mouseClick(button(opened_dock(viewer, title), text), LEFT)
    QApplication.instance().removeEventFilter(clicks)
    project = viewer.layers[-1].data.project
    assert (project.tally().answers, project.voxel_size) == (1, (10, 10, 10))
    assert 5 <= clicks.count <= 6
    assert viewer.dims.axis_labels == ("z", "y", "x")


def test_each_dock_of_the_way_opens_the_next_and_the_tabs_keep_the_menus_order(
    viewer, open_dock, click, wait
):
    assert dock_titles()[:4] == WAY
    open_dock("CELIS")
    dock = open_dock("Segment")
    for title in WAY[1:]:
        click(dock.next_button)
        dock = opened_dock(viewer, title)
        wait(lambda dock=dock: not dock.visibleRegion().isEmpty())

    def tabs():
        bars = viewer.window._qt_window.findChildren(QTabBar)
        return [[bar.tabText(at) for at in range(bar.count())] for bar in bars if bar.isVisible()]

    wait(lambda: [*WAY, "CELIS"] in tabs())
    viewer.window.resize(1300, 700)  # which makes the tabs again, from Qt's own list
    QTest.qWait(50)
    assert [*WAY, "CELIS"] in tabs()
