import dataclasses

import numpy as np
import pytest
from helpers import NM10, real_data
from scipy import ndimage
from skimage import data

from napari_emseg import InputWarning, Model, evaluate, read_volume, segment
from napari_emseg.core.messages import Setting
from napari_emseg.model.model import BUNDLED, contents_of
from napari_emseg.pipeline.quality import Remedy

NOISE = np.random.default_rng(0).standard_normal((12, 64, 64))


def doubt_of(raw, voxel_size=NM10, **keywords):
    reports = []
    segment(raw, voxel_size=voxel_size, progress=reports.append, **keywords)
    found = [report.preview for report in reports if report.notice.startswith("doubtful result: ")]
    assert len(found) <= 1
    return found[0] if found else None


def with_head(scale, bias):
    """The fly network, as if its training had gone wrong."""
    fly = contents_of(BUNDLED)
    arrays = dict(fly.boundaries.arrays)
    arrays["head.weight"] = arrays["head.weight"] * scale
    arrays["head.bias"] = np.full_like(arrays["head.bias"], bias)
    return Model(dataclasses.replace(fly, boundaries=fly.boundaries._replace(arrays=arrays)))


def test_a_good_result_gets_no_note(raw):
    assert doubt_of(raw) is None
    assert doubt_of(raw[::4], (40, 10, 10)) is None


@pytest.mark.parametrize("scale", [{}, {"block": (32, 64, 64)}])
def test_a_blob_is_told_the_threshold_that_mends_it(raw, truth, scale):
    doubt = doubt_of(raw, method="mean", threshold=1, **scale)
    assert doubt.step is Remedy.SET_THRESHOLD
    assert doubt_of(raw, method="mean", threshold=doubt.threshold) is None
    mended = segment(raw, voxel_size=NM10, method="mean", threshold=doubt.threshold)
    assert evaluate(mended, truth).vi < 0.8


def test_dust_is_told_to_raise_the_threshold(raw):
    doubt = doubt_of(raw[::4], (40, 10, 10), method="mean", threshold=0)
    assert doubt.cure[:2] == ("raise ", Setting("threshold"))


@pytest.mark.parametrize(("bias", "cause"), [(0, "unsure"), (5, "one neuron fills 100%")])
def test_a_model_that_has_learnt_nothing(raw, bias, cause):
    doubt = doubt_of(raw, model=with_head(0, bias))
    assert cause in doubt.cause
    assert doubt.step is Remedy.USE_BUNDLED


@pytest.mark.parametrize(
    "image", [NOISE, 0 * NOISE, ndimage.gaussian_filter(NOISE, 3), data.camera()[:200, 100:300]]
)
def test_an_image_that_is_no_tissue(image):
    assert doubt_of(image).step is Remedy.CHOOSE_IMAGE


def test_a_given_map_that_draws_organelles_is_no_fault():
    path = real_data("fib-small-train.h5")
    raw, boundaries = (read_volume(f"{path}:{name}").data for name in ("raw", "boundaries"))
    assert doubt_of(raw, boundaries=boundaries) is None
    assert doubt_of(raw, boundaries=boundaries, method="mean", threshold=1)


def test_the_wrong_contrast(raw):
    assert doubt_of(raw[::4], (40, 10, 10), membranes="bright")


def test_the_inside_of_one_cell_is_no_blob():
    path, box = real_data("cortex-train-2.h5"), np.s_[1:6, :, :]
    raw, truth = (read_volume(f"{path}:{name}").data[box] for name in ("raw", "labels"))
    ids = np.pad(truth[2], 1)
    depth = ndimage.distance_transform_edt((ids > 0) & (ndimage.laplace(ids.astype(int)) == 0))
    y, x = np.unravel_index(depth.argmax(), depth.shape)
    inside = raw[:, y - 48 : y + 48, x - 48 : x + 48]
    assert doubt_of(inside, (30, 6, 6)) is None
    assert doubt_of(inside, (30, 6, 6), model=with_head(0, 5)) is None


def test_with_no_progress_it_is_a_warning():
    with pytest.warns(InputWarning, match="^doubtful result: .* it is noise"):
        segment(NOISE, voxel_size=NM10, membranes="dark")


def test_a_thick_dendrite_is_no_picture():
    raw = read_volume(f"{real_data('cortex-synapses-test.h5')}:raw", lazy=True).data
    assert doubt_of(raw[:4, 60:480, 600:], (30, 6, 6)) is None
