import json
from pathlib import Path

import h5py
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from helpers import real_data

from napari_emseg import InputError, read_volume
from napari_emseg.io.volumes.access import split_name

STACK = np.random.default_rng(0).integers(0, 256, (12, 40, 50), np.uint8)


def hdf5(path, data, **attributes):
    with h5py.File(path, "a") as file:
        file.create_dataset("raw", data=data).attrs.update(attributes)
    return path


@pytest.fixture
def folder(tmp_path):
    for z, section in enumerate(STACK, 1):
        tifffile.imwrite(tmp_path / f"{z}.{'TIF' if z % 2 else 'tif'}", section)
    for clutter in ("Thumbs.db", "._1.tif", ".DS_Store", "notes.txt"):
        (tmp_path / clutter).write_bytes(b"clutter")
    return tmp_path


@pytest.mark.parametrize(
    ("name", "path", "dataset"),
    [
        (r"C:\my data\é.h5:volumes/raw", r"C:\my data\é.h5", "volumes/raw"),
        (r"C:\data\a.H5", r"C:\data\a.H5", None),
        (r"D:\é b.zarr\:labels/x", r"D:\é b.zarr", "labels/x"),
        ("12:30 run/a.tif", "12:30 run/a.tif", None),
        ("a.hdf5:/x:y", "a.hdf5", "/x:y"),
    ],
)
def test_names(name, path, dataset):
    assert split_name(name) == (Path(path), dataset)


def test_slices_come_in_numeric_order_without_clutter(folder):
    assert np.array_equal(read_volume(folder).data, STACK)


def test_png_slices_that_are_grey_saved_as_rgb(tmp_path):
    for z, section in enumerate(STACK):
        imageio.imwrite(tmp_path / f"run2_z{z * 2}.png", np.dstack([section] * 3))
    assert np.array_equal(read_volume(tmp_path).data, STACK)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: (f / "6.tif").unlink(), r"missing between .*5\.TIF and 7\.TIF"),
        (lambda f: tifffile.imwrite(f / "6.tif", STACK[0, :30]), r"6\.tif is 1 x 30 x 50"),
        (
            lambda f: (f / "6.tif").write_bytes((f / "6.tif").read_bytes()[:900]),
            r"6\.tif is damaged",
        ),
        (lambda f: tifffile.imwrite(f / "06.tif", STACK[0]), "have the same number"),
        (lambda f: tifffile.imwrite(f / "overview.tif", STACK[0]), r"overview\.tif is not named"),
    ],
)
def test_a_faulty_slice_is_named(folder, spoil, message):
    spoil(folder)
    with pytest.raises(InputError, match=message):
        read_volume(folder)


@pytest.mark.parametrize(
    "how", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}, {"compression": "lzw"}]
)
@pytest.mark.parametrize("share", [0.001, 0.3, 0.6])
def test_a_truncated_tiff_is_never_read_as_a_shorter_stack(tmp_path, how, share):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, STACK, **how)
    assert np.array_equal(read_volume(path).data, STACK)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match=r"cut\.tif"):
        read_volume(path)


def test_a_truncated_hdf5_file_is_named(tmp_path):
    path = hdf5(tmp_path / "cut.h5", STACK)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"cut\.h5 is damaged"):
        read_volume(path)


def test_a_tiff_written_page_by_page(tmp_path):
    for section in STACK:
        tifffile.imwrite(tmp_path / "a.tif", section, append=True)
    assert np.array_equal(read_volume(tmp_path / "a.tif").data, STACK)


@pytest.mark.parametrize(
    ("data", "how", "expected"),
    [
        (np.stack([STACK] * 3, -1), {"photometric": "rgb"}, STACK),
        (STACK[:3], {"photometric": "rgb", "planarconfig": "separate"}, STACK[:3]),
        (STACK[None, None], {}, STACK),
        (STACK, {"imagej": True, "metadata": {"axes": "TYX"}}, STACK),
        (STACK.astype(">u2"), {"byteorder": ">"}, STACK),
    ],
)
def test_tiff_layouts(tmp_path, data, how, expected):
    tifffile.imwrite(tmp_path / "a.tif", data, **how)
    assert np.array_equal(read_volume(tmp_path / "a.tif").data, expected)


