import numpy as np
import pytest
from helpers import real_data

from napari_emseg import InputError, read_volume
from napari_emseg.core.arrays import dense_ids, load_labels, load_stack
from napari_emseg.core.intensity import line_darkness, standardise

HUGE_IDS = [2**24 + 1, 2**32 + 1, 2**53 + 1, 2**53 + 2, 2**63 + 5]


def test_huge_ids_stay_apart():
    labels = np.array([[[0, *HUGE_IDS]]], np.uint64)
    assert dense_ids(load_labels(labels, "labels")).tolist() == [[[0, 1, 2, 3, 4, 5]]]


def test_a_full_uint8_keeps_every_id():
    labels = np.arange(256, dtype=np.uint8).reshape(1, 16, 16)
    assert np.array_equal(dense_ids(labels), labels)


@pytest.mark.parametrize("dtype", [np.float32, ">u2", np.int64, ">f8"])
def test_labels_of_any_whole_type(dtype):
    assert load_labels(np.array([[0, 7], [300, 7]], dtype), "labels").tolist() == [
        [[0, 7], [300, 7]]
    ]


@pytest.mark.parametrize(
    ("value", "message"), [(0.5, "not ids"), (-1, "negative"), (np.nan, "NaN")]
)
def test_values_that_are_no_ids(value, message):
    with pytest.raises(InputError, match=message):
        load_labels(np.array([[1, value]]), "labels")


def test_nan_is_counted_and_placed():
    array = np.zeros((3, 5, 6), np.float32)
    array[1, 2, 3], array[2, 0, 0] = np.nan, np.inf
    with pytest.raises(InputError, match=r"NaN or infinity in 2 voxels, the first at \(1, 2, 3\)"):
        load_stack(array, "raw")


def test_padding_and_hot_pixels_hardly_move_the_scale(raw):
    spoiled = np.pad(raw.astype(np.uint16), [(0, 0), (0, 0), (0, 60)])
    spoiled[0, 0, :20] = np.arange(60_000, 60_020)
    assert np.abs(standardise(spoiled)[1:, :, :96] - standardise(raw)[1:]).max() < 0.05


@pytest.mark.parametrize("name", ["medulla-train", "fib-small-train", "cortex-train", "vnc-train"])
def test_dark_membranes_are_noticed_in_real_tissue(name):
    image = standardise(read_volume(f"{real_data(name + '.h5')}:raw").data)
    assert line_darkness(image) > 0.15
    assert line_darkness(-image) == pytest.approx(-line_darkness(image))
