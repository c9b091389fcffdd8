import numpy as np
import pytest

from napari_emseg import InputError
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.volume import parse_voxel_size
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.training.options import TRAIN_OPTIONS


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"threshold": 1.5}, "`threshold` is 1.5; give a value from 0 to 1"),
        ({"threshold": float("nan")}, "`threshold` is nan"),
        ({"threshold": "half"}, "takes float values"),
        ({"method": "best"}, "choose mean, standard, delayed"),
    ],
)
def test_bad_values_name_the_option(values, message):
    with pytest.raises(InputError, match=message):
        AgglomerationOptions(**values)


def test_numpy_numbers_become_plain_ones_that_json_can_store():
    assert type(FragmentOptions(min_size=np.int64(5)).min_size) is int


def test_none_and_foreign_names_leave_a_value_alone():
    base = FragmentOptions(min_size=7)
    assert base.updated({"min_size": None, "threshold": 0.1, "seed_level": 0}) == FragmentOptions(
        min_size=7, seed_level=0.0
    )


def test_no_two_sets_of_options_share_a_name():
    names = [option.name for cls in TRAIN_OPTIONS for option in cls.describe()]
    assert len(names) == len(set(names))


@pytest.mark.parametrize(
    "text", ["40,4.6,4.6", "40 x 4.6 x 4.6 nm", "(40, 4.6, 4.6)", "40 4.6 4.6"]
)
def test_typed_voxel_sizes(text):
    assert parse_voxel_size(text) == (40, 4.6, 4.6)


@pytest.mark.parametrize("text", ["4,4", "40;4,6;4,6", "0,4,4", "-1,4,4", "nan,4,4", "1,1,1 um"])
def test_unusable_voxel_sizes(text):
    with pytest.raises(InputError, match="give z,y,x in nm"):
        parse_voxel_size(text)
