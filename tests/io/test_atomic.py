import subprocess
import sys

import numpy as np
import pytest

from napari_emseg import read_volume, write_volume
from napari_emseg.io.files.atomic import replacing

WRITER = """
import pathlib, sys
from napari_emseg.io.files.atomic import replacing

def wait():
    print(flush=True)
    input()

move = pathlib.Path.replace
pathlib.Path.replace = lambda *paths: (move(*paths), wait())
with replacing(pathlib.Path("out.zarr")) as draft:
    draft.mkdir()
    if sys.argv[1] == "writing":
        wait()
"""


def paused(folder, when):
    command = [sys.executable, "-c", WRITER, when]
    writer = subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert writer.stdout.readline()
    return writer


def test_the_next_write_removes_the_draft_of_a_killed_one_but_not_of_a_live_one(tmp_path):
    labels = np.ones((2, 4, 4), np.uint32)
    with paused(tmp_path, "writing") as writer:
        (draft,) = tmp_path.iterdir()
        write_volume(tmp_path / "out.zarr", labels)
        assert (draft / "partial").is_dir()
        writer.kill()
    write_volume(tmp_path / "out.zarr", 2 * labels, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]
    assert np.all(read_volume(tmp_path / "out.zarr").data == 2)


def test_an_output_that_a_killed_write_had_moved_aside_is_put_back(tmp_path):
    (old := tmp_path / "out.zarr" / "old").mkdir(parents=True)
    with paused(tmp_path, "swapping") as writer:
        writer.kill()
    assert not old.exists()
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "out.zarr"):
        raise ZeroDivisionError
    assert sorted(tmp_path.rglob("*")) == [old.parent, old]
