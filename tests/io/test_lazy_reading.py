import pickle
import shutil
import subprocess
import sys

import h5py
import imageio.v3 as imageio
import mrcfile
import numpy as np
import pytest
import tensorstore
import tifffile
import zarr

from napari_emseg import InputError, read_volume, write_volume
from napari_emseg.core.threads import in_threads
from napari_emseg.io.volumes import stored

STACK = np.random.default_rng(0).integers(0, 2**16, (7, 40, 50), np.uint16)
BOXES = [np.s_[...], np.s_[3], np.s_[1:6, 15:33, 17:49], np.s_[::-2, 39, [4, 2]], np.s_[2:2]]


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("raw", data=STACK.T.astype(">u2"), chunks=(8, 8, 2))
        file["raw"].attrs["axes"] = "xyz"


def mrc(path):
    with mrcfile.new(path, STACK.astype(">u2")) as file:
        file.set_extended_header(np.zeros(100, np.uint8))


def slices(suffix):
    def save(path):
        path.mkdir()
        for z, section in enumerate(STACK):
            imageio.imwrite(path / f"{z}{suffix}", section)

    return save


def by_tensorstore(driver, data, **spec):
    def save(path):
        where = {"driver": driver, "kvstore": {"driver": "file", "path": str(path)}, **spec}
        store = tensorstore.open(where, create=True, shape=data.shape, dtype=data.dtype).result()
        store.write(data).result()

    return save


def tiff(data=STACK, **how):
    return lambda path: tifffile.imwrite(path, data, **how)


SAVERS = {
    "a.h5": hdf5,
    "flat.tif": tiff(byteorder=">", bigtiff=True),
    "imagej.tif": tiff(imagej=True, metadata={"axes": "ZYX"}),
    "strips.ome.tif": tiff(compression="lzw", rowsperstrip=6, metadata={"axes": "ZYX"}),
    "tiles.tif": tiff(compression="zlib", predictor=True, tile=(16, 32), byteorder=">"),
    "cubes.tif": tiff(compression="zlib", tile=(2, 16, 16), volumetric=True),
    "rgb.tif": tiff(np.stack([STACK] * 3, -1), compression="zlib", rowsperstrip=9),
    "planar.tif": tiff(
        np.stack([STACK] * 3, 1), photometric="rgb", planarconfig="separate", tile=(16, 16)
    ),
    "tiffs": slices(".tif"),
    "pngs": slices(".png"),
    "a.mrc": mrc,
    "a.npy": lambda path: np.save(path, np.asfortranarray(STACK)),
    "a.npz": lambda path: np.savez_compressed(path, raw=STACK),
    "v2.zarr": by_tensorstore("zarr", STACK, metadata={"chunks": [4, 32, 32], "dtype": ">u2"}),
    "shards.zarr": lambda path: zarr.create_array(
        path, data=STACK, chunks=(4, 32, 32), shards=(8, 64, 32)
    ),
    "a.n5": by_tensorstore("n5", STACK.T, metadata={"blockSize": [32, 32, 4]}),
    "precomputed": by_tensorstore("neuroglancer_precomputed", STACK.T[..., None]),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my files é")
    for name, save in SAVERS.items():
        save(folder / name)
    return folder


@pytest.mark.parametrize("name", SAVERS)
def test_every_way_of_saving_gives_the_same_voxels(saved, name):
    whole, lazy = read_volume(saved / name).data, read_volume(saved / name, lazy=True).data
    assert type(whole) is np.ndarray
    assert whole.flags.writeable
    assert np.array_equal(whole, STACK)
    assert isinstance(lazy, stored.StoredArray)
    for box, part in zip(BOXES, in_threads(lazy.__getitem__, BOXES), strict=True):
        assert part.dtype == lazy.dtype == np.uint16
        assert np.array_equal(part, STACK[box])


def test_pickles_are_small_and_serve_another_process_elsewhere(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(saved)
    arrays = [read_volume(name, lazy=True).data for name in SAVERS]
    expected = [str(array[2:5, 9:, 3].sum()) for array in arrays]
    assert max(len(pickle.dumps(array)) for array in arrays) < 1500
    program = (
        "import pickle, sys\nfor a in pickle.load(sys.stdin.buffer): print(a[2:5, 9:, 3].sum())"
    )
    run = subprocess.run(
        [sys.executable, "-c", program],
        input=pickle.dumps(arrays),
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        check=True,
    )
    assert run.stdout.decode().splitlines() == expected


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_that_is_gone_is_named(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    lazy = read_volume(path, lazy=True).data
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.raises(InputError, match=name):
        pickle.loads(pickle.dumps(lazy))[0]


def test_a_lazy_dataset_can_be_written_into_its_own_file(tmp_path):
    hdf5(path := tmp_path / "a.h5")
    volume = read_volume(path, lazy=True)
    write_volume(f"{path}:copy", volume)
    h5py.File(path, "a").close()  # which any handle left open would refuse
    assert np.array_equal(read_volume(f"{path}:copy").data, volume.data[...])
    write_volume(f"{path}:raw", STACK[:2], overwrite=True)
    with pytest.raises(InputError, match="has changed"):
        volume.data[0]


@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_a_terabyte_opens_at_once(tmp_path, name):
    layout = {"shape": (10_000,) * 3, "dtype": np.uint8, "chunks": (64,) * 3}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("raw", **layout)[9_000, 5, 7] = 3
    zarr.create_array(tmp_path / "a.zarr", **layout)[9_000, 5, 7] = 3
    assert read_volume(tmp_path / name, lazy=True).data[9_000, :10, :10].sum() == 3


def test_only_the_tiles_that_a_box_touches_are_decoded(tmp_path):
    SAVERS["tiles.tif"](path := tmp_path / "a.tif")
    with tifffile.TiffFile(path) as file:
        last = file.pages[0].dataoffsets[-1]
    with path.open("rb+") as file:
        file.seek(last)
        file.write(b"spoilt")
    lazy = read_volume(path, lazy=True).data
    assert np.array_equal(lazy[:, :32], STACK[:, :32])
    with pytest.raises(InputError, match=r"a\.tif is damaged"):
        lazy[0]


def test_colour_that_the_samples_missed_is_never_dropped(tmp_path, monkeypatch):
    coloured = np.stack([STACK] * 3, -1)
    coloured[0, 0, 0, 1] += 1
    np.save(tmp_path / "a.npy", coloured)
    assert read_volume(tmp_path / "a.npy").data.shape == (3, *STACK.shape)
    monkeypatch.setattr(stored, "_CHECKED_IN_FULL", 0)
    with pytest.raises(InputError, match="some colour"):
        read_volume(tmp_path / "a.npy")


def test_plain_formats_import_no_heavy_library(saved):
    program = (
        "import sys, napari_emseg; napari_emseg.read_volume(sys.argv[1])\n"
        "sys.exit(bool({'zarr', 'mrcfile', 'tensorstore'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program, saved / "tiles.tif"]).returncode == 0
