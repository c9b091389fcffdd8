import shutil
from fnmatch import fnmatch

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from helpers import cells
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from npe2 import PluginManager, PluginManifest

from napari_emseg import InputError, Volume, read_volume, write_volume
from napari_emseg.io.volumes import registry
from napari_emseg.io.volumes.formats import pictures
from napari_emseg.io.volumes.stored import StoredArray
from napari_emseg.widgets.common.layers import stored_layers
from napari_emseg.widgets.common.layers.volumes import volume_of
from napari_emseg.widgets.files import layer_files

PLUGIN = "napari-emseg"
PLACE = (40, 4, 4), (80, 8, 0)
RAW = np.random.default_rng(0).integers(0, 256, (4, 80, 90), np.uint8)
IDS = cells(RAW.shape, 6, 0) * 70_000


@pytest.fixture
def model():
    """A viewer without its window, which is slow to open."""
    if PLUGIN not in PluginManager.instance():
        PluginManager.instance().register(PLUGIN)
    return ViewerModel()


@pytest.fixture
def boxes_read(monkeypatch):
    boxes, read = [], StoredArray.read
    monkeypatch.setattr(StoredArray, "read", lambda self, box: boxes.append(box) or read(self, box))
    return boxes


def test_the_manifest_offers_every_format():
    offered = PluginManifest.from_distribution(PLUGIN).contributions
    suffixes = {suffix for kind in registry.FORMATS for suffix in kind.suffixes}
    for suffix in suffixes - {*pictures.SUFFIXES}:
        assert any(fnmatch(f"a{suffix}", one) for one in offered.readers[0].filename_patterns)
    for writer in offered.writers:
        assert all(one.endswith(registry.WRITTEN_SUFFIXES) for one in writer.filename_extensions)


@pytest.mark.parametrize("name", ["a.h5", "a.ome.tif", "a.ome.zarr", "a.mrc", "a.nrrd", "a.nii.gz"])
@pytest.mark.parametrize(("kind", "data"), [(Image, RAW), (Labels, IDS)])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_saved_layer_opens_as_it_was(model, tmp_path, monkeypatch, name, kind, data, lazy):
    if lazy:
        monkeypatch.setattr(stored_layers, "LOADED_BYTES", 0)
    place = {"scale": (0.04, 0.004, 0.004), "translate": (0.08, 0.008, 0), "units": ("um",) * 3}
    kind(data, name="x", **place).save(str(tmp_path / name), plugin=PLUGIN)
    (layer,) = model.open(tmp_path / name, plugin=PLUGIN)
    volume = volume_of(layer)
    assert (type(layer), volume.voxel_size, volume.offset) == (kind, *PLACE)
    assert type(volume.data) is (StoredArray if lazy else np.ndarray)
    assert layer.multiscale == (lazy and kind is Image and name.endswith("zarr"))
    layer.save(str(tmp_path / "again.h5"), plugin=PLUGIN)
    assert np.array_equal(read_volume(tmp_path / "again.h5").data, data)


