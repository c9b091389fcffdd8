import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet, same_partition
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_press_callbacks, mouse_release_callbacks
from qtpy.QtCore import QPointF, Qt

from napari_emseg import evaluate, segment
from napari_emseg.model.model import contents_of
from napari_emseg.widgets.common.layers.volumes import remove_layers

NEURONS = cells((12, 36, 48), 8, 0)
FRAGMENTS = NEURONS * 100 + cells(NEURONS.shape, 8, 1)
IMAGE = -membranes(NEURONS)
MAP = 0.8 * membranes(NEURONS) + 0.15 * membranes(FRAGMENTS)


@pytest.fixture
def dock(viewer, open_dock):
    viewer.add_image(IMAGE, name="em", scale=NM10, units="nm")
    viewer.add_image(MAP, name="boundaries", scale=NM10, units="nm", visible=False)
    viewer.add_labels(FRAGMENTS, name="fragments", scale=NM10, units="nm", visible=False)
    viewer.add_labels(NEURONS, name="truth", scale=NM10, units="nm", visible=False)
    dock = open_dock("CELIS")
    dock.options.show({"celis_start": "fragments"})
    return dock


def shown(viewer):
    return np.asarray(viewer.layers["em neurons"].data)


def test_step_run_and_drag_back(dock, viewer, run, wait, click, qtbot):
    pieces = len(np.unique(FRAGMENTS))
    for count in (1, 2):
        run(dock, dock.step_button)
        assert len(np.unique(shown(viewer))) == pieces - count
        parts = viewer.layers["em latest merge by shape"].data[...]
        assert (parts.max(), len(np.unique(shown(viewer)[parts > 0]))) == (2, 1)
    assert "Paused" in dock.summary.text()
    assert dock.neurons is None
    run(dock)
    expected = segment(
        IMAGE,
        boundaries=MAP,
        fragments=FRAGMENTS,
        method="celis",
        celis_start="fragments",
        progress=quiet,
    )
    assert same_partition(shown(viewer), expected)
    assert np.all(np.diff(dock.curve.energy.yData) < 0)
    wait(lambda: dock.curve.errors)
    assert dock.curve.error.yData[-1] == pytest.approx(evaluate(expected, NEURONS).vi, abs=1e-6)
    qtbot.wait(100)
    plot = dock.curve.plot
    at = plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(5, dock.curve.energy.yData[5])))
    qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=at)
    assert len(np.unique(shown(viewer))) == pieces - 5
    click(dock.player.forward)
    assert dock.merge_state.step == 6
    assert dock.curve.readout.text() == f"Energy {dock.curve.energy.yData[6]:.2f}%"
    assert plot.getViewBox().height() > 150


def test_pause_reset_and_a_deleted_layer(dock, viewer, run, wait, click):
    click(dock.run_button)
    click(dock.pause_button)
    wait(lambda: not dock.runner.busy)
    assert dock.merge_state.last == 0
    click(dock.reset_button)
    assert "em neurons" not in viewer.layers
    run(dock, dock.step_button)
    remove_layers(viewer, [viewer.layers["em neurons"]])
    assert dock.merge_state is None
    click(dock.run_button)
    click(dock.cancel_button)
    run(dock)
    assert dock.neurons.exact


def test_the_heat_map_and_what_a_merge_would_do(dock, viewer, run, wait, click):
    run(dock, dock.step_button)
    dock.inspector.heat.setChecked(True)
    wait(lambda: "em energy" in viewer.layers)
    heat = np.asarray(viewer.layers["em energy"].data)
    assert heat.shape == IMAGE.shape
    assert 0 <= heat.min() < heat.max() <= 1
    assert np.abs(np.diff(heat)).max() < np.ptp(heat) / 5  # no blocks
    assert dock.inspector.legend.isVisible()
    assert viewer.layers["em neurons"].contour
    click(dock.inspector.pick)
    z, y, x = np.argwhere(NEURONS[..., 1:] != NEURONS[..., :-1])[500]
    for voxel in ((z, y, -9), (z, y, x), (z, y, x + 1)):
        where = {"position": np.multiply(voxel, 10.0), "pos": np.zeros(2)}
        mouse_press_callbacks(viewer, read_only_mouse_event(type="mouse_press", **where))
        mouse_release_callbacks(viewer, read_only_mouse_event(type="mouse_release", **where))
        assert ("no neuron" in dock.inspector.text.text()) == (voxel[2] < 0)
    wait(lambda: "would raise the energy" in dock.inspector.text.text())
    assert np.asarray(viewer.layers["em energy change"].data).sum() > 0
    dock.go(0)
    assert not viewer.layers["em energy change"].visible
    dock.inspector.heat.setChecked(False)
    assert not viewer.layers["em neurons"].contour


def test_it_trains_with_a_loss_curve(dock, run):
    dock.tabs.bar.setCurrentIndex(1)
    dock.training.options.show({"energy_rounds": 2, "descriptors": ["pair-9"]})
    run(dock, dock.training.train_button)
    assert list(contents_of(dock.registry.model).learnt["celis"].kinds) == ["pair-9"]
    assert len(dock.training.losses.curves.held_out.xData) == 2


def test_a_picture_and_a_result_from_another_dock(viewer, open_dock, run, wait):
    viewer.add_image(IMAGE[3], name="em", scale=NM10[1:], units="nm")
    viewer.add_image(MAP[3], name="boundaries", scale=NM10[1:], units="nm")
    dock, other = open_dock("CELIS"), open_dock("Agglomerate")
    other.options.show({"method": "celis"})
    run(other)
    assert dock.merge_state.record is other.neurons.history
    open_dock("CELIS").inspector.heat.setChecked(True)
    wait(lambda: "em energy" in viewer.layers)
    assert np.asarray(viewer.layers["em energy"].data).shape == IMAGE.shape[1:]
    other.options.show({"method": "mean"})
    run(other)
    assert dock.merge_state is None
    assert not viewer.layers["em energy"].visible
