import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from helpers import NM10, ROOT

from napari_emseg import InputError, Volume
from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.painting.answers import AnswerFile
from napari_emseg.painting.file import OutlineFile, StrokeFile
from napari_emseg.painting.folder import ImageFolder, fingerprint

SHAPE = (3, 70, 90)
RAW = Volume(np.zeros(SHAPE), NM10)
A, B, C = (0, 1, 2), (1, 60, 80), (2, 5, 5)
DATA = ROOT / "tests" / "data"


def answers_in(path):
    file = AnswerFile(path, SHAPE)
    file.read()
    return file


def give(file, *answers):
    file.answers += [Constraint(*answer) for answer in answers]
    file.save()


def test_an_image_is_known_by_its_content(raw, tmp_path):
    paths = [ImageFolder(image).path for image in (raw, raw.astype(">u2"), raw[::-1])]
    assert paths[0] == paths[1] != paths[2]
    assert tmp_path in paths[0].parents


def test_images_with_blank_middles_are_told_apart():
    one, other = np.zeros((2, 1, 1000, 1000), np.uint8)
    one[0, :100, :100], other[0, :100, :100] = 1, 2
    assert fingerprint(one) != fingerprint(other)


def test_strokes_are_found_where_the_first_release_put_them(tmp_path):
    image = np.arange(2 * 8 * 9).reshape(2, 8, 9)
    (old := tmp_path / "strokes" / "11f83c454ab470e8.emseg-strokes").parent.mkdir()
    shutil.copy(DATA / "format-1.emseg-strokes", old)
    assert ImageFolder(image).strokes == old


def test_an_image_is_not_read_to_find_that_nothing_is_kept():
    class Unread:
        shape, dtype = SHAPE, np.dtype(np.uint8)

        def __getitem__(self, key):
            pytest.fail("it was read")

    assert ImageFolder(Unread()).kept(".emseg-model") == {}


def test_windows_that_make_the_file_at_once_keep_each_others_outlines(tmp_path):
    files = [OutlineFile.resume(tmp_path / "new" / "o", SHAPE, RAW) for _ in range(4)]
    for x, file in enumerate(files):
        file.labels[1, 0, x] = 2**32 - 1 - x
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(OutlineFile.save, files))
    files[0].catch_up(1)
    for file in (files[0], OutlineFile.open(files[0].path)):
        assert file.labels[1, 0, :4].tolist() == [2**32 - 1 - x for x in range(4)]


def test_a_kill_during_the_first_save_leaves_nothing_in_the_way(tmp_path):
    (path := tmp_path / "o").touch()
    file = OutlineFile.resume(path, SHAPE, RAW)
    file.labels[A] = 7
    file.save()
    assert OutlineFile.open(path).labels[A] == 7


def test_a_size_given_later_is_saved_and_leaves_another_windows_classes(tmp_path):
    one, other = (StrokeFile.resume(tmp_path / "s", SHAPE, Volume(RAW.data)) for _ in range(2))
    one.strokes.add_classes(6)
    one.save()
    other.place(RAW)
    other.save()
    again = StrokeFile.open(one.path)
    assert (again.volume.voxel_size, len(again.strokes.classes)) == (NM10, 6)


def test_two_windows_keep_each_others_answers_and_the_later_settles_a_dispute(tmp_path):
    one, other = answers_in(tmp_path / "a"), answers_in(tmp_path / "a")
    give(one, (A, B, True), (A, C, True))
    give(other, (B, C, False), (B, (0, 0, 0), True))
    other.answers.pop()
    other.save()
    third = answers_in(tmp_path / "a")
    assert third.answers == [(A, C, True), (B, C, False)]
    third.answers.pop()
    third.save()
    assert answers_in(tmp_path / "a").answers == [(A, C, True)]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE answers SET az = 99", "damaged"),
        ("UPDATE answers SET az = 'x'", "damaged"),
        ("UPDATE manifest SET json = replace(json, 'sion\": 1', 'sion\": 9')", "upgrade"),
    ],
)
def test_damaged_or_newer_answers_are_named(tmp_path, statement, message):
    give(answers_in(tmp_path / "a"), (A, B, True))
    with closing(sqlite3.connect(tmp_path / "a")) as database, database:
        database.execute(statement)
    with pytest.raises(InputError, match=message):
        answers_in(tmp_path / "a")


def test_a_file_of_another_kind_is_never_written_into(tmp_path):
    path = tmp_path / "s"
    shutil.copy(DATA / "format-1.emseg-strokes", path)
    with pytest.raises(InputError, match="not a napari-emseg answers"):
        give(AnswerFile(path, SHAPE), (A, B, True))
    assert path.read_bytes() == (DATA / "format-1.emseg-strokes").read_bytes()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no umask")
def test_a_group_may_write_where_the_umask_says_so(tmp_path):
    before = os.umask(0o002)
    try:
        file = StrokeFile.resume(tmp_path / "s", SHAPE, RAW)
        file.strokes[A] = 1
        file.save()
        file.save_copy(tmp_path / "copy")
    finally:
        os.umask(before)
    assert all((tmp_path / name).stat().st_mode & 0o020 for name in ("s", "copy"))


def test_the_released_formats_open_whole():
    expected = np.zeros(SHAPE, np.uint32)
    expected[0, :10, :10], expected[2, 60:, 50:] = 1, 70_000
    outlines = OutlineFile.open(DATA / "format-1.emseg-outlines")
    np.testing.assert_array_equal(outlines.labels, expected)
    assert outlines.volume.voxel_size == NM10
    assert answers_in(DATA / "format-1.emseg-answers").answers == [(A, B, True), (B, C, False)]


@pytest.mark.parametrize("undoing", [0, 1])
def test_an_answer_that_two_windows_gave_stays_until_both_take_it_back(tmp_path, undoing):
    *windows, later = (AnswerFile(tmp_path / "answers", (4, 4, 4)) for _ in range(3))
    answer = Constraint((0, 0, 0), (1, 1, 1), True)
    for window in windows:
        window.answers.append(answer)
        window.save()
    for window, left in ((windows[undoing], [answer]), (windows[1 - undoing], [])):
        window.answers.clear()
        window.save()
        later.read()
        assert later.answers == left
