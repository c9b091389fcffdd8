import io
import itertools
import sys
import tracemalloc

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from helpers import cells

from napari_emseg import Volume, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.io.volumes import streaming

PLACE = (40, 4.6, 4), (80, -9.2, 12)
IDS = cells((3, 70, 66), 6, 0).astype(np.uint16) * 100


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_volume("a.h5", Volume(IDS, *PLACE))


def test_through_every_format_and_back(capsys):
    names = ["a.h5", "é b.zarr", "c.mrc", "d", "e.tif", "f.zarr:x/y", "a.h5:back"]
    for step in itertools.pairwise(names):
        assert main(["convert", *step]) == 0
    back = read_volume(names[-1])
    assert np.array_equal(back.data, IDS)
    assert (back.voxel_size, back.offset) == PLACE
    assert "wrote 3 x 70 x 66 voxels of 40 x 4.6 x 4 nm to c.mrc" in capsys.readouterr().out


@pytest.mark.parametrize(("flags", "averaged"), [([], False), (["--kind", "image"], True)])
def test_the_kind_is_guessed_aloud_and_can_be_overruled(capsys, flags, averaged):
    assert main(["convert", "a.h5", "b.zarr", *flags]) == 0
    assert ("taken for labels" in capsys.readouterr().err) != averaged
    assert (read_volume("b.zarr:1").data % 100).any() == averaged


def test_axes_and_voxel_size_are_given(capsys):
    np.save("b.npy", IDS.T)
    assert main(["convert", "b.npy", "b.tif", "--axes", "xyz"]) == 0
    assert "no voxel size" in capsys.readouterr().err
    assert main(["convert", "b.tif", "c.tif", "--voxel-size", "30,6,6"]) == 0
    assert np.array_equal(read_volume("c.tif").data, IDS)
    assert read_volume("c.tif").voxel_size == (30, 6, 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.h5 a.h5 --overwrite", "is the input"),
        ("a.h5 b.n5", "cannot be written"),
        ("a.h5 nowhere/b.zarr", "does not exist"),
        ("a.h5:raw b.tif", "no dataset 'raw'"),
        ("a.h5 b.tif --axes zyxc", "do not fit"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, capsys, arguments, message):
    assert main(["convert", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_a_name_that_the_terminal_cannot_spell_ends_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    assert main(["convert", "a.h5", "数据.tif"]) == 0
    sys.stdout.flush()
    assert printed.getvalue().strip().endswith(rb"to \u6570\u636e.tif")


@pytest.mark.parametrize("output", ["c.h5", "c.tif", "c.mrc"])
def test_memory_is_bounded(monkeypatch, output):
    assert main(["convert", "a.h5", output]) == 0  # imports are not counted
    monkeypatch.setattr(streaming, "BOX_BYTES", 2**19)
    with h5py.File("b.h5", "w") as file:
        size = file.create_dataset("raw", (128, 256, 256), "u1", chunks=(64, 64, 64)).nbytes
    tracemalloc.start()
    try:
        assert main(["convert", "b.h5", output, "--overwrite"]) == 0
        assert tracemalloc.get_traced_memory()[1] < size / 3
    finally:
        tracemalloc.stop()


def test_a_stack_saved_another_way_gives_the_same_neurons(raw):
    crop, wide = raw[:8, :40, :40], raw[:8, :40, :40].astype(np.uint16) * 257
    tifffile.imwrite("plain.tif", crop)
    tifffile.imwrite("rgb.tif", np.stack([crop] * 3, -1))
    mrcfile.write("b.mrc", (wide.astype(int) - 2**15).astype(">i2"))
    zarr.create_array("b.zarr", data=(crop / 255).astype("f4").T, dimension_names=list("xyz"))
    for name in ("plain.tif", "rgb.tif", "b.mrc", "b.zarr"):
        assert main(["segment", name, "-o", f"out.h5:{name}"]) == 0
    with h5py.File("out.h5") as file:
        assert file["plain.tif"][()].max() > 1
        assert all(np.array_equal(neurons, file["plain.tif"]) for neurons in file.values())
