"""Files laid out as other programs, and the formats' specifications, have them."""

import json
import shutil

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from helpers import by_tensorstore, cells

from napari_emseg import InputError, read_volume, write_volume
from napari_emseg.io.volumes.access import open_contents
from napari_emseg.io.volumes.kinds import looks_like_labels

STACK = np.random.default_rng(0).integers(0, 256, (6, 20, 30), np.uint8)
PLACE = (40, 5, 4), (80, 10, 12)


def found(name):
    volume = read_volume(name)
    assert np.array_equal(volume.data, STACK)
    return volume.voxel_size, volume.offset


def test_cremi(tmp_path):
    with h5py.File(tmp_path / "a.hdf", "w") as file:
        ids = file.create_dataset("volumes/labels/neuron_ids", data=STACK)
        ids.attrs.update(resolution=PLACE[0], offset=PLACE[1])
        file["annotations/locations"] = np.zeros((5, 3))
    assert found(tmp_path / "a.hdf") == PLACE


def test_neuroproofs_supervoxels_become_bodies(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["stack"] = STACK.astype(np.int32) + 1
        file["transforms"] = [(n + 1, n // 3 + 2**40) for n in reversed(range(256))]
    assert np.array_equal(read_volume(path).data, STACK.astype(int) // 3 + 2**40)
    assert read_volume(f"{path}:stack").data.max() == 256
    with h5py.File(path, "a") as file:
        file["stack"][0, 0, 0] = 999
    with pytest.raises(InputError, match="no body for supervoxel 999"):
        read_volume(path)


def test_an_hdf5_filter_that_is_not_installed_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        how = {"chunks": STACK.shape, "compression": 32001, "allow_unknown_filter": True}
        stored = file.create_dataset("raw", STACK.shape, STACK.dtype, **how)
        stored.id.write_direct_chunk((0, 0, 0), b"blosc")
    with pytest.raises(InputError, match="filter 32001, which is not installed"):
        read_volume(tmp_path / "a.h5")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_of_five_axes_in_micrometres_with_a_transform_over_all_scales(tmp_path, version):
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]

    def steps(scale, shift):
        return [
            {"type": "scale", "scale": [1, 1, *scale]},
            {"type": "translation", "translation": [0, 0, *shift]},
        ]

    datasets = [
        {
            "path": f"s{i}/image",
            "coordinateTransformations": steps((40, 5 << i, 4 << i), (80, 0, 0)),
        }
        for i in range(3)
    ]
    overall = steps((0.001,) * 3, (0, 0.01, 0.012))
    ome = {
        "multiscales": [{"axes": axes, "datasets": datasets, "coordinateTransformations": overall}]
    }
    attributes = ome if version == 2 else {"ome": ome | {"version": "0.5"}}
    root = zarr.create_group(
        path := tmp_path / "a.zarr", zarr_format=version, attributes=attributes
    )
    for i in range(3):
        root.create_array(f"s{i}/image", data=STACK[None, None, :, :: 1 << i, :: 1 << i])
    assert found(path) == PLACE
    assert read_volume(f"{path}:s1/image").voxel_size == (40, 10, 8)
    assert len(open_contents(path).levels) == 3
    shutil.rmtree(path / "s2")
    assert found(path) == PLACE


def test_plain_zarr_with_funlibs_attributes(tmp_path):
    attributes = {"voxel_size": PLACE[0], "offset": PLACE[1], "axis_names": ["c^", *"zyx"]}
    zarr.create_array(tmp_path / "a.zarr", name="raw", data=STACK[None], attributes=attributes)
    assert found(tmp_path / "a.zarr") == PLACE


def test_n5_lists_x_first(tmp_path):
    size = {"pixelResolution": {"dimensions": [0.004, 0.005, 0.04], "unit": "um"}}
    metadata = size | {"offset": [0.012, 0.01, 0.08]}
    by_tensorstore(tmp_path / "a.n5/raw/s0", "n5", STACK.T, metadata=metadata)
    assert found(tmp_path / "a.n5") == PLACE


def test_precomputed_counts_its_offset_in_voxels(tmp_path, monkeypatch):
    scale = {"resolution": [4, 5, 40], "encoding": "compressed_segmentation"}
    ids = STACK.T[..., None].astype("u8")
    by_tensorstore(tmp_path, "neuroglancer_precomputed", ids, [3, 2, 2, 0], scale_metadata=scale)
    assert found(tmp_path) == PLACE


def test_an_mrc_map_with_permuted_axes_and_starts(tmp_path):
    with mrcfile.new(tmp_path / "a.map", STACK.transpose(2, 0, 1).astype(np.float32)) as file:
        header = file.header
        header.mapc, header.mapr, header.maps = 2, 3, 1
        header.nxstart, header.nystart, header.nzstart = 2, 2, 3
        header.mx, header.my, header.mz, header.cella = 30, 20, 6, (1200, 1000, 2400)
    assert found(tmp_path / "a.map") == PLACE


def test_imods_unsigned_bytes(tmp_path):
    mrcfile.write(path := tmp_path / "a.st", STACK.view(np.int8))
    with path.open("rb+") as file:
        file.seek(152)
        file.write(b"IMOD\0\0\0\0")
    assert found(path) == (None, (0, 0, 0))


def test_imagejs_slices_give_no_thickness_and_none_is_made_up(tmp_path):
    for z, section in enumerate(STACK):
        how = {"imagej": True, "resolution": (0.25, 0.25), "metadata": {"unit": "nm"}}
        tifffile.imwrite(tmp_path / f"{z}.tif", section, **how)
    assert found(tmp_path)[0] is None
    assert read_volume(tmp_path / "0.tif").voxel_size == (4, 4, 4)


@pytest.mark.parametrize("metadata", [None, {}])
def test_a_page_of_another_size_is_named_and_a_thumbnail_passed_over(tmp_path, metadata):
    for name, extra in (("odd.tif", STACK[0, :19]), ("thumbnail.tif", STACK[0, ::4, ::4])):
        with tifffile.TiffWriter(tmp_path / name) as file:
            for page in (*STACK, extra):
                file.write(page, metadata=metadata)
    assert found(tmp_path / "thumbnail.tif")[0] is None
    with pytest.raises(InputError, match=r"odd\.tif holds .* and also 19 x 30"):
        read_volume(tmp_path / "odd.tif")


@pytest.mark.parametrize("name", ["a.mrc", "a.npy", "a.npz"])
def test_a_file_cut_short_is_named(tmp_path, name):
    save = {"a.mrc": mrcfile.write, "a.npy": np.save, "a.npz": np.savez}[name]
    save(path := tmp_path / name, STACK)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match=f"{name} is damaged"):
        read_volume(path, lazy=True)


@pytest.mark.parametrize("name", ["a.tif", "a.mrc"])
def test_a_file_rewritten_under_a_lazy_array_gives_no_noise(tmp_path, name):
    write_volume(tmp_path / name, STACK)
    lazy = read_volume(tmp_path / name, lazy=True).data
    write_volume(tmp_path / name, np.tile(STACK, 2), overwrite=True)
    with pytest.raises(InputError, match="has changed"):
        lazy[1]


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", STACK.astype(object))
    with pytest.raises(InputError, match="holds object values"):
        read_volume(tmp_path / "a.npy")
    zarr.create_array(tmp_path / "a.zarr", data=STACK, zarr_format=2)
    layout = tmp_path / "a.zarr/.zarray"
    layout.write_text(json.dumps(json.loads(layout.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="packed with pickle"):
        read_volume(tmp_path / "a.zarr")


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_labels_are_told_from_images_by_their_values(dtype):
    ids = cells(STACK.shape, 5, 0).astype(dtype)
    assert looks_like_labels(ids, "a")
    assert not looks_like_labels(ids, "boundaries")
    assert not looks_like_labels(STACK.astype(dtype), "neuron")
    assert looks_like_labels(STACK.astype(dtype), "a labels") == (dtype != "f4")


@pytest.mark.parametrize(("named", "dtype"), [(None, "u2"), ("uint16", "u2"), ("int16", "i2")])
def test_big_data_viewer_keeps_unsigned_greys_in_int16(tmp_path, named, dtype):
    greys = (STACK.astype("u2") * 257).view(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t00000/s00/0/cells"] = greys.view("i2")
        file["s00/resolutions"], file["s00/subdivisions"] = np.ones((1, 3)), np.full((1, 3), 16)
        if named:
            file["s00"].attrs["dataType"] = named
    assert greys.view("i2").min() < 0
    assert np.array_equal(read_volume(tmp_path / "a.h5").data, greys)
