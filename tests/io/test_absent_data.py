"""Voxels that cannot be found are read from where they are, refused, or named; never just 0."""

import bz2
import gzip
import json
import lzma
import shutil

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from helpers import by_tensorstore

from napari_emseg import InputError, InputWarning, Volume, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.io.volumes import streaming
from napari_emseg.io.volumes.absent_chunks import files_under

pytestmark = pytest.mark.filterwarnings("error::napari_emseg.InputWarning")
STACK = np.random.default_rng(0).integers(1, 256, (6, 20, 30), np.uint8)
NESTED = {"name": "v2", "separator": "/"}


def precomputed(path, data=STACK, **scale):
    scale = {"resolution": [4, 4, 40], "chunk_size": [16, 20, 3], "encoding": "raw"} | scale
    spec = {"scale_metadata": scale}
    by_tensorstore(path, "neuroglancer_precomputed", data.T[..., None], [-7, 2, 0, 0], **spec)


@pytest.fixture(params=["zarr 2", "zarr 3", "zarr shards", "n5", "precomputed", "shards"])
def store(request, tmp_path):
    """A store, and its four files of voxels."""
    path = tmp_path / "store"
    if request.param == "n5":
        by_tensorstore(path, "n5", STACK.T, metadata={"blockSize": [16, 20, 3]})
    elif request.param == "precomputed":
        precomputed(path)
    elif request.param == "shards":
        bits = {"preshift_bits": 0, "minishard_bits": 0, "shard_bits": 2, "hash": "identity"}
        precomputed(path, sharding={"@type": "neuroglancer_uint64_sharded_v1", **bits})
    elif request.param == "zarr shards":
        zarr.create_array(path, data=STACK, chunks=(3, 10, 8), shards=(3, 20, 16))
    else:
        zarr.create_array(path, data=STACK, chunks=(3, 20, 16), zarr_format=int(request.param[-1]))
    assert np.array_equal(read_volume(path).data, STACK)
    return path, [path / name for name in files_under(path) if name != "info"]


def test_absent_chunks_are_counted(store, capsys):
    path, chunks = store
    chunks[0].unlink()
    with pytest.warns(InputWarning, match="lacks 1 of its 4 chunks"):
        read_volume(path)
    for chunk in chunks[1:]:
        chunk.unlink()
    with pytest.raises(InputError, match="no voxels stored"):
        read_volume(path)
    assert main(["convert", str(path), str(path.with_name("a.h5"))]) == 0
    assert "has no voxels stored" in capsys.readouterr().err


def test_chunks_under_other_names_are_refused(store):
    path, chunks = store
    for chunk in chunks:
        chunk.rename(chunk.with_name(f".{chunk.name}.icloud"))
    with pytest.raises(InputError, match="no chunk by the name"):
        read_volume(path, lazy=True)


def test_a_store_that_goes_away(store):
    lazy = read_volume(store[0], lazy=True).data
    shutil.rmtree(store[0])
    with pytest.raises(InputError, match="no longer there"):
        lazy[0]


def test_a_link_to_nothing(tmp_path):
    zarr.create_array(tmp_path, data=STACK, chunks=(3, 20, 30), zarr_format=2)
    (tmp_path / "1.0.0").unlink()
    (tmp_path / "1.0.0").symlink_to("elsewhere")
    with pytest.raises(InputError, match="link to a file that is missing"):
        read_volume(tmp_path)


def test_nested_chunks_that_the_metadata_omits_or_denies(tmp_path):
    how = {"chunks": (3, 20, 16), "zarr_format": 2, "chunk_key_encoding": NESTED}
    zarr.create_array(tmp_path, data=STACK, **how)
    layout = json.loads((tmp_path / ".zarray").read_text())
    del layout["dimension_separator"]
    (tmp_path / ".zarray").write_text(json.dumps(layout))
    assert np.array_equal(read_volume(tmp_path).data, STACK)
    (tmp_path / ".zarray").write_text(json.dumps(layout | {"dimension_separator": "."}))
    with pytest.raises(InputError, match="no chunk by the name"):
        read_volume(tmp_path)


@pytest.mark.parametrize("name", ["a.zarr", "a.h5", "a.tif"])
def test_our_own_blank_volumes_lack_nothing(tmp_path, name):
    write_volume(tmp_path / name, 0 * STACK)
    assert not read_volume(tmp_path / name).data.any()


