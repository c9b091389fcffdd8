import numpy as np
import pytest
from helpers import NM10

from napari_emseg import predict
from napari_emseg.core.affinities import boundary_bytes
from napari_emseg.widgets.boundaries.comparing import wiped
from napari_emseg.widgets.common.layers.volumes import remove_layers

CROP = np.s_[:20, :48, :56]


@pytest.fixture
def dock(viewer, raw_layer, open_dock, qtbot):
    dock = open_dock("Boundary classifiers")
    qtbot.wait(50)
    viewer.fit_to_view()
    return dock


def test_the_wipe_parts_left_from_right_along_any_axis():
    left, right = np.full((1, 2, 4), 255, np.uint8), np.full((1, 2, 4), 7, np.uint8)
    assert wiped(left, right, 2, 0.5)[0, 0].tolist() == [-255, -255, 300, 7]
    assert wiped(left, right, 1, 0.5)[0, :, 0].tolist() == [-255, 300]
    assert np.all(wiped(left, right, 2, 0) == 7)
    assert np.all(wiped(left, right, 2, 1) == -255)


def test_each_side_shows_what_its_classifier_predicts_and_follows_the_section(
    dock, viewer, raw, run, wait
):
    page = dock.comparing
    run(dock, dock.demo_button)
    layer, z = viewer.layers["em comparison"], viewer.dims.current_step[0]
    for network, tick, sign in (("fly", page.wipe.maximum(), -1), ("general", 0, 1)):
        page.wipe.setValue(tick)
        expected = boundary_bytes(predict(raw, voxel_size=NM10, network=network))[z]
        assert np.abs(sign * layer.data[z] - expected).mean() < 1
    assert all(" s on the CPU" in cost.text() for cost in page.costs)
    assert not layer.data[3].any()
    viewer.dims.set_current_step(0, 3)
    wait(lambda: layer.data[3].any())
    assert len(viewer.layers) == 2
    remove_layers(viewer, [layer])
    assert page.wipe.isHidden()


def test_a_single_image_is_compared_and_a_3d_view_gets_a_message(dock, viewer, raw, run, click):
    viewer.dims.ndisplay = 3
    click(dock.run_button)
    assert "show one in 2D" in dock.status.text()
    viewer.dims.ndisplay = 2
    remove_layers(viewer, list(viewer.layers))
    viewer.add_image(raw[5], name="one")
    viewer.fit_to_view()
    run(dock)
    shown = np.asarray(viewer.layers["one comparison"].data)
    assert shown[:, :20].min() < -128 < 128 < shown[:, -20:].max()
