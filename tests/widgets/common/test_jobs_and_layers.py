"""What users do to layers, docks and the window, while idle and during a job."""

import threading
import time

import napari
import numpy as np
import pytest
from napari._app_model import get_app_model
from napari.layers import Labels
from qtpy.QtWidgets import QPushButton, QScrollArea

from napari_emseg import Report
from napari_emseg.core.progress import Preview, notify
from napari_emseg.widgets.common.controls.basic import Footer
from napari_emseg.widgets.common.dock.docking import dock_titles, raised_dock
from napari_emseg.widgets.common.layers.volumes import role_of, show_derived
from napari_emseg.widgets.segment.dock import SegmentDock

CROP = np.s_[:16, :56, :56]


@pytest.fixture
def endless():
    """A job that reports until it is cancelled, and the event of its ending."""
    ended = threading.Event()

    def work(progress):
        try:
            for _ in range(6000):
                progress(Report("Working", 0.5))
                time.sleep(0.01)
        except Exception:
            ended.set()
            raise

    return work, ended


def test_docks_follow_renamed_swapped_and_deleted_layers(viewer, raw_layer, open_dock, run):
    dock = open_dock("Segment")
    run(dock)
    raw_layer.name, viewer.layers["em neurons"].name = "renamed", "mine"
    assert dock.raw.currentText() == "renamed"
    assert dock.neurons.layer.name == "mine"
    other = viewer.add_image(
        raw_layer.data[:9], name="other", scale=raw_layer.scale, units=raw_layer.units
    )
    assert dock.raw.layer is other
    assert dock.threshold.isHidden()
    dock.raw.pick(raw_layer)
    viewer.layers.reverse()
    assert dock.raw.layer is raw_layer
    assert not dock.threshold.isHidden()
    viewer.layers.clear()
    assert dock.threshold.isHidden()
    assert not dock.run_button.isEnabled()


def test_deleting_every_layer_during_a_job_loses_no_result(
    viewer, raw_layer, open_dock, click, wait
):
    dock = open_dock("Segment")
    dock.runner.reported.connect(lambda _: viewer.layers.clear())
    click(dock.run_button)
    wait(lambda: not dock.runner.busy)
    assert [layer.name for layer in viewer.layers] == ["em neurons"]
    assert viewer.layers[0].data.neurons.count > 10


def test_cancel_removes_half_done_layers_and_a_restart_works(
    viewer, raw_layer, open_dock, click, run
):
    dock = open_dock("Segment")

    def cancel_once_fragments_show(_):
        if "em neurons" in viewer.layers:
            click(dock.cancel_button)

    dock.runner.reported.connect(cancel_once_fragments_show)
    run(dock)
    assert dock.status.text() == "Cancelled."
    assert "em neurons" not in viewer.layers
    dock.runner.reported.disconnect(cancel_once_fragments_show)
    run(dock)
    assert dock.neurons.count > 10


def test_a_flood_of_reports_is_thinned_but_no_notice_or_last_preview_is_lost(open_dock, wait):
    dock, seen, results = open_dock("Segment"), [], []
    previews = [Preview() for _ in range(500)]

    def work(progress):
        for number, preview in enumerate(previews):
            progress(Report("Working", number / 500, preview=preview))
            progress(Report("Working", number / 500))
            if number in (100, 101):
                notify(progress, f"note {number}")

    dock.runner.reported.connect(seen.append)
    dock.start(work, results.append)
    wait(lambda: results)
    shown = [previews.index(report.preview) for report in seen if report.preview]
    assert (shown[0], shown[-1], sorted(shown)) == (0, 499, shown)
    assert len(seen) < 100
    assert [report.notice for report in seen if report.notice] == ["note 100", "note 101"]


def test_a_superseded_result_is_dropped(open_dock, wait, qtbot):
    dock, results, release = open_dock("Segment"), [], threading.Event()
    dock.start(lambda _: release.wait(60) and "old", results.append)
    dock.start(lambda _: "new", results.append)
    release.set()
    wait(lambda: not dock.runner.busy)
    qtbot.wait(100)
    assert results == ["new"]