@pytest.mark.parametrize("encoding", ["raw", "compressed_segmentation"])
@pytest.mark.parametrize(
    ("suffix", "pack"),
    [
        (".gz", gzip.compress),
        ("", gzip.compress),
        (".bz2", bz2.compress),
        (".xz", lzma.compress),
        (".br", imagecodecs.brotli_encode),
        (".zstd", imagecodecs.zstd_encode),
    ],
)
def test_precomputed_chunks_of_which_some_are_zipped(tmp_path, encoding, suffix, pack):
    precomputed(tmp_path, STACK.astype("u4"), encoding=encoding)
    for chunk in sorted(tmp_path.glob("*/*"))[1:]:
        packed = pack(chunk.read_bytes())
        chunk.unlink()
        (last := chunk.with_name(chunk.name + suffix)).write_bytes(packed)
    lazy = read_volume(tmp_path, lazy=True).data
    assert np.array_equal(lazy, STACK)
    assert np.array_equal(lazy[2:5, 3:, 15:17], STACK[2:5, 3:, 15:17])
    last.write_bytes(packed[:200])
    with pytest.raises(InputError, match="damaged"):
        read_volume(tmp_path)


def test_a_virtual_hdf5_dataset_needs_its_sources(tmp_path):
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for z in (0, 3):
        write_volume(tmp_path / f"{z}.h5", STACK[z : z + 3])
        layout[z : z + 3] = h5py.VirtualSource(f"{z}.h5", "data", (3, 20, 30))
    with h5py.File(path := tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("raw", layout)
    lazy = read_volume(path, lazy=True).data
    assert np.array_equal(lazy, STACK)
    (tmp_path / "3.h5").unlink()
    for read in (lambda: lazy[4], lambda: read_volume(path)):
        with pytest.raises(InputError, match=r"3\.h5, which is missing"):
            read()
    for dataset, data in (("other", STACK[3:]), ("data", STACK[4:])):
        write_volume(tmp_path / "3.h5", data, dataset=dataset)
        with pytest.raises(InputError, match=r"3\.h5:data, which is missing or cut short"):
            read_volume(path)


def test_hdf5_that_was_left_unwritten_or_points_elsewhere(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("half", STACK.shape, "u1", chunks=(3, 20, 30))[:3] = 1
        file.create_dataset("none", STACK.shape, "u1")
        file.create_dataset("apart", data=STACK, external=str(tmp_path / "raw.bin"))
        file["link"] = h5py.ExternalLink("gone.h5", "raw")
    with pytest.warns(InputWarning, match="lacks 1 of its 2 chunks"):
        read_volume(f"{path}:half")
    assert np.array_equal(read_volume(f"{path}:apart").data, STACK)
    (tmp_path / "raw.bin").write_bytes(STACK[:5].tobytes())
    for name, fault in {"none": "no voxels", "apart": "cut short", "link": "gone.h5"}.items():
        with pytest.raises(InputError, match=fault):
            read_volume(f"{path}:{name}")


def test_a_tiff_with_a_tile_left_out(tmp_path):
    tiles = iter([STACK[0, :16, :16], None])
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(16, 32), dtype="u1", tile=(16, 16))
    with pytest.warns(InputWarning, match="lacks 1 of its 2 strips or tiles"):
        read_volume(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("name", "chunk"), [("a.zarr", "0/c/0/0/1"), ("a.precomputed", "4_4_4/1.shard")]
)
def test_a_chunk_that_is_lost_from_our_own_output_is_refused(tmp_path, monkeypatch, name, chunk):
    monkeypatch.setattr(streaming, "BOX_BYTES", 2**20)
    blank = np.zeros((2, 3, 300), "u4")
    write_volume(tmp_path / name, Volume(blank, (4, 4, 4)))
    opened = read_volume(tmp_path / name, lazy=True).data
    assert np.array_equal(opened, blank)
    (tmp_path / name / chunk).unlink()
    assert not opened[..., :10].any()
    for read in (lambda: opened[0], lambda: read_volume(tmp_path / name, lazy=True)):
        with pytest.raises(InputError, match="is lost"):
            read()
