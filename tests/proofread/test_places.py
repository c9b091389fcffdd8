import itertools
import json

import pytest

from napari_emseg import InputError
from napari_emseg.proofread.storage.places import (
    DAMAGED_FILE,
    FILE,
    Bookmark,
    LastView,
    Places,
    Viewpoint,
    join_bookmarks,
    read_places,
    write_places,
)

SHAPE = (8, 12, 40)
MARKS = (Bookmark((7, 0, 39), "é\n<b>"), Bookmark((1, 2, 3)))
VIEW = LastView(
    Viewpoint((1, 2, 3), (1.5, 2.0, -3.0), 2.5, 1), "four", True, (4, 5, 6), ((7, 8, 9),)
)
VERSION_1 = """{"format": "napari-emseg list of places", "version": 1,
"bookmarks": [{"voxel": [7, 0, 39], "note": "\\u00e9\\n<b>"}, {"voxel": [1, 2, 3], "note": ""}],
"view": {"place": {"voxel": [1, 2, 3], "centre": [1.5, 2.0, -3.0], "zoom": 2.5, "axis": 1},
"layout": "four", "outlines": true, "selected": [4, 5, 6], "pinned": [[7, 8, 9]]}}"""


def test_the_stored_form(tmp_path):
    assert read_places(tmp_path, SHAPE) == Places()
    write_places(tmp_path, SHAPE, Places(MARKS, VIEW))
    assert json.loads((tmp_path / FILE).read_text()) == json.loads(VERSION_1)
    assert read_places(tmp_path, SHAPE) == Places(MARKS, VIEW)
    for good, bad in (("2.5", "NaN"), ('"four"', "[]"), ("[4, 5, 6]", "[4, 5, 60]")):
        (tmp_path / FILE).write_text(VERSION_1.replace(good, bad))
        assert read_places(tmp_path, SHAPE) == Places(MARKS)


@pytest.mark.parametrize(
    "text", ["", "[]", VERSION_1[:90], VERSION_1.replace("39", "40"), "[" * 10**5], ids=len
)
def test_a_damaged_file_is_named_and_kept(tmp_path, text):
    (tmp_path / FILE).write_text(text)
    assert "damaged" in str(read_places(tmp_path, SHAPE).notice)
    write_places(tmp_path, SHAPE, Places(MARKS))
    assert read_places(tmp_path, SHAPE) == Places(MARKS)
    assert (tmp_path / DAMAGED_FILE).read_text() == text


def test_a_later_file_is_left_alone(tmp_path):
    (tmp_path / FILE).write_text(later := VERSION_1.replace('"version": 1', '"version": 2'))
    assert "upgrade" in str(read_places(tmp_path, SHAPE).notice)
    with pytest.raises(InputError, match="upgrade"):
        write_places(tmp_path, SHAPE, Places())
    assert (tmp_path / FILE).read_text() == later


def test_copies_are_joined_in_any_order(tmp_path):
    copies, other = [tmp_path / name for name in "abc"], Bookmark((1, 2, 3), "another note")
    for copy, bookmarks in zip(copies, (MARKS, (other, MARKS[0]), ()), strict=True):
        copy.mkdir()
        write_places(copy, SHAPE, Places(bookmarks, VIEW))
    (copies[2] / FILE).write_text("{")
    for order in itertools.permutations(copies):
        (notice,) = join_bookmarks(order, tmp_path, SHAPE)
        assert str(copies[2]) in notice
        assert read_places(tmp_path, SHAPE) == Places((MARKS[1], other, MARKS[0]))
