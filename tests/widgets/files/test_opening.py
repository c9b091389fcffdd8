import numpy as np
import pytest
from helpers import SAMPLE
from napari.layers import Image, Labels

from napari_emseg import InputError, Model, Volume, predict, read_volume, write_volume
from napari_emseg.widgets.files.layer_files import write_labels

PLUGIN = "napari-emseg"
CROP = np.s_[:16, :56, :56]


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
    dock = open_dock("Boundary classifiers")
    run(dock, dock.predict_button)
    viewer.layers.pop().save(str(tmp_path / "affinities.h5"), plugin=PLUGIN)
    expected = predict(raw_layer.data, voxel_size=raw_layer.scale)
    assert np.array_equal(read_volume(tmp_path / "affinities.h5").data, expected)
    viewer.open(tmp_path / "affinities.h5", plugin=PLUGIN)
    agglomerate = open_dock("Agglomeration")
    run(agglomerate)
    assert "as affinities" in agglomerate.notices.text()
    assert agglomerate.neurons.count > 10


def test_the_synthetic_sample_is_ready_to_train_and_evaluate_on(viewer, open_dock):
    raw, truth = viewer.open_sample(PLUGIN, "synthetic")
    dock = open_dock("Boundary classifiers")
    assert (dock.raw.layer, dock.learning.labels.layer) == (raw, truth)


def test_a_dropped_model_file_serves_the_docks_and_a_damaged_one_changes_nothing(
    viewer, open_dock, tmp_path
):
    dock, path = open_dock("Segment"), tmp_path / "mouse.emseg-model"
    path.write_text("not a model")
    with pytest.raises(InputError, match="model"):
        viewer.open(path, plugin="napari-emseg")
    assert dock.registry.model is Model.bundled()

    Model.bundled().save(path, overwrite=True)
    viewer.open(path, plugin="napari-emseg")

    assert dock.registry.name == "mouse"
    assert dock.registry.files[dock.registry.model] == str(path)
    assert not viewer.layers


def test_a_layer_is_not_saved_over_another_image_that_is_open(viewer, raw, truth, tmp_path):
    write_volume(path := tmp_path / "raw.tif", raw)
    (image,) = viewer.open(path, plugin=PLUGIN)
    with pytest.raises(InputError, match="is the input"):
        write_labels(str(path), *viewer.add_labels(truth).as_layer_data_tuple()[:2])
    image.scale, image.units = (30, 6, 6), ("nm",) * 3
    image.save(str(path), plugin=PLUGIN)
    assert np.array_equal(read_volume(path).data, raw)
    assert read_volume(path).voxel_size == (30, 6, 6)
