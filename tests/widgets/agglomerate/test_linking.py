import numpy as np
import pytest
from helpers import quiet, same_partition, serial_sections
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_press_callbacks, mouse_release_callbacks

from napari_emseg import segment
from napari_emseg.widgets.common.controls import saving

NEURONS, WALLS = serial_sections()
PLACE = {"scale": (30, 12, 12), "translate": (300, 24, 0), "units": ("nm",) * 3}


@pytest.fixture
def dock(viewer, open_dock, qtbot):
    viewer.add_image(-WALLS, name="em", **PLACE)
    viewer.add_image(WALLS, name="boundaries", visible=False, **PLACE)
    viewer.add_labels(NEURONS, name="truth", visible=False, **PLACE)
    dock = open_dock("Agglomeration")
    qtbot.wait(50)
    return dock


def test_both_linkers_and_then_the_proofreader(
    dock, viewer, run, click, wait, open_dock, monkeypatch, tmp_path
):
    for method in ("fusion", "3c"):
        viewer.dims.set_current_step(0, 2)
        sections = []
        viewer.dims.events.current_step.connect(
            lambda event, seen=sections: seen.append(event.value[0])
        )
        dock.options.show({"method": method})
        run(dock)
        assert sections
        given = {"boundaries": WALLS, "voxel_size": PLACE["scale"], "progress": quiet}
        assert same_partition(
            np.asarray(dock.neurons.layer.data), segment(-WALLS, method=method, **given)
        )
        assert f"({method}, " in dock.threshold.summary.text()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "p"))
    click(dock.result_buttons.proofread)
    proofreader = open_dock("Proofread")
    wait(lambda: proofreader.panel)
    assert same_partition(
        proofreader.panel.session.project.labels[...], dock.neurons.layer.data[...]
    )
    proofreader.close_project()


def test_a_click_follows_a_neurite(dock, viewer, click, wait):
    dock.tabs.bar.setCurrentIndex(3)
    click(dock.following.button)
    for voxel, reply in (
        ((2, 12, 12), "through 6"),
        ((2, -9, 0), "outside"),
        ((0, 60, 36), "through 6"),
    ):
        where = {"position": viewer.layers["em"].data_to_world(voxel), "pos": np.zeros(2)}
        mouse_press_callbacks(viewer, read_only_mouse_event(type="mouse_press", **where))
        mouse_release_callbacks(viewer, read_only_mouse_event(type="mouse_release", **where))
        wait(lambda: not dock.runner.busy)
        assert reply in dock.status.text()
    assert np.mean(np.asarray(viewer.layers["em neurite"].data) == (NEURONS == 8)) > 0.99
    listeners = len(viewer.mouse_drag_callbacks)
    dock.close()
    assert len(viewer.mouse_drag_callbacks) == listeners - 1


@pytest.mark.parametrize("method", ["fusion", "3c"])
def test_a_link_can_be_forbidden(dock, run, wait, method):
    dock.options.show({"method": method})
    run(dock)
    dock.neurons.set_steps(5)
    past, page = dock.neurons.table, dock.watching
    wait(lambda: page.settled)
    a, b = page.state.queues.edges.ends[page.state.edge]
    run(dock, page.forbid_button)
    assert np.array_equal(dock.neurons.table, past)
    final = dock.neurons.segmentation.table()
    assert final[a] != final[b]
    assert dock.neurons.last_step > 5