@pytest.mark.parametrize(("unit", "per_nm"), [("nm", 1), ("micron", 1e-3), ("\\u00C5", 10)])
def test_imagej_voxel_size_and_origin(tmp_path, unit, per_nm):
    metadata = {"axes": "ZYX", "spacing": 40 * per_nm, "unit": unit, "xorigin": -5}
    resolution = (1 / (4 * per_nm), 1 / (5 * per_nm))
    tifffile.imwrite(
        tmp_path / "a.tif", STACK, imagej=True, resolution=resolution, metadata=metadata
    )
    volume = read_volume(tmp_path / "a.tif")
    assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (0, 0, 20))


@pytest.mark.parametrize(("unit", "per_nm"), [("nm", 1), ("µm", 1e-3), ("Å", 10)])
def test_ome_and_hdf5_voxel_size(tmp_path, unit, per_nm):
    size = np.array([40, 5, 4]) * per_nm
    metadata = {"axes": "ZYX"}
    for axis, length in zip("ZYX", size.tolist(), strict=True):
        metadata |= {f"PhysicalSize{axis}": length, f"PhysicalSize{axis}Unit": unit}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    assert read_volume(tmp_path / "a.ome.tif").voxel_size == (40, 5, 4)
    volume = read_volume(
        hdf5(tmp_path / "a.h5", STACK, resolution=size, offset=2 * size, unit=unit)
    )
    assert (volume.voxel_size, volume.offset) == ((40, 5, 4), (80, 10, 8))


def test_print_resolution_is_no_voxel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, resolution=(72, 72))
    assert read_volume(tmp_path / "a.tif").voxel_size is None


def test_axistags_order_the_data_and_the_voxel_size(tmp_path):
    tags = json.dumps({"axes": [{"key": key} for key in "txyzc"]})
    path = hdf5(tmp_path / "a.h5", STACK.T[None, ..., None], axistags=tags, resolution=[4, 5, 40])
    volume = read_volume(path)
    assert np.array_equal(volume.data, STACK)
    assert volume.voxel_size == (40, 5, 4)


@pytest.mark.parametrize(
    ("stored", "shape"), [((3, 40, 50), (3, 40, 50)), ((1, 1, 7, 40, 50), (7, 40, 50))]
)
def test_plain_shapes(tmp_path, stored, shape):
    assert read_volume(hdf5(tmp_path / "a.h5", np.resize(STACK, stored))).data.shape == shape


def test_an_ambiguous_shape_lists_the_choices(tmp_path):
    path = hdf5(tmp_path / "a.h5", np.resize(STACK, (40, 50, 3)))
    with pytest.raises(InputError, match="`axes='zyx'` or `axes='yxc'`"):
        read_volume(path)
    assert read_volume(path, axes="yxz").data.shape == (3, 40, 50)


@pytest.mark.parametrize("suffix", ["", ":nope", ":group"])
def test_datasets_are_listed_when_the_name_does_not_settle_it(tmp_path, suffix):
    with h5py.File(hdf5(tmp_path / "a.h5", STACK), "a") as file:
        file["group/labels"], file["note"] = STACK, "text"
    with pytest.raises(InputError, match=r"one of group/labels, raw$"):
        read_volume(f"{tmp_path}/a.h5{suffix}")


def test_a_terabyte_dataset_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("raw", (10_000,) * 3, np.uint8, chunks=(64,) * 3)
    with pytest.raises(InputError, match=r"needs about 1,000\.0 GB"):
        read_volume(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("ilastik-probabilities.h5", (2, 50, 60, 55)),
        ("multi-channel-z-series.ome.tif", (3, 5, 167, 439)),
        ("test-gt.lzf.h5", (50, 100, 200)),
    ],
)
def test_files_as_other_programs_wrote_them(name, shape):
    assert read_volume(real_data(f"formats/{name}")).data.shape == shape
