import hashlib

import numpy as np
import pytest
import tifffile
from helpers import membranes, real_data

from napari_emseg import InputError
from napari_emseg.samples import download
from napari_emseg.samples.neuropil import synthetic_neuropil


def test_the_neuropil_has_dark_membranes_and_dark_organelles():
    raw, truth = (volume.data for volume in synthetic_neuropil((32, 80, 80), seed=3))
    on_membrane = membranes(truth) > 0
    assert truth.min() == 1
    assert len(np.unique(truth)) > 10
    assert raw[on_membrane].mean() < np.median(raw[~on_membrane]) - 40
    assert 0.005 < np.mean(raw[~on_membrane] < 110) < 0.3
    assert np.array_equal(raw, synthetic_neuropil((32, 80, 80), seed=3)[0].data)


def test_the_real_sample_is_fetched_once(serve, tmp_path):
    serve(real_data("formats"))
    raw, truth = download.FLY.fetch()
    assert raw.data.shape == truth.data.shape == (50, 100, 200)
    serve(tmp_path)
    assert np.array_equal(download.FLY.fetch()[0].data, raw.data)


@pytest.mark.parametrize("content", [None, b"other bytes"])
def test_a_missing_or_altered_download_is_not_kept(serve, tmp_path, content):
    if content:
        (tmp_path / "test-image.h5").write_bytes(content)
    serve(tmp_path)
    with pytest.raises(InputError, match=r"could not download test-image\.h5"):
        download.FLY.fetch()
    assert not list((tmp_path / "cache").glob("*"))


def test_the_first_real_section_has_its_hash_and_a_broken_download_goes_on_later(serve, tmp_path):
    serve(real_data("formats"))  # which has only that one
    with pytest.raises(InputError, match=r"could not download ac3_input_0001\.tif"):
        download.CORTEX.fetch()
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["ac3_input_0000.tif"]
    assert len(set(download.CORTEX.raw.values())) == 24


def test_sections_are_stacked_in_order(serve, tmp_path, raw):
    hashes = {}
    for z in range(3):
        tifffile.imwrite(path := tmp_path / f"{z}.tif", raw[z])
        hashes[path.name] = hashlib.sha256(path.read_bytes()).hexdigest()
    serve(tmp_path)
    stack, truth = download.CORTEX._replace(raw=hashes).fetch()
    assert np.array_equal(stack.data, raw[:3])
    assert (stack.voxel_size, truth) == ((30, 6, 6), None)
