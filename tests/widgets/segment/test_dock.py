import copy

import numpy as np
import pytest
import torch
from helpers import NM10, CountingArray, quiet, same_partition
from qtpy.QtCore import Qt

from napari_emseg import Volume, read_volume, segment, write_volume
from napari_emseg.boundaries import devices
from napari_emseg.core import memory
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.segment import trial as trials

CROP = np.s_[:24, :64, :72]


def headless(raw, **options):
    return segment(raw, voxel_size=NM10, progress=quiet, **options)


def test_the_button_says_what_is_missing_until_an_image_arrives(viewer, open_dock, raw):
    dock = open_dock("Segment")
    assert not dock.run_button.isEnabled()
    assert "open an EM image" in dock.run_button.text()
    viewer.add_image(raw)
    assert dock.run_button.isEnabled()


def test_one_click_gives_the_headless_result_in_the_sources_place(
    viewer, raw_layer, open_dock, run
):
    dock = open_dock("Segment")
    run(dock)
    run(dock)
    assert [layer.name for layer in viewer.layers] == ["em", "em boundaries", "em neurons"]
    assert viewer.dims.axis_labels == ("z", "y", "x")
    assert same_partition(np.asarray(viewer.layers[-1].data), headless(raw_layer.data))
    for layer in viewer.layers:
        assert (*layer.scale, *layer.translate) == (10, 10, 10, 50, 20, 0)
        assert layer.units == raw_layer.units


@pytest.mark.parametrize("method", ["mean", "standard", "delayed"])
def test_the_slider_ends_on_exactly_the_headless_result(raw_layer, open_dock, run, wait, method):
    dock = open_dock("Segment")
    dock.options.show({"method": method})
    run(dock)
    for ticks in ([95, 85], [40, 30, 5]):
        for tick in ticks:
            dock.threshold.slider.setValue(tick)
            assert ("Preview" in dock.threshold.summary.text()) == (not dock.neurons.exact)
        wait(lambda: dock.neurons.exact)
        expected = headless(raw_layer.data, method=method, threshold=ticks[-1] / 100)
        assert same_partition(np.asarray(dock.neurons.layer.data), expected)
        assert dock.threshold.summary.text().startswith(f"{expected.max()} neurons ({method}")


def test_keys_on_the_slider_redraw_the_slice(raw_layer, open_dock, run, wait, qtbot):
    dock = open_dock("Segment")
    run(dock)
    qtbot.keyClick(dock.threshold.slider, Qt.Key.Key_End)
    wait(lambda: dock.neurons.exact)
    assert len(np.unique(dock.neurons.layer._slice.image.raw)) == 1


def test_a_single_section(viewer, raw, open_dock, run):
    viewer.add_image(raw[5], scale=(10, 10), units="nm")
    run(open_dock("Segment"))
    assert same_partition(np.asarray(viewer.layers[-1].data), headless(raw[5]))


def test_micrometres_are_understood_and_a_typed_size_wins(viewer, raw, open_dock, run):
    viewer.add_image(raw[:12], scale=(0.01,) * 3, units=("um",) * 3)
    dock = open_dock("Segment")
    run(dock)
    assert dock.notices.text() == ""
    dock.voxel_size.setText("20, 10, 10")
    run(dock)
    assert "sections are thick" in dock.notices.text()


def test_bad_input_is_a_plain_line_and_leaves_no_layer(viewer, open_dock, run):
    viewer.add_image(np.where(np.eye(30), np.nan, 1), name="<b>x</b>")
    dock = open_dock("Segment")
    run(dock)
    assert "NaN" in dock.status.text()
    assert dock.status.textFormat() == Qt.TextFormat.PlainText
    assert len(viewer.layers) == 1


def test_saving_and_duplicating_give_what_is_shown(
    raw_layer, open_dock, run, wait, tmp_path, monkeypatch
):
    dock = open_dock("Segment")
    run(dock)
    dock.threshold.slider.setValue(10)
    wait(lambda: dock.neurons.exact)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "n.tif"))
    run(dock, dock.result_buttons.save)
    saved, shown = read_volume(tmp_path / "n.tif"), dock.neurons.layer.data
    assert np.array_equal(saved.data, shown)
    assert (saved.voxel_size, saved.offset) == (NM10, (50, 20, 0))
    assert np.array_equal(copy.deepcopy(shown), saved.data)


