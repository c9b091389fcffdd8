import json
import shlex

import numpy as np
import pytest
from helpers import NM10
from loopback import serving
from qtpy.QtWidgets import QApplication

from napari_emseg import Volume, evaluate, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.io.volumes import addresses
from napari_emseg.widgets.common.layers import stored_layers
from napari_emseg.widgets.common.layers.volumes import file_of, volume_of


@pytest.fixture
def voxels(raw):
    return np.tile(raw[:32, :64, :64], (1, 3, 3))


@pytest.fixture
def server(tmp_path, monkeypatch, voxels):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(addresses, "FIRST_DELAY_S", 0.001)
    monkeypatch.chdir(tmp_path)
    write_volume("em.precomputed", Volume(voxels, NM10, (1000, 2000, 4000)), labels=False)
    with serving(tmp_path) as running:
        yield running


def type_into(qtbot, field, text):
    field.clear()
    qtbot.keyClicks(field, text)


def test_paste_draw_segment_and_copy(viewer, open_dock, server, voxels, run, click, wait):
    dock, public = open_dock("Segment"), f"{server.url}/em.precomputed"
    dock.address.expand()
    dock.address.field.setText(
        f"precomputed://{public}?s3cret".replace("//127", "//ann:hunter2@127")
    )
    run(dock, dock.address.button)
    whole = dock.raw.layer
    assert (whole.name, file_of(whole), whole.multiscale) == ("em.precomputed", public, True)

    click(dock.box.draw_button)
    for corners in ([(0, 0), (20, 20)], [(7.5, 63.5), (55.5, 87.5)]):
        viewer.layers["box"].add_rectangles(np.array(corners))
        viewer.layers["box"].events.data(value=None, action="added")  # as the mouse's release does
    assert len(viewer.layers["box"].data) == 1
    assert dock.box.field.text() == "103:127,208:256,464:488"
    assert dock.run_button.text() == "Segment the box"
    click(dock.run_button)
    wait(lambda: dock.neurons is not None and not dock.runner.busy)
    assert "box" not in viewer.layers
    assert np.array_equal(dock.raw.layer.data, voxels[3:27, 8:56, 64:88])
    neurons = volume_of(viewer.layers["em.precomputed box neurons"])
    assert (neurons.voxel_size, neurons.offset) == (NM10, (1030, 2080, 4640))

    server.asked.clear()
    run(dock, dock.copy_button)
    command = QApplication.clipboard().text()
    assert public in shlex.split(command)
    assert not server.asked
    shown = [command, dock.status.text(), dock.address.field.text()]
    shown += [f"{layer.name} {layer.metadata} {layer.source}" for layer in viewer.layers]
    assert not any(secret in text for text in shown for secret in ("hunter2", "s3cret"))
    assert main(shlex.split(command)[1:]) == 0
    again = read_volume("neurons.h5")
    assert again.offset == neurons.offset
    assert evaluate(again.data, neurons.data[...], label_check="skip").vi == 0


def test_a_typed_box_at_another_level_and_faults(viewer, open_dock, server, run, qtbot):
    dock = open_dock("Segment")
    dock.address.expand()
    dock.address.field.setText(f"{server.url}/em.precomputed")
    server.fault = lambda request: None if request.key.endswith("info") else 503
    run(dock, dock.address.button)
    assert "503" in dock.status.text()
    assert not viewer.layers
    server.fault = lambda request: None
    run(dock, dock.address.button)

    type_into(qtbot, dock.box.field, "0:16,208:256,464:488")
    assert "spans 100:132,200:392,400:592" in dock.box.size_note.text()
    assert dock.run_button.text() == "Segment: correct the box"
    type_into(qtbot, dock.box.field, "100:116,208:256,464:488")
    dock.box.level.setCurrentIndex(1)
    dock.box.level.activated.emit(1)
    assert dock.box.field.text() == "50:58,104:128,232:244"
    run(dock, dock.box.open_button)
    found = volume_of(dock.raw.layer)
    expected = read_volume("em.precomputed", box="50:58,104:128,232:244", level=1)
    assert (found.voxel_size, found.offset) == ((20, 20, 20), (1000, 2080, 4640))
    assert np.array_equal(found.data, expected.data)


def test_a_huge_volume_with_no_pyramid_is_not_fetched(viewer, open_dock, server, run, tmp_path):
    info = json.loads((file := tmp_path / "em.precomputed/info").read_text())
    info["scales"] = [info["scales"][0] | {"size": [20_000] * 3}]
    file.write_text(json.dumps(info))
    dock = open_dock("Segment")
    dock.address.expand()
    dock.address.field.setText(f"{server.url}/em.precomputed")
    run(dock, dock.address.button)
    assert "zoom in" in dock.notices.text()
    assert dock.run_button.text() == "Segment: draw a box"
    assert not server.chunks_asked()


def test_a_large_file_has_a_box_too(viewer, open_dock, run, qtbot, voxels, tmp_path, monkeypatch):
    monkeypatch.setattr(stored_layers, "LOADED_BYTES", 2**16)
    write_volume(tmp_path / "em.h5", Volume(voxels, NM10, (10, 20, 30)))
    dock = open_dock("Segment")
    assert not dock.box.isVisible()
    viewer.open(tmp_path / "em.h5", plugin="napari-emseg")
    type_into(qtbot, dock.box.field, "2:10,:20,30:50")
    run(dock, dock.box.open_button)
    assert np.array_equal(dock.raw.layer.data, voxels[2:10, :20, 30:50])
    assert volume_of(dock.raw.layer).offset == (30, 20, 330)


def test_browsing_fetches_only_the_sections_on_screen(viewer, server, raw):
    deep = Volume(np.tile(raw[:32, :64, :64], (12, 2, 2)), (40, 4, 4))
    write_volume("deep.zarr", deep, labels=False)
    (layer,) = viewer.open(f"{server.url}/deep.zarr", plugin="napari-emseg")
    viewer.dims.set_current_step(0, 200)
    viewer.screenshot(flash=False)
    assert layer.multiscale
    depth = layer.data[0].snapshot().chunks[0]
    assert {int(path.split("/")[-3]) for path in server.chunks_asked()} <= {
        0,
        191 // depth,
        200 // depth,
    }
