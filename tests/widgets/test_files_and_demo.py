import subprocess
import sys

import imageio.v3 as imageio
import numpy as np
import pytest
from helpers import SAMPLE
from napari.layers import Image, Labels

from napari_emseg import Volume, predict, read_volume, write_volume

PLUGIN = "napari-emseg"


def test_a_dropped_hdf5_file_opens_each_volume_as_its_kind(viewer):
    raw, labels = viewer.open(SAMPLE, plugin=PLUGIN)
    assert (type(raw), type(labels)) == (Image, Labels)
    assert (*labels.scale, str(labels.units[0])) == (10, 10, 10, "nanometer")


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "slices"])
def test_big_endian_labels_open_in_their_place_and_save_again(viewer, truth, tmp_path, name):
    write_volume(tmp_path / name, Volume(truth.astype(">u4"), (40, 4, 4), (80, 8, 0)))
    (layer,) = viewer.open(tmp_path / name, plugin=PLUGIN)
    assert layer.data.dtype == np.uint32
    layer.save(str(tmp_path / "again.tif"), plugin=PLUGIN)
    again = read_volume(tmp_path / "again.tif")
    assert np.array_equal(again.data, truth)
    assert (again.voxel_size, again.offset) == ((40, 4, 4), (80, 8, 0))


def test_saved_boundaries_are_the_affinities_and_serve_again(
    viewer, raw_layer, open_dock, run, tmp_path
):
    dock = open_dock("Boundaries")
    run(dock, dock.predict_button)
    viewer.layers.pop().save(str(tmp_path / "affinities.h5"), plugin=PLUGIN)
    expected = predict(raw_layer.data, voxel_size=raw_layer.scale)
    assert np.array_equal(read_volume(tmp_path / "affinities.h5").data, expected)
    viewer.open(tmp_path / "affinities.h5", plugin=PLUGIN)
    agglomerate = open_dock("Agglomerate")
    run(agglomerate)
    assert "as affinities" in agglomerate.notices.text()
    assert agglomerate.neurons.count > 10


def test_the_synthetic_sample_is_ready_to_train_and_evaluate_on(viewer, open_dock):
    raw, truth = viewer.open_sample(PLUGIN, "synthetic")
    dock = open_dock("Boundaries")
    assert (dock.raw.layer, dock.labels.layer) == (raw, truth)


def test_the_demo_saves_a_window_full_of_colours(tmp_path):
    command = ["demo", f"{SAMPLE}:raw", "--screenshot", tmp_path / "a.png"]
    subprocess.run([sys.executable, "-m", "napari_emseg", *command], check=True, timeout=600)
    picture = imageio.imread(tmp_path / "a.png")[..., :3].astype(int)
    height, width, _ = picture.shape
    canvas = picture[height // 4 : -height // 4, 2 * width // 5 : 3 * width // 5]
    assert np.mean(np.ptp(canvas, axis=-1) > 15) > 0.5