@pytest.mark.parametrize("lazy", [False, True])
def test_touching_huge_ids_are_picked_apart(model, tmp_path, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr(stored_layers, "LOADED_BYTES", 0)
    ids = np.array([2**24 + 1, 2**32 + 1, 2**53 + 1, 2**53 + 2, 2**63 + 5], np.uint64)
    write_volume(tmp_path / "a.zarr", np.broadcast_to(ids, (1, 70, 5)))
    (layer,) = model.open(tmp_path / "a.zarr", plugin=PLUGIN)
    assert [int(layer.get_value((0, 3, x))) for x in range(5)] == ids.tolist()


@pytest.mark.parametrize("shape", [(80, 90), (4, 80, 90)])
def test_grey_saved_from_a_layer_of_colours(model, tmp_path, shape):
    grey = np.resize(RAW, shape)
    Image(np.stack([grey] * 3, -1), rgb=True).save(str(tmp_path / "a.h5"), plugin=PLUGIN)
    assert np.array_equal(read_volume(tmp_path / "a.h5").data, grey.reshape(-1, 80, 90))


def test_an_image_with_its_labels_in_a_folder_of_any_name(model, tmp_path, monkeypatch):
    write_volume(tmp_path / "a.zarr", Volume(RAW, *PLACE))
    write_volume(f"{tmp_path}/a.zarr:labels/cells", Volume(IDS, *PLACE))
    shutil.move(tmp_path / "a.zarr", tmp_path / "b")
    monkeypatch.setattr(stored_layers, "_WIDE_SECTION", 0)
    image, labels = model.open(tmp_path / "b", plugin=PLUGIN)
    assert (image.name, labels.name, type(labels)) == ("b", "b labels/cells", Labels)
    assert (image.multiscale, labels.multiscale) == (True, True)
    assert np.array_equal(volume_of(labels).data, IDS)


def test_one_unclear_dataset_does_not_hold_back_the_rest(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"], file["unclear"] = RAW, RAW[:3].T
    monkeypatch.setattr(layer_files, "show_warning", (warned := []).append)
    assert [layer[1]["name"] for layer in layer_files.read_layers(tmp_path / "a.h5")] == ["a raw"]
    assert "emseg convert with --axes zyx or" in warned[0]
    assert layer_files.get_reader(str(tmp_path)) is None


def test_of_a_terabyte_only_the_chunks_on_screen_are_read_and_once(model, tmp_path, boxes_read):
    shape = (10**6, 500, 500)
    zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype="u4", chunks=(8, 256, 256))[17] = 5
    (layer,) = model.open(tmp_path / "a.zarr", plugin=PLUGIN)
    assert sum(box[0].stop - box[0].start for box in boxes_read) < 40
    boxes_read.clear()
    for z in (16, 18, 17):
        model.dims.set_current_step(0, z)
    assert [box[0] for box in boxes_read] == [slice(16, 24)]
    assert layer.get_value((17, 3, 3)) == 5
    with pytest.raises(InputError, match="Proofread dock"):
        layer.paint((17, 3, 3), 9)
    with pytest.raises(InputError, match="needs about"):
        np.asarray(layer.data)


def test_a_dock_segments_a_multiscale_layer_at_full_resolution(
    viewer, raw, open_dock, run, tmp_path, monkeypatch
):
    monkeypatch.setattr(stored_layers, "LOADED_BYTES", 0)
    write_volume(tmp_path / "a.zarr", Volume(crop := raw[:8, :70, :40], (10, 10, 10)))
    layer = viewer.add_layer(Layer.create(*layer_files.read_layers(tmp_path / "a.zarr")[0]))
    run(dock := open_dock("Segment"))
    assert layer.multiscale
    assert dock.neurons.layer.data.shape == crop.shape


@pytest.mark.parametrize("lazy", [False, True])
def test_coded_ids_open_as_labels_and_the_guess_is_shown(model, tmp_path, monkeypatch, lazy):
    monkeypatch.setattr(stored_layers, "LOADED_BYTES", 0 if lazy else 2**29)
    monkeypatch.setattr(layer_files, "show_warning", (shown := []).append)
    colours = np.stack([IDS >> 16, IDS >> 8 & 255, IDS & 255], -1).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", colours, photometric="rgb")
    small = (IDS // 70_000 * 40).astype(np.uint8)
    write_volume(tmp_path / "b.h5", small.view(np.int8))
    write_volume(tmp_path / "c.h5", RAW.view(np.int8))
    expected = {"a.tif": (Labels, IDS), "b.h5": (Labels, small), "c.h5": (Image, RAW.view(np.int8))}
    for name, (kind, data) in expected.items():
        (layer,) = model.open(tmp_path / name, plugin=PLUGIN)
        assert type(layer) is kind
        assert np.array_equal(layer.data[...], data)
    assert [words.split(",")[0] for words in shown] == [
        "a is in colour",
        "b data holds signed bytes",
    ]
