import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from helpers import NM10, ROOT, SAMPLE, painted_on

from napari_emseg import InputError, Model, Volume
from napari_emseg.cli import main
from napari_emseg.painting.file import StrokeFile
from napari_emseg.painting.strokes import Strokes

SHAPE = (5, 150, 130)


@pytest.fixture
def file(tmp_path):
    return StrokeFile(
        tmp_path / "née #1?" / "a.emseg-strokes", Volume(Strokes(SHAPE), NM10, (1, 2, 3))
    )


def test_random_painting_equals_a_dense_array_in_memory_and_on_disk(file):
    rng, dense = np.random.default_rng(0), np.zeros(SHAPE, np.uint8)
    for step in range(60):
        ends = np.sort(rng.integers(0, np.add(SHAPE, 1), (2, 3)), axis=0).T.tolist()
        key = tuple(slice(*pair) for pair in ends)
        if step % 3 == 0:
            key = tuple(rng.integers(0, SHAPE, (20, 3)).T)
        earlier, before = file.strokes.snapshot(), dense.copy()
        dense[key] = file.strokes[key] = rng.choice([0, 0, 1, 2, 6])
        np.testing.assert_array_equal(earlier, before)
        assert earlier.same_as(file.strokes) == np.array_equal(before, dense)
        file.save()
    opened = StrokeFile.open(file.path)
    np.testing.assert_array_equal(opened.strokes, dense)
    assert (opened.volume.voxel_size, opened.volume.offset) == (NM10, (1, 2, 3))
    painted = opened.strokes.painted()
    np.testing.assert_array_equal(painted.voxels, np.flatnonzero(dense))
    np.testing.assert_array_equal(painted.classes + 1, dense[dense > 0])
    assert painted.names[3:] == ("synapse", "class 5", "class 6")


def test_a_terabyte_of_strokes_costs_only_its_paint():
    strokes = Strokes((10_000,) * 3)
    strokes[9_999, 9_990:, 9_998:] = 2
    assert strokes.painted().voxels[-1] == 10**12 - 1
    strokes[9_999, 9_990:, 9_998:] = 0
    assert not strokes.squares


def test_names_and_colours_are_checked_and_kept_as_text(file):
    classes = [("<b>'); DROP TABLE squares; --", "#010203"), ("class 3", "#ffffff")]
    file.strokes.set_classes(classes)
    file.strokes[0, 0, 0] = 3
    file.save()
    assert StrokeFile.open(file.path).strokes.classes[:2] == tuple(classes)
    for bad in ([("", "#000000")], [("a", "red")], [("a", "#000000"), ("A", "#000000")]):
        with pytest.raises(InputError):
            file.strokes.set_classes(bad)
    with pytest.raises(InputError, match="30 classes at most"):
        file.strokes[0, 0, 0] = 31
    assert file.strokes[0, 0, 0] == 3


def test_two_windows_on_one_file_lose_nothing(file):
    file.strokes[0, 0, 0] = 1
    file.save()
    other = StrokeFile.open(file.path)
    file.strokes[0, 0, 1], other.strokes[0, 0, 2] = 5, 3
    file.save()
    other.save()
    assert StrokeFile.open(file.path).strokes[0, 0, :4].tolist() == [1, 5, 3, 0]


def test_a_second_window_that_began_before_the_file_did_adds_to_it(file):
    other = StrokeFile(file.path, Volume(Strokes(SHAPE)))
    file.strokes[0, 0, 0], other.strokes[0, 0, 1] = 1, 2
    file.save()
    other.save()
    assert StrokeFile.open(file.path).strokes[0, 0, :3].tolist() == [1, 2, 0]


def test_a_failed_save_is_made_good_by_the_next(file):
    file.strokes[0, 0, 0] = 1
    file.save()
    shutil.rmtree(file.path.parent)
    file.path.parent.touch()
    file.strokes[1, 1, 1] = 2
    with pytest.raises(InputError, match="strokes are not saved"):
        file.save()
    file.path.parent.unlink()
    file.save()
    assert np.count_nonzero(StrokeFile.open(file.path).strokes) == 2


def test_a_killed_painter_leaves_every_stroke_that_was_saved(file):
    file.strokes[0, 0, 0] = 1
    file.save()
    program = (
        "import sys, pathlib; from napari_emseg.painting.file import StrokeFile\n"
        "file = StrokeFile.open(pathlib.Path(sys.argv[1]))\n"
        "for y in range(150): file.strokes[:, y] = 2; file.save(); print(y, flush=True)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program, file.path], stdout=subprocess.PIPE
    ) as child:
        saved = [int(child.stdout.readline()) for _ in range(20)]
        child.kill()
    rows = (StrokeFile.open(file.path).strokes[...] == 2).mean(axis=(0, 2))
    assert set(rows) <= {0, 1}
    assert rows[saved].all()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE squares SET z = 99", "damaged"),
        ("UPDATE squares SET x = 128", "damaged"),
        ("UPDATE squares SET paint = x'00'", "damaged"),
        ("DELETE FROM manifest", "damaged"),
        ("UPDATE manifest SET json = replace(json, '#', '')", "damaged"),
        ("UPDATE manifest SET json = replace(json, 'sion\": 1', 'sion\": 9')", "upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_named(file, statement, message):
    file.strokes[0, 0, 9] = 1
    file.save()
    with closing(sqlite3.connect(file.path)) as database, database:
        database.execute(statement)
    with pytest.raises(InputError, match=message):
        StrokeFile.open(file.path)


def test_the_released_format_1_opens_whole_and_trains(truth, tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "format-1.emseg-strokes", tmp_path)
    strokes = StrokeFile.open(tmp_path / "format-1.emseg-strokes").strokes
    np.testing.assert_array_equal(strokes, painted_on(truth))
    assert strokes.classes == (("membrane", "#ff0000"), ("intérieur", "#00ff00"))
    assert main(["train", f"{SAMPLE}:raw", "--classes", path, "-o", str(tmp_path / "m")]) == 0
    assert Model.load(tmp_path / "m").classes == strokes.names
