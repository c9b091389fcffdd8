"""What we write, opened by libraries that share no code with those that wrote it."""

import json
from xml.etree import ElementTree

import gemmi
import mrcfile
import numpy as np
import pyfive
import pytest
import tensorstore
import yaozarrs
import zarr
from helpers import cells
from PIL import Image, ImageSequence

from napari_emseg import InputError, Volume, read_volume, write_volume

PLACE = (40, 5, 4), (80, -10, 12)
IDS = cells((3, 140, 131), 9, 0) * 70_001
HUGE = np.array([2**24 + 1, 2**32 + 1, 2**53 + 1, 2**53 + 2, 2**63 + 5], np.uint64)[IDS % 5]
RAW = np.random.default_rng(0).integers(0, 256, IDS.shape, np.uint8)


def by_tensorstore(folder, driver="zarr3"):
    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(folder)}}
    return tensorstore.open(spec).result().read().result()


def test_hdf5(tmp_path):
    write_volume(f"{tmp_path}/a.h5:volumes/ids", Volume(HUGE, *PLACE))
    with pyfive.File(str(tmp_path / "a.h5")) as file:
        stored = file["volumes/ids"]
        assert np.array_equal(stored[:], HUGE)
        assert (tuple(stored.attrs["resolution"]), tuple(stored.attrs["offset"])) == PLACE


def test_ome_tiff(tmp_path):
    write_volume(tmp_path / "a.tif", Volume(IDS, *PLACE))
    with Image.open(tmp_path / "a.tif") as file:
        pixels = ElementTree.fromstring(file.tag_v2[270].encode("latin-1")).find(".//{*}Pixels")
        assert np.array_equal([np.asarray(page) for page in ImageSequence.Iterator(file)], IDS)
    for element, field, expected in zip(
        (pixels, pixels.find("{*}Plane")), ("PhysicalSize", "Position"), PLACE, strict=True
    ):
        assert tuple(float(element.get(field + axis)) for axis in "ZYX") == expected
        assert {element.get(f"{field}{axis}Unit") for axis in "ZYX"} == {"nm"}


@pytest.mark.parametrize("data", [RAW, IDS, IDS % 1000, RAW / 256])
def test_mrc(tmp_path, data):
    write_volume(path := tmp_path / "a.mrc", Volume(data, *PLACE))
    assert mrcfile.validate(path)
    found = gemmi.read_ccp4_map(str(path))
    assert np.array_equal(found.grid.array.T, data)
    assert found.grid.unit_cell.parameters[:3] == (131 * 40, 140 * 50, 3 * 400)
    assert [found.header_float(word) for word in (50, 51, 52)] == [120, -100, 800]
    back = read_volume(path)
    assert (back.voxel_size, back.offset) == PLACE


def test_mrc_refuses_ids_that_it_would_round(tmp_path):
    with pytest.raises(InputError, match="exact only up to 16,777,216"):
        write_volume(tmp_path / "a.mrc", HUGE)
    assert not list(tmp_path.iterdir())


def test_a_label_pyramid_has_only_real_ids_and_stays_in_place(tmp_path):
    write_volume(path := tmp_path / "a.zarr", Volume(HUGE, *PLACE))
    ome = json.loads((path / "zarr.json").read_text())["attributes"]["ome"]
    assert isinstance(yaozarrs.validate_ome_object(ome), yaozarrs.v05.LabelImage)
    levels = ome["multiscales"][0]["datasets"]
    assert np.array_equal(by_tensorstore(path / "0"), HUGE)
    assert len(levels) == 3
    for level, by in zip(levels, (1, 2, 4), strict=True):
        ids = by_tensorstore(path / level["path"])
        assert set(ids.flat) <= set(HUGE.flat)
        assert np.mean(ids == HUGE[:, ::by, ::by]) > 0.9
        scale, shift = level["coordinateTransformations"]
        assert scale["scale"] == [40, 5 * by, 4 * by]
        corner = np.subtract(shift["translation"], np.divide(scale["scale"], 2))
        assert corner.tolist() == [60, -12.5, 10]


@pytest.mark.parametrize(("version", "driver"), [(2, "zarr"), (3, "zarr3")])
def test_an_image_with_labels_is_valid_ome_zarr(tmp_path, version, driver):
    zarr.create_group(tmp_path / "a.zarr", zarr_format=version)
    write_volume(f"{tmp_path}/a.zarr:em", Volume(RAW, *PLACE))
    write_volume(f"{tmp_path}/a.zarr:em/labels/cells", Volume(IDS, *PLACE))
    image = tmp_path / "a.zarr" / "em"
    assert yaozarrs.validate_zarr_store(str(image)).ome_version() == f"0.{version + 2}"
    assert np.array_equal(by_tensorstore(image / "labels/cells/0", driver), IDS)
    means = RAW[:, :, :130].reshape(3, 70, 2, 65, 2).mean(axis=(2, 4))
    assert np.abs(by_tensorstore(image / "1", driver)[..., :65] - means).max() <= 0.5
    with pytest.raises(InputError, match="holds other volumes"):
        write_volume(f"{tmp_path}/a.zarr:em", RAW, overwrite=True)
