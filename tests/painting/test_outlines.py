import numpy as np
import pytest
from helpers import same_partition

from napari_emseg import InputError
from napari_emseg.painting.outlines import OutlinedSection, whole_cells

GUESS = np.repeat([[1, 1, 2, 2, 2, 2, 2, 3, 3]], 5, axis=0).astype(np.uint32)
START = OutlinedSection(GUESS, np.zeros_like(GUESS))


def test_a_click_keeps_a_cell_and_another_drops_it():
    once = START.toggled((0, 3))
    assert np.array_equal(once.kept > 0, GUESS == 2)
    assert not once.toggled((4, 6)).kept.any()


def test_only_neighbours_merge():
    assert same_partition(START.merged((0, 0), (0, 3)).kept, GUESS < 3)
    for second, message in (((0, 8), "do not touch"), ((3, 1), "one cell")):
        with pytest.raises(InputError, match=message):
            START.merged((0, 0), second)


def test_a_line_parts_a_cell_and_loses_no_pixel():
    cut = START.toggled((0, 3)).cut([(-3, 4), (9, 4)])
    assert np.array_equal(cut.kept > 0, GUESS == 2)
    assert len({*cut.kept[:, 2:4].flat}) == len({*cut.kept[:, 5:7].flat}) == 1
    assert cut.kept[0, 3] != cut.kept[0, 5]
    assert not START.cut([(0, 4), (4, 4)]).kept.any()
    with pytest.raises(InputError, match="parts no cell"):
        START.cut([(0, 4), (2, 4)])


def test_cells_that_the_view_cuts_are_not_offered():
    found = whole_cells(GUESS, np.s_[0:5, 0:9], (5, 20))
    assert np.array_equal(found > 0, GUESS < 3)