def test_closing_the_dock_ends_its_job(viewer, open_dock, wait, endless, raw):
    dock, (work, ended) = open_dock("Segment"), endless
    dock.start(work, pytest.fail)
    wait(lambda: "Working" in dock.status.text())
    viewer.window.remove_dock_widget(dock)
    wait(ended.is_set)
    viewer.add_image(raw)
    assert dock.raw.layer is None


def test_closing_the_window_ends_the_job(wait, endless):
    viewer, (work, ended) = napari.Viewer(), endless  # the fixture's viewer must outlive its test
    dock = SegmentDock(viewer)
    viewer.window.add_dock_widget(dock)
    dock.start(work, pytest.fail)
    wait(lambda: "Working" in dock.status.text())
    viewer.close()
    wait(ended.is_set)


def test_each_dock_fits_a_small_screen_even_unfolded(viewer, raw_layer, open_dock, qtbot):
    raw_layer.name = "a very long name " * 10
    for name in dock_titles():
        dock = open_dock(name)
        dock.more.expand()
        qtbot.wait(20)
        assert dock.minimumSizeHint().height() < 500, name
        content = dock.findChild(QScrollArea).widget()
        assert content.minimumSizeHint().width() <= dock.minimumWidth(), name
        viewer.window.remove_dock_widget(dock)


def test_no_message_or_job_moves_a_button(raw_layer, open_dock, qtbot, wait, endless):
    dock, (work, ended) = open_dock("K-means features"), endless

    def places():
        qtbot.wait(30)
        return [b.mapTo(dock, b.rect().center()) for b in (dock.run_button, dock.more)]

    before = places()
    dock.start(work, pytest.fail)
    wait(lambda: "Working" in dock.status.text())
    assert places() == before
    dock.cancel()
    dock.status.setText("Saved " + "a long path " * 12)
    assert places() == before
    assert dock.status.visibleRegion().boundingRect().height() == dock.status.height() > 25
    assert not dock.findChild(Footer).verticalScrollBar().maximum()
    wait(ended.is_set)


def test_a_dock_shows_its_own_layers_only_while_it_is_in_front(viewer, raw_layer, open_dock, wait):
    def add(role):
        return show_derived(viewer, raw_layer, role, np.ones(raw_layer.data.shape, "u1"), Labels)

    def on_screen():
        return [role_of(layer) for layer in viewer.layers[1:] if layer.visible]

    open_dock("K-means features")
    centres, _, _ = map(add, ("centres", "neurons", "proofread"))
    wait(lambda: on_screen() == ["centres"])
    for title, roles in (("Segment", ["neurons"]), ("Results", ["neurons", "proofread"])):
        open_dock(title)
        wait(lambda roles=roles: on_screen() == roles)
    assert centres not in viewer.layers
    assert add("centres") is centres
    add("occurrences")  # as when a job ends behind another tab
    wait(lambda: len(viewer.layers) == 3)
    dock = open_dock("K-means features")
    wait(lambda: on_screen() == ["centres", "occurrences"])
    centres.visible = False
    viewer.window.remove_dock_widget(dock)
    wait(lambda: on_screen() == ["neurons", "proofread"])
    assert len(viewer.layers) == 3


def test_the_menu_opens_each_dock_once_and_as_a_tab(viewer, wait):
    proofread = raised_dock(viewer, "Proofread")
    for title in ("Segment", "Proofread", "Proofread"):  # the menu hides and shows one that is open
        get_app_model().commands.execute_command(f"napari-emseg.{title.lower()}").result()
    segment = raised_dock(viewer, "Segment")
    assert list(viewer.window.dock_widgets.values()) == [proofread, segment]
    wait(lambda: viewer.window._qt_window.tabifiedDockWidgets(segment.parent()))


def test_a_long_note_squeezes_no_button(viewer, raw, open_dock, qtbot):
    viewer.add_image(raw)  # with no voxel size, which a note of two lines asks for
    viewer.window.resize(1366, 600)
    dock = open_dock("Segment")
    dock.prepare.expand()
    for note in (dock.model_note, dock.prepare.figures, dock.status):
        note.setText("A note that takes more than one line. " * 4)
    qtbot.wait(50)
    buttons = [button for button in dock.findChildren(QPushButton) if button.isVisible()]
    assert len(buttons) > 4
    assert all(button.height() >= button.sizeHint().height() for button in buttons)
    assert dock.prepare.figures.height() >= dock.prepare.figures.heightForWidth(dock.width())