def test_a_trial_reads_only_the_view_and_lies_over_it(viewer, raw, open_dock, run, qtbot):
    huge = CountingArray((10_000, 300, 300), raw)
    place = {"scale": NM10, "translate": (50, 20, 0), "units": ("nm",) * 3}
    layer = viewer.add_image(huge, contrast_limits=(0, 255), **place)
    dock = open_dock("Segment")
    qtbot.wait(50)
    go_to(viewer, layer, (5000, 150, 200), span=24)
    run(dock, dock.try_button)
    trial = viewer.layers[-1]
    corner = np.rint(layer.world_to_data(trial.data_to_world((0, 0, 0)))).astype(int)
    assert np.abs(corner + np.array(trial.data.shape) / 2 - (5000, 150, 200)).max() <= 1
    assert huge.voxels_read < 2_000_000
    part = huge[tuple(map(slice, corner, corner + trial.data.shape))]
    assert np.array_equal(trial.data, headless(part))


def test_a_large_volume_goes_by_blocks_into_the_proofread_dock(
    viewer, raw, open_dock, run, qtbot, monkeypatch, tmp_path
):
    monkeypatch.setattr(memory, "_COMFORTABLE_SHARE", 0)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "large"))
    viewer.add_image(raw[:16, :48, :48], scale=NM10, units=("nm",) * 3)
    dock = open_dock("Segment")
    qtbot.wait(50)
    assert "by blocks" in dock.by_blocks.text()
    run(dock)
    assert open_dock("Proofread").panel.session.layer is viewer.layers[1]
    assert len(np.unique(viewer.layers[1].data[8])) > 1
    assert [path.name for path in tmp_path.iterdir()] == ["large.emseg"]


@pytest.mark.filterwarnings("ignore::napari_emseg.InputWarning")
def test_it_names_the_device_and_says_why_a_gpu_was_passed_over(
    raw_layer, open_dock, run, monkeypatch
):
    gpu = torch.device("meta")
    monkeypatch.setattr(devices, "present_gpus", lambda: [gpu])
    monkeypatch.setattr(devices, "_verdicts", {gpu: devices.Verdict(False, False, "is too old")})
    dock = open_dock("Segment")
    assert not dock.device.text()
    run(dock)
    assert dock.device.text() == "Device: the CPU"
    assert "is too old, so the CPU is used" in dock.notices.text()


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_large_volume_shows_the_section_on_screen_first(
    viewer, raw_layer, open_dock, run, monkeypatch, cancelled
):
    monkeypatch.setattr(trials, "_MOST_VOXELS", 1)
    dock, seen = open_dock("Segment"), []

    def look(report):
        if "em first look" in viewer.layers and not seen:
            seen.append(([layer.name for layer in viewer.layers], viewer.layers[-1]))
            if cancelled:
                dock.cancel()

    dock.runner.reported.connect(look)
    run(dock)
    ((names, layer),) = seen
    assert names == ["em", "em first look"]
    section = round(layer.world_to_data(viewer.dims.point)[0])
    assert 0 < section < len(layer.data) < len(raw_layer.data)
    assert len(np.unique(layer.data[section])) > 3
    left = [layer.name for layer in viewer.layers[1:]]
    assert left == ([] if cancelled else ["em boundaries", "em neurons"])


def test_neurons_are_not_saved_over_their_image(viewer, raw, open_dock, run, tmp_path, monkeypatch):
    write_volume(path := tmp_path / "em.tif", Volume(raw[:8, :48, :48], NM10))
    before = path.read_bytes()
    viewer.open(path, plugin="napari-emseg")
    run(dock := open_dock("Segment"))
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(path))
    run(dock, dock.result_buttons.save)
    assert "is the input" in dock.status.text()
    assert path.read_bytes() == before
