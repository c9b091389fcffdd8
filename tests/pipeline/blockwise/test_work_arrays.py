import pickle

import numpy as np
import pytest

from napari_emseg import InputError
from napari_emseg.pipeline.blockwise.arrays import WorkArray


@pytest.mark.parametrize("dtype", [bool, np.uint8, ">u4", np.float32])
def test_it_holds_what_numpy_would(tmp_path, dtype):
    rng, expected = np.random.default_rng(0), np.zeros((2, 7, 9, 11), dtype)
    array = WorkArray(tmp_path / "a", expected.shape, dtype, (1, 4, 4, 5))
    for key in (np.s_[..., :4, 4:, 5:], np.s_[1, 5], np.s_[:, 2:6, 1:3, 3:8], np.s_[0, :, 8]):
        array[key] = expected[key] = rng.integers(0, 3, expected[key].shape).astype(dtype)
        assert np.array_equal(pickle.loads(pickle.dumps(array))[...], expected)
    array[1, 4:] = expected[1, 4:] = np.zeros((3, 9, 11), dtype)
    again = WorkArray(tmp_path / "a", expected.shape, dtype, array.chunks)
    assert np.array_equal(again[:, 1:6, 3:, 2:7], expected[:, 1:6, 3:, 2:7])


def test_a_changed_byte_is_noticed(tmp_path):
    array = WorkArray(tmp_path, (4, 4, 4), np.uint8, (4, 4, 4))
    array[...] = np.random.default_rng(0).integers(0, 256, (4, 4, 4))
    (file,) = (path for path in tmp_path.rglob("*") if path.is_file())
    content = bytearray(file.read_bytes())
    content[30] ^= 1
    file.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        array[...]
