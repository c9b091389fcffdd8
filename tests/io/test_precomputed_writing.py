import json
import tracemalloc

import numpy as np
import pytest
import tensorstore

from napari_emseg import InputError, InputWarning, Volume, read_volume, write_volume
from napari_emseg.core.lazy import LazyArray
from napari_emseg.io.volumes import streaming


def scale_of(path, index):
    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{path}/"}
    return tensorstore.open(spec | {"scale_index": index}).result().T


@pytest.mark.parametrize("dtype", ["u1", ">i4", "u8", "f8"])
@pytest.mark.parametrize("shape", [(1, 9, 1), (3, 70, 17), (9, 10, 131)])
def test_ids_from_one_to_a_block_up_to_all_different(tmp_path, shape, dtype):
    most = 2 ** np.minimum(np.arange(shape[2]) // 8, 7 if dtype == "u1" else 12)
    ids = np.random.default_rng(0).integers(0, most + (shape[0] < 9), shape).astype(dtype)
    if dtype == "u8":
        ids += np.uint64(2**63 + 5)
    write_volume(tmp_path / "a.precomputed", Volume(ids, (30, 4.6, 4.6), (60, 0, -46)), labels=True)
    back = read_volume(tmp_path / "a.precomputed")
    assert np.array_equal(back.data, ids)
    assert back.voxel_size == (30, 4.6, 4.6)
    assert back.offset == pytest.approx((60, 0, -46))


@pytest.mark.parametrize("dtype", ["u4", "u8"])
def test_each_scale_lies_where_the_finest_does_whatever_the_offset(tmp_path, monkeypatch, dtype):
    def cells(start, shape, step):
        """Ids that are constant over cubes of 4, on a grid that starts at 0 nm."""
        z, y, x = np.indices(shape) + np.reshape(start, (3, 1, 1, 1))
        return np.iinfo(dtype).max - (
            (z * step // 4 * 50 + y * step // 4) * 99 + x * step // 4 + 9999
        ).astype(dtype)

    monkeypatch.setattr(streaming, "BOX_BYTES", 2**16)
    path, start = tmp_path / "a.precomputed", (-3, 7, 5)
    volume = Volume(cells(start, (9, 67, 200), 1), (8, 8, 8), tuple(8 * n for n in start))
    write_volume(path, volume, labels=True)
    scales = json.loads((path / "info").read_text())["scales"]
    assert [scale["resolution"] for scale in scales] == [[8] * 3, [16] * 3, [32] * 3]
    assert [scale["voxel_offset"] for scale in scales] == [[5, 7, -3], [2, 3, -2], [1, 1, -1]]
    assert [scale["size"] for scale in scales] == [[200, 67, 9], [101, 34, 5], [51, 18, 3]]
    for index in range(3):
        scale = scale_of(path, index)[0]
        assert np.array_equal(scale.read().result(), cells(scale.origin, scale.shape, 2**index))


def test_an_image_is_averaged_and_keeps_its_channels_and_thick_sections(tmp_path):
    image = np.random.default_rng(0).integers(0, 4000, (2, 3, 20, 130)).astype(">u2")
    with pytest.warns(InputWarning, match="whole voxels.* 0 x 1 x 0 nm became 0 x 0 x 0"):
        write_volume(tmp_path / "a.precomputed", Volume(image, (40, 4, 4), (0, 1, 0)))
    assert np.array_equal(scale_of(tmp_path / "a.precomputed", 0), image)
    mean = image.reshape(2, 3, 10, 2, 65, 2).mean((3, 5))
    assert np.array_equal(scale_of(tmp_path / "a.precomputed", 1), np.rint(mean))


def test_values_that_would_change_are_refused(tmp_path):
    for value, labels in ((-1, True), (0.5, True), (np.nan, True), (2**40, False)):
        with pytest.raises(InputError, match="cannot hold"):
            write_volume(tmp_path / "a.precomputed", np.full((2, 3, 4), value), labels=labels)
    assert not list(tmp_path.iterdir())


def test_only_a_folder_of_one_volume_is_replaced(tmp_path):
    path, ids = tmp_path / "a.precomputed", np.ones((2, 3, 4), "u4")
    path.mkdir()
    write_volume(path, ids)
    with pytest.raises(InputError, match="exists already"):
        write_volume(path, 2 * ids)
    write_volume(path, Volume(3 * ids, (5, 5, 5)), overwrite=True)
    assert {entry.name for entry in path.iterdir()} == {"info", "5_5_5"}
    (path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="no part of an earlier"):
        write_volume(path, ids, overwrite=True)
    assert np.array_equal(read_volume(path).data, 3 * ids)


def test_memory_does_not_grow_with_the_volume(tmp_path, monkeypatch):
    class Sevens(LazyArray):
        def read(self, box):
            return np.full([side.stop - side.start for side in box], 7, self.dtype)

    monkeypatch.setattr(streaming, "BOX_BYTES", 2**20)
    volume = Sevens((64, 256, 1024), "u8")
    tracemalloc.start()
    try:
        write_volume(tmp_path / "a.precomputed", volume, labels=True)
        assert tracemalloc.get_traced_memory()[1] < volume.size * 8 / 3
    finally:
        tracemalloc.stop()
    assert np.all(scale_of(tmp_path / "a.precomputed", 4).read().result() == 7)


@pytest.mark.parametrize("size", [None, (1, 1, 1)])
def test_no_voxel_size_is_told_from_one_of_1_nm(tmp_path, size):
    write_volume(tmp_path / "a.precomputed", Volume(np.ones((2, 3, 4), "u4"), size))
    assert read_volume(tmp_path / "a.precomputed").voxel_size == size


@pytest.mark.parametrize("labels", [True, False])
def test_chunks_go_into_shards_and_a_lost_one_is_named(tmp_path, monkeypatch, labels):
    monkeypatch.setattr(streaming, "BOX_BYTES", 8 * 64**3 * 4)
    path, voxels = tmp_path / "a.precomputed", np.zeros((70, 130, 300), "u4")
    voxels[::9, ::7, :200:5] = 3
    write_volume(path, Volume(voxels, (8, 8, 8), (24, -8, 800)), labels=labels)
    shards = sorted((path / "8_8_8").iterdir())
    assert [shard.suffix for shard in shards] == [".shard"] * 6  # of 30 chunks
    assert np.array_equal(scale_of(path, 0)[0], voxels)
    shards[-1].unlink()  # it is blank
    with pytest.raises(InputError, match=f"{shards[-1].name} is lost"):
        read_volume(path)
