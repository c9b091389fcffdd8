import errno

import h5py
import numpy as np
import pytest
import tifffile

from napari_emseg import InputError, Volume, read_volume, write_volume
from napari_emseg.io.volumes.formats import tiff

NAMES = ["my é.h5", "my é.h5:group/x", "my é.tif", "my é.zarr", "my é.zarr:group/x", "my slices é"]
LABELS = np.arange(60, dtype=np.uint32).reshape(3, 4, 5) * 70_000


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "data",
    [
        LABELS,
        LABELS[:1],
        LABELS[:, :, :3],
        LABELS.astype(np.uint64) + np.uint64(2**63 + 5),
        np.linspace(0, 1, 3 * 2 * 4 * 5, dtype=np.float32).reshape(3, 2, 4, 5),
        np.linspace(0, 1, 3 * 4 * 5, dtype=np.float32).reshape(3, 1, 4, 5),
    ],
)
def test_round_trip(tmp_path, name, data):
    write_volume(tmp_path / name, Volume(data, (40, 4.6, 4), (80, -9.2, 12)))
    back = read_volume(tmp_path / name)
    assert back.data.dtype == data.dtype
    assert np.array_equal(back.data, data)
    assert (back.voxel_size, back.offset) == ((40, 4.6, 4), (80, -9.2, 12))


@pytest.mark.parametrize("name", NAMES)
def test_an_unknown_voxel_size_stays_unknown(tmp_path, name):
    write_volume(tmp_path / name, LABELS)
    assert read_volume(tmp_path / name).voxel_size is None


@pytest.mark.parametrize("name", ["a.h5", "a.zarr", "a.tif", "a.mrc"])
@pytest.mark.parametrize("shape", [(129, 2, 129), (1, 5, 6), (5, 6, 3), (2, 1, 5, 6)])
def test_blank_volumes_and_awkward_shapes(tmp_path, name, shape):
    write_volume(tmp_path / name, np.zeros(shape, np.uint16))
    assert np.array_equal(read_volume(tmp_path / name).data, np.zeros(shape))


@pytest.mark.parametrize("name", NAMES)
def test_nothing_is_replaced_unasked(tmp_path, name):
    write_volume(tmp_path / name, LABELS)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="exists already"):
        write_volume(tmp_path / name, LABELS[:2])
    assert snapshot(tmp_path) == before
    write_volume(tmp_path / name, LABELS[:2], overwrite=True)
    assert np.array_equal(read_volume(tmp_path / name).data, LABELS[:2])


def test_other_datasets_are_kept_and_no_group_is_replaced(tmp_path):
    path = tmp_path / "a.h5"
    write_volume(f"{path}:group/raw", LABELS)
    write_volume(f"{path}:labels", LABELS + 1, overwrite=True)
    for name in ("group", "labels/inner"):
        with pytest.raises(InputError, match="no room"):
            write_volume(f"{path}:{name}", LABELS, overwrite=True)
    with h5py.File(path) as file:
        assert np.array_equal(file["group/raw"], LABELS)


def test_a_folder_with_other_files_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(InputError, match="no part of an earlier"):
        write_volume(tmp_path, LABELS, overwrite=True)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("exists", [False, True])
def test_a_full_disk_leaves_all_as_it_was(tmp_path, monkeypatch, name, exists):
    if exists:
        write_volume(tmp_path / name, LABELS)
    before = snapshot(tmp_path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_volume(tmp_path / name, LABELS + 1, overwrite=True)
    assert snapshot(tmp_path) == before


def test_bigtiff_past_the_classic_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "_CLASSIC_TIFF_BYTES", LABELS.nbytes - 1)
    for name, data, big in (("a.tif", LABELS, True), ("b.tif", LABELS[:2], False)):
        write_volume(tmp_path / name, data)
        with tifffile.TiffFile(tmp_path / name) as file:
            assert file.is_bigtiff == big
